"""The loop that every Monte Carlo method runs: fit, check the numerical error, and refine.

A simulated likelihood has two errors besides the statistical one. Its grid of substeps biases the
estimate, and its random draws scatter it. Both are measured in statistical standard errors, for
the parameter that they move most, so that the same limits serve every model and method.

If the bias falls by a factor r from one grid to the next, and the estimate moves by d between
them, then d / (r − 1) is left on the finer one (Richardson extrapolation).
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float

from fracjax._core.faults import Fault, Option, Phrase
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, by_group

NEGLIGIBLE = 0.05
"""A numerical error that is worth no more work. Halving it costs four times the draws."""

TOLERATED = 0.2
"""The error past which a fit is refined. It adds 2% to the root mean square error."""

UNTRUSTED = 0.5
"""The bias past which a fit has not converged. A 95% interval then covers 92%."""

MOST_SUBSTEPS = 64
"""The finest grid that a fit chooses by itself. Time and memory grow in proportion to it."""

MOST_ROUNDS = 6
"""The fits of one data set after which its resolution is taken never to settle."""

SUBSTEPS = Phrase("substeps", "substeps (in Python)")
N_PATHS = Phrase("n_paths", "n_paths (in Python)")

Resolution = TypeVar("Resolution", bound=Hashable)


@dataclass(frozen=True)
class Attempt(Generic[Resolution]):
    """One fit that is yet to be made of one data set."""

    resolution: Resolution
    """The numerical settings that fix a program's shapes. Equal ones are fitted together."""
    start: Solution
    """Where the search begins. Its `settings` may carry whatever else differs between data sets."""


@dataclass(frozen=True)
class Checked(Generic[Resolution]):
    """A fit, with what its check found."""

    solution: Solution
    """The result, should the loop end here."""
    retry: Attempt[Resolution] | None = None
    """The fit that would do better, if there is one."""
    bias: float | None = None
    """The bias that the grid leaves, if it was measured. `solution.settings` name the grid."""
    least_bias: float = 0.0
    """The bias that the finest grid is predicted to leave."""


FitAndCheck = Callable[[Problem, Resolution, list[Solution]], Sequence[Checked[Resolution]]]
"""Fits the data sets of a problem at one resolution, each from its start, and checks them."""


def refine(
    problem: Problem,
    attempts: Sequence[Attempt[Resolution]],
    fit_and_check: FitAndCheck[Resolution],
    rounds: int = MOST_ROUNDS,
) -> list[Solution]:
    """Fit each data set until its check passes, or until another fit would not help.

    A finer grid does not help if the fit has other faults, if the last one left no less bias than
    the one before, or if even the finest would leave too much. The loop also ends when the time is
    up, and after so many `rounds`. In each case the solution says why.
    """
    pending = dict(enumerate(attempts))
    biases: list[dict[int, float]] = [{} for _ in attempts]
    solutions: dict[int, Solution] = {}
    for done in range(1, rounds + 1):
        checks = _run(problem, pending, fit_and_check)
        pending = {}
        for number, checked in checks.items():
            solution = solutions[number] = checked.solution
            if checked.bias is not None:
                biases[number][solution.settings["substeps"]] = checked.bias
            futile = _why_futile(checked, biases[number]) if checked.retry else None
            if checked.retry and not futile:
                if done < rounds and not problem.deadline.passed():
                    pending[number] = checked.retry
                    continue
                if not solution.faults and checked.bias is None:
                    solution.faults.append(UNSETTLED)
            if checked.bias is not None:
                _report_bias(solution, checked.bias, futile)
    return [solutions[number] for number in range(len(attempts))]


def thetas_of(solutions: Sequence[Solution]) -> Float[np.ndarray, "sets p"]:
    """The θ of each solution."""
    return np.stack([solution.theta for solution in solutions])


def with_default_search(problem: Problem) -> Problem:
    """The problem without the user's optimizer and `iterations`, which apply to one search only."""
    return replace(problem, optimizer=None, options=replace(problem.options, iterations=None))


def largest_shift(shift: Float[np.ndarray, " p"], cov: Float[np.ndarray, "p p"]) -> float:
    """The largest entry of a change of θ in standard errors, among those that have one."""
    known = np.isfinite(np.diag(cov))
    return float(np.max(abs(shift[known]) / np.sqrt(np.diag(cov)[known]), initial=0.0))


def monte_carlo_error(solution: Solution) -> float:
    """The scatter that the random draws give an estimate, in its standard errors."""
    if solution.mc_cov is None:
        return 0.0
    return largest_shift(np.sqrt(np.diag(solution.mc_cov)), solution.cov)


def monte_carlo_faults(solution: Solution, remedy: Option | Phrase = N_PATHS) -> list[Fault]:
    """The fault of an estimate whose `monte_carlo_error` is not tolerated. Empty if it is."""
    error = monte_carlo_error(solution)
    template = "The Monte Carlo error is {error:.2g} standard errors. Raise {option}."
    return [Fault("monte_carlo_error", template, error=error, option=remedy)] * (error > TOLERATED)


UNSETTLED = Fault(
    "unsettled",
    "The estimate kept moving each time that the simulation was adapted to it. The model may not "
    "suit the data: check the residuals, or give better starting values with {init}.",
    init=Option("init"),
)


def _run(
    problem: Problem,
    attempts: dict[int, Attempt[Resolution]],
    fit_and_check: FitAndCheck[Resolution],
) -> dict[int, Checked[Resolution]]:
    """One round, for the data sets with these numbers."""
    numbers = list(attempts)

    def together(resolution: Resolution, places: list[int]) -> Sequence[Checked[Resolution]]:
        chosen = [numbers[place] for place in places]
        starts = [attempts[number].start for number in chosen]
        return fit_and_check(problem.take(chosen), resolution, starts)

    resolutions = [attempt.resolution for attempt in attempts.values()]
    return dict(zip(numbers, by_group(resolutions, together), strict=True))  # type: ignore[arg-type]


def _why_futile(checked: Checked[Resolution], biases: dict[int, float]) -> str | None:
    """Why a finer grid would not help. `biases` are those measured so far, by the substeps."""
    if checked.bias is None:
        return None
    (_, latest), *coarser = sorted(biases.items(), reverse=True)
    if checked.solution.faults:
        return "the fit has failed for another reason"
    if coarser and latest >= max(coarser[0][1], UNTRUSTED):
        return f"the bias was no larger with {coarser[0][0]} substeps"
    if checked.least_bias > 2 * UNTRUSTED:
        # The prediction is rough, so it ends the loop only where it misses by a wide margin.
        return f"even {MOST_SUBSTEPS} substeps would leave about {checked.least_bias:.2g}"
    return None


def _report_bias(solution: Solution, bias: float, futile: str | None) -> None:
    """Record the grid's bias, with a note if it is not tolerated and a fault if it is untrusted."""
    solution.settings["substeps_error"] = bias
    if bias <= TOLERATED:
        return
    advice = Fault("raise", "Raise {option}.", option=SUBSTEPS)
    if futile:
        template = (
            "It was not refined further, since {reason}. The model may not suit the data: check "
            "the residuals, and look for outliers."
        )
        advice = Fault("futile", template, reason=futile)
    fault = Fault(
        "coarse_grid",
        "The grid of {substeps} substeps is too coarse: it may bias the estimate by {bias:.2g} "
        "standard errors. {advice}",
        substeps=solution.settings["substeps"],
        bias=bias,
        advice=advice,
    )
    (solution.notes if bias <= UNTRUSTED else solution.faults).append(fault)
