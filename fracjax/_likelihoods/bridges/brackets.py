"""Lie brackets of the drift and the diffusion: what a piecewise linear noise leaves out.

Write f for the drift and σₐ for the columns of the diffusion. If all their brackets vanish, the
state depends on the noise only through its total, and one substep is exact. Otherwise:

- [σₐ, f] times the interval's length, and [σₐ, σ_b] times the size of the noise, say how much the
  path of the noise within the interval matters. `coarseness` reports them.
- On a substep of length h, linear noise has on average v = h^2H / 6 less variance than the noise
  itself. The missing fluctuations would add (v / 2) Σₐ [σₐ, [σₐ, f]] to the drift. That falls only
  like h^2H, which for rough noise is hardly at all. So it is put back, as a mean of the noise's
  increments: `noise_mean`.

Every bracket is multiplied by σ⁻¹, so that the units of the state drop out.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.matrices import divide, solve
from fracjax._data.series import Series
from fracjax._fitting.objective import value_and_jacobian
from fracjax._likelihoods.bridges.intervals import Interval, intervals_of
from fracjax._likelihoods.bridges.shooting import chord_increment
from fracjax._model.equation import Equation, Params
from fracjax._sde.integrate import stiffness

GAUSS_POINTS = 0.5 - 12**-0.5, 0.5 + 12**-0.5
"""The fractions of an interval at which the two-point Gauss rule evaluates a function."""


class DoubleBracket(NamedTuple):
    """σ⁻¹ Σₐ [σₐ, [σₐ, f]], averaged over the straight line between two observations."""

    value: Float[Array, "*rows m"]
    jacobian: Float[Array, "*rows m m"]
    """Its derivative in the later observation."""


class NoiseMean(NamedTuple):
    """The mean of the noise's increments that stands in for their missing fluctuations."""

    increments: Float[Array, "*rows k m"]
    jacobian: Float[Array, "*rows m m"]
    """The derivative of their sum in the later observation."""


class BracketSizes(NamedTuple):
    """Root mean squares over the coordinates, at one time and state."""

    drift: Float[Array, "*points"]
    """The size of σ⁻¹ [σₐ, ∂/∂t + f]. For a linear equation it is the rate of mean reversion."""
    noise: Float[Array, "*points"]
    """The size of σ⁻¹ [σₐ, σ_b]."""
    diffusion_slope: Float[Array, "*points"]
    """The size of σ⁻¹ (σₐ · ∇) σ_b."""


class Coarseness(NamedTuple):
    """Pure numbers that say how coarse each interval is. They are 0 where a path starts."""

    drift_bracket: Float[Array, " rows"]
    """`BracketSizes.drift` times the interval's length."""
    noise_bracket: Float[Array, " rows"]
    """`BracketSizes.noise` times the noise's standard deviation."""
    noise_mean: Float[Array, " rows"]
    """The `NoiseMean` of one substep, over the noise's standard deviation."""
    noise_mean_remainder: Float[Array, " rows"]
    """The next term in the expansion of that mean, which the bridges leave out too."""
    stiffness: Float[Array, " rows"]
    """The drift's fastest rate times the interval's length."""
    diffusion_change: Float[Array, " rows"]
    """The relative change of the diffusion over the interval."""
    grading: Float[Array, " rows"]
    """The `Interval.grading` of its substeps."""


def double_bracket(equation: Equation, params: Params, interval: Interval) -> DoubleBracket:
    """The double bracket of one interval, which is all that `noise_mean` needs of the model."""

    def average(after: Float[Array, " m"]) -> Float[Array, " m"]:
        moved, values = interval._replace(after=after), params | interval.covariates
        return _double_brackets_at(equation, values, moved, jnp.asarray(GAUSS_POINTS)).mean(axis=0)

    value, slopes = value_and_jacobian(average, interval.after)
    return DoubleBracket(value, slopes.T)


def double_brackets(equation: Equation, params: Params, intervals: Interval) -> DoubleBracket:
    """The `double_bracket` of each interval."""
    return jax.vmap(partial(double_bracket, equation, params))(intervals)


def noise_mean(
    substeps: int, hurst: Float[Array, ""], bracket: DoubleBracket, interval: Interval
) -> NoiseMean:
    """The mean of the noise on the substeps of one interval."""
    mean_of = partial(_mean_increments, hurst=hurst, interval=interval, substeps=substeps)
    # Each coordinate's mean depends on its own entry of the bracket alone.
    increments, slopes = jax.jvp(mean_of, (bracket.value,), (jnp.ones_like(bracket.value),))
    return NoiseMean(increments, jnp.nan_to_num(slopes.sum(axis=0)[:, None] * bracket.jacobian))


def noise_means(
    substeps: int, hurst: Float[Array, ""], brackets: DoubleBracket, intervals: Interval
) -> NoiseMean:
    """The `noise_mean` of each interval."""
    return jax.vmap(partial(noise_mean, substeps, hurst))(brackets, intervals)


def log_jacobian_correction(
    flow_jacobian: Float[Array, "*rows m m"], mean_jacobian: Float[Array, "*rows m m"]
) -> Float[Array, "*rows"]:
    """What the noise's mean μ adds to log |det J|, since μ depends on the observation y too.

    The centred noise z − μ has the derivative J⁻¹ − ∂μ/∂y in y, so to first order the addition is
    tr(J ∂μ/∂y). The tanh bounds it where the expansion fails.
    """
    return jnp.tanh(jnp.sum(flow_jacobian * mean_jacobian.swapaxes(-1, -2), axis=(-1, -2)))


