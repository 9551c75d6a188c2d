"""The shooting method: finding the noise that carries one observation to the next.

The flow Φ(b) is the state at the end of an interval, if the noise moves by the increments b on its
k substeps, each at a constant speed. The constraint Φ(b) = y is m equations in k m unknowns, so b
is restricted to m directions, b = b₀ + D z, and

    Φ(b₀ + D z) = y

is solved for z by Newton's method with backtracking. The root has derivatives by the implicit
function theorem: dz = −J⁻¹ dΦ, where J = ∂Φ/∂z and dΦ is the change of Φ − y at a fixed z.

Most functions here treat one interval, and are mapped over the rows by their callers.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from fracjax._core.matrices import solve
from fracjax._core.rules import Perturbed, with_rule
from fracjax._data.series import Series
from fracjax._likelihoods.bridges.intervals import Groups, Interval, intervals_of
from fracjax._model.equation import Equation, Params
from fracjax._sde.flow import (
    MOST_STEPS,
    NOISE_REACH,
    REACH,
    StepControl,
    Substep,
    cross,
    rates,
    steps_in_time,
)
from fracjax._sde.loops import linearised

INTEGRATION_STEPS = 8
"""The fewest steps of the scheme in an interval, unless a fit finds that it needs more."""

MOST_TRIALS = 48
"""Evaluations of the flow in one search. Fewer would give up on an outlier that can be reached."""

CONTROL = StepControl(2 * REACH, 12)
"""The steps are planned from the observations, so few spare ones are allowed. A trial noise that
needs far more is a wrong one, and fails early."""

VectorAndJacobian = tuple[Float[Array, " m"], Float[Array, "m m"]]


class Integrator(NamedTuple):
    """How the ordinary equation is solved. Static under `jit`."""

    equation: Equation
    scheme: str
    steps: int
    """The fewest steps of the scheme in any interval. Each takes more if it needs them."""


class AffineNoise(NamedTuple):
    """The increments b₀ + D z of one interval, as a function of z."""

    base: Float[Array, "k m"]
    directions: Float[Array, "k m m"]

    @classmethod
    def constant_speed(cls, interval: Interval, substeps: int) -> "AffineNoise":
        """The noise that moves by z over the whole interval, at a constant speed."""
        identity = jnp.eye(len(interval.before), dtype=interval.before.dtype)
        directions = interval.fractions(substeps)[:, None, None] * identity[None]
        return cls(jnp.zeros_like(directions[..., 0]), directions)

    def at(self, z: Float[Array, " m"]) -> Float[Array, "k m"]:
        """The increments at `z`."""
        return self.base + jnp.sum(self.directions * z[None, None, :], axis=2)


class ShootingProblems(NamedTuple):
    """All intervals of a series, prepared for shooting at given parameters."""

    intervals: Interval
    """Each with the integration steps that it needs."""
    guesses: Float[Array, "rows m"]
    """First guesses of the noise's total increment."""
    groups: Groups


class Root(NamedTuple):
    """Where a search ended."""

    z: Float[Array, "*rows m"]
    jacobian: Float[Array, "*rows m m"]
    """J = ∂Φ/∂z."""
    found: Bool[Array, "*rows"]


def shooting_problems(
    equation: Equation, params: Params, series: Series, steps: Float[ArrayLike, ""]
) -> ShootingProblems:
    """The intervals of a series, each with at least so many integration `steps`."""
    intervals, guesses = jax.vmap(partial(_prepared, equation, params, steps))(intervals_of(series))
    return ShootingProblems(intervals, guesses, Groups.by_cost(intervals.integration_steps))  # type: ignore[arg-type]


