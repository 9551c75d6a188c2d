"""Maximising a pseudo-likelihood: a quick approach, Robbins-Monro, and the sandwich.

The steps and the window that a model needs depend on its parameters. Each stage is therefore
planned at its start, and run again if its end calls for another plan.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._fitting import driver, search
from fracjax._fitting.diagnosis import stop_fault
from fracjax._fitting.options import Options
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.solutions import Solution
from fracjax._fitting.stochastic import Average, approximate
from fracjax._likelihoods.pseudo.faults import OVERFLOW, FaultCounts, advice, why_untrusted
from fracjax._likelihoods.pseudo.objective import Carried, PseudoObjective
from fracjax._likelihoods.pseudo.plan import (
    REFINEMENTS,
    PseudoOptions,
    PseudoPlan,
    check_options,
    plan_series,
)
from fracjax._likelihoods.pseudo.sandwich import (
    LIGHT,
    Sandwich,
    remarks,
    sandwich,
    simulate_moments,
    work,
)

PATHS = 64
"""The default number of paths in an iteration, before any are added for hard observations."""

MOST_PATHS = 4096
USEFUL = 16.0
"""The effective number of paths wanted at the hardest observation."""

ROUNDS = 4
"""How often a stage may be planned anew."""

PRECISE = 0.05
"""The Monte Carlo error that a fit aims at, in statistical standard errors."""

NOISY = 0.25
"""The Monte Carlo error, in statistical standard errors, above which a fit has not converged."""

FIRST_WINDOW = 64
"""The most steps in a nonlinear model's default window at the starting values."""

RIDGE = 1e-3


@dataclass
class _Row:
    """One data set on its way through the stages."""

    index: int
    theta: Float[np.ndarray, " p"]
    plan: Any = None
    blocks: int = 1
    refinement: float = 1.0
    useful: float = 0.0
    """The effective share of the paths at the hardest observation, once it is known."""
    history: list[Float[np.ndarray, "iterations p+1"]] = field(default_factory=list)
    estimate: Solution | None = None


Stage = Callable[[Problem, PseudoOptions, list[_Row]], list[_Row]]
"""Advances rows that share a plan, and returns those that need it once more."""


def fit_pseudo(problem: Problem, method: str, theta: search.Thetas) -> list[Solution]:
    """One estimate for each row, from the starting points `theta`."""
    options = check_options(method, problem.options)
    rows = [_Row(index, start) for index, start in enumerate(theta)]
    # A user's optimizer takes every step, and the printed objective is too rough for a search.
    searches = problem.optimizer is None and not options.printed
    # Poor starting values can call for a long window, which the estimate may not need.
    thrifty = searches and options.window is None
    for row in rows:
        try:
            row.plan, row.blocks = _plan(problem, options, row)
            if thrifty and row.plan.step_cost > 1 and row.plan.window_steps > FIRST_WINDOW:
                shorter = replace(options, window=FIRST_WINDOW / row.plan.substeps)
                row.plan, row.blocks = _plan(problem, shorter, row)
        except InputError as error:
            row.estimate = Solution.failed(row.theta, str(error), bad_input=True)
    if searches:
        _repeat(_approach, problem, options, rows)
    _repeat(_converge, problem, options, rows)
    return [row.estimate or Solution.failed(row.theta, OVERFLOW) for row in rows]


def _repeat(stage: Stage, problem: Problem, options: PseudoOptions, rows: list[_Row]) -> None:
    pending = [row for row in rows if row.estimate is None]
    for _ in range(ROUNDS):
        groups: dict[PseudoPlan, list[_Row]] = {}
        for row in pending:
            groups.setdefault(row.plan, []).append(row)
        pending = [row for group in groups.values() for row in stage(problem, options, group)]


def _plan(
    problem: Problem, options: PseudoOptions, row: _Row, slack: float = 1.0
) -> tuple[PseudoPlan, int]:
    params: Any = problem.params(row.index, row.theta)
    observations, refinement = problem.observations[row.index], row.refinement * slack
    return plan_series(problem.equation, params, observations, options, PATHS, refinement)


def _replan(problem: Problem, options: PseudoOptions, row: _Row) -> bool:
    """Change a row's plan if it does not serve its θ, and say whether it did."""
    try:
        if row.plan.serves(_plan(problem, options, row, 0.75)[0]):
            return False
        plan, blocks = _plan(problem, options, row)
    except InputError as error:
        why = f"The search left the range that can be simulated. {error}"
        row.estimate = Solution.failed(row.theta, why)
        return False
    changed = plan != row.plan
    row.plan, row.blocks = (plan, blocks) if changed else (plan, row.blocks)
    return changed


