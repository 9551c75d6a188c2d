"""Y, DY, γ, γ⁻¹ and the weights H, for many paths and many times. No input is validated.

With b the increments and C their covariance, the paper's (11), (12) and (19) become

    DY = ∂Y/∂b,        γⁱʲ = DYⁱ · C DYʲ,        η = γ⁻¹,        δ(u) = u·b − tr(C ∂u/∂b),
    H₍ₚ₎ = δ(uₚ),      uₚ = Σⱼ ηᵖʲ DYʲ,          H₍…,ₚ₎ = δ(uₚ H₍…₎) = H₍…₎ H₍ₚ₎ − DH₍…₎ · C uₚ.

The trace in H₍ₚ₎ comes from the scans of `_recursions`. Each further index is then one derivative
in forward mode. One path is a `lax.scan` over the steps, and the paths run under `vmap`.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._core.lifetimes import owned_jit
from fracjax._core.runtime import full_precision
from fracjax._core.scans import vmap_in_chunks
from fracjax._model.equation import Equation, Params
from fracjax.malliavin import _recursions
from fracjax.malliavin._recursions import Flow, Slopes

BATCH_NUMBERS = 2**18
"""Paths are taken in batches whose largest array holds about this many numbers.

Larger batches leave the processor's cache, and smaller ones vectorise less.
"""


class Kernels(NamedTuple):
    """The paper's objects, for each path and each of n times."""

    state: Float[Array, "*paths n m"]
    derivative: Float[Array, "*paths n steps m d"]
    matrix: Float[Array, "*paths n m m"]
    inverse: Float[Array, "*paths n m m"]
    weights: Float[Array, "*paths n order"]
    """H for every leading part of the multi-index: `[..., k]` belongs to `index[: k + 1]`."""


