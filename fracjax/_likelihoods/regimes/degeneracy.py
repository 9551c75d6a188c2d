"""Regimes and spreads that the data do not support: empty, duplicate, immobile or 0."""

from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float

from fracjax._core.arrays import as_real, epsilon
from fracjax._core.faults import Fault, Phrase, has_code
from fracjax._fitting import search
from fracjax._fitting.diagnosis import invert
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution
from fracjax._likelihoods.regimes.ordering import fixed_entries
from fracjax._likelihoods.regimes.units import names_by_regime
from fracjax._model.equation import NumpyParams

EMPTY = 0.5
"""The expected number of units below which a regime is empty."""

DISTINCT = 3.0
"""The log-likelihood that merging two regimes must cost. Chance alone often gains 1 or 2."""

NEGLIGIBLE = 0.01
"""The log-likelihood that a spread or a diffusion must gain over one of 0."""

INSIGNIFICANT = 1.35
"""The same for a diffusion that has made the fit fail: what a test of 0 needs at the 5% level."""

SHRINKING = 7.0
"""By how much a logarithm is lowered to stand for 0."""

WIDEST_IDLE = 1.0
"""The widest spread that an immobile regime is left with. Nothing limits it in a search, and a very
wide one would let the far tail of that regime move after all."""


def report_degeneracy(
    problem: Problem, objective: Objective, solution: Solution, units: Float[np.ndarray, " regimes"]
) -> None:
    """Say in the solution of one data set which regimes and spreads are degenerate.

    `units` is the expected number of paths, or of steps if regimes switch, in each regime. An
    empty or duplicate regime is a fault. A spread of 0 and an immobile regime are not: the other
    estimates still hold.
    """
    if solution.loglik is None or problem.deadline.passed():
        return
    labels, idle = np.array(problem.layout.labels), np.zeros(problem.layout.size, bool)
    for regime in range(problem.equation.variation.regimes):
        if (own := _immobile(problem, objective, solution, regime)).any():
            template = (
                "Regime {regime} is immobile: its diffusion cannot be told from 0. The estimates "
                "of {names} then have no standard errors, and an H or a spread among them has no "
                "meaning."
            )
            names = ", ".join(labels[own])
            solution.notes.append(Fault("immobile_regime", template, regime=regime, names=names))
            idle |= own
            _narrow(problem, objective, solution, own & spread_coordinates(problem))
    if (zero := zero_spreads(problem, objective, solution) & ~idle).any():
        solution.cautions.append(_zero_spread(problem, labels[zero].tolist()))
    if (idle | zero).any():
        _assess_without(problem, objective, solution, idle | zero)
    if faults := _empty(problem, units) or _duplicates(problem, objective, solution, units):
        # A degenerate regime explains a flat likelihood, and a search that crawls along it.
        solution.faults = faults + [
            fault
            for fault in solution.faults
            if not (
                _is_flatness(fault)
                or has_code([fault], "stalled")
                or has_code([fault], "out_of_iterations")
            )
        ]
        solution.rivals = []


def spread_coordinates(problem: Problem) -> Bool[np.ndarray, " p"]:
    """The coordinates of θ that are logarithms of spreads."""
    variation = problem.equation.variation
    return np.isin(problem.layout.names, [variation.spread_of(name) for name in variation.random])


def zero_spreads(
    problem: Problem, objective: Objective, solution: Solution
) -> Bool[np.ndarray, " p"]:
    """The coordinates of the spreads that gain nothing over a spread of 0."""
    # One that is many standard errors from 0 needs no check.
    doubtful = spread_coordinates(problem) & ~(np.diag(solution.cov) < 0.25)
    for index in np.flatnonzero(doubtful):
        theta = solution.theta - SHRINKING * (np.arange(len(doubtful)) == index)
        doubtful[index] = _fall(problem, objective, solution, theta) < NEGLIGIBLE
    return doubtful


def _fall(
    problem: Problem, objective: Objective, solution: Solution, theta: Float[np.ndarray, " p"]
) -> float:
    value = search.evaluate(problem, objective, theta[None]).value
    return (solution.loglik or 0.0) - float(value[0])


def _narrow(
    problem: Problem, objective: Objective, solution: Solution, spreads: Bool[np.ndarray, " p"]
) -> None:
    """Bring these spreads of a solution down to `WIDEST_IDLE`."""
    if (runaway := spreads & (solution.theta > np.log(WIDEST_IDLE))).any():
        solution.theta = np.where(runaway, np.log(WIDEST_IDLE), solution.theta)
        solution.loglik = float(search.evaluate(problem, objective, solution.theta[None]).value[0])


def _immobile(
    problem: Problem, objective: Objective, solution: Solution, regime: int
) -> Bool[np.ndarray, " p"]:
    """If a regime's diffusion is as good as 0, the coordinates that this leaves without effect."""
    variation, params = problem.equation.variation, problem.params(0, solution.theta)
    scales = [name for name in variation.by_regime if _stops_motion(problem, params, name, regime)]
    coordinates = _coordinates(problem, scales, regime)
    if not scales or (np.diag(solution.cov)[coordinates] < 0.25).any():
        return np.zeros(len(coordinates), bool)
    if coordinates.any():
        theta = solution.theta - SHRINKING * coordinates
        allowed = INSIGNIFICANT if solution.faults else NEGLIGIBLE
        if not _fall(problem, objective, solution, theta) < allowed:
            return np.zeros(len(coordinates), bool)
    names = [*scales, "hurst"]
    names += [variation.spread_of(name) for name in names]
    return _coordinates(problem, [n for n in names if n in names_by_regime(variation)], regime)