def _after_overflow(problem: Problem, options: PseudoOptions, row: _Row) -> bool:
    """Try finer steps if there are any left, and give up on the row otherwise."""
    finer = [each for each in REFINEMENTS if each > row.refinement and options.substeps is None]
    for row.refinement in finer:
        if _replan(problem, options, row):
            return True
    why = advice(
        "overflow",
        "The objective is not finite at the starting values. {why} Or give others with {init}.",
        why=OVERFLOW,
    )
    row.estimate = Solution.failed(row.theta, why)
    return False


def _inputs(
    problem: Problem, rows: list[_Row]
) -> tuple[Problem, PseudoObjective, search.Thetas, Carried]:
    blocks = np.array([row.blocks for row in rows], dtype=np.int32)
    zeros = np.zeros(
        (len(FaultCounts._fields), len(rows)), np.float32 if search.epsilon() > 1e-9 else float
    )
    latent = Carried(blocks, FaultCounts(*zeros))  # type: ignore[arg-type]
    objective, theta = (
        PseudoObjective(problem.equation, rows[0].plan),
        np.stack([row.theta for row in rows]),
    )
    brief = work(problem, objective.plan) * problem.width <= LIGHT
    part = replace(problem.take([row.index for row in rows]), brief=brief)
    return part, objective, theta, latent


def _approach(problem: Problem, options: PseudoOptions, rows: list[_Row]) -> list[_Row]:
    """Climb on one set of paths to within a fraction of a standard error."""
    given = _inputs(problem, rows)
    errors = partial(simulate_moments, plan=rows[0].plan, theta=given[2][:1], useful=np.ones(1))
    search.compile_ahead(*given, then=errors)
    top = search.maximise(*given, iterations=24, tolerance=0.1, stage="approach", ridge=RIDGE)
    again = []
    for place, row in enumerate(rows):
        if top.status[place] == driver.NOT_FINITE:
            again += [row] * _after_overflow(problem, options, row)
            continue
        row.theta = top.theta[place]
        row.history.append(top.history[place])
        again += [row] * _replan(problem, options, row)
    return again