@owned_jit(0, 1, 8)
def kernels(
    equation: Equation,
    scheme: str,
    params: Params,
    y0: Float[Array, " m"] | Float[Array, "paths m"],
    times: Float[Array, " steps+1"],
    increments: Float[Array, "paths steps d"],
    covariance: Float[Array, "steps steps"],
    at: Int[Array, " n"],
    index: tuple[int, ...],
    mean: Float[Array, "#paths steps d"] | None = None,
) -> Kernels:
    """Everything at the times `times[at]`, for Gaussian increments of this mean and covariance.

    Under an outer `jit`, fields that are not used cost nothing.
    """
    count = len(increments)
    mean = jnp.zeros_like(increments[:1]) if mean is None else mean
    starts = jnp.broadcast_to(y0, (count, equation.dim))
    flow = Flow(equation, scheme, params, starts[0], times)
    if equation.linear:
        return _gaussian(flow, starts, increments, increments - mean, covariance, at, index)

    def one_path(start: Array, noise: Array, centre: Array) -> Kernels:
        # What does not depend on the end is not batched, so all times share the path's scans.
        at_end = partial(_at_end, flow._replace(y0=start), noise, centre, covariance, index)
        return jax.vmap(at_end)(at)

    numbers = len(at) * increments.shape[1] * (equation.dim + equation.noise_dim) ** 2 // 4
    arrays = starts, increments, jnp.broadcast_to(mean, increments.shape)
    return vmap_in_chunks(one_path, arrays, max(BATCH_NUMBERS // numbers, 8), lean=True)


@owned_jit(0, 1)
def paths(
    equation: Equation,
    scheme: str,
    params: Params,
    y0: Float[Array, " m"] | Float[Array, "paths m"],
    times: Float[Array, " steps+1"],
    increments: Float[Array, "paths steps d"],
) -> Float[Array, "paths steps+1 m"]:
    """Y at every time of the grid."""

    def one_path(start: Array, noise: Array) -> Array:
        return _recursions.states(Flow(equation, scheme, params, start, times), noise)

    return jax.vmap(one_path)(jnp.broadcast_to(y0, (len(increments), equation.dim)), increments)


@jax.custom_jvp
def invert(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The inverse. Its derivative -η ∂γ η nests far more cheaply than a factorisation's."""
    return 1 / matrix if len(matrix) == 1 else jnp.linalg.inv(matrix)


@invert.defjvp
@full_precision
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


class _FirstOrder(NamedTuple):
    state: Float[Array, " m"]
    local: Slopes
    influences: Float[Array, "steps m m"]
    derivative: Float[Array, "steps m d"]
    shifts: Float[Array, "steps d m"]
    """C DYʲ: the Malliavin derivatives as directions in which to move the increments."""
    matrix: Float[Array, "m m"]
    inverse: Float[Array, "m m"]


def _first_order(flow: Flow, increments: Array, covariance: Array, end: Array) -> _FirstOrder:
    path = _recursions.states(flow, increments)
    local = _recursions.slopes(flow, path, increments)
    influences = _recursions.influences(local, end)
    derivative = influences @ local.noise
    shifts = jnp.einsum("kr,rjd->kdj", covariance, derivative)
    matrix = jnp.einsum("kid,kdj->ij", derivative, shifts)
    return _FirstOrder(path[end], local, influences, derivative, shifts, matrix, invert(matrix))


def _first_weights(first: _FirstOrder, centred: Array, covariance: Array) -> Float[Array, " m"]:
    """H₍ₚ₎ = δ(Σⱼ ηᵖʲ DYʲ) for every p, from second derivatives of the steps alone."""
    curvature, inverse = first.local.curvature, first.inverse
    joint = _recursions.joint_matrices(first.local, covariance)
    trace = jnp.einsum("kia,ka->i", first.influences, jnp.einsum("kaxy,kxy->ka", curvature, joint))
    moved = _recursions.responses(first.local, first.shifts)
    bent = jnp.einsum("kaxy,kxi,kyj->kaij", curvature, moved, moved)
    # hessian[a, i, j] = D²Yᵃ(C DYⁱ, C DYʲ), and γᵃᵇ moves along C DYʲ by [a, b, j] + [b, a, j].
    hessian = jnp.einsum("kab,kbij->aij", first.influences, bent)
    bending = jnp.einsum("abj,bj->a", hessian + hessian.swapaxes(0, 1), inverse)
    return inverse @ (jnp.einsum("kid,kd->i", first.derivative, centred) - trace + bending)


def _at_end(
    flow: Flow, noise: Array, mean: Array, covariance: Array, index: tuple[int, ...], end: Array
) -> Kernels:
    def weights(order: int, increments: Array) -> tuple[Array, Array]:
        """H for the first `order` leading parts of the index, and every H₍ₚ₎."""
        first = _first_order(flow, increments, covariance, end)
        if order <= 1:
            single = _first_weights(first, increments - mean, covariance)
            return single[index[0], None], single
        p = index[order - 1]
        direction = first.shifts @ first.inverse[p]
        lower, change, single = jax.jvp(
            partial(weights, order - 1), (increments,), (direction,), has_aux=True
        )
        return jnp.concatenate([lower, lower[-1:] * single[p] - change[-1:]]), single

    first = _first_order(flow, noise, covariance, end)
    found = weights(len(index), noise)[0] if index else first.state[:0]
    return Kernels(first.state, first.derivative, first.matrix, first.inverse, found)


def _gaussian(
    flow: Flow,
    starts: Array,
    increments: Array,
    centred: Array,
    covariance: Array,
    at: Array,
    index: tuple[int, ...],
) -> Kernels:
    """A linear model: all paths share DY and γ, and the weights are Hermite polynomials."""
    rest = jnp.zeros_like(increments[0])
    first = jax.vmap(partial(_first_order, flow, rest, covariance))(at)
    from_start = first.influences[:, 0] @ first.local.state[:, 0]
    state = (
        first.state[None]
        + jnp.einsum("nij,pj->pni", from_start, starts - starts[:1])
        + jnp.einsum("nkid,pkd->pni", first.derivative, increments)
    )
    single = jnp.einsum("nij,nkjd,pkd->pni", first.inverse, first.derivative, centred)
    weights = hermite_weights(single, first.inverse, index)
    shared = first.derivative, first.matrix, first.inverse
    derivative, matrix, inverse = (jnp.broadcast_to(x, (len(starts), *x.shape)) for x in shared)
    return Kernels(state, derivative, matrix, inverse, weights)


def hermite_weights(
    single: Float[Array, "paths n m"], inverse: Float[Array, "n m m"], index: tuple[int, ...]
) -> Float[Array, "paths n order"]:
    """A linear model's H for every leading part of the multi-index, from each H₍ₚ₎ and γ⁻¹."""

    @cache
    def hermite(part: tuple[int, ...]) -> Array:
        if not part:
            return jnp.ones_like(single[..., 0])
        head, p = part[:-1], part[-1]
        weight = hermite(head) * single[..., p]
        for place, q in enumerate(head):
            weight -= inverse[None, :, q, p] * hermite(head[:place] + head[place + 1 :])
        return weight

    return jnp.stack([hermite(index[:order]) for order in range(len(index) + 1)], axis=-1)[..., 1:]