def bracket_sizes(
    equation: Equation, params: Params, t: Float[Array, ""], y: Float[Array, " m"]
) -> BracketSizes:
    """How far the fields are from commuting at one point."""
    diffusion, change = jax.linearize(lambda at: equation.diffusion(t, at, params), y)
    slopes = jax.vmap(lambda column: divide(diffusion, change(column)), 1, 2)(diffusion)

    def size(array: Array) -> Float[Array, ""]:
        return jnp.sqrt(jnp.sum(array**2) / equation.dim)

    return BracketSizes(
        drift=size(divide(diffusion, _drift_brackets(equation, params, t, y))),
        noise=size((slopes - slopes.swapaxes(1, 2)) / 2**0.5),
        diffusion_slope=size(slopes),
    )


def coarseness(equation: Equation, params: Params, series: Series) -> Coarseness:
    """How far the fields are from commuting along the data, and how fast they change."""
    every = jax.vmap(partial(_coarseness, equation, params))(intervals_of(series))
    return jax.tree.map(lambda leaf: jnp.where(series.grid.first, 0.0, leaf), every)


def _coarseness(equation: Equation, params: Params, interval: Interval) -> Coarseness:
    values, hurst = params | interval.covariates, params["hurst"]
    noise_std = interval.length**hurst
    times, states = interval.chord(jnp.asarray(GAUSS_POINTS))
    ends = jnp.stack([interval.before, interval.after])
    sizes = jax.vmap(partial(bracket_sizes, equation, values))(times, states)
    rates = stiffness(equation, values, jnp.tile(times, 2), jnp.concatenate([states, ends]))
    noise_moved = jnp.linalg.norm(chord_increment(equation, params, interval)) + noise_std

    def scaled_drift(y: Float[Array, " m"]) -> Float[Array, " m"]:
        return solve(equation.diffusion(times[0], y, values), equation.drift(times[0], y, values))

    # A drift with a jump has no bracket on either side of it, so a difference stands in.
    drifts = jax.vmap(scaled_drift)(ends)
    jump = jnp.linalg.norm(drifts[1] - drifts[0]) / noise_moved

    def relative_mean(bracket: Float[Array, " m"]) -> Float[Array, ""]:
        return jnp.linalg.norm(_mean_increments(bracket, hurst, interval, 1)[0]) / noise_std

    fractions = jnp.asarray([GAUSS_POINTS[0], 0.5, GAUSS_POINTS[1]])
    early, middle, late = _double_brackets_at(equation, values, interval, fractions)
    # The second difference is weighted for the variance that the straight line lacks against the
    # fluctuations about it, which is about a tenth of an increment's.
    terms = jnp.stack([(early + late) / 2, 0.6 * (early + late - 2 * middle)])
    mean, remainder = jax.vmap(relative_mean)(terms)
    return Coarseness(
        drift_bracket=jnp.maximum(sizes.drift.mean(), jump) * interval.length,
        noise_bracket=sizes.noise.mean() * noise_std,
        noise_mean=mean,
        noise_mean_remainder=remainder,
        stiffness=rates.max() * interval.length,
        diffusion_change=sizes.diffusion_slope.mean() * noise_moved,
        grading=0 * noise_std if interval.grading is None else interval.grading,
    )


def _drift_brackets(
    equation: Equation, params: Params, t: Float[Array, ""], y: Float[Array, " m"]
) -> Float[Array, "m m"]:
    """The columns [σₐ, ∂/∂t + f]."""
    drift, drift_change = jax.linearize(lambda at: equation.drift(t, at, params), y)
    diffusion, diffusion_change = jax.jvp(
        lambda time, at: equation.diffusion(time, at, params), (t, y), (jnp.ones_like(t), drift)
    )
    return jax.vmap(drift_change, 1, 1)(diffusion) - diffusion_change


def _double_brackets_at(
    equation: Equation, params: Params, interval: Interval, fractions: Float[Array, " n"]
) -> Float[Array, "n m"]:
    """σ⁻¹ Σₐ [σₐ, [σₐ, f]] at these fractions of the straight line between two observations."""

    def at_point(t: Float[Array, ""], y: Float[Array, " m"]) -> Float[Array, " m"]:
        diffusion = equation.diffusion(t, y, params)
        inner = partial(_drift_brackets, equation, params, t)

        def term(a: Array) -> Float[Array, " m"]:
            brackets, along_diffusion = jax.jvp(inner, (y,), (diffusion[:, a],))
            _, along_bracket = jax.jvp(
                lambda at: equation.diffusion(t, at, params), (y,), (brackets[:, a],)
            )
            return (along_diffusion - along_bracket)[:, a]

        return solve(diffusion, jax.vmap(term)(jnp.arange(equation.dim)).sum(axis=0))

    return jax.vmap(at_point)(*interval.chord(fractions))


def _mean_increments(
    bracket: Float[Array, " m"], hurst: Float[Array, ""], interval: Interval, substeps: int
) -> Float[Array, "k m"]:
    """(v / 2) h times the double bracket, on each substep."""
    fractions, noise_std = interval.fractions(substeps)[:, None], interval.length**hurst
    # As H nears 1 the noise itself becomes linear, and terms of order h² cancel the mean.
    smoothness = (1 - jnp.maximum(2 * hurst - 1, 0.0) ** 2) ** 3
    missing_variance = smoothness / 6 * (fractions * interval.length) ** (2 * hurst)
    over_interval = bracket[None] * missing_variance * interval.length / 2
    # The expansion fails where the drift is singular. The tanh keeps it within the noise's size.
    return fractions * noise_std * jnp.tanh(jnp.nan_to_num(over_interval / noise_std))
