"""One leg of a window as a map F from m coordinates z of the noise to the state at its end."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.matrices import product
from fracjax._likelihoods.pseudo.histories import BlockNoise, History, Window
from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import step

Vectors = Float[Array, "m paths"]
Matrices = Float[Array, "m m #paths"]
Scalars = Float[Array, " paths"]

SEARCH_STEPS = 40
NEGLIGIBLE = 25.0
"""A path whose log-weight is this far below the best one's is not searched further."""


class Steering(NamedTuple):
    """Orthonormal directions among a window's normals, and the increments that they cause."""

    directions: Float[Array, "steps d m"]
    pushes: Float[Array, "steps d m"]


class Leg(NamedTuple):
    """A block of paths over one leg, with their noise at z = 0."""

    equation: Equation
    scheme: str
    params: Params
    times: Float[Array, " steps"]
    lengths: Float[Array, " steps"]
    start: Vectors
    increments: BlockNoise
    pushes: Float[Array, "steps d m"]

    def end(self, z: Vectors) -> Vectors:
        """F(z)."""
        one = partial(step, self.equation, self.scheme, self.params, rolled=True)
        advance = jax.vmap(one, (None, None, 1, 1), 1)

        def forward(state: Vectors, row: tuple[Array, ...]) -> tuple[Vectors, None]:
            time, length, increment, push = row
            return advance(time, length, state, increment + apply(push[:, :, None], z)), None

        rows = self.times, self.lengths, self.increments, self.pushes
        return jax.lax.scan(forward, self.start, rows)[0]

    def linearise(self, z: Vectors) -> tuple[Vectors, Matrices]:
        """F(z) and ∂F/∂z."""
        return differentiate(self.end, z)

    def stride(self, end: Vectors, target: Float[Array, " m"]) -> Scalars | float:
        """The factor that turns Newton's step in y into the one in Lamperti's ∫ dy/σ.

        In that coordinate F is far closer to linear, if the noise depends on a scalar state.
        """
        if self.equation.dim > 1 or self.equation.additive:
            return 1.0

        def size(y: Float[Array, " m"]) -> Array:
            return norm(self.equation.diffusion(self.times[-1], y, self.params)[0])

        nodes, weights = np.polynomial.legendre.leggauss(4)
        shares = jnp.asarray(np.append(0.0, (1 + nodes) / 2), end.dtype)[:, None, None]
        sizes = jax.vmap(jax.vmap(size, 1))(end[None] + shares * (target[:, None] - end)[None])
        factor = sizes[0] * jnp.sum(
            jnp.asarray(weights / 2, end.dtype)[:, None] / sizes[1:], axis=0
        )
        return jnp.where(jnp.isfinite(factor) & (factor > 0), factor, 1.0)

    def frozen(self) -> "Leg":
        """The same leg, constant in the parameters."""
        params, start, increments = jax.lax.stop_gradient(
            (self.params, self.start, self.increments)
        )
        return self._replace(params=params, start=start, increments=increments)


class AffineLeg(NamedTuple):
    """The leg of a linear model, on which all paths respond to z alike."""

    offset: Vectors
    jacobian: Matrices

    @classmethod
    def of(cls, leg: Leg, near: Float[Array, " m"]) -> "AffineLeg":
        """Solve the paths by superposition, around the one without noise from `near`."""
        advance = partial(step, leg.equation, leg.scheme, leg.params)
        quiet = jnp.zeros(leg.increments.shape[1], near.dtype)

        def backward(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, Array]:
            (flow, drift), (change, slope, push) = carry, row
            carry = product(flow, slope), drift + product(flow, change)
            return carry, product(flow, push)

        def local(time: Array, length: Array) -> tuple[Array, ...]:
            slopes = jax.jacfwd(advance, (2, 3))(time, length, near, quiet)
            return advance(time, length, near, quiet) - near, *slopes

        last = jnp.eye(len(near), dtype=near.dtype), near
        rows = jax.vmap(local)(leg.times, leg.lengths)
        (flow, mean), slopes = jax.lax.scan(backward, last, rows, reverse=True)
        offset = mean[:, None] + product(flow, leg.start - near[:, None])
        offset += jnp.einsum("kid,kdp->ip", slopes, leg.increments)
        return cls(offset, jnp.einsum("kid,kdj->ij", slopes, leg.pushes)[:, :, None])

    def linearise(self, z: Vectors) -> tuple[Vectors, Matrices]:
        """F(z) and ∂F/∂z."""
        return self.offset + apply(self.jacobian, z), self.jacobian


