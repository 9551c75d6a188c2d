"""Paths as independent standard normals, with all else that their log-likelihood needs.

With the innovations e and their standard deviations s, the residuals are r = e / s, and

    ℓ = −Σ (log s + ½ log 2π + ½ r²).

For a linear model r is affine in the linear effects u and in the values y, and s depends on
neither: r = r₀ + G u + W (y − y₀). The derivatives G and W therefore hold exactly.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._data.series import Series
from fracjax._fitting.objective import value_and_jacobian
from fracjax._likelihoods.base import Likelihood
from fracjax._likelihoods.linear.filtering import each_block, in_one_lane, join_blocks
from fracjax._likelihoods.linear.likelihood import KalmanLikelihood, innovations_of
from fracjax._likelihoods.linear.system import System, blocks_of
from fracjax._likelihoods.population.effects import Effects, Entries
from fracjax._likelihoods.population.paths import Block
from fracjax._model.equation import Params


class Whitened(NamedTuple):
    """Every array is 0 for a value that does not count."""

    residuals: Float[Array, "*directions a b"]
    log_scales: Float[Array, "*directions a b"]
    """log s + ½ log 2π. NaN where the likelihood is undefined."""
    loadings: Float[Array, "*directions q a b"]
    """G. The axes a and b run over rows and columns, or over a path's values and over paths."""
    matrix: Float[Array, "*directions inputs a b"] | None = None
    """W, for a template. Coordinates that are independent of each other share their inputs."""


def whiten(
    effects: Effects,
    unit: Params,
    series: Series,
    used: Int[Array, ""] | None = None,
    with_matrix: bool = False,
) -> Whitened:
    """The series at one path's parameters, with the linear effects at their medians."""
    (rows, width), count = series.values.shape, len(effects.linear)
    own = 1 if effects.variation.base.decoupled else width

    def at(inputs: Float[Array, " inputs"]) -> tuple[Array, Array]:
        params, values = effects.moved(unit, effects.linear, inputs[:count]), series.values
        if with_matrix:
            values += jnp.tile(inputs[count:].reshape(rows, own), (1, width // own))
        return _residuals(effects.likelihood, params, replace(series, values=values), used)

    origin = jnp.zeros(count + rows * own * with_matrix)
    if not len(origin):
        return Whitened(*at(origin), jnp.zeros((0, rows, width)))
    (residuals, log_scales), (slopes, _) = value_and_jacobian(at, origin)
    return Whitened(residuals, log_scales, slopes[:count], slopes[count:] if with_matrix else None)


def whiten_along(
    effects: Effects,
    directions: Entries,
    unit: Params,
    series: Series,
    used: Int[Array, ""] | None,
    with_matrix: bool = False,
) -> tuple[Whitened, Whitened | None]:
    """The result of `whiten`, and its derivatives in the `directions` if there are any."""
    if not directions:
        return whiten(effects, unit, series, used, with_matrix), None

    def at(shifts: Float[Array, " directions"]) -> Whitened:
        return whiten(effects, effects.moved(unit, directions, shifts), series, used, with_matrix)

    return value_and_jacobian(at, jnp.zeros(len(directions)))


def whiten_block(template: Whitened, block: Block) -> Whitened:
    """The paths of a block, from their template. This is linear, so it serves derivatives too."""
    assert template.matrix is not None
    rows, width, paths = block.deviations.shape
    *lead, inputs, longest, _ = template.matrix.shape
    own = inputs // longest
    matrix = template.matrix[..., : rows * own, :rows, :]
    matrix = matrix.reshape(*lead, rows, own, rows, width // own, own)
    deviations = block.deviations.reshape(rows, width // own, own, paths)
    changes = jnp.einsum("...tirbo,tbip->...rbop", matrix, deviations, precision="highest")
    live = jnp.repeat(jnp.arange(rows), width)[:, None] < block.lengths[None, :]

    def column(array: Array) -> Array:
        return array[..., :rows, :].reshape(*array.shape[:-2], rows * width, 1)

    def masked(array: Array) -> Array:
        return jnp.where(live.reshape(*(1,) * (array.ndim - 2), *live.shape), array, 0.0)

    residuals = column(template.residuals) + changes.reshape(*lead, rows * width, paths)
    return Whitened(
        *map(masked, (residuals, column(template.log_scales), column(template.loadings)))
    )


def _residuals(
    likelihood: Likelihood, params: Params, series: Series, used: Int[Array, ""] | None
) -> tuple[Float[Array, "rows k"], Float[Array, "rows k"]]:
    if not isinstance(likelihood, KalmanLikelihood):
        filtered = likelihood.filter(params, series)
        residuals = jnp.where(series.observed, filtered.residuals, 0.0)
        # A row's scale is shared out among its values, which changes no sum.
        scales = -filtered.log_density - jnp.sum(residuals**2, axis=1) / 2
        return residuals, jnp.broadcast_to(scales[:, None] / residuals.shape[1], residuals.shape)

    def of_block(system: System, lane: Series) -> tuple[Array, Array]:
        error, variance, counts = innovations_of(system, lane, likelihood.substeps, used)
        log_scales = jnp.log(jnp.where(counts, 2 * jnp.pi, 1.0) * variance) / 2
        return jnp.where(counts, error[..., 0], 0.0) * jax.lax.rsqrt(variance), log_scales

    systems = blocks_of(likelihood.equation, params, series)
    return jax.tree.map(join_blocks, each_block(of_block, in_one_lane(series), systems))
