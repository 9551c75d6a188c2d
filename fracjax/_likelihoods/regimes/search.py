"""The highest maximum from several starts, with its regimes in order and its rivals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fracjax._fitting import search
from fracjax._fitting.diagnosis import assess
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Rival, Solution
from fracjax._fitting.status import CONVERGED
from fracjax._likelihoods.regimes.ordering import sorted_theta

ROUGH_TOLERANCE = 0.01
"""The squared standard errors within which a start counts as arrived. Only the best goes on."""

ITERATIONS = 40
"""The most for each start. A search that needs more is crawling along a flat ridge."""

APART = 1.0
"""The least fall in log-likelihood, by the information at the best, to a distinct maximum."""


class Peak(NamedTuple):
    """Where the search from one start ended, with the regimes sorted."""

    theta: Float[np.ndarray, " p"]
    value: float
    converged: bool
    history: Float[np.ndarray, "iterations p+1"]


def climb(problem: Problem, objective: Objective, start: Float[np.ndarray, " p"]) -> Peak:
    """A rough search of one data set."""
    iterations = min(ITERATIONS, problem.options.iterations or ITERATIONS)
    top = search.maximise(
        problem,
        objective,
        start[None],
        iterations=iterations,
        tolerance=ROUGH_TOLERANCE,
        stage="regimes",
    )
    theta, value = top.point[0], float(top.at.value[0])
    if not np.isfinite(value):
        return Peak(start, -np.inf, False, top.history[0])
    history = np.array([[*sorted_theta(problem, row[:-1]), row[-1]] for row in top.history[0]])
    return Peak(sorted_theta(problem, theta), value, top.status[0] == CONVERGED, history)


def climb_all(
    problem: Problem, objective: Objective, starts: Sequence[Float[np.ndarray, " p"]]
) -> list[Peak]:
    """The end of the search from each distinct start, the highest first."""
    peaks: list[Peak] = []
    for number, start in enumerate(starts):
        if peaks and problem.deadline.passed():
            break
        if not any(np.allclose(start, earlier) for earlier in starts[:number]):
            peaks.append(climb(problem, objective, start))
    return sorted(peaks, key=lambda peak: -peak.value)


def finish(
    problem: Problem,
    objective: Objective,
    peaks: Sequence[Peak],
    settings: dict[str, object],
    tolerance: float | None = None,
) -> Solution:
    """The solution at the first of the `peaks`, with those of the others that differ as rivals."""

    def solved_from(theta: Float[np.ndarray, " p"]) -> Solution:
        return maximum_likelihood(
            problem,
            objective,
            theta[None],
            settings,
            exact=True,
            final=True,
            alone=True,
            tolerance=tolerance,
        )[0]

    best, *others = peaks
    solution = solved_from(best.theta)
    if solution.loglik is None:
        return solution
    if not np.array_equal(ordered := sorted_theta(problem, solution.theta), solution.theta):
        solution = solved_from(ordered)
    if solution.history is not None:
        solution.history = np.vstack([best.history[:-1], solution.history])
        solution.settings["iterations"] = len(solution.history)
    known = [Rival(solution.theta, solution.cov, solution.loglik or 0.0)]
    for peak in others:
        if peak.converged and all(_distance(peak.theta, other) > 2 * APART for other in known):
            information = search.evaluate(problem, objective, peak.theta[None]).information[0]
            known.append(Rival(peak.theta, assess(problem, peak.theta, information)[0], peak.value))
    solution.rivals = known[1:]
    return solution


def _distance(theta: Float[np.ndarray, " p"], other: Rival) -> float:
    """The largest squared difference of a coordinate, in the other's standard errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.max(np.nan_to_num((theta - other.theta) ** 2 / np.diag(other.cov))))
