"""The stationary law of dX = (b − R X) dt + σ dB, for a fractional Brownian motion B.

It exists if every eigenvalue of R has a positive real part, and is NaN here otherwise. The mean is
R⁻¹ b, and the variance P solves the Lyapunov equation

    R P + P Rᵀ = M σᵀ + σ Mᵀ,        M = H Γ(2H) R^(1 − 2H) σ.

The fractional power of R comes from an integral over its resolvent,

    Γ(2H) R^(−2H) = ∫ s^(1 − 2H) (s + R)⁻² ds / Γ(2 − 2H),

by the trapezoid rule in log s. The covariance of X with the memory's exponential of rate s is that
exponential's weight times (s + R)⁻¹ σ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._core.matrices import decorrelate, inner, pivoted_solve, product
from fracjax._likelihoods.linear.system import Dynamics
from fracjax._noise import memory

_NODES = np.exp(memory.SPACING * np.arange(-50, 29))
"""The nodes s of the trapezoid rule, over R's mean eigenvalue: from 1e-13 to 2e7. A wider range
allows eigenvalues further apart, and each node costs two linear solves."""

_FORGOTTEN = 80
"""The horizon in units of the trace of the inverse Lyapunov operator, which is at least half the
slowest time scale. An earlier state has shrunk by e⁻⁴⁰ by then, below the rounding of float64."""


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
    """The stationary moments, for a memory with these `rates`."""
    reversion, sigma = -dynamics.slope, dynamics.diffusion
    dim, identity = len(reversion), jnp.eye(len(reversion))

    def resolved(shifts: Float[Array, " s"], right: Float[Array, "s m d"]) -> Float[Array, "s m d"]:
        """(s + R)⁻¹ `right`, for each s."""
        shifted = shifts[:, None, None] * identity[None] + reversion[None]
        return jax.vmap(pivoted_solve)(shifted, right)

    def responses(shifts: Float[Array, " s"]) -> Float[Array, "s m d"]:
        return resolved(shifts, jnp.broadcast_to(sigma, (len(shifts), *sigma.shape)))

    # Beyond either end the rule's terms are a geometric series, which the end's weight includes.
    nodes = jax.lax.stop_gradient(jnp.trace(reversion)) / dim * jnp.asarray(_NODES, dtype=float)
    power, ends = 2 - 2 * hurst[None, :], jnp.arange(len(nodes))[:, None]
    tails = jnp.where(ends == 0, power, jnp.where(ends == len(nodes) - 1, 2 - power, 1e3))
    weights = memory.SPACING * nodes[:, None] ** power / -jnp.expm1(-memory.SPACING * tails)
    weights *= hurst[None, :] * power * memory.inverse_gamma(hurst)[None, :]
    moment = product(
        reversion, jnp.sum(weights[:, None] * resolved(nodes, responses(nodes)), axis=0)
    )
    source = inner(moment, sigma)

    lyapunov = jnp.kron(reversion, identity) + jnp.kron(identity, reversion)
    inverse = pivoted_solve(lyapunov, jnp.eye(dim**2))
    variance, test = (
        product(inverse, a.ravel()).reshape(dim, dim) for a in (source + source.T, identity)
    )
    # Lyapunov's test: R is stable if and only if R P + P Rᵀ = I has a positive definite solution.
    stable = jnp.all(decorrelate(test, test)[1] > 0) & jnp.isfinite(test).all()

    # The infinite past also feels rates below the memory's slowest one.
    slower, own, further = memory.past_weights(hurst, rates)
    near, far = (
        responses(jnp.asarray(each, dtype=float)).transpose(1, 2, 0) for each in (rates, slower)
    )
    return Equilibrium(
        mean=pivoted_solve(reversion, dynamics.constant[:, None])[:, 0],
        variance=jnp.where(stable, (variance + variance.T) / 2, jnp.nan),
        cross=own[None] * near + jnp.sum(further[None] * far[:, :, None, :], axis=3),
        horizon=jax.lax.stop_gradient(jnp.where(stable, _FORGOTTEN * jnp.trace(inverse), 0.0)),
    )