class Root(NamedTuple):
    """Where the search for F(z) = y ended, on each path."""

    z: Vectors
    found: Bool[Array, " paths"]
    broken: Bool[Array, " paths"]
    """The path overflows even at z = 0."""


def differentiate(function: Callable[[Vectors], Any], z: Vectors) -> tuple[Any, Any]:
    """A function that treats each path alone, and its derivatives on an axis before the paths."""
    basis = jnp.broadcast_to(jnp.eye(len(z), dtype=z.dtype)[:, :, None], (len(z), *z.shape))
    return jax.vmap(lambda v: jax.jvp(function, (z,), (v,)), out_axes=(None, -2))(basis)


def apply(matrices: Float[Array, "i j #paths"], vectors: Float[Array, "j paths"]) -> Array:
    """Matrix times vector on each path, in operations that fuse."""
    total = matrices[:, 0] * vectors[:1]
    for j in range(1, len(vectors)):
        total += matrices[:, j] * vectors[j : j + 1]
    return total


def divide(matrices: Matrices, vectors: Vectors) -> tuple[Vectors, Scalars]:
    """J⁻¹ v and log det J on each path. The logarithm is NaN unless det J is positive.

    The directions make J nearly triangular with a positive diagonal, so no pivots are chosen.
    """
    size = len(vectors)
    rows = [[*matrices[i], vectors[i]] for i in range(size)]
    log_determinant, sign = jnp.zeros_like(matrices[0, 0]), jnp.ones_like(matrices[0, 0])
    for j in range(size):
        pivot = rows[j][j]
        log_determinant, sign = log_determinant + jnp.log(abs(pivot)), sign * jnp.sign(pivot)
        rows[j] = [entry / pivot for entry in rows[j]]
        for i in range(size):
            if i != j:
                rows[i] = [a - rows[i][j] * b for a, b in zip(rows[i], rows[j], strict=True)]
    log_determinant = jnp.where(sign > 0, log_determinant, jnp.nan)
    return jnp.stack([row[-1] for row in rows]), jnp.broadcast_to(log_determinant, vectors[0].shape)


