"""W and V as the paper gives them, with Malliavin weights over the whole history.

For an observation y, each path of Y contributes the paper's (38) and (39):

    w = 1(Y > y) H₍₁…ₘ₎,        v = ∇((Y − y)₊ H₍₁…ₘ,₁…ₘ₎),

where the indicator and the positive part are products over the m coordinates. The weights H are
those of `malliavin._kernels`. In a linear model Y = mean + A ξ is Gaussian, and they are Hermite
polynomials in H₍ₚ₎ = (γ⁻¹ A ξ)ₚ, with γ = A Aᵀ.
"""

import dataclasses
from collections.abc import Callable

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
from fracjax._sde.schemes import AffineStep, affine_steps
from fracjax.malliavin._grid import cell_covariance
from fracjax.malliavin._kernels import hermite_weights, invert, kernels

Normals = Float[Array, "steps d paths"]
StatesAndWeights = tuple[Float[Array, "paths n m"], Float[Array, "paths n order"]]


def published_block(
    equation: Equation,
    plan: PseudoPlan,
    theta: Float[Array, " p"],
    unpack: Unpack,
    series: Series,
    values: Float[Array, "rows m"],
    points: Float[Array, "n m"] | None,
) -> Callable[[PRNGKeyArray], Sums]:
    """The function that sums w and v over one block of paths.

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
    y = values if points is None else points
    index = tuple(range(dim)) * (2 if len(theta) else 1)

    def of_any_model(params: Params, normals: Normals) -> StatesAndWeights:
        increments = noise_factor(hurst, grid).colour(normals.reshape(len(normals), -1))
        increments = spread(increments.reshape(normals.shape).transpose(2, 0, 1), 0)
        at = jnp.maximum(jnp.arange(len(series.times)), 1)[rows] * substeps
        y0 = series.values[0]
        found = kernels(equation, plan.scheme, params, y0, times, increments, covariance, at, index)
        return found.state, found.weights

    def of_linear_model(params: Params, normals: Normals) -> StatesAndWeights:
        mean, loadings = _gaussian_law(equation, plan, params, series.values[0], times, covariance)
        mean, loadings = mean[rows], loadings[rows]
        xi = normals.swapaxes(0, 1).reshape(-1, plan.block_size)
        centred = jnp.einsum("nik,kp->pni", loadings, xi)
        inverse = jax.vmap(invert)(jnp.einsum("nik,njk->nij", loadings, loadings))
        first_order = jnp.sum(inverse[None] * centred[:, :, None, :], axis=3)
        return mean[None] + centred, hermite_weights(first_order, inverse, index)

    def sum_block(key: PRNGKeyArray) -> Sums:
        shape = len(grid.which), equation.noise_dim, plan.block_size // 2
        normals = spread(jnp.concatenate(normal_pair(key, shape, theta.dtype), axis=2), 2)

        def terms(point: Float[Array, " p"]) -> tuple[Array, tuple[Array, Array]]:
            """What v is the gradient of, and beside it w and which paths overflow."""
            simulate = of_linear_model if plan.linear else of_any_model
            state, weights = simulate(unpack(point), normals)
            excess = state - y[None]
            w = jnp.all(excess > 0, axis=2) * weights[..., dim - 1]
            finite = jnp.isfinite(excess).all(axis=2) & jnp.isfinite(weights).all(axis=2)
            continuous = jnp.prod(jnp.maximum(excess, 0), axis=2) * weights[..., -1]
            return jnp.where(finite, continuous, 0.0), (jnp.where(finite, w, 0.0), ~finite)

        if len(theta):
            v, (w, overflowed) = jax.jacfwd(terms, has_aux=True)(theta)
        else:
            w, overflowed = terms(theta)[1]
            v = jnp.zeros((*w.shape, 0), w.dtype)
        zero = jnp.zeros(len(y), w.dtype)
        return Sums(
            log_scale=zero,
            density=w.T,
            gradient=v.transpose(1, 2, 0),
            control=jnp.zeros_like(v.transpose(1, 2, 0)),
            absolute=jnp.sum(abs(w), axis=0),
            squares=jnp.sum(w**2, axis=0),
            root_squares=zero,
            root_gradients=jnp.zeros((len(y), len(theta), 0), w.dtype),
            log_failed=zero - jnp.inf,
            log_solved=zero,
            overflows=jnp.sum(overflowed, axis=0, dtype=w.dtype),
        )

    return sum_block


def _gaussian_law(
    equation: Equation,
    plan: PseudoPlan,
    params: Params,
    y0: Float[Array, " m"],
    times: Float[Array, " steps+1"],
    covariance: Float[Array, "steps steps"],
) -> tuple[Float[Array, "rows m"], Float[Array, "rows m d*steps"]]:
    """A linear model's mean and its loadings A on the normals ξ, at each row."""

    def substep(carry: tuple[Array, Array], row: tuple[AffineStep, Array]) -> tuple[tuple, None]:
        (moved, loadings), (local, factor_row) = carry, row
        fresh = local.noise_slope[:, :, None] * factor_row[None, None, :]
        moved = product(local.state_slope, moved) + local.change
        return (moved, product(local.state_slope, loadings) + fresh), None

    def interval(carry: tuple[Array, Array], rows: tuple[AffineStep, Array]) -> tuple[tuple, tuple]:
        return jax.lax.scan(substep, carry, rows)[0], carry

    steps = affine_steps(equation, plan.scheme, params, times[:-1], jnp.diff(times), y0)
    by_interval = jax.tree.map(
        lambda leaf: leaf.reshape(-1, plan.substeps, *leaf.shape[1:]),
        (steps, jnp.linalg.cholesky(covariance)),
    )
    zeros = jnp.zeros((equation.dim, equation.noise_dim, len(covariance)), y0.dtype)
    last, earlier = jax.lax.scan(interval, (jnp.zeros_like(y0), zeros), by_interval)
    moved, loadings = (jnp.concatenate([a, b[None]]) for a, b in zip(earlier, last, strict=True))
    return y0[None] + moved, loadings.reshape(len(loadings), equation.dim, -1)
