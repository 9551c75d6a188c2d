"""Maximising the likelihood by bridges on one grid.

Scoring on one fixed set of draws comes near the maximum. Differences of the score give the observed
information there, and with it Robbins-Monro on fresh draws takes Newton steps.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._core.compile import MOMENTARY, program
from fracjax._core.faults import Fault, Phrase
from fracjax._fitting import driver, search
from fracjax._fitting.diagnosis import Matrix, assess, stop_fault
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import Thetas
from fracjax._fitting.solutions import Solution, by_group
from fracjax._fitting.stochastic import Average, approximate
from fracjax._likelihoods.bridges.bridges import Bridges, Shift, check_size, make_sampler
from fracjax._likelihoods.bridges.centre import TOLERANCE
from fracjax._likelihoods.bridges.resolution import TOLERATED
from fracjax._likelihoods.bridges.weights import degeneracy
from fracjax._sde.schemes import check_scheme

DRAWS = 16
"""Bridges in one iteration, unless `n_paths` is given."""

ITERATIONS = 120

DIFFERENCE = 0.03
"""The step of the score's differences, in standard errors."""

STEADY = 0.15
"""The Monte Carlo error of one iteration, in standard errors, at which one measurement of the
information gives the standard errors to a few percent."""

MOST_TURNS = 6

LONG = 4000
"""Observations from which the information hardly changes within half a standard error, so that
the measurement that scaled the steps also serves for the standard errors."""

FLOOR = 0.3
"""Newton's steps along a nearly flat, curved ridge would leave it. This limits them."""

Matrices = Float[np.ndarray, "rows p p"]


def climb(
    problem: Problem, pieces: int, steps: int, theta: Thetas, guide: Objective
) -> list[Solution]:
    """Each row's estimate from `theta`. The information of `guide` scales the first steps."""
    scheme, draws = check_scheme(problem.options.scheme), problem.options.n_paths
    sampler = make_sampler(problem.equation, scheme, pieces, draws or DRAWS, steps)
    rows, length, dim = problem.series.values.shape
    check_size(sampler, length, dim)
    objective = Bridges(sampler)

    fisher = search.evaluate(problem, guide, theta).information
    path = np.zeros((rows, length, pieces, dim), fisher.dtype)
    latent = Shift(path, fisher, np.full(rows, TOLERANCE, fisher.dtype))  # type: ignore[arg-type]
    search.compile_ahead(problem, objective, theta, latent, then=partial(_key_of_turn, turn=0))
    near = search.maximise(
        problem, objective, theta, latent, iterations=12, tolerance=0.05, stage="bridges"
    )

    def finish(started: bool, rows: list[int]) -> list[Solution]:
        if not started:
            why = (
                "The bridges cannot reach every observation: the solution overflows or leaves the "
                "model's domain within an interval. Check for outliers and long gaps."
            )
            return [Solution.failed(theta[row], why) for row in rows]
        latent = take(near.at.latent, rows)
        estimates = _settle(problem.take(rows), objective, near.point[rows], latent, guide)
        for row, estimate in zip(rows, estimates, strict=True):
            estimate.history = np.concatenate([near.history[row], estimate.history])
            estimate.settings = {**sampler.settings, "iterations": len(estimate.history)}
        return estimates

    return by_group([status != driver.NOT_FINITE for status in near.status], finish)


def _settle(
    problem: Problem, objective: Bridges, theta: Thetas, latent: Any, guide: Objective
) -> list[Solution]:
    latent = _guided(problem, guide, theta, latent)
    fisher, first = latent.information, _observed(problem, objective, theta, latent, 0)
    scaling = [_scaling(*each) for each in zip(fisher, first, strict=True)]
    latent = latent._replace(information=np.array(scaling, fisher.dtype))
    average = approximate(
        problem, objective, theta, latent, burn=1, least=8, iterations=ITERATIONS, stage="bridges"
    )
    latent = _guided(problem, guide, average.theta, average.at.latent)
    # The noisier one iteration's score, the more often the information is measured.
    lengths = [0 if window is None else len(window.value) for window in average.window]
    variances = np.nan_to_num(average.error, posinf=0.0) ** 2 * lengths
    turns = np.clip(np.ceil(variances / STEADY**2), 1, MOST_TURNS).astype(int)
    move, counts = average.theta - theta, problem.observations.count
    distances = np.einsum("ri,rij,rj->r", move, np.array(scaling), move)
    still_holds = (counts >= LONG) & (distances < 0.5**2) & np.isfinite(first).all(axis=(1, 2))
    turns[still_holds & (turns == 1)] = 0
    observed = np.where(turns[:, None, None] == 0, first, 0.0)
    for turn in range(1, turns.max() + 1):
        rows = np.flatnonzero(turns >= turn)
        part = problem.take(rows), objective, average.theta[rows], take(latent, rows)
        observed[rows] += _observed(*part, turn) / turns[rows, None, None]
    return [
        _estimate(problem, average, row, latent.information[row], observed[row])
        for row in range(len(theta))
    ]