def _add_paths(options: PseudoOptions, row: _Row, useful: float) -> bool:
    """Raise the default number of paths until the hardest observation has enough."""
    most = max(MOST_PATHS // row.plan.block_size, row.blocks)
    if options.n_paths or options.printed or not 0 < useful < USEFUL or row.blocks == most:
        return False
    row.blocks = min(int(np.ceil(1.3 * row.blocks * USEFUL / max(useful, 2.0))), most)
    return True


def _converge(problem: Problem, options: PseudoOptions, rows: list[_Row]) -> list[_Row]:
    """Robbins-Monro on fresh paths, and the errors at its end."""
    # Before the first approach, few paths are useful only because θ is far off.
    unsure = [row for row in rows if row.history]
    while unsure and not (options.n_paths or options.printed):
        health: Any = search.evaluate(*_inputs(problem, unsure)).health
        unsure = [row for row, h in zip(unsure, health, strict=True) if _add_paths(options, row, h)]
    given = _inputs(problem, rows)
    burn = 2 if all(row.history for row in rows) else 12
    # The driver's errors ignore the terms' dependence, so the sandwich soon gets a say.
    early = all(row.estimate is None for row in rows)
    limits: Any = {"least": 16, "iterations": 32 if early else 200, "target": PRECISE}
    average = approximate(*given, burn=burn, ridge=RIDGE, **limits)
    started = [place for place, window in enumerate(average.window) if len(window.value)]
    again = [row for place, row in enumerate(rows) if place not in started]
    again = [row for row in again if _after_overflow(problem, options, row)]
    for place in started:
        row = rows[place]
        row.theta = average.theta[place]
        row.useful = np.median(average.window[place].health) / (row.blocks * row.plan.block_size)
        row.history.append(average.history[place])
    for place, errors in zip(
        started, _errors(problem, options, [rows[i] for i in started]), strict=True
    ):
        row = rows[place]
        estimate, far = _estimate(problem, row, average, place, errors)
        row.theta, row.estimate = estimate.theta, estimate
        # Faults end the search, unless they were found with the steps of the starting values.
        final = bool(errors.faults) and len(row.history) > 1
        if _replan(problem, options, row) and not final:
            estimate.faults.append(
                advice(
                    "unsettled",
                    "The steps and the window that the estimate needs did not settle. Set "
                    "{substeps} and {window}, or give better starting values with {init}.",
                )
            )
            far = True
        far |= _add_paths(options, row, 2 * float(np.median(average.window[place].health)))
        if _noise(estimate) > NOISY:
            far |= _add_paths(options, row, USEFUL / 4)
        ran_out = average.status[place] != driver.CONVERGED
        far |= early and ran_out and (_noise(estimate) > PRECISE or bool(estimate.faults))
        spent = ran_out and problem.options.iterations
        again += [row] * bool(far and row.estimate is estimate and not final and not spent)
    return again


def _noise(estimate: Solution) -> float:
    """The largest Monte Carlo error over the statistical one, where that is known."""
    assert estimate.mc_cov is not None
    known = np.isfinite(np.diag(estimate.cov))
    return np.max(np.diag(estimate.mc_cov)[known] / np.diag(estimate.cov)[known], initial=0) ** 0.5


def _errors(problem: Problem, options: PseudoOptions, rows: list[_Row]) -> list[Sandwich]:
    """The sandwich of rows that share a plan. It needs fewer paths than they use."""
    if options.printed:
        return [_printed_errors(problem, options, row) for row in rows]
    if not rows:
        return []
    problem.report("standard errors", 0)
    part, objective, theta, _ = _inputs(problem, rows)
    moments = simulate_moments(part, objective.plan, theta, np.array([row.useful for row in rows]))
    return [sandwich(problem, row.theta, take(moments, place)) for place, row in enumerate(rows)]


def _printed_errors(problem: Problem, options: PseudoOptions, row: _Row) -> Sandwich:
    """The printed score is too noisy for a sandwich, but the objective is the default one's."""
    usual = check_options(options.method, Options())
    stand_in = replace(row, refinement=1.0, useful=1 / 16)
    try:
        stand_in.plan, stand_in.blocks = _plan(problem, usual, stand_in)
    except InputError as error:
        unknown = Solution.failed(row.theta, str(error))
        return Sandwich(unknown.cov, np.zeros_like(unknown.cov), unknown.faults)
    return _errors(problem, usual, [stand_in])[0]


def _estimate(
    problem: Problem, row: _Row, average: Average, place: int, errors: Sandwich
) -> tuple[Solution, bool]:
    """One row's result, and whether it is still far from the maximum."""
    window, status = average.window[place], average.status[place]
    stderr, history = np.sqrt(np.diag(errors.cov)), np.concatenate(row.history)
    mc_cov = errors.inverse @ average.noise[place] @ errors.inverse
    unknown = np.isinf(stderr) | (len(window.value) < 2)
    mc_cov[unknown, unknown] = np.inf
    # The bread is the curvature, where the driver's information only scales its steps.
    left = errors.inverse @ window.gradient.mean(axis=0)
    allowed = np.maximum(0.2 * stderr, 3 * np.sqrt(np.diag(mc_cov)))
    far, theta = bool((abs(left) > allowed).any()), row.theta
    if not errors.faults and (abs(left) < stderr).all() and len(window.value) > 1:
        theta = window.theta.mean(axis=0) + left
    faults, notes = list(errors.faults), remarks(problem, row.index, errors)
    found = Solution(theta.astype(np.float64), errors.cov, mc_cov, notes=notes, history=history)
    noisy = _noise(found) > NOISY
    if status in (driver.STALLED, driver.NOT_FINITE):
        faults += stop_fault(status, len(history))
    elif not faults and (far or len(window.value) < 8 or not (noisy or average.settled[place])):
        faults += stop_fault(driver.RUNNING, len(average.history[place]))
    elif not faults and noisy:
        remedy = "leave variance_reduction out" if row.plan.printed else "{iterations}"
        faults.append(
            advice(
                "noisy_score",
                f"The score is too noisy: the Monte Carlo error is {_noise(found):.2g} times the "
                f"statistical one. Raise {{n_paths}}, or {remedy}.",
            )
        )
    if why := why_untrusted(take(average.at.latent.fault_counts, place), row.plan):
        faults.append(why)
    settings = {"likelihood": "pseudo", **row.plan.settings(row.blocks), "iterations": len(history)}
    return replace(found, faults=faults, settings=settings), far