def chord_increment(equation: Equation, params: Params, interval: Interval) -> Float[Array, " m"]:
    """The noise's total increment if the state moved in a straight line, by Simpson's rule."""
    times, states = interval.chord(jnp.array([0.0, 0.5, 1.0]))
    weights, values = jnp.array([1.0, 4.0, 1.0]) / 6, params | interval.covariates
    drifts = jax.vmap(equation.drift, (0, 0, None))(times, states, values)
    diffusions = jax.vmap(equation.diffusion, (0, 0, None))(times, states, values)
    drifted = interval.length * jnp.sum(weights[:, None] * drifts, axis=0)
    diffusion = jnp.sum(weights[:, None, None] * diffusions, axis=0)
    return solve(diffusion, interval.after - interval.before - drifted)


def flow(
    integrator: Integrator,
    params: Params,
    interval: Interval,
    increments: Float[Array, "k m"],
    reversible: bool = False,
) -> Float[Array, " m"]:
    """Φ(b), the state at the interval's end. Only a `reversible` one has reverse derivatives."""
    equation, scheme, _ = integrator
    values, fractions = params | interval.covariates, interval.fractions(len(increments))
    bound = MOST_STEPS if reversible else 0

    def advance(y: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        elapsed, fraction, increment = inputs
        start, length = interval.start + elapsed * interval.length, fraction * interval.length
        steps = jnp.maximum(fraction * interval.integration_steps, 1.0)
        substep = Substep(start, length, increment)
        return cross(equation, scheme, values, substep, y, steps, CONTROL, bound), None

    # Adding 0 gives the state the batch axes of the increments, as the loop's carry needs.
    y = interval.before + 0 * increments[0]
    if len(increments) == 1:
        return advance(y, (0 * fractions[0], fractions[0], increments[0]))[0]
    earlier = jnp.tri(len(fractions), k=-1, dtype=fractions.dtype)
    elapsed = jnp.sum(earlier * fractions[None], axis=1)
    return jax.lax.scan(advance, y, (elapsed, fractions, increments))[0]


def mismatch(
    integrator: Integrator,
    params: Params,
    interval: Interval,
    noise: AffineNoise,
    z: Float[Array, " m"],
    reversible: bool = False,
) -> VectorAndJacobian:
    """Φ(b₀ + D z) − y, and its Jacobian J in z."""

    def end(point: Float[Array, " m"]) -> Float[Array, " m"]:
        return flow(integrator, params, interval, noise.at(point), reversible)

    if len(z) == 1:
        state, slope = jax.jvp(end, (z,), (jnp.ones_like(z),))
        return state - interval.after, slope[:, None]
    jacobian, state = jax.jacfwd(lambda point: (end(point),) * 2, has_aux=True)(z)
    return state - interval.after, jacobian


class _Search(NamedTuple):
    """Newton's method between two trials."""

    best: Root
    newton: Float[Array, " m"]
    """The full Newton step from the best point."""
    damping: Float[Array, ""]
    """The fraction of that step which is tried next."""
    distance: Float[Array, ""]
    """The size of the mismatch at the best point, in units of the diffusion."""
    trials_left: Int[Array, ""]


def shoot(
    integrator: Integrator,
    params: Params,
    interval: Interval,
    noise: AffineNoise,
    guess: Float[Array, " m"],
    trials: int = MOST_TRIALS,
) -> Root:
    """The z at which the flow ends on the observation. `implicit_root` gives it derivatives."""
    params, interval, noise, guess = jax.lax.stop_gradient((params, interval, noise, guess))
    eps = float(jnp.finfo(guess.dtype).eps)
    values = params | interval.covariates
    diffusion = integrator.equation.diffusion(interval.start, interval.before, values)
    units = jnp.sum(abs(diffusion), axis=1)
    level = abs(interval.before) + abs(interval.after)
    rounding = 4 * eps * interval.integration_steps**0.5 * level
    change = abs(interval.after - interval.before)

    def attempt(search: _Search) -> _Search:
        best = search.best
        z = best.z + search.damping * search.newton
        miss, jacobian = mismatch(integrator, params, interval, noise, z)
        newton, distance = -solve(jacobian, miss), jnp.sum(abs(miss) / units)
        valid = jnp.isfinite(newton).all()
        if len(z) == 1:
            # A scalar flow is monotone in its noise, so a fold is an instability of the scheme.
            valid &= jnp.sign(jacobian[0, 0]) == jnp.sign(diffusion[0, 0])
        scale = change + jnp.sum(abs(jacobian * z[None, :]), axis=1)
        found = best.found | valid & jnp.all(abs(miss) <= eps**0.4 * scale + rounding)
        better = found | (valid & (distance < search.distance))
        # Where the flow saturates, Newton's step is too long for halving alone to rescue.
        limit = jnp.sum(abs(best.z) + abs(guess)) / jnp.sum(abs(search.newton))
        shorter = jnp.minimum(search.damping / 2, jnp.where(limit > 0, limit, 1.0))
        longer = jnp.where(found, 1.0, jnp.minimum(1.0, 4 * search.damping))
        newton = jnp.where(better, newton, search.newton)
        # One more Newton step follows the first success, which squares the error.
        trials_left = jnp.where(found & ~best.found, 1, search.trials_left - 1)
        return _Search(
            best=Root(jnp.where(better, z, best.z), jacobian, found),
            newton=newton,
            damping=jnp.where(better, longer, shorter),
            distance=jnp.where(better, distance, search.distance),
            trials_left=trials_left * (~best.found & (newton != 0).any()),
        )

    one = jnp.ones((), guess.dtype)
    start = _Search(
        best=Root(jnp.zeros_like(guess), jnp.zeros_like(diffusion), jnp.array(False)),
        newton=guess,
        damping=one,
        distance=jnp.inf * one,
        trials_left=jnp.array(trials, jnp.int32),
    )
    return jax.lax.while_loop(lambda search: search.trials_left > 0, attempt, start).best


def implicit_root(
    integrator: Integrator,
    params: Params,
    interval: Interval,
    noise: AffineNoise,
    z: Float[Array, " m"],
    jacobian: Float[Array, "m m"],
) -> VectorAndJacobian:
    """The `z` and `jacobian` that `shoot` found, now with derivatives of any order."""

    def rule(at: Perturbed) -> tuple[VectorAndJacobian, VectorAndJacobian]:
        def missed(reversible: bool, moved: tuple[PyTree, Array], rest: PyTree) -> PyTree:
            inputs, z = moved
            params, interval, noise, _, _ = at.join(inputs, rest)
            return mismatch(integrator, params, interval, noise, z, reversible)

        z, jacobian = implicit_root(integrator, *at.join(at.moved, at.rest))
        (_, slope), linear = linearised(missed, (at.moved, z), at.rest)
        dz = -solve(slope, linear((at.tangents, jnp.zeros_like(z)))[0])
        return (z, jacobian), (dz, linear((at.tangents, dz))[1])

    return with_rule(lambda *given: given[3:], rule, params, interval, noise, z, jacobian)


def _prepared(
    equation: Equation, params: Params, fewest: Float[ArrayLike, ""], interval: Interval
) -> tuple[Interval, Float[Array, " m"]]:
    """An interval with the integration steps that it needs, and a guess of its noise."""
    params, held = jax.lax.stop_gradient((params, interval))
    guess, values = chord_increment(equation, params, held), params | held.covariates
    times, states = held.chord(jnp.array([0.0, 0.4, 1.0]))
    drift, noise = jax.vmap(
        lambda t, y: rates(equation, values, Substep(t, held.length, guess), y)
    )(times, states)
    # The guess for a long interval is mostly drift, and overstates the noise by that factor.
    for_state = drift.mean() / REACH + noise.mean() / (1 + drift.mean()) / NOISE_REACH
    for_time = steps_in_time(equation, values, held.start, held.length, states[1], fewest)
    steps = jnp.maximum(for_time, jnp.minimum(for_state, MOST_STEPS / 4))
    return interval._replace(integration_steps=steps), guess
