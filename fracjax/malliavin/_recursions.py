"""The scans along one path: the state, its linearisation, and what is carried by it.

A step is Y[k+1] = φ(Y[k], b[k]). Its slopes are A = ∂φ/∂y and S = ∂φ/∂b, so every scheme is served
alike. No recursion divides by the flow, which vanishes or underflows in a reverting model.

    influences    ∂Y[end]/∂Y[k+1] = A[end−1] ⋯ A[k+1], so that D_k Y[end] is that times S[k]
    responses     x[k+1] = A[k] x[k] + S[k] u[k], the state's derivative along the direction u
    memory        Σ C[k, r] D_r Y[k] over r < k, the covariance of the state with the next increment
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import step

SINGLE_BLOCK = 32
"""Grids of up to this many steps are not split into blocks, which would take longer to compile."""


class Flow(NamedTuple):
    """An equation with its scheme, parameters, start and grid: a function of the increments."""

    equation: Equation
    scheme: str
    params: Params
    y0: Float[Array, " m"]
    times: Float[Array, " steps+1"]

    def advance(self, t: Array, length: Array, y: Array, increment: Array) -> Float[Array, " m"]:
        """One step φ."""
        return step(self.equation, self.scheme, self.params, t, length, y, increment)


class Slopes(NamedTuple):
    """The derivatives of every step, along one path."""

    state: Float[Array, "steps m m"]
    noise: Float[Array, "steps m d"]
    curvature: Float[Array, "steps m m+d m+d"]
    """Second derivatives in the state and the increment, joined in that order."""


def states(flow: Flow, increments: Float[Array, "steps d"]) -> Float[Array, "steps+1 m"]:
    """Y at every time of the grid."""

    def forward(y: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, length, increment = inputs
        return flow.advance(t, length, y, increment), y

    inputs = flow.times[:-1], jnp.diff(flow.times), increments
    last, earlier = jax.lax.scan(forward, flow.y0, inputs)
    return jnp.concatenate([earlier, last[None]])


def slopes(
    flow: Flow, path: Float[Array, "steps+1 m"], increments: Float[Array, "steps d"]
) -> Slopes:
    """Differentiate all steps at once, each at its own point."""
    m = flow.equation.dim

    def at_step(t: Array, length: Array, point: Array) -> tuple[Array, Array]:
        def jacobian(point: Array) -> tuple[Array, Array]:
            first = jax.jacfwd(lambda x: flow.advance(t, length, x[:m], x[m:]))(point)
            return first, first

        return jax.jacfwd(jacobian, has_aux=True)(point)

    points = jnp.concatenate([path[:-1], increments], axis=1)
    second, first = jax.vmap(at_step)(flow.times[:-1], jnp.diff(flow.times), points)
    return Slopes(first[:, :, :m], first[:, :, m:], second)


def influences(local: Slopes, end: Int[Array, ""]) -> Float[Array, "steps m m"]:
    """∂Y[end]/∂Y[k+1] for every step k, which is zero from k = end on."""
    steps, m, _ = local.state.shape
    identity = jnp.eye(m, dtype=local.state.dtype)

    def backward(carried: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        k, slope = inputs
        influence = jnp.where(k + 1 == end, identity, carried)
        return influence @ slope, influence

    inputs = jnp.arange(steps, dtype=end.dtype), local.state
    return jax.lax.scan(backward, jnp.zeros_like(identity), inputs, reverse=True)[1]


def responses(local: Slopes, directions: Float[Array, "steps d j"]) -> Float[Array, "steps m+d j"]:
    """How each step's state and increment move when the noise moves along j `directions`."""

    def forward(moved: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, forcing = inputs
        return slope @ moved + forcing, moved

    forcings = local.noise @ directions
    moved = jax.lax.scan(forward, jnp.zeros_like(forcings[0]), (local.state, forcings))[1]
    return jnp.concatenate([moved, directions], axis=1)


def joint_matrices(
    local: Slopes, covariance: Float[Array, "steps steps"]
) -> Float[Array, "steps m+d m+d"]:
    """The Malliavin matrix of (Y[k], b[k]) for every step k: γ, the memory and the variance."""
    m, d = local.noise.shape[1:]
    identity = jnp.eye(d, dtype=covariance.dtype)

    def forward(matrix: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        jacobian, cross, variance = inputs
        joint = jnp.block([[matrix, cross], [cross.T, variance * identity]])
        return jacobian @ joint @ jacobian.T, joint

    jacobians = jnp.concatenate([local.state, local.noise], axis=2)
    inputs = jacobians, memory(local, covariance), jnp.diagonal(covariance)
    return jax.lax.scan(forward, jnp.zeros((m, m), covariance.dtype), inputs)[1]


def memory(local: Slopes, covariance: Float[Array, "steps steps"]) -> Float[Array, "steps m d"]:
    """Σ C[k, r] D_r Y[k] over r < k, for every step k.

    The sum is quadratic in the number of steps. In blocks of about √steps, nearly all of it is one
    matrix product per block, which all paths share.
    """
    steps, m, d = local.noise.shape
    if steps <= SINGLE_BLOCK:
        return _carry(local.state, local.noise, covariance, jnp.zeros_like(local.noise))[1]
    size = math.isqrt(steps)
    count = -(-steps // size)
    extra = count * size - steps
    identity = jnp.eye(size, dtype=covariance.dtype)

    def blocks(array: Array) -> Array:
        return jnp.pad(array, ((0, extra), (0, 0), (0, 0))).reshape(count, size, *array.shape[1:])

    def forward(derivative: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        index, state, noise, rows = inputs
        # The first half of the carry gathers this block's memories, the second its derivatives.
        pending = jnp.einsum("kbr,brid->kid", rows, derivative)
        start = jnp.concatenate([pending, jnp.zeros_like(pending)])
        sources = jnp.concatenate([rows[:, index], identity], axis=1)
        carried, cross = _carry(state, noise, sources, start)
        across = jax.lax.scan(lambda x, a: (a @ x, None), jnp.eye(m, dtype=state.dtype), state)[0]
        derivative = jnp.einsum("ij,brjd->brid", across, derivative)
        return derivative.at[index].set(carried[size:]), cross

    rows = jnp.pad(covariance, (0, extra)).reshape(count, size, count, size)
    inputs = jnp.arange(count), blocks(local.state), blocks(local.noise), rows
    cross = jax.lax.scan(forward, jnp.zeros((count, size, m, d), covariance.dtype), inputs)[1]
    return cross.reshape(-1, m, d)[:steps]


def _carry(
    state: Float[Array, "steps m m"],
    noise: Float[Array, "steps m d"],
    sources: Float[Array, "steps rows"],
    start: Float[Array, "rows m d"],
) -> tuple[Float[Array, "rows m d"], Float[Array, "steps m d"]]:
    """Recur x ← A x + source S on every row: the last x, and row k as step k finds it."""

    def forward(carried: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        k, slope, forcing, source = inputs
        moved = jnp.einsum("ij,rjd->rid", slope, carried)
        return moved + source[:, None, None] * forcing[None], carried[k]

    return jax.lax.scan(forward, start, (jnp.arange(len(state)), state, noise, sources))