def _scaling(fisher: Matrix, observed: Matrix) -> Matrix:
    """The `observed` information, raised to `FLOOR` times the `fisher` one in every direction."""
    try:
        ratios, axes = scipy.linalg.eigh(observed, fisher)
    except ValueError:  # Not finite, or `fisher` is singular.
        return fisher
    back = fisher @ axes
    return (back * np.maximum(ratios, FLOOR)) @ back.T


def _guided(problem: Problem, guide: Objective, theta: Thetas, latent: Any) -> Any:
    """`latent` with the guide's Fisher information at `theta`, where there is one."""
    at = search.evaluate(problem, guide, theta)
    finite = np.isfinite(at.value)[:, None, None]
    return latent._replace(information=np.where(finite, at.information, latent.information))


def _observed(
    problem: Problem, objective: Bridges, theta: Thetas, latent: Any, turn: int
) -> Matrices:
    """The observed information, on the draws of this `turn`."""
    key = _key_of_turn(problem, turn)
    # A centre that lagged behind the parameters would make the differences far noisier.
    tolerance = (DIFFERENCE / 30) ** 2 / np.sum(~problem.series.grid.first, axis=1)
    latent = latent._replace(tolerance=tolerance.astype(latent.tolerance.dtype))
    at = search.evaluate(problem, objective, theta, latent, key=key)
    size = DIFFERENCE * (-1) ** turn
    return search.curvature(problem, objective, theta, at, at.latent, size=size, key=key)


def _key_of_turn(problem: Problem, turn: int) -> PRNGKeyArray:
    return program(_folded, brief=MOMENTARY)(problem.key, np.int32(2**31 - 1 - turn))


def _folded(key: PRNGKeyArray, number: Int[Array, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(key, number)


def _estimate(
    problem: Problem,
    average: Average,
    row: int,
    fisher: Matrix,
    observed: Matrix,
) -> Solution:
    theta, window, status = average.theta[row], average.window[row], average.status[row]
    history = average.history[row]
    if not len(window.value):
        failed = Solution.failed(theta, stop_fault(driver.STALLED, 0)[0])
        failed.history = history
        return failed
    cov, faults = assess(problem, theta, fisher, observed)
    known = np.where(np.isfinite(cov), cov, 0.0)
    # Each value is carried from its iterate to the maximum.
    values = window.value + np.sum(window.gradient * (theta - window.theta), axis=1) / 2
    spread = np.std(values, ddof=1) if len(values) > 1 else np.inf
    noise = known @ average.noise[row] @ known
    error = np.sqrt(np.max(np.diag(noise) / np.diag(cov)))
    estimate = Solution(theta, cov, noise, float(np.mean(values)))
    estimate.loglik_stderr = float(spread / np.sqrt(len(values)))
    estimate.faults, estimate.history = faults, history

    if status != driver.CONVERGED and not (status == driver.RUNNING and average.settled[row]):
        faults += stop_fault(status, len(history))
    elif error > TOLERATED:
        template = "The Monte Carlo error is {error:.2g} standard errors. Raise {options}."
        options = Phrase("n_paths or iterations", "n_paths or iterations (in Python)")
        faults.append(Fault("monte_carlo_error", template, error=error, options=options))
    why, serious = degeneracy(float(np.mean(window.health)), problem.observations[row].count)
    if why:
        (faults if serious else estimate.notes).append(why)
    return estimate
