"""Regimes and spreads that the data do not support: empty, duplicate, or zero."""

from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float

from fracjax._core.faults import Fault, Phrase, has_code
from fracjax._fitting import search
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution
from fracjax._likelihoods.regimes.ordering import fixed_entries, variation_of

EMPTY = 0.5
"""The expected number of units below which a regime is empty."""

DISTINCT = 3.0
"""The log-likelihood that merging two regimes must cost. Chance alone often gains 1 or 2."""

NEGLIGIBLE = 0.01
"""The log-likelihood that a spread must gain over one of 0."""

SHRINKING = 7.0
"""By how much a spread's logarithm is lowered to stand for 0."""

_SYMPTOMS = ("boundary", "unidentified", "stalled", "out_of_iterations")
"""The general faults of a search, which a degenerate regime explains."""


def report_degeneracy(
    problem: Problem, objective: Objective, solution: Solution, units: Float[np.ndarray, " regimes"]
) -> None:
    """Say in a one-row problem's solution which regimes and spreads are degenerate.

    `units` is the expected number of paths, or of steps if regimes switch, in each regime. An
    empty or duplicate regime is a fault. A spread of 0 is not: the other estimates still hold.
    """
    if solution.loglik is None or problem.deadline.passed():
        return
    if zero := np.array(problem.layout.labels)[zero_spreads(problem, objective, solution)].tolist():
        solution.faults = [fault for fault in solution.faults if not _concerns_only(fault, zero)]
        solution.cautions.append(_zero_spread(problem, zero))
    if faults := _empty(problem, units) or _duplicates(problem, objective, solution, units):
        others = [f for f in solution.faults if not any(has_code([f], c) for c in _SYMPTOMS)]
        solution.faults = faults + [fault for fault in others if "saddle" not in fault]
        solution.rivals = []


def spread_coordinates(problem: Problem) -> Bool[np.ndarray, " p"]:
    """The coordinates of θ that are logarithms of spreads."""
    variation = variation_of(problem)
    names = {variation.spread_of(name) for name in variation.random}
    return np.array([entry.name in names for entry in problem.layout.entries for _ in entry.free])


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


def _concerns_only(fault: str, labels: list[str]) -> bool:
    """Whether a fault says no more than that these coordinates are on their boundary."""
    if not isinstance(fault, Fault) or fault.code != "boundary":
        return False
    return all(part.split(" = ")[0] in labels for part in fault.fields["values"].split(", "))


def _zero_spread(problem: Problem, labels: list[str]) -> Fault:
    return Fault(
        "zero_spread",
        "The best {names} is 0: the {units} do not differ in it by more than chance. Read its "
        "interval, not its standard error. The other estimates hold.",
        names=" and the best ".join(labels),
        units="segments" if variation_of(problem).switching else "paths",
    )


def _fewer(problem: Problem) -> Phrase:
    count = variation_of(problem).regimes - 1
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
            units="steps" if variation_of(problem).switching else "paths",
            advice=_fewer(problem),
        )
        for regime in np.flatnonzero(units < EMPTY).tolist()[:1]
    ]


def _duplicates(
    problem: Problem, objective: Objective, solution: Solution, units: Float[np.ndarray, " regimes"]
) -> list[str]:
    """The first two regimes that can be given the same parameters at little cost."""
    variation, fixed = variation_of(problem), fixed_entries(problem)
    params = problem.params(0, solution.theta)
    for first, second in combinations(range(variation.regimes), 2):
        pair, merged = [first, second], dict(params)
        for name in variation.by_regime:
            common = np.average(params[name][pair], axis=0, weights=units[pair])
            for held in fixed[name][pair]:
                common = np.where(np.isnan(held), common, held)
            merged[name] = np.array(params[name])
            merged[name][pair] = common
        with np.errstate(divide="ignore"):
            theta = problem.layout.pack(merged)
        reached = problem.params(0, theta)
        if not all(np.allclose(*reached[name][pair], atol=0) for name in variation.by_regime):
            continue  # Fixed values keep these two apart.
        if (fall := _fall(problem, objective, solution, theta)) < DISTINCT:
            template = (
                "Regimes {first} and {second} are duplicates: merging them lowers the "
                "log-likelihood by only {fall:.2f}, so their shares are not determined. {advice}"
            )
            fields = {"first": first, "second": second, "advice": _fewer(problem)}
            return [Fault("duplicate_regime", template, fall=max(fall, 0.0), **fields)]
    return []
