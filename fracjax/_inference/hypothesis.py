"""The likelihood-ratio test that k parameters have given values.

The statistic is W = 2 (ℓ̂ − ℓ̂₀), where ℓ̂₀ is the maximum with those parameters held. Under the
hypothesis it follows χ²ₖ. If one of the values is the end of its parameter's range, as a
measurement noise of 0 is, half of all estimates fall on it, and W follows ½ χ²ₖ₋₁ + ½ χ²ₖ. With
several such values, that mixture gives an upper bound on the p-value.

Where the hypothesis leaves location parameters free, such as a velocity, both maxima are those of
the restricted likelihood ℓ − ½ log det I, with I the information of those parameters (see
`restricted`). On short paths its ratio is much closer to these laws.

For a robust fit, W is multiplied by the ratio of Wald's robust statistic to the model's, and
referred to Hotelling's T² with the fit's degrees of freedom. As with intervals, the robust p-value
is never below the model's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree
from scipy import special

from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.faults import joined
from fracjax._fitting import search
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.solutions import Rival, Solution
from fracjax._fitting.start import starting_points
from fracjax._fitting.status import CONVERGED, NOT_FINITE
from fracjax._inference.confidence import model_cov, total_cov
from fracjax._inference.intervals import fail_if_higher
from fracjax._inference.profile import FAR_IN_LOGS, at_peaks
from fracjax._inference.restricted import RestrictedLikelihood, locations
from fracjax._likelihoods.estimator import Estimator, fit_all
from fracjax._model.layout import Layout, Vector

Places = Int[np.ndarray, " k"]

LOST = 1e-2
"""The share of its information below which a parameter has none under the hypothesis. It would be
0 at the very end of a range, which a logarithm only approaches."""


class Optimum(NamedTuple):
    """The highest point that a search has found."""

    loglik: float
    theta: Vector


def p_value(
    estimator: Estimator,
    problem: Problem,
    estimate: Solution,
    places: Places,
    values: Float[np.ndarray, " k"],
) -> float:
    """Of the hypothesis that these coordinates have these values, on their own scale."""
    layout = problem.layout
    low, high = (limit[places] for limit in layout.limits())
    at_ends = places[(values == low) | (values == high)]
    on_boundary = bool(len(at_ends))
    held = _held(layout, estimate.theta, places, values)
    nuisance = _nuisance_locations(problem, estimate, places)
    if np.array_equal(held, estimate.theta) and not nuisance:
        return 1.0
    [(_, packed)] = estimator.packing.groups(problem)
    if on_boundary:
        _check_identified(estimator, packed, estimate, held, at_ends)
    if estimate.exact:
        null = _pinned_maximum(packed, estimate, held, places)
    else:
        null = _refitted_maximum(estimator, problem, estimate, held, places)
    highest = max([estimate.loglik or 0.0, *(rival.loglik for rival in estimate.rivals)])
    if not estimate.faults:
        fail_if_higher(estimator, packed, estimate, null.theta, null.loglik - highest)
    top = Optimum(highest, estimate.theta)
    if nuisance:
        top, null = _restricted_maxima(packed, estimate, nuisance, null.theta, places)
    if np.array_equal(top.theta[places], null.theta[places]):
        return 1.0
    statistic = max(2 * (top.loglik - null.loglik), 0.0)
    sizes = [len(places), len(places) - on_boundary]
    in_model = np.mean([special.chdtrc(size, statistic) if size else 0.0 for size in sizes])
    if np.isinf(estimate.freedom):
        return float(in_model)
    scaled = statistic * _wald_ratio(estimate, held - top.theta, places)
    robust = np.mean([_hotelling_tail(scaled, size, estimate.freedom) for size in sizes])
    return float(max(robust, in_model))


def _held(layout: Layout, theta: Vector, places: Places, values: Vector) -> Vector:
    """θ with the hypothesis's values. The end of a logarithm's range is put far out."""
    natural = layout.natural(theta)
    natural[places] = values
    with np.errstate(divide="ignore"):
        wanted = layout.pack(layout.split(natural, {}))[places]
    held = theta.copy()
    held[places] = np.where(np.isinf(wanted), theta[places] + np.sign(wanted) * FAR_IN_LOGS, wanted)
    return held


def _check_identified(
    estimator: Estimator, problem: Problem, estimate: Solution, held: Vector, at_ends: Places
) -> None:
    """Refuse a hypothesis under which another parameter has no meaning, since W is then no χ²."""
    layout, objective = problem.layout, estimate.objective or estimator.guide(estimate.settings)
    names = {layout.labels[j].partition("[")[0] for j in at_ends}
    lost = []
    if names & problem.equation.variation.regime_constraints.keys():
        lost = ["a regime"]
    elif objective is not None and layout.logarithmic[at_ends].any():
        at = search.evaluate(
            problem, objective, np.stack([estimate.theta, held]), sets=np.zeros(2, int)
        )
        before, after = np.einsum("rii->ri", at.information)
        vanished = (after < LOST * before) & np.isfinite(at.value[1])
        lost = [layout.labels[j] for j in np.setdiff1d(np.flatnonzero(vanished), at_ends)]
    if lost:
        raise InputError(
            f"Under this hypothesis the data may say nothing about {', '.join(lost)}, so the "
            "likelihood ratio does not follow a chi-squared law. Fit the simpler model and use "
            "compare, or refit both models to data from its simulate."
        )


def _nuisance_locations(problem: Problem, estimate: Solution, places: Places) -> tuple[int, ...]:
    """The location parameters that the hypothesis leaves free, if the likelihood has others."""
    is_location = locations(problem.equation, problem.layout)
    if not estimate.exact or is_location.all():
        return ()
    known = np.flatnonzero(is_location & np.isfinite(np.diag(estimate.cov)))
    return tuple(np.setdiff1d(known, places).tolist())


def _pinned_maximum(problem: Problem, estimate: Solution, held: Vector, places: Places) -> Optimum:
    """ℓ̂₀ and its θ, as the best of searches from each maximum and from the data's own start."""
    assert estimate.objective is not None
    hursts = held[None, problem.layout.hursts]
    fresh = starting_points(problem, hursts if hursts.size else None)[0]
    starts = np.stack([estimate.theta, fresh, *(rival.theta for rival in estimate.rivals)])
    starts[:, places] = held[places]
    own = Rival(estimate.theta, estimate.cov, estimate.loglik or 0.0)
    latent, [height] = at_peaks(problem, estimate.objective, [(0, own)])
    found = _best_search(problem, estimate.objective, starts, places, latent)
    return Optimum(found.loglik + own.loglik - height, found.theta)


