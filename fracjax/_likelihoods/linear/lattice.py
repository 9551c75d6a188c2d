"""The innovations of a scalar state that is observed at equal steps, by a lattice recursion.

Over one step the drift takes y to φ y + b. What it leaves, the shocks zₜ = yₜ − φ yₜ₋₁ − b, are a
stationary Gaussian sequence. Their variance is γ₀, and their covariance at lag l ≥ 1 is a sum of n
exponentials, γₗ = Σⱼ wⱼ dⱼ^(l − 1). Schur's algorithm, the lattice form of Levinson's, predicts
such a sequence from its whole past. Here its forward and backward sequences f and g are sums of the
same exponentials, so each is carried as one weight for each dⱼ, as is the prediction μ. From f = g
= w, μ = 0 and s = γ₀, each step is the following, with the old values on every right-hand side:

    innovation  e = z − Σ μ, of variance s        reflection coefficient  κ = Σ g / s
    μ ← d μ + f e / s,    f ← f − κ d g,    g ← d g − κ f,    s ← (1 − κ²) s

These are Chandrasekhar's recursions for one dimension. A step costs O(n), where the Kalman filter's
costs O(n²). The dⱼ are those of `_noise.whole_lags`, and the first is 0, so it acts at lag 1 alone.

Arrays have a last axis of lanes, which are either several paths or several sets of parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.devices import on_one_cpu
from fracjax._core.matrices import reciprocal
from fracjax._data.series import Grid
from fracjax._likelihoods.linear.system import System
from fracjax._likelihoods.linear.transitions import Transitions
from fracjax._noise import memory, whole_lags


class Shocks(NamedTuple):
    """The law of the shocks."""

    growth: Float[Array, " #lanes"]
    """φ − 1."""
    offsets: Float[Array, "#rows #lanes"]
    """b, for all rows or for each."""
    variance: Float[Array, " #lanes"]
    """γ₀."""
    weights: Float[Array, "n #lanes"]
    """w."""


class LatticeState(NamedTuple):
    """The recursion before a step: f, g, μ and s."""

    forward: Float[Array, "n #lanes"]
    backward: Float[Array, "n #lanes"]
    prediction: Float[Array, "n lanes"]
    variance: Float[Array, " #lanes"]


def shocks_of(system: System, grid: Grid, tables: Transitions) -> Shocks:
    """The shocks of any scalar system, from its one kind of step.

    The weight of a rate is the step's loading on the memory (`early`) times its covariance with the
    next memory (`late`), summed over the components of the noise.
    """
    step, components = tables.steps.pick(0), system.dynamics.diffusion.shape[1]
    weights = jnp.sum((step.early * step.late).reshape(components, -1), axis=0)
    return _as_measured(system, grid, step.growth[0], tables.offsets, step.variance[0], weights)


def fractional_shocks(system: System, grid: Grid) -> Shocks:
    """The same in closed form for a constant drift, where they are fractional Gaussian noise."""
    rates, step = memory.rates(grid.octaves), memory.time_unit(grid)
    variances = system.dynamics.diffusion[0] ** 2 * step ** (2 * system.hurst)
    # The integral of each exponential over one step. The last rate is 0.
    integrals = np.append(-np.expm1(-rates[:-1]) / rates[:-1], 1.0)
    weights = jnp.sum(variances[:, None] * memory.weights(system.hurst, rates), axis=0)
    return _as_measured(
        system,
        grid,
        growth=jnp.zeros(1),
        offsets=step * system.dynamics.constant[None],
        variance=jnp.sum(variances, keepdims=True),
        weights=weights * jnp.asarray(integrals**2, dtype=float),
    )


def start(shocks: Shocks, lanes: int) -> LatticeState:
    """The recursion before a path's first step."""
    prediction = jnp.zeros((len(shocks.weights), lanes))
    return LatticeState(shocks.weights, shocks.weights, prediction, shocks.variance)


def predicted_shock(state: LatticeState) -> Float[Array, " lanes"]:
    """The mean of the next shock."""
    return _total(state.prediction)


def advance(
    shocks: Shocks,
    grid: Grid,
    state: LatticeState,
    error: Float[Array, " lanes"],
    first: Bool[Array, ""],
) -> LatticeState:
    """The recursion after the innovation `error`. At a path's `first` row it starts afresh."""
    decay = jnp.asarray(whole_lags.decays(grid.octaves)[:, None], dtype=float)
    overlap, precision = _total(state.backward), reciprocal(state.variance)
    reflection, delayed = overlap * precision, decay * state.backward
    following = LatticeState(
        forward=state.forward - reflection[None] * delayed,
        backward=delayed - reflection[None] * state.forward,
        prediction=decay * state.prediction + (error * precision)[None] * state.forward,
        variance=state.variance - reflection * overlap,
    )
    fresh = start(shocks, len(error))
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), fresh, following)


def _as_measured(
    system: System,
    grid: Grid,
    growth: Float[Array, " 1"],
    offsets: Float[Array, "#rows 1"],
    variance: Float[Array, " 1"],
    weights: Float[Array, " rates"],
) -> Shocks:
    """Move the `weights` from the memory's rates to the dⱼ, and add the measurement errors u.

    Each error, of variance `system.noise`, enters two neighbouring shocks, as uₜ − φ uₜ₋₁.
    """
    phi = 1 + growth
    shares = jnp.asarray(whole_lags.shares(grid.octaves), dtype=float)
    weights = jnp.dot(weights, shares.T, precision="highest")
    at_lag_one = jnp.pad(-phi * system.noise, (0, len(weights) - 1))
    return Shocks(
        growth=growth,
        offsets=offsets,
        variance=variance + (1 + phi**2) * system.noise,
        weights=(weights + at_lag_one)[:, None],
    )


def _total(terms: Float[Array, "n lanes"]) -> Float[Array, " lanes"]:
    """The sum over the exponentials. For one lane, a CPU runs a dot product faster than a sum."""
    if terms.shape[1] == 1 and on_one_cpu():
        return jnp.dot(terms[:, 0], jnp.ones(len(terms)), precision="highest")[None]
    return jnp.sum(terms, axis=0)
