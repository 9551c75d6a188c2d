"""The estimator as the paper gives it: whole-history weights and the plain upper indicator."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._devices import spread
from fracjax._gaussian import noise_factor
from fracjax._marginal.averages import Sums
from fracjax._marginal.plan import Plan
from fracjax._model import Equation
from fracjax._noise import autocovariance
from fracjax._normal import normal_pair
from fracjax._objective import Unpack
from fracjax._series import Series
from fracjax.malliavin._grid import cell_covariance
from fracjax.malliavin._kernels import kernels


def printed_block(
    equation: Equation,
    plan: Plan,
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
    factor = noise_factor(hurst, grid)
    at = jnp.maximum(jnp.arange(len(series.times)), 1) * substeps
    at, targets = (at, values) if points is None else (at[-1:], points)
    index = tuple(range(dim)) * (2 if len(theta) else 1)

    def block(key: PRNGKeyArray) -> Sums:
        shape = len(grid.which), equation.noise_dim * plan.width // 2
        normals = spread(jnp.concatenate(normal_pair(key, shape, theta.dtype), axis=1), 1)
        increments = factor.colour(normals).reshape(len(normals), plan.width, -1).swapaxes(0, 1)

        def terms(point: Float[Array, " p"]) -> tuple[Array, tuple[Array, Array]]:
            given = unpack(point), series.values[0], times, spread(increments, 0), covariance
            found = kernels(equation, plan.scheme, *given, at, index)
            excess = found.state - targets[None]
            density = jnp.all(excess > 0, axis=2) * found.weights[..., dim - 1]
            broken = ~jnp.isfinite(excess).all(axis=2) | ~jnp.isfinite(found.weights).all(axis=2)
            smooth = jnp.prod(jnp.maximum(excess, 0), axis=2) * found.weights[..., -1]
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