def _restricted_maxima(
    problem: Problem, estimate: Solution, nuisance: tuple[int, ...], null: Vector, places: Places
) -> tuple[Optimum, Optimum]:
    """The restricted likelihood's maximum, and that under the hypothesis, from the plain ones."""
    assert estimate.objective is not None
    objective = RestrictedLikelihood(estimate.objective, nuisance)
    starts = np.stack([null, estimate.theta, *(rival.theta for rival in estimate.rivals)])
    top = _best_search(problem, objective, starts[1:], places[:0])
    return top, _best_search(problem, objective, starts[:1], places)


def _best_search(
    problem: Problem,
    objective: Objective,
    starts: Float[np.ndarray, "starts p"],
    pinned: Places,
    latent: PyTree = None,
) -> Optimum:
    """The highest maximum from these starts, which share the values of the `pinned` coordinates."""
    box, sets = problem.box.copy(), [0] * len(starts)
    box[:, pinned] = starts[0, pinned]
    found = search.maximise(problem.take(sets), objective, starts, take(latent, sets), box=box)
    values = np.where(found.status == NOT_FINITE, -np.inf, found.value)
    best = int(values.argmax())
    if found.status[best] not in (CONVERGED, NOT_FINITE):
        text = "A search for the likelihood ratio did not converge, so the p-value may be wrong."
        warn(text, ConvergenceWarning)
    return Optimum(float(values[best]), found.theta[best])


def _refitted_maximum(
    estimator: Estimator,
    problem: Problem,
    estimate: Solution,
    held: Vector,
    places: Places,
) -> Optimum:
    """The same for a likelihood that is simulated or refined, by a whole fit with them fixed."""
    layout, rest = problem.layout, np.delete(np.arange(problem.layout.size), places)
    if not len(rest):
        [(_, packed)] = estimator.packing.groups(problem)
        return Optimum(estimator.logliks(packed, estimate.settings, held[None, None]).item(), held)
    params = {name: value[None] for name, value in problem.params(0, held).items()}
    entries = [
        entry._replace(free=tuple(np.array(entry.free)[kept].tolist()))
        for entry, part in layout.parts()
        if (kept := np.isin(np.arange(layout.size)[part], rest)).any()
    ]
    smaller = Layout(tuple(entries))
    whole = {entry.name for entry in entries if entry.whole}
    restricted = replace(
        problem,
        layout=smaller,
        box=problem.box[:, rest],
        fixed={name: value for name, value in params.items() if name not in whole},
        init={entry.name: params[entry.name] for entry in entries},
    )
    found = fit_all(estimator, restricted)[0]
    if found.loglik is None:
        raise InputError(
            joined(["The model cannot be fitted under the hypothesis.", *found.faults])
        )
    if found.faults:
        text = "The fit under the hypothesis failed, so the p-value may be too small."
        warn(joined([text, *found.faults]), ConvergenceWarning)
    theta = held.copy()
    theta[rest] = found.theta
    return Optimum(found.loglik, theta)


def _wald_ratio(estimate: Solution, step: Vector, places: Places) -> float:
    """Wald's statistic of this step with the robust covariance, over that with the model's."""
    block = np.ix_(places, places)
    robust, in_model = total_cov(estimate)[block], model_cov(estimate)[block]
    if not np.isfinite(robust).all():
        return 1.0
    scale = 1 / np.sqrt(np.diag(in_model))
    step, units = step[places] * scale, np.outer(scale, scale)
    statistics = [step @ np.linalg.pinv(cov * units) @ step for cov in (robust, in_model)]
    return float(statistics[0] / statistics[1])


def _hotelling_tail(statistic: float, size: int, freedom: float) -> float:
    if (remaining := freedom - size + 1) <= 0.5:
        raise InputError(
            f"The robust errors have {freedom:.1f} degrees of freedom, too few to test {size} "
            "parameters together. Test them one by one."
        )
    if not size:
        return 0.0
    return float(special.fdtrc(size, remaining, statistic * remaining / (size * freedom)))
