"""The state at the end of a window as a map F of m normals z, and the root of F(z) = y.

The window's increments are b = L ξ. Take m orthonormal directions U among the normals ξ. Then
z = Uᵀξ is standard normal and independent of the rest, and

    b = b₀ + L U z,        F(z) = the scheme's solution along b,

where b₀ is held fixed. Any U gives an unbiased density. The variance is least where the state
responds most, so U spans Lᵀ ∂Y/∂b on the path without noise. A damped Newton method finds the root.
In a linear model F is affine, and needs no search.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.matrices import product
from fracjax._likelihoods.pseudo.histories import BlockNoise, History, Window
from fracjax._likelihoods.pseudo.pathwise import (
    Matrices,
    Scalars,
    Vectors,
    apply,
    norm,
    solve_and_log_det,
    value_and_jacobian,
)
from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import AffineStep, affine_steps, step

MOST_ITERATIONS = 40
"""The limit on Newton's method. Most paths need under five, and a block waits for its slowest."""

LONGEST_MOVE = 4.0
"""The longest step from z = 0. Longer ones reach an outlier sooner, and overflow more often."""

NEGLIGIBLE_LOG_WEIGHT = 25.0
"""A path whose log-weight is this far below the best one's is not searched further."""


class Directions(NamedTuple):
    """The directions U among a window's normals, and the increments L U that they cause."""

    normals: Float[Array, "steps d m"]
    increments: Float[Array, "steps d m"]

    def increments_at(self, z: Vectors) -> BlockNoise:
        """L U z on each path."""
        steps, noise_dim, dim = self.increments.shape
        return apply(self.increments.reshape(-1, dim, 1), z).reshape(steps, noise_dim, -1)


class EndpointMap(NamedTuple):
    """F for a block of paths, over one part of a window."""

    equation: Equation
    scheme: str
    params: Params
    times: Float[Array, " steps"]
    lengths: Float[Array, " steps"]
    start: Vectors
    increments: BlockNoise
    """b₀."""
    directions: Float[Array, "steps d m"]
    """L U."""

    def value(self, z: Vectors) -> Vectors:
        """F(z)."""
        one_path = partial(step, self.equation, self.scheme, self.params, rolled=True)
        advance = jax.vmap(one_path, (None, None, 1, 1), 1)

        def forward(state: Vectors, row: tuple[Array, ...]) -> tuple[Vectors, None]:
            time, length, increment, direction = row
            return advance(time, length, state, increment + apply(direction[:, :, None], z)), None

        rows = self.times, self.lengths, self.increments, self.directions
        return jax.lax.scan(forward, self.start, rows)[0]

    def linearise(self, z: Vectors) -> tuple[Vectors, Matrices]:
        """F(z) and F′(z)."""
        return value_and_jacobian(self.value, z)

    def lamperti_factor(self, value: Vectors, y: Float[Array, " m"]) -> Scalars | float:
        """The factor that turns Newton's step from `value` to y into that in Lamperti's ∫ dy / σ.

        In that coordinate F is far closer to linear, if the noise depends on a scalar state.
        """
        if self.equation.dim > 1 or self.equation.additive:
            return 1.0

        def sigma(state: Float[Array, " m"]) -> Array:
            return norm(self.equation.diffusion(self.times[-1], state, self.params)[0])

        nodes, weights = np.polynomial.legendre.leggauss(4)
        shares = jnp.asarray(np.append(0.0, (1 + nodes) / 2), value.dtype)[:, None, None]
        sigmas = jax.vmap(jax.vmap(sigma, 1))(value[None] + shares * (y[:, None] - value)[None])
        mean_inverse = jnp.sum(jnp.asarray(weights / 2, value.dtype)[:, None] / sigmas[1:], axis=0)
        factor = sigmas[0] * mean_inverse
        return jnp.where(jnp.isfinite(factor) & (factor > 0), factor, 1.0)

    def without_derivatives(self) -> "EndpointMap":
        """The same map, constant in the parameters."""
        params, start, increments = jax.lax.stop_gradient(
            (self.params, self.start, self.increments)
        )
        return self._replace(params=params, start=start, increments=increments)


class AffineMap(NamedTuple):
    """F(z) = offset + jacobian z, as in a linear model, where all paths share the Jacobian."""

    offset: Vectors
    jacobian: Matrices

    @classmethod
    def of(cls, endpoint: EndpointMap, near: Float[Array, " m"]) -> "AffineMap":
        """Solve the paths by superposition, around the one without noise from `near`."""

        def backward(carry: tuple[Array, Array], local: AffineStep) -> tuple[tuple, Array]:
            flow, mean = carry
            carry = product(flow, local.state_slope), mean + product(flow, local.change)
            return carry, product(flow, local.noise_slope)

        steps = affine_steps(
            endpoint.equation,
            endpoint.scheme,
            endpoint.params,
            endpoint.times,
            endpoint.lengths,
            near,
        )
        at_end = jnp.eye(len(near), dtype=near.dtype), near
        (flow, mean), responses = jax.lax.scan(backward, at_end, steps, reverse=True)
        offset = mean[:, None] + product(flow, endpoint.start - near[:, None])
        offset += jnp.einsum("kid,kdp->ip", responses, endpoint.increments)
        return cls(offset, jnp.einsum("kid,kdj->ij", responses, endpoint.directions)[:, :, None])

    def linearise(self, z: Vectors) -> tuple[Vectors, Matrices]:
        """F(z) and F′(z)."""
        return self.offset + apply(self.jacobian, z), self.jacobian