def aim(history: History, params: Params, window: Window, part: slice, anchor: Array) -> Steering:
    """The directions in which the noise of the steps `part` moves the end of that leg most.

    They are read off the path without noise from `anchor`. Any choice gives an unbiased estimate,
    and this one gives no variance at all in a linear model's whole history.
    """
    equation, size = history.equation, len(window.times)
    dim, width = equation.dim, equation.noise_dim
    advance = partial(step, equation, history.plan.scheme, params, rolled=history.plan.rolled)

    def end(increments: Float[Array, "steps d"]) -> Float[Array, " m"]:
        def forward(state: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return advance(row[0], row[1], state, row[2]), None

        rows = window.times[part], window.lengths[part], increments[part]
        return jax.lax.scan(forward, anchor, rows)[0]

    def colour(normals: Array) -> Array:
        return history.colour(window, normals.reshape(size, -1)).reshape(normals.shape)

    inside = (jnp.zeros(size, bool).at[part].set(True) & window.live)[:, None, None]
    slopes = jnp.moveaxis(jax.jacrev(end)(jnp.zeros((size, width))), 0, -1)
    directions = jnp.where(inside, jax.vjp(colour, slopes)[1](slopes)[0], 0.0)
    if dim == 1 and not history.plan.shared_response:
        # If every increment pushes the same way, F increases and has one root at most.
        pushes = colour(directions)
        pushes = jnp.where(inside & (pushes * slopes > 0), pushes, 0.0)
        directions = history.whiten(window, pushes[:, :, 0])[:, :, None]
        directions = jnp.where(inside, directions, 0.0)
    directions = jnp.where(inside.any(), _orthonormal(directions), 0.0)
    return Steering(directions, colour(directions))


def search(leg: Leg, target: Float[Array, " m"], wanted: Bool[Array, ""]) -> Root:
    """Newton's method with bounded steps, each halved until it reduces the residual.

    A root counts only if the last correction is within tolerance and det J stayed positive.
    """
    leg, zero = leg.frozen(), jnp.zeros_like(leg.start)
    # The caller takes one more step, which squares the error.
    tolerance = max(5e-4, float(jnp.finfo(zero.dtype).eps) ** 0.3)

    class State(NamedTuple):
        rounds: Array
        z: Vectors
        jacobian: Matrices
        correction: Vectors
        trial: Vectors
        folded: Array
        done: Array

    def iterate(state: State) -> State:
        value, jacobian = leg.linearise(state.trial)
        residual = target[:, None] - value
        correction, log_determinant = divide(jacobian, residual)
        # Residuals are compared in the units of z, through the last Jacobian.
        better = norm(divide(state.jacobian, residual)[0]) < norm(state.correction)
        better = ((state.rounds == 0) | better) & jnp.isfinite(norm(correction)) & ~state.done
        folded = state.folded | (better & jnp.isnan(log_determinant))
        z = jnp.where(better[None], state.trial, state.z)
        correction = jnp.where(better[None], correction, state.correction)
        jacobian = jnp.where(better[None, None], jacobian, state.jacobian)
        size, distance = norm(correction), norm(z)
        bounded = correction * jnp.minimum(leg.stride(value, target), (4 + distance) / size)[None]
        move = jnp.where(better[None], bounded, (state.trial - z) / 2)
        close = size <= tolerance
        best = jnp.min(jnp.where(close, distance, jnp.inf))
        remote = (distance**2 > best**2 + 2 * NEGLIGIBLE) & (jnp.sum(z * correction, axis=0) > 0)
        done = close | remote | folded | ~jnp.isfinite(size) | (norm(move) < tolerance / 4)
        return State(state.rounds + 1, z, jacobian, correction, z + move, folded, state.done | done)

    never = jnp.zeros(zero.shape[1], bool)
    jacobian = jnp.zeros((len(zero), *zero.shape), zero.dtype)
    start = State(jnp.zeros((), int), zero, jacobian, zero + jnp.inf, zero, never, never | ~wanted)
    last = jax.lax.while_loop(lambda s: (s.rounds < SEARCH_STEPS) & ~s.done.all(), iterate, start)
    size = norm(last.correction)
    return Root(last.z, (size <= tolerance) & ~last.folded, ~jnp.isfinite(size))


def norm(vectors: Vectors) -> Scalars:
    """The length of each path's vector."""
    return abs(vectors[0]) if len(vectors) == 1 else jnp.sqrt(jnp.sum(vectors**2, axis=0))


def _orthonormal(columns: Float[Array, "steps d m"]) -> Float[Array, "steps d m"]:
    """Gram-Schmidt, twice over. Columns that rounding cannot tell apart give NaN."""
    basis: list[Array] = []
    for column in jnp.moveaxis(columns, -1, 0):
        column = column / jnp.max(abs(column))
        for earlier in basis + basis:
            column = column - jnp.sum(column * earlier) * earlier
        length = jnp.sqrt(jnp.sum(column**2))
        basis.append(
            column / jnp.where(length > jnp.finfo(column.dtype).eps ** 0.7, length, jnp.nan)
        )
    return jnp.stack(basis, axis=-1)
