"""What a fit should say although it converged: signs that the data are not what the model takes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from fracjax._core.faults import Fault, Option, Phrase, has_code
from fracjax._data.hints import TAKE_LOGARITHM
from fracjax._data.measurement import Measurement
from fracjax._data.observations import Observations
from fracjax._data.statistics import statistics
from fracjax._fitting.inspection import inspect
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Rival, Solution, Solutions
from fracjax._hurst.checks import SUMMED_TWICE, mixup, summed_twice
from fracjax._inference import heterogeneity
from fracjax._likelihoods.estimator import Estimator
from fracjax._likelihoods.linear.estimator import reverts

Cautions = Iterator[tuple[int, str]]

NO_NOISE = (
    "The best measurement noise is 0. Its interval runs from there up, and the other errors and "
    "intervals allow for the noise that cannot be ruled out."
)

IMMOBILE = Fault(
    "immobile",
    "A sigma of 0 means that this track moves no more than its measurement noise, as a bound "
    "molecule does. Dropping such tracks biases the rest: fit them all together with {call}.",
    call=Phrase(
        "fracjax.population(model, regimes=2, by_regime=['sigma'])", "--regimes 2 --by-regime sigma"
    ),
)


def add_cautions(
    estimator: Estimator, measurement: Measurement, problem: Problem, estimates: Solutions
) -> None:
    """Add the cautions and notes that each estimate calls for."""
    theta, found = estimates.column("theta"), list(_rivals(problem, estimates))
    if problem.equation.observation_kind == "state":
        found += (
            dict(_by_hurst(problem, estimates)) | dict(_by_spectrum(problem, estimates))
        ).items()
        if problem.equation.additive:
            grows = statistics(problem.observations).grows
            found += [(row, TAKE_LOGARITHM) for row in np.flatnonzero(grows).tolist()]
        if measurement.start is None and "start" in estimator.supports:
            found += _in_equilibrium(problem, theta)
    if problem.batch == 1 and (differ := heterogeneity.caution(estimator, problem, estimates[0])):
        found.append((0, differ))
    for row, caution in found:
        estimates.caution(row, caution)
    for row in np.flatnonzero((theta[:, problem.layout.squared] <= 0).any(axis=1)).tolist():
        estimates[row].notes.append(NO_NOISE)
    if problem.batch > 1 and (measurement.noise or measurement.errors is not None):
        for row in _immobile(problem, estimates):
            estimates[row].faults.append(IMMOBILE)


def _immobile(problem: Problem, estimates: Solutions) -> list[int]:
    """The data sets whose sigma has run to 0, so that measurement errors explain all motion."""
    if "sigma" not in (labels := problem.layout.labels) or not problem.equation.variation.is_pooled:
        return []
    at = labels.index("sigma")
    return [
        row
        for row in estimates.having("faults")
        if has_code(estimates[row].faults, "boundary") and np.isinf(estimates[row].cov[at, at])
    ]


def _rivals(problem: Problem, estimates: Solutions) -> Cautions:
    """A caution for each other maximum that the data cannot reject."""
    template = (
        "The likelihood has a second maximum, at {place}, {side} by only {fall:.2f}. The data "
        "cannot tell the two apart: the intervals span both, but the standard errors describe the "
        "first alone. See rivals."
    )
    for row in estimates.contested():
        estimate = estimates[row]
        for rival in estimate.contenders():
            fall = (estimate.loglik or 0.0) - rival.loglik
            place, side = _place(problem, estimate, rival), "lower" if fall > 0 else "higher"
            yield row, Fault("rival_maximum", template, place=place, side=side, fall=abs(fall))


def _place(problem: Problem, estimate: Solution, rival: Rival) -> str:
    """The rival's H. In a model with regimes, its value that differs most from the estimate."""
    layout = problem.layout
    if problem.equation.variation.is_pooled and len(layout.hursts):
        return "H = " + ", ".join(f"{value:.3f}" for value in rival.theta[layout.hursts])
    index = np.argmax(abs(rival.theta - estimate.theta) / np.sqrt(np.diag(estimate.cov)))
    return f"{layout.labels[index]} = {layout.natural(rival.theta)[index]:.3g}"


