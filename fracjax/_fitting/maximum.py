"""Maximising a deterministic likelihood, and looking for a second maximum."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from fracjax._fitting import driver, search
from fracjax._fitting.diagnosis import assess_all, stop_fault
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import Run, Thetas
from fracjax._fitting.search import Maximum
from fracjax._fitting.solutions import RIVAL_FALL, Rival, Solution, Solutions
from fracjax._fitting.start import starting_points

APART = 0.1
"""The least difference in H between two maxima. Nearer points lie on one ridge."""


def maximum_likelihood(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    settings: dict[str, Any],
    *,
    exact: bool = False,
    final: bool = False,
    spacing: float | None = None,
    alone: bool = False,
) -> Solutions:
    """Estimates at the maximum of a deterministic likelihood, with the observed information.

    The user's optimizer and `iterations` apply if this is the `final` stage of a fit. Left
    `alone`, the search from `theta` has no rival. A gradient that is less than exact needs a wider
    `spacing` of its differences, in standard errors.
    """
    custom = problem.optimizer is not None and final
    iterations = (problem.options.iterations if final else None) or (2000 if custom else 200)
    stage = f"{settings['likelihood']} likelihood"
    top = search.maximise(
        problem, objective, theta, iterations=iterations, stage=stage, custom=custom
    )
    other, distinct = top, np.zeros(len(problem), bool)
    if not alone and _may_have_rivals(problem):
        top, other, distinct = _challenge(problem, objective, top, iterations, stage, custom)

    converged, observed = top.status == driver.CONVERGED, np.zeros(top.at.information.shape)
    if len(rows := np.flatnonzero(converged)):
        part = problem.take(rows), objective, top.point[rows], take(top.at, rows)
        observed[rows] = search.curvature(*part, take(top.at.latent, rows), spacing)
    cov, causes = assess_all(problem, top.theta, top.at.information, observed, converged)
    alike = Solution(theta[0], cov[0], settings=settings, exact=exact, objective=objective)
    estimates = Solutions(top.theta, cov, top.value, top.history, np.full(len(problem), alike))
    for row in {*causes, *np.flatnonzero(~converged).tolist()}:
        faults = stop_fault(top.status[row], iterations)
        if top.status[row] == driver.NOT_FINITE:
            estimates[row] = Solution.failed(theta[row], faults[0])
        else:
            estimates[row].faults = causes[row] + faults
    rows = np.flatnonzero(distinct)
    spreads = assess_all(problem, other.theta[rows], other.at.information[rows])[0]
    for row, spread in zip(rows.tolist(), spreads, strict=True):
        estimates[row].rivals = [Rival(other.theta[row], spread, float(other.value[row]))]
    return estimates


def _may_have_rivals(problem: Problem) -> bool:
    """Two maxima need something that can stand in for H: a drift, a second H or a second noise."""
    layout, equation = problem.layout, problem.equation
    alone = equation.free and equation.autonomous and equation.noise_dim == equation.observed_dim
    exactly_seen = not layout.squared.any() and problem.observations.errors is None
    return layout.hurst is not None and not (
        alone and exactly_seen and equation.observation_kind == "state"
    )


def _challenge(
    problem: Problem, objective: Objective, top: Maximum, iterations: int, stage: str, custom: bool
) -> tuple[Maximum, Maximum, Bool[np.ndarray, " rows"]]:
    """Search again from the other end of H's range: the winner, the loser, and if both are maxima.

    Rough noise with a weak drift can resemble smooth noise with a strong one. The second search
    is dropped once it joins the first or has no prospect of coming near it.
    """
    hursts = problem.layout.hursts
    start = starting_points(problem, np.where(top.theta[:, hursts] < 0.6, 0.85, 0.3))
    run = Run(problem, objective, start, None, tolerance=search.default_tolerance())

    def joined(theta: Thetas) -> Bool[np.ndarray, " rows"]:
        gap = theta - top.theta
        return np.einsum("ri,rij,rj->r", gap, top.at.information, gap) < 1

    alive, found = run.running, top.status == driver.CONVERGED
    while alive.any():
        run.advance(alive, 1, stage)
        state = run.state
        promise = np.sum(state.at.gradient * state.newton, axis=1)
        hopeless = state.at.value + 3 * promise + 2 < top.value - RIVAL_FALL
        near = (abs(state.candidate - top.theta)[:, hursts] < APART).all(axis=1)
        arrived = joined(state.theta + state.newton) | (near & (state.at.value < top.value))
        dropped = (arrived | hopeless) & found
        alive &= run.running & (state.iteration < iterations) & ~dropped
    rival = search.maximum_of(run)
    settled = rival.status == driver.CONVERGED
    # A start in H or an optimizer of the user's own chooses the maximum, unless it is rejected.
    margin = RIVAL_FALL if custom or "hurst" in problem.init else 1e-2
    wins = rival.value > top.value + np.where(settled & ~found & (not custom), -1e-2, margin)
    apart = (abs(rival.theta - top.theta)[:, hursts] > APART).any(axis=1) & ~joined(rival.theta)

    def either(mask: np.ndarray) -> Maximum:
        def pick(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            return np.where(mask.reshape(-1, *(1,) * (ours.ndim - 1)), theirs, ours)

        names = ("theta", "value", "point", "status", "history", "at")
        chosen = {n: jax.tree.map(pick, getattr(top, n), getattr(rival, n)) for n in names}
        return replace(top, **chosen)

    return either(wins), either(~wins), apart & settled & found
