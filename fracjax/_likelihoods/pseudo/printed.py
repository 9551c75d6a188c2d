"""The estimator as the paper gives it: whole-history weights and the plain upper indicator."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.devices import spread
from fracjax._core.matrices import product
from fracjax._data.series import Series
from fracjax._fitting.objective import Unpack
from fracjax._likelihoods.pseudo.averages import Sums
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._model.equation import Equation, Params
from fracjax._noise.factor import noise_factor
from fracjax._noise.fgn import autocovariance
from fracjax._noise.normal import normal_pair
from fracjax._sde.schemes import step
from fracjax.malliavin._grid import cell_covariance
from fracjax.malliavin._kernels import hermite_weights, invert, kernels

Normals = Float[Array, "steps d paths"]


def printed_block(
    equation: Equation,
    plan: PseudoPlan,
    theta: Float[Array, " p"],
    unpack: Unpack,
    series: Series,
    values: Float[Array, "rows m"],
    points: Float[Array, "n m"] | None,
) -> Callable[[PRNGKeyArray], Sums]:
    """The sums of W = 1(Y > y) H₍₁…ₘ₎ and V = ∇((Y - y)₊ H₍₁…ₘ,₁…ₘ₎) over one block of paths.

    `series` holds one path. Its padding rows lengthen the grid, and are not counted.
    """
    dim, substeps, hurst = equation.dim, plan.substeps, unpack(theta)["hurst"]
    grid = series.grid.refine(substeps)
    grid = dataclasses.replace(grid, which=grid.which[substeps:], first=grid.first[substeps:])
    elapsed = jnp.append(0.0, jnp.cumsum(grid.steps))
    times = series.times[0] + elapsed
    if grid.even:
        row = autocovariance(jnp.arange(len(grid.which)), hurst) * grid.lengths[0] ** (2 * hurst)
        covariance = jax.scipy.linalg.toeplitz(row)
    else:
        covariance = cell_covariance(elapsed, hurst)
    rows = slice(None) if points is None else slice(-1, None)
    targets = values if points is None else points
    index = tuple(range(dim)) * (2 if len(theta) else 1)

    def general(params: Params, normals: Normals) -> tuple[Array, Array]:
        increments = noise_factor(hurst, grid).colour(normals.reshape(len(normals), -1))
        increments = spread(increments.reshape(normals.shape).transpose(2, 0, 1), 0)
        at = jnp.maximum(jnp.arange(len(series.times)), 1)[rows] * substeps
        given = params, series.values[0], times, increments, covariance, at, index
        found = kernels(equation, plan.scheme, *given)
        return found.state, found.weights

    def linear(params: Params, normals: Normals) -> tuple[Array, Array]:
        law = _loads(equation, plan, params, series, times, covariance)
        mean, loads = (part[rows] for part in law)
        centred = jnp.einsum("nik,kp->pni", loads, normals.swapaxes(0, 1).reshape(-1, plan.width))
        inverse = jax.vmap(invert)(jnp.einsum("nik,njk->nij", loads, loads))
        single = jnp.sum(inverse[None] * centred[:, :, None, :], axis=3)
        return mean[None] + centred, hermite_weights(single, inverse, index)

    def block(key: PRNGKeyArray) -> Sums:
        shape = len(grid.which), equation.noise_dim, plan.width // 2
        normals = spread(jnp.concatenate(normal_pair(key, shape, theta.dtype), axis=2), 2)

        def terms(point: Float[Array, " p"]) -> tuple[Array, tuple[Array, Array]]:
            weigh = linear if plan.shared_response else general
            state, weights = weigh(unpack(point), normals)
            excess = state - targets[None]
            density = jnp.all(excess > 0, axis=2) * weights[..., dim - 1]
            broken = ~jnp.isfinite(excess).all(axis=2) | ~jnp.isfinite(weights).all(axis=2)
            smooth = jnp.prod(jnp.maximum(excess, 0), axis=2) * weights[..., -1]
            return jnp.where(broken, 0.0, smooth), (jnp.where(broken, 0.0, density), broken)

        if len(theta):
            slope, (density, broken) = jax.jacfwd(terms, has_aux=True)(theta)
        else:
            density, broken = terms(theta)[1]
            slope = jnp.zeros((*density.shape, 0), density.dtype)
        zero = jnp.zeros(len(targets), density.dtype)
        return Sums(
            shift=zero,
            density=density.T,
            slope=slope.transpose(1, 2, 0),
            control=jnp.zeros_like(slope.transpose(1, 2, 0)),
            size=jnp.sum(abs(density), axis=0),
            squares=jnp.sum(density**2, axis=0),
            distance=zero,
            response=jnp.zeros((len(targets), len(theta), 0), density.dtype),
            lost=zero - jnp.inf,
            kept=zero,
            broken=jnp.sum(broken, axis=0, dtype=density.dtype),
        )

    return block


def _loads(
    equation: Equation,
    plan: PseudoPlan,
    params: Params,
    series: Series,
    times: Float[Array, " steps+1"],
    covariance: Float[Array, "steps steps"],
) -> tuple[Float[Array, "rows m"], Float[Array, "rows m d*steps"]]:
    """A linear model's mean, and its response to each normal: all paths are their sums."""
    advance, start = partial(step, equation, plan.scheme, params), series.values[0]
    quiet = jnp.zeros(equation.noise_dim, start.dtype)

    def local(time: Array, length: Array) -> tuple[Array, ...]:
        slopes = jax.jacfwd(advance, (2, 3))(time, length, start, quiet)
        return advance(time, length, start, quiet) - start, *slopes

    def forward(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, None]:
        change, slope, push, colours = row
        loads = product(slope, carry[1]) + push[:, :, None] * colours[None, None, :]
        return (product(slope, carry[0]) + change, loads), None

    def interval(carry: tuple[Array, Array], rows: tuple[Array, ...]) -> tuple[tuple, tuple]:
        return jax.lax.scan(forward, carry, rows)[0], carry

    rows = *jax.vmap(local)(times[:-1], jnp.diff(times)), jnp.linalg.cholesky(covariance)
    rows = tuple(part.reshape(-1, plan.substeps, *part.shape[1:]) for part in rows)
    zeros = jnp.zeros((equation.dim, equation.noise_dim, len(covariance)), start.dtype)
    last, earlier = jax.lax.scan(interval, (jnp.zeros_like(start), zeros), rows)
    moved, loads = (jnp.concatenate([a, b[None]]) for a, b in zip(earlier, last, strict=True))
    return start[None] + moved, loads.reshape(len(loads), equation.dim, -1)