class Root(NamedTuple):
    """Where the search for F(z) = y ended, on each path."""

    z: Vectors
    found: Bool[Array, " paths"]
    overflowed: Bool[Array, " paths"]
    """The path overflows even at z = 0."""


def choose_directions(
    history: History, params: Params, window: Window, part: slice, start: Float[Array, " m"]
) -> Directions:
    """The directions in which the noise of the steps `part` moves the state at their end most.

    They are read off the path without noise from `start`. If the window is a linear model's whole
    history, they leave no variance at all.
    """
    equation, steps = history.equation, len(window.times)
    advance = partial(step, equation, history.plan.scheme, params, rolled=history.plan.rolled)

    def end(increments: Float[Array, "steps d"]) -> Float[Array, " m"]:
        def forward(state: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            time, length, increment = row
            return advance(time, length, state, increment), None

        rows = window.times[part], window.lengths[part], increments[part]
        return jax.lax.scan(forward, start, rows)[0]

    def colour(normals: Float[Array, "steps d m"]) -> Float[Array, "steps d m"]:
        return history.colour(window, normals.reshape(steps, -1)).reshape(normals.shape)

    inside = (jnp.zeros(steps, bool).at[part].set(True) & window.live)[:, None, None]
    responses = jnp.moveaxis(jax.jacrev(end)(jnp.zeros((steps, equation.noise_dim))), 0, -1)
    normals = jnp.where(inside, jax.vjp(colour, responses)[1](responses)[0], 0.0)
    if equation.dim == 1 and not history.plan.linear:
        # If every increment moves the state the same way, F increases and has one root at most.
        increments = colour(normals)
        increments = jnp.where(inside & (increments * responses > 0), increments, 0.0)
        normals = jnp.where(inside, history.whiten(window, increments[:, :, 0])[:, :, None], 0.0)
    normals = jnp.where(inside.any(), _orthonormal(normals), 0.0)
    return Directions(normals, colour(normals))


class _Newton(NamedTuple):
    """The state of the search on each path."""

    iteration: Int[Array, ""]
    z: Vectors
    """The best point so far, to which the next two fields belong."""
    jacobian: Matrices
    correction: Vectors
    trial: Vectors
    folded: Bool[Array, " paths"]
    """Whether det F′ has changed sign, so that there may be several roots."""
    done: Bool[Array, " paths"]


def find_root(endpoint: EndpointMap, y: Float[Array, " m"], counted: Bool[Array, ""]) -> Root:
    """Newton's method with bounded steps, each halved until it reduces the residual.

    A root counts only if the last correction is within tolerance and det F′ stayed positive.
    """
    endpoint, zero = endpoint.without_derivatives(), jnp.zeros_like(endpoint.start)
    # The caller takes one more step, which squares the error.
    tolerance = max(5e-4, float(jnp.finfo(zero.dtype).eps) ** 0.3)

    def iterate(state: _Newton) -> _Newton:
        value, jacobian = endpoint.linearise(state.trial)
        residual = y[:, None] - value
        correction, log_determinant = solve_and_log_det(jacobian, residual)
        # Residuals are compared in the units of z, through the last Jacobian.
        better = norm(solve_and_log_det(state.jacobian, residual)[0]) < norm(state.correction)
        better = ((state.iteration == 0) | better) & jnp.isfinite(norm(correction)) & ~state.done
        folded = state.folded | (better & jnp.isnan(log_determinant))
        z = jnp.where(better[None], state.trial, state.z)
        correction = jnp.where(better[None], correction, state.correction)
        jacobian = jnp.where(better[None, None], jacobian, state.jacobian)
        size, distance = norm(correction), norm(z)
        factor = jnp.minimum(endpoint.lamperti_factor(value, y), (LONGEST_MOVE + distance) / size)
        move = jnp.where(better[None], correction * factor[None], (state.trial - z) / 2)
        close = size <= tolerance
        nearest = jnp.min(jnp.where(close, distance, jnp.inf))
        outward = jnp.sum(z * correction, axis=0) > 0
        negligible = (distance**2 > nearest**2 + 2 * NEGLIGIBLE_LOG_WEIGHT) & outward
        stuck = ~jnp.isfinite(size) | (norm(move) < tolerance / 4)
        done = state.done | close | negligible | folded | stuck
        return _Newton(state.iteration + 1, z, jacobian, correction, z + move, folded, done)

    def running(state: _Newton) -> Bool[Array, ""]:
        return (state.iteration < MOST_ITERATIONS) & ~state.done.all()

    never = jnp.zeros(zero.shape[1], bool)
    first = _Newton(
        iteration=jnp.zeros((), int),
        z=zero,
        jacobian=jnp.zeros((len(zero), *zero.shape), zero.dtype),
        correction=zero + jnp.inf,
        trial=zero,
        folded=never,
        done=never | ~counted,
    )
    last = jax.lax.while_loop(running, iterate, first)
    size = norm(last.correction)
    return Root(last.z, found=(size <= tolerance) & ~last.folded, overflowed=~jnp.isfinite(size))


def _orthonormal(columns: Float[Array, "steps d m"]) -> Float[Array, "steps d m"]:
    """Gram-Schmidt, twice over. Columns that rounding cannot tell apart give NaN."""
    basis: list[Array] = []
    for column in jnp.moveaxis(columns, -1, 0):
        column = column / jnp.max(abs(column))
        for earlier in basis + basis:
            column = column - jnp.sum(column * earlier) * earlier
        length = jnp.sqrt(jnp.sum(column**2))
        distinct = length > jnp.finfo(column.dtype).eps ** 0.7
        basis.append(column / jnp.where(distinct, length, jnp.nan))
    return jnp.stack(basis, axis=-1)
