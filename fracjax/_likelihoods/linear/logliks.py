"""The log-likelihood of one data set at many draws of the parameters, as a posterior needs it.

No derivatives are needed, so each draw is one plain pass of the filter. For a scalar state at equal
steps the draws are the lanes of one lattice recursion, which a CPU runs in vector instructions.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._data.series import Series
from fracjax._likelihoods.draws import each_draw
from fracjax._likelihoods.linear import lattice
from fracjax._likelihoods.linear.bundles import Bundles
from fracjax._likelihoods.linear.filtering import (
    Innovations,
    LatticeFilter,
    each_block,
    filter_for,
)
from fracjax._likelihoods.linear.likelihood import innovations_of, log_density
from fracjax._likelihoods.linear.loop import Row, sum_rows
from fracjax._likelihoods.linear.system import System, blocks_of
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout

DRAWS_PER_CALL = 128
"""More would spend less time between calls, but no longer fit a CPU's fastest caches."""


def blocks_at_draws(
    model: tuple[Equation, Layout], bundles: Bundles, fixed: Params, theta: Float[Array, "draws p"]
) -> System:
    """The model's independent systems, with the blocks on the first axis and the draws next."""
    equation, layout = model

    def blocks(point: Float[Array, " p"]) -> System:
        return blocks_of(equation, layout.unpack(point, fixed), bundles.series)

    return jax.vmap(blocks, out_axes=1)(theta)


def logliks_at_draws(substeps: int, bundles: Bundles, blocks: System) -> Float[Array, " draws"]:
    """The log-likelihood under each draw of `blocks_at_draws`."""

    def of_block(draws: System, series: Series) -> Float[Array, " draws"]:
        def loglik(system: System) -> Float[Array, ""]:
            innovations = innovations_of(system, series, substeps, bundles.used)
            return jnp.sum(log_density(innovations, series))

        scalar = isinstance(filter_for(draws, series), LatticeFilter)
        if scalar and series.values.shape[2] == 1 and draws.varying is None:
            return _in_lanes(draws, series, substeps, bundles.used)
        return each_draw(loglik, draws)

    return jnp.sum(each_block(of_block, bundles.series, blocks), axis=0)


def _in_lanes(draws: System, series: Series, substeps: int, used: Row) -> Float[Array, " draws"]:
    """The log-likelihoods from one lattice recursion, with a lane for each draw."""
    each = each_draw(lambda one: LatticeFilter(one, series).initialise(substeps, used)[0], draws)
    shocks = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), each)
    # The filter takes only the data's level from its system, and all draws share that.
    chosen = LatticeFilter(jax.tree.map(lambda leaf: leaf[0], draws), series)

    def terms(row: Row, found: Innovations) -> tuple[Float[Array, " draws"], None]:
        deviance = found.error[0] ** 2 / found.variance + jnp.log(2 * jnp.pi * found.variance)
        return jnp.where(found.counts, -deviance / 2, 0.0), None

    def body(state: lattice.LatticeState, row: Row) -> tuple[lattice.LatticeState, Innovations]:
        return chosen.advance(shocks, state, row)

    start = lattice.start(shocks, lanes=len(shocks.variance))
    return sum_rows(body, terms, start, len(series.times), used)[0]
