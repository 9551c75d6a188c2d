"""The law of a state that has run for ever. It is NaN unless every rate of the drift decays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._core.matrices import decorrelate, inner, pivoted_solve, product
from fracjax._likelihoods.linear.system import Dynamics
from fracjax._noise import memory

_NODES = np.exp(memory.SPACING * np.arange(-50, 29))
"""Rates over the drift's mean rate, for the fractional power of the drift matrix."""


class Equilibrium(NamedTuple):
    """The moments of the state."""

    mean: Float[Array, " m"]
    """Under a constant b."""
    variance: Float[Array, "m m"]
    cross: Float[Array, "m d k"]
    """The covariance with the memory of each component of the noise."""
    horizon: Float[Array, ""]
    """A time after which any earlier state is forgotten."""


def equilibrium(
    dynamics: Dynamics, hurst: Float[Array, " h"], rates: Float[np.ndarray, " k"]
) -> Equilibrium:
    """With R = -slope the variance P solves R P + P Rᵀ = M σᵀ + σ Mᵀ, M = H Γ(2H) R^(1-2H) σ."""
    pull, sigma = -dynamics.slope, dynamics.diffusion
    dim, identity = len(pull), jnp.eye(len(pull))

    def resolved(shifts: Float[Array, " s"], right: Float[Array, "s m d"]) -> Float[Array, "s m d"]:
        return jax.vmap(pivoted_solve)(shifts[:, None, None] * identity[None] + pull[None], right)

    def responses(shifts: Float[Array, " s"]) -> Float[Array, "s m d"]:
        return resolved(shifts, jnp.broadcast_to(sigma, (len(shifts), *sigma.shape)))

    # Γ(2H) R^-2H is ∫ s^(1-2H) (s + R)^-2 ds / Γ(2 - 2H). Both tails are geometric series.
    nodes = jax.lax.stop_gradient(jnp.trace(pull)) / dim * jnp.asarray(_NODES, dtype=float)
    power, ends = 2 - 2 * hurst[None, :], jnp.arange(len(nodes))[:, None]
    tails = jnp.where(ends == 0, power, jnp.where(ends == len(nodes) - 1, 2 - power, 1e3))
    weights = memory.SPACING * nodes[:, None] ** power / -jnp.expm1(-memory.SPACING * tails)
    weights *= hurst[None, :] * power * memory.inverse_gamma(hurst)[None, :]
    moment = product(pull, jnp.sum(weights[:, None] * resolved(nodes, responses(nodes)), axis=0))
    source = inner(moment, sigma)

    lyapunov = jnp.kron(pull, identity) + jnp.kron(identity, pull)
    inverse = pivoted_solve(lyapunov, jnp.eye(dim**2))
    variance, test = (
        product(inverse, a.ravel()).reshape(dim, dim) for a in (source + source.T, identity)
    )
    stable = jnp.all(decorrelate(test, test)[1] > 0) & jnp.isfinite(test).all()

    slower, own, further = memory.past_weights(hurst, rates)
    near, far = (
        responses(jnp.asarray(each, dtype=float)).transpose(1, 2, 0) for each in (rates, slower)
    )
    return Equilibrium(
        pivoted_solve(pull, dynamics.constant[:, None])[:, 0],
        jnp.where(stable, (variance + variance.T) / 2, jnp.nan),
        own[None] * near + jnp.sum(further[None] * far[:, :, None, :], axis=3),
        jax.lax.stop_gradient(jnp.where(stable, 80 * jnp.trace(inverse), 0.0)),
    )
