"""Maximising a deterministic likelihood: the exact one, or the one-step form."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fracjax._fitting import driver, search
from fracjax._fitting.diagnosis import assess, stop_fault
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Estimate, Problem, by_group, take
from fracjax._fitting.search import Maximum, Run
from fracjax._fitting.start import inspect, outside_domain, starting_points
from fracjax._likelihoods.bridges import OneStep
from fracjax._likelihoods.linear.filtering import Exact
from fracjax._likelihoods.linear.transitions import CELLS
from fracjax._sde.schemes import check_scheme

MOST_CELLS = 256


def fit_likelihood(problem: Problem) -> list[Estimate]:
    """The maximum of each row's exact likelihood if the model is linear, else its one-step one."""
    equation, theta = problem.equation, starting_points(problem)
    if equation.linear:
        return _fit_linear(problem, theta, problem.options.get("substeps", CELLS))
    found, scheme = inspect(problem, theta), check_scheme(problem.options.get("scheme"))

    def solve(key: str | int, rows: list[int]) -> list[Estimate]:
        if isinstance(key, str):
            return [Estimate.failed(theta[row], key, bad_input=True) for row in rows]
        objective = OneStep(equation, key, scheme)
        settings = {"likelihood": "one-step", "substeps": 1, "scheme": scheme}
        return maximum_likelihood(problem.take(rows), objective, theta[rows], settings)

    def integration_steps(row: int) -> int:
        coarsest = np.nanmax(found.coarseness[row])
        return 4 if coarsest <= 4 else 16 if coarsest <= 16 else 64

    rows = range(len(problem))
    return by_group(
        [outside_domain(problem, found, r) or integration_steps(r) for r in rows], solve
    )


def maximum_likelihood(
    problem: Problem,
    objective: Objective,
    theta: Float[np.ndarray, "rows p"],
    settings: dict[str, Any],
) -> list[Estimate]:
    """Estimates at the maximum of a deterministic likelihood, with the observed information."""
    linear = problem.equation.linear
    custom = problem.optimizer is not None and linear
    iterations = (problem.iterations if linear else None) or (2000 if custom else 200)
    stage = f"{settings['likelihood']} likelihood"
    top = search.maximise(
        problem, objective, theta, iterations=iterations, stage=stage, custom=custom
    )
    if problem.layout.hurst is not None and not custom and "hurst" not in problem.init:
        top = _challenge(problem, objective, top, iterations, stage)

    rows = np.flatnonzero(top.status == driver.CONVERGED)
    observed = {}
    if len(rows):
        found = search.curvature(problem.take(rows), objective, top.point[rows], take(top.at, rows))
        observed = dict(zip(rows, found, strict=True))
    estimates = []
    for row, status in enumerate(top.status):
        faults = stop_fault(status, iterations)
        if status == driver.NOT_FINITE:
            estimates.append(Estimate.failed(theta[row], faults[0]))
            continue
        cov, causes = assess(problem, top.theta[row], top.at.information[row], observed.get(row))
        estimate = Estimate(
            top.theta[row], cov, loglik=float(top.value[row]), faults=causes + faults
        )
        estimate.history, estimate.objective, estimate.exact = top.history[row], objective, linear
        estimate.settings = {**settings, "iterations": len(top.history[row])}
        estimates.append(estimate)
    return estimates


def _fit_linear(problem: Problem, theta: Float[np.ndarray, "rows p"], cells: int) -> list[Estimate]:
    equation = problem.equation
    settings = {"likelihood": "exact", "substeps": None if equation.autonomous else cells}
    objective = Exact(equation, CELLS if equation.autonomous else cells)
    estimates = maximum_likelihood(problem, objective, theta, settings)
    for row, estimate in enumerate(estimates):
        if estimate.loglik is None:
            one = problem.take([row])
            if why := outside_domain(one, inspect(one, theta[[row]]), 0):
                estimates[row] = Estimate.failed(theta[row], why, bad_input=True)
    rows = [row for row, estimate in enumerate(estimates) if not estimate.faults]
    if equation.autonomous or not rows:
        return estimates

    # Coefficients that depend on time are sampled on cells. Check that more would change nothing.
    best = np.stack([estimates[row].theta for row in rows])
    finer: Any = search.evaluate(problem.take(rows), Exact(equation, 4 * cells), best)
    moves = [g @ estimates[row].cov @ g for row, g in zip(rows, finer.gradient, strict=True)]
    coarse = [row for row, move in zip(rows, moves, strict=True) if not move < 0.1**2]
    if coarse and cells < MOST_CELLS and "substeps" not in problem.options:
        start = np.stack([estimates[row].theta for row in coarse])
        again = _fit_linear(problem.take(coarse), start, 4 * cells)
        for row, estimate in zip(coarse, again, strict=True):
            estimates[row] = estimate
    else:
        for row in coarse:
            estimates[row].faults.append(
                f"The coefficients change too fast in time for {cells} substeps. Raise substeps."
            )
    return estimates


def _challenge(
    problem: Problem, objective: Objective, top: Maximum, iterations: int, stage: str
) -> Maximum:
    """Search again from the other end of H's range, and keep the higher maximum.

    Rough noise with a weak drift can resemble smooth noise with a strong one. The rival search
    is dropped once it joins the first or has no prospect of beating it.
    """
    index = problem.layout.hurst
    other = np.where(top.theta[:, index] < 0.6, 0.85, 0.3)
    run = Run(
        problem,
        objective,
        starting_points(problem, other),
        None,
        tolerance=search.default_tolerance(),
    )
    alive = run.running
    while alive.any():
        run.advance(alive, 1, stage)
        state = run.state
        gap = state.theta + state.newton - top.theta
        joined = np.einsum("ri,rij,rj->r", gap, top.at.information, gap) < 1
        promise = np.sum(state.at.gradient * state.newton, axis=1)
        hopeless = state.at.value + 3 * promise + 2 < top.value
        dropped = (joined | hopeless) & (top.status == driver.CONVERGED)
        alive &= run.running & (state.iteration < iterations) & ~dropped
    rival = search.maximum_of(run)
    settled = (rival.status == driver.CONVERGED) & (top.status != driver.CONVERGED)
    wins = rival.value > top.value + np.where(settled, -1e-2, 1e-2)
    if not wins.any():
        return top

    def pick(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return np.where(wins.reshape(-1, *(1,) * (ours.ndim - 1)), theirs, ours)

    names = ("theta", "value", "point", "status")
    chosen: dict[str, Any] = {
        name: pick(getattr(top, name), getattr(rival, name)) for name in names
    }
    history = [(rival if won else top).history[row] for row, won in enumerate(wins)]
    return replace(top, **chosen, at=jax.tree.map(pick, top.at, rival.at), history=history)
