"""The search for the maximum of a switching likelihood.

It begins from several starts on a cheap form of the likelihood, with a short window and no random
parameters. The best maxima then go on under the full form. With random parameters a rough
quadrature finds their spreads, and the spreads choose the quadrature of the final search.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fracjax._core.faults import Fault, Option
from fracjax._core.limits import check_array
from fracjax._data.series import Series
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.solutions import Solution
from fracjax._likelihoods.estimator import UNDEFINED
from fracjax._likelihoods.outer_product import OuterProduct
from fracjax._likelihoods.regimes.degeneracy import report_degeneracy
from fracjax._likelihoods.regimes.search import Peak, climb_all, finish
from fracjax._likelihoods.switching import quadrature
from fracjax._likelihoods.switching.likelihood import SwitchingLikelihood
from fracjax._likelihoods.switching.quadrature import Grids
from fracjax._likelihoods.switching.resolution import Resolution, launched, time_shares
from fracjax._likelihoods.switching.starts import switching_starts

TOLERANCE = 0.02
"""The squared standard errors from the maximum at which a search with random parameters takes its
last step. A spread near 0 would cost dozens of evaluations for the next digit."""

ROUNDS, ITERATIONS = 10, 4
"""With random parameters the quadrature is checked after so many iterations, so many times at most.
A search on a grid that its spreads have outgrown only wastes evaluations."""

FINAL_SEARCHES = 3
"""How often the final search may run. It is repeated if it ends where other nodes are needed."""

TOO_NARROW = Fault(
    "coarse_quadrature",
    "The integral over each segment's parameters is not accurate: the segments differ by far more "
    "than each one's own error. Take a name out of {random}, or add a regime.",
    random=Option("by_segment"),
)

CONTENDING = 10.0
"""How far below the best a maximum of the cheap form may be, and still be tried on the full one."""


def fit_switching(problem: Problem, resolution: Resolution) -> Solution:
    """The estimate for a problem of one data set."""
    series, random = take(problem.series, 0), resolution.random_entries > 0
    peaks = climb_all(problem, OuterProduct(resolution.coarse(1)), switching_starts(problem))
    if random:
        peaks = climb_all(problem, OuterProduct(resolution.coarse(3)), _contenders(peaks))
    grids, solution = _final_search(problem, resolution, peaks)
    if solution.loglik is None:
        return solution
    objective = OuterProduct(resolution.searched(grids))
    shares = time_shares(problem.params(0, solution.theta))
    report_degeneracy(problem, objective, solution, np.sum(~problem.observations.first) * shares)
    if random:
        params = problem.params(0, solution.theta)
        if not resolution.suffices(grids, params, series):
            solution.faults.append(TOO_NARROW)
        # A comparison with other models needs the log-likelihood under their window.
        accurate = resolution.accurate(params, series)
        value = float(launched(SwitchingLikelihood.loglik, accurate, params, series))
        if not np.isfinite(value):
            solution.faults.append(UNDEFINED)
        gain = value - solution.loglik
        solution.rivals = [rival._replace(loglik=rival.loglik + gain) for rival in solution.rivals]
        solution.loglik, solution.exact = value, False
    return solution


def _final_search(
    problem: Problem, resolution: Resolution, peaks: list[Peak]
) -> tuple[Grids, Solution]:
    """The maximum with its errors, and the quadrature on which it was found."""
    series, tolerance = take(problem.series, 0), TOLERANCE if resolution.random_entries else None
    for _ in range(FINAL_SEARCHES):
        grids, peaks = _climb_on_suitable_grids(problem, resolution, peaks)
        objective, settings = OuterProduct(resolution.searched(grids)), _settings(resolution, grids)
        solution = finish(problem, objective, peaks, settings, tolerance)
        if solution.loglik is None or problem.deadline.passed():
            break
        params = problem.params(0, solution.theta)
        if resolution.suffices(grids, params, series):
            break
        if not resolution.suffices(resolution.search_grids(params, series), params, series):
            break  # No quadrature within the limit of nodes would do.
        peaks = [peaks[0]._replace(theta=solution.theta, value=solution.loglik), *peaks[1:]]
    return grids, solution


def _climb_on_suitable_grids(
    problem: Problem, resolution: Resolution, peaks: list[Peak]
) -> tuple[Grids, list[Peak]]:
    """Search on from some peaks, until the quadrature suits the place where the search ends."""
    series, grids = take(problem.series, 0), Grids()
    if resolution.random_entries:
        problem = replace(problem, options=replace(problem.options, iterations=ITERATIONS))
    starts = _contenders(peaks)
    for _ in range(ROUNDS):
        params = problem.params(0, starts[0])
        suitable = bool(grids) and resolution.suffices(grids, params, series)
        needed = grids if suitable else resolution.search_grids(params, series)
        finished = peaks[0].converged or not resolution.random_entries or problem.deadline.passed()
        if needed == grids and finished:
            break
        likelihood = resolution.searched(grids := needed)
        _check_size(likelihood, series, problem.layout.size)
        peaks = climb_all(problem, OuterProduct(likelihood), starts)
        starts = _contenders(peaks, unfinished=True)
    return grids, peaks


def _settings(resolution: Resolution, grids: Grids) -> dict[str, object]:
    window = "all" if resolution.options.window == np.inf else resolution.searched(grids).window
    settings: dict[str, object] = {"likelihood": "switching", "window": window}
    if resolution.random_entries:
        settings["quadrature"] = [[list(axis) for axis in axes] for axes in grids]
    return settings


def _contenders(peaks: list[Peak], unfinished: bool = False) -> list[Float[np.ndarray, " p"]]:
    """The highest of some maxima, and those others that are distinct and not far below it."""
    kept = peaks[:1]
    for peak in peaks[1:]:
        near = peaks[0].value - CONTENDING < peak.value < kept[-1].value - 0.1
        if near and (peak.converged or unfinished):
            kept.append(peak)
    return [peak.theta for peak in kept]


def _check_size(likelihood: SwitchingLikelihood, series: Series, parameters: int) -> None:
    """Refuse a search whose tables of steps, or whose stretch of rows, would exhaust the memory."""
    equation, (window, size) = likelihood.equation, likelihood.sizes(len(series.times))
    nodes = len(quadrature.regimes_of(likelihood.grids))
    kinds = len(series.grid.lengths) if equation.steady else len(series.times)
    check_array(
        nodes * (parameters + 1) * equation.dim * (100 * kinds + 4 * window * size),
        "This switching fit",
        "Round the times to a few step lengths, lower window, or vary less by segment",
    )