def _stops_motion(problem: Problem, params: NumpyParams, name: str, regime: int) -> bool:
    """Whether a regime has no diffusion once this positive parameter is 0."""
    variation, data = problem.equation.variation, problem.observations[0]
    base = variation.base
    if name == "hurst" or base.constraints[name].low != 0:
        return False
    unit = variation.medians(as_real(params | {name: 0 * params[name]}), regime)
    covariates = {own: values[0] for own, values in data.covariates.items()}
    state = (
        np.nanmean(data.values, axis=0) if base.observation_kind == "state" else np.ones(base.dim)
    )
    return not np.any(base.diffusion(data.times[0], as_real(state), unit | covariates))


def _coordinates(problem: Problem, names: list[str], regime: int) -> Bool[np.ndarray, " p"]:
    """The coordinates of θ that are one regime's entries of these parameters."""
    return np.array(
        [
            entry.name in names and np.unravel_index(place, entry.shape)[0] == regime
            for entry in problem.layout.entries
            for place in entry.free
        ]
    )


def _assess_without(
    problem: Problem, objective: Objective, solution: Solution, idle: Bool[np.ndarray, " p"]
) -> None:
    """Take the other coordinates' errors afresh, and drop the faults that `idle` ones cause."""
    theta, layout = solution.theta, problem.layout
    at_wall = (
        (theta <= problem.box[0] + 1e-6) | (theta >= problem.box[1] - 1e-6)
    ) & ~layout.squared
    if (~idle & (at_wall | np.isinf(np.diag(solution.cov)))).any():
        return
    at = search.evaluate(problem, objective, theta[None])
    matrix = np.asarray(at.information[0], dtype=np.float64)
    # With a measurement noise of 0 the likelihood need not be level, and the information serves.
    if not (theta[layout.squared] <= 0).any():
        observed = np.zeros_like(matrix)
        for index in np.flatnonzero(~idle):
            step = max(1e-3, 100 * epsilon() ** 0.5) / np.sqrt(matrix[index, index])
            moved = search.evaluate(
                problem, objective, (theta + step * np.eye(len(theta))[index])[None]
            )
            observed[index] = (at.gradient[0] - moved.gradient[0]) / step
        matrix = (observed + observed.T) / 2
    cov, flat = invert(matrix[None], ~idle[None], 0.0)
    if not flat.any():
        solution.cov = np.asarray(cov[0])
        solution.faults = [fault for fault in solution.faults if not _is_flatness(fault)]


def _is_flatness(fault: str) -> bool:
    """Whether a fault of the search says only that the information is singular."""
    return has_code([fault], "boundary") or has_code([fault], "unidentified") or "saddle" in fault


def _zero_spread(problem: Problem, labels: list[str]) -> Fault:
    return Fault(
        "zero_spread",
        "The best {names} is 0: the {units} do not differ in it by more than chance. Read its "
        "interval, not its standard error. The other estimates hold.",
        names=" and the best ".join(labels),
        units=f"{problem.equation.variation.unit}s",
    )


def _fewer(problem: Problem) -> Phrase:
    count = problem.equation.variation.regimes - 1
    if count == 1:
        return Phrase("Fit the model without regimes.", "Fit the model without --regimes.")
    return Phrase(f"Fit again with regimes={count}.", f"Fit again with --regimes {count}.")


def _empty(problem: Problem, units: Float[np.ndarray, " regimes"]) -> list[str]:
    return [
        Fault(
            "empty_regime",
            "Regime {regime} is empty: it holds {count:.2g} of the {units}, so the data say "
            "nothing of its parameters. {advice}",
            regime=regime,
            count=units[regime],
            units="paths" if problem.equation.variation.unit == "path" else "steps",
            advice=_fewer(problem),
        )
        for regime in np.flatnonzero(units < EMPTY).tolist()[:1]
    ]


def _duplicates(
    problem: Problem, objective: Objective, solution: Solution, units: Float[np.ndarray, " regimes"]
) -> list[str]:
    """The first two regimes that can be given the same parameters at little cost."""
    variation, fixed = problem.equation.variation, fixed_entries(problem)
    params, names = problem.params(0, solution.theta), names_by_regime(variation)
    for first, second in combinations(range(variation.regimes), 2):
        pair, merged = [first, second], dict(params)
        for name in names:
            common = np.average(params[name][pair], axis=0, weights=units[pair])
            for held in fixed[name][pair]:
                common = np.where(np.isnan(held), common, held)
            merged[name] = np.array(params[name])
            merged[name][pair] = common
        with np.errstate(divide="ignore"):
            theta = problem.layout.pack(merged)
        reached = problem.params(0, theta)
        if not all(np.allclose(reached[n][first], reached[n][second], atol=0) for n in names):
            continue  # Fixed values keep these two apart.
        if (fall := _fall(problem, objective, solution, theta)) < DISTINCT:
            template = (
                "Regimes {first} and {second} are duplicates: merging them lowers the "
                "log-likelihood by only {fall:.2f}, so their shares are not determined. {advice}"
            )
            fields = {"first": first, "second": second, "advice": _fewer(problem)}
            return [Fault("duplicate_regime", template, fall=max(fall, 0.0), **fields)]
    return []
