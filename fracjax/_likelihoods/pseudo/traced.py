"""The whole pseudo-likelihood fit as a pure function, for `fracjax.estimate`.

It is one `lax.scan` of the paper's iteration (41), in which optax takes the steps, followed by the
sandwich. The steps, the window and the paths cannot be chosen from the data, so they have fixed
defaults, and the estimate has not converged if they turn out not to suit it.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._fitting.diagnosis import Diagnosis
from fracjax._fitting.options import Options
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.task import Task, TracedAverage
from fracjax._likelihoods.monte_carlo import TOLERATED, UNTRUSTED
from fracjax._likelihoods.pseudo.objective import RIDGE, Latent, PseudoObjective
from fracjax._likelihoods.pseudo.plan import (
    PUBLISHED_SIZE,
    PseudoOptions,
    PseudoPlan,
    check_options,
    sized_plan,
    variance_bias,
)
from fracjax._likelihoods.pseudo.sandwich import Bootstrap, residual, sandwich, simulate_moments
from fracjax._likelihoods.pseudo.two_stage import hurst_step, joint_covariance
from fracjax._model.equation import Params
from fracjax._sde.flow import Substep, rates, steps_in_time

SUBSTEPS = 8
"""They serve a drift whose rate is up to about 4 in an interval. The cost is proportional."""

LINEAR_WINDOW, NONLINEAR_WINDOW = 32, 8
"""In intervals. A longer window serves slower models, at 30 times the cost if nonlinear."""

PATHS = 128
"""Twice what `fit` starts with, since none can be added for a hard observation."""

ITERATIONS, BURN = 64, 16
"""The first `BURN` approach the maximum at a constant gain, and the others are averaged."""

MOST_STEPS_IN_TIME = 8
"""The most that `steps_in_time` may ask of a substep. The error is then 8⁴ millionths, or 0.4%."""


def estimate_at_fixed_hurst(task: Task, options: PseudoOptions) -> Outcome:
    """The estimate of a task whose H is fixed."""
    return _checked(task, options, _average(task, options, task.start()))


def estimate_with_hurst(task: Task, options: PseudoOptions, joint: Outcome) -> Outcome:
    """The estimate at the H of the `joint` likelihood's, with that one's error carried over."""
    index = task.layout.hurst
    assert index is not None
    hurst = jnp.asarray(joint.theta[index])
    step, held = hurst_step(hurst), task.holding("hurst", hurst)
    start = held.start() if task.init else jnp.delete(joint.theta, index)
    both = jax.lax.map(
        lambda at: _average(task.holding("hurst", at), options, start),
        jnp.stack([hurst, hurst + step]),
    )
    found = _checked(held, options, jax.tree.map(lambda leaf: leaf[0], both))
    slope = (both.theta[1] - both.theta[0]) / step
    outcome = Outcome.blank((), task.layout.size)._replace(
        theta=jnp.insert(found.theta, index, hurst),
        cov=joint_covariance(found.cov, slope, joint.cov[index, index], index),
        status=found.status,
        iterations=found.iterations,
        diagnosis=Diagnosis(*(jnp.insert(mask, index, False) for mask in found.diagnosis)),
    )
    return outcome.unless(~joint.converged | ~both.settled[1])


def _plan(task: Task, options: PseudoOptions) -> tuple[PseudoPlan, int]:
    """The plan and its blocks, from the options and the number of rows alone."""
    equation, intervals = task.equation, max(len(task.series.times) - 1, 1)
    if options.as_published:
        substeps, window = options.substeps or math.ceil(PUBLISHED_SIZE / intervals), math.inf
    else:
        substeps = options.substeps or SUBSTEPS
        window = options.window or (LINEAR_WINDOW if equation.linear else NONLINEAR_WINDOW)
    whole = window >= intervals
    steps = math.ceil(min(window, intervals) * substeps)
    plan, blocks = sized_plan(equation, options, intervals, substeps, steps, whole, PATHS)
    return replace(plan, damped=not (whole or equation.linear)), blocks


def _average(task: Task, options: PseudoOptions, start: Float[Array, " p"]) -> TracedAverage:
    plan, blocks = _plan(task, options)
    # The paths cost far more than the noise's factor, so data without gaps need no faster way.
    task = replace(task, data=task.data._replace(without_gaps=None))
    return task.approximate(
        PseudoObjective(task.equation, plan),
        start,
        Latent.first(blocks),
        iterations=ITERATIONS,
        burn=BURN,
        ridge=RIDGE,
    )


def _checked(task: Task, options: PseudoOptions, average: TracedAverage) -> Outcome:
    """The average with its standard errors, after the checks that `fit` makes."""
    plan, blocks = _plan(task, options)
    effective_share = jnp.asarray(average.at.health) / (blocks * plan.block_size)
    if options.as_published:
        # The published score is too noisy for a sandwich, but its objective is the default one's.
        plan = _plan(task, check_options(options.method, Options()))[0]
    bootstrap = Bootstrap.of(task.equation, task.layout, plan)
    moments = simulate_moments(
        bootstrap,
        task.series,
        task.fixed,
        bootstrap.key_data(task.key),
        average.theta,
        jnp.asarray(bootstrap.blocks(effective_share)),
        bootstrap.sets(len(task.series.times)),
    )
    errors = sandwich(task.layout, task.box, average.theta, moments)
    left = residual(errors, average.gradient, average.noise)
    precise = (jnp.diag(left.mc_cov) <= TOLERATED**2 * jnp.diag(errors.cov)).all()
    faultless = (jnp.stack(average.at.latent.fault_counts) <= 0.5).all()
    resolved = _steps_are_fine(task, plan, task.params(average.theta))
    outcome = Outcome.blank((), task.layout.size)._replace(
        theta=average.theta,
        cov=errors.cov,
        status=average.status,
        iterations=average.iterations,
        diagnosis=errors.diagnosis,
    )
    return outcome.unless(left.is_far | ~(errors.is_sound & precise & faultless & resolved))


def _steps_are_fine(task: Task, plan: PseudoPlan, params: Params) -> Bool[Array, ""]:
    """Whether the time steps bias the state's variance by less than can be trusted.

    The standard error of a variance from n observations is at least √(2 / n) of it.
    """
    equation, series, hurst = task.equation, task.series, params["hurst"]
    counted = ~series.grid.first
    lengths = jnp.where(counted, series.grid.steps, 1.0) / plan.substeps

    def at_row(start: Array, length: Array, y: Array) -> tuple[Array, Array, Array]:
        increments = length**hurst * jnp.eye(equation.noise_dim)
        drift, noise = jax.vmap(lambda b: rates(equation, params, Substep(start, length, b), y))(
            increments
        )
        return drift[0], noise.max(), steps_in_time(equation, params, start, length, y)

    rate_by_step, noise_change, steps = jax.vmap(at_row)(series.starts, lengths, series.values)
    count = counted.sum()
    each = variance_bias(plan.scheme, hurst, rate_by_step, noise_change)
    bias = jnp.sum(jnp.where(counted, each, 0.0)) / count
    follows_time = 2 * jnp.sum(counted & (steps > MOST_STEPS_IN_TIME)) < count
    return (bias * jnp.sqrt(count / 2) < UNTRUSTED) & follows_time