def _in_equilibrium(problem: Problem, theta: np.ndarray) -> Cautions:
    """Many short paths that may have been in equilibrium, though each is taken to start at rest.

    The bias of that start grows with the number of paths, and the errors shrink with the root of
    the number of values. So it matters once the first is comparable with the second.
    """
    data = problem.observations
    for row in np.flatnonzero(
        (data.path_count >= 5) & (data.path_count**2 > data.count / 4)
    ).tolist():
        one, params = data[row], problem.params(row, theta[row])
        starts, ends = one.values[one.first], one.values[np.roll(one.first, -1)]
        # Paths that are released from one point do start at rest.
        spread = (np.nanvar(starts, axis=0) > np.nanvar(ends, axis=0) / 4).all()
        if (
            spread
            and np.any(params["hurst"] != 0.5)
            and reverts(problem.equation, params, one.pack())
        ):
            yield (
                row,
                Fault(
                    "maybe_stationary",
                    "There are many short paths of a model that reverts to its mean, and each is "
                    "taken to start from rest. If they were already in equilibrium, the rate and H "
                    "are biased: use {stationary}. If not, {first} silences this.",
                    stationary=Option("start", "stationary"),
                    first=Option("start", "first"),
                ),
            )


def _by_hurst(problem: Problem, estimates: Solutions) -> Cautions:
    """A short series has too little spectrum to judge, but a mix-up still drives H to an end."""
    if (index := problem.layout.hurst) is None:
        return
    hurst = estimates.column("theta")[:, index]
    reach = 2 * np.sqrt(estimates.column("cov")[:, index, index])
    at_an_end = (hurst < np.clip(reach, 0.02, 0.1)) | (hurst > 0.98)
    if not problem.equation.variation.is_pooled:
        # The H of an immobile regime has no error, and no meaning.
        at_an_end &= np.isfinite(reach)
    for row in np.flatnonzero(at_an_end & estimates.searched()).tolist():
        yield row, _hurst_at_an_end(round(float(hurst[row]), 2))


@cache
def _hurst_at_an_end(hurst: float) -> Fault:
    """Kept for each rounded H, since thousands of short tracks may need the same sentence."""
    return Fault(
        "hurst_at_an_end",
        "H = {hurst:.2f} is hard to tell from 0, as when increments (such as returns) are passed "
        "in place of a path. If so, {advice}."
        if hurst < 0.5
        else "H = {hurst:.2f} is hard to tell from 1, as when a path is summed once too often or "
        "has a trend that the model lacks. Check for a repeated cumulative sum.",
        hurst=hurst,
        advice=Phrase("pass their cumulative sum", "fit their cumulative sum"),
    )


def _by_spectrum(problem: Problem, estimates: Solutions) -> Cautions:
    """Increments or sums of a path, unless the fitted drift accounts for the look of the data."""
    data, found = problem.observations, statistics(problem.observations)
    # The spectrum is looked at only where it could be long and far enough from a path's.
    correlation, least = found.correlation, 14 / np.maximum(data.length, 1)
    noisy = (correlation < -0.2) & (found.jumpiness > 3 * least) & (not data.recording.stationary)
    for row in np.flatnonzero(noisy | (correlation > np.maximum(0.4, least))).tolist():
        check = mixup if noisy[row] else summed_twice
        if (text := check(data.path_values(row))) is None:
            continue
        estimate = estimates[row]
        if estimate.faults or not _explained(
            replace(problem.take([row]), width=1), data[row], estimate, text
        ):
            yield row, text


def _explained(problem: Problem, data: Observations, estimate: Solution, text: str) -> bool:
    if text == SUMMED_TWICE:
        # Under a drift that outweighs the noise, the increments wander with the drift.
        drift = np.asarray(inspect(problem, estimate.theta[None]).drift[0, : len(data.values)])
        pushes = (drift + np.roll(drift, 1, axis=0)) / 2 * data.steps[:, None]
        undrifted = data.values - pushes.cumsum(0)
        return summed_twice([undrifted[rows] for rows in data.paths()]) is None
    index, steps = problem.layout.hurst, (~data.first).sum()
    for peak in (Rival(estimate.theta, estimate.cov, 0.0), *estimate.contenders()):
        reversions = inspect(problem, peak.theta[None]).coarseness[0].sum()
        # With H free, a model that reverts within a step fits increments just as well.
        if index is None and reversions > steps:
            return True
        if index is None:
            hurst = problem.fixed["hurst"].min()
        else:
            hurst = peak.theta[index] - 2 * peak.cov[index, index] ** 0.5
        if 10 < reversions < steps / 4 and hurst > 0.15:
            return True
    return False
