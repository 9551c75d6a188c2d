"""The exact likelihood of a linear model, by the prediction error decomposition.

The Kalman filter gives each observed value an innovation e, its error of prediction from all
earlier values, with a variance s. The innovations are independent, so

    log p(y) = −½ Σ (e² / s + log 2πs).

Unless a path starts from the stationary law, its first state has a diffuse prior. The values that
fix that state do not count, and the likelihood is conditional on them.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._likelihoods.base import Filtered, Likelihood
from fracjax._likelihoods.linear.filtering import (
    Innovations,
    KalmanFilter,
    Marginal,
    each_block,
    filter_for,
    in_one_lane,
    join_blocks,
)
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.linear.loop import scan_rows
from fracjax._likelihoods.linear.system import System, blocks_of
from fracjax._likelihoods.linear.transitions import SUBSTEPS, transitions
from fracjax._likelihoods.predictive import Normal
from fracjax._model.equation import Params


@dataclass(frozen=True)
class KalmanLikelihood(Likelihood):
    """The Gaussian likelihood of a linear state that is observed through an affine function."""

    substeps: int = SUBSTEPS
    """The fewest substeps in a step, where a coefficient depends on time."""

    def filter(self, params: Params, series: Series, key: PRNGKeyArray | None = None) -> Filtered:
        """Predict each row from those before it.

        The `state` is the `FilterState` at the end of the last path, with a first axis over the
        model's independent blocks, and measured from the system's `level`.
        """
        blocks, lane = blocks_of(self.equation, params, series), in_one_lane(series)

        def of_block(system: System, series: Series) -> tuple:
            innovations, marginal = filter_rows(system, series, self.substeps)
            whitened = innovations.error[..., 0] / jnp.sqrt(innovations.variance)
            return (
                log_density(innovations, series)[:, 0],
                Normal(marginal.mean[..., 0], jnp.sqrt(marginal.variance)),
                jnp.where(innovations.counts, whitened, jnp.nan),
                _final_state(system, series, self.substeps),
            )

        densities, law, residuals, state = each_block(of_block, lane, blocks)
        law, residuals = jax.tree.map(join_blocks, (law, residuals))
        return Filtered(jnp.sum(densities, axis=0), law, residuals, state)

    def loglik(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, ""]:
        """The log-likelihood of all paths together."""
        return loglik_of_blocks(self.substeps, blocks_of(self.equation, params, series), series)


def filter_rows(
    system: System, series: Series, substeps: int = SUBSTEPS, used: Int[Array, ""] | None = None
) -> tuple[Innovations, Marginal]:
    """The innovations and the predictive law of every row, for one block and any number of lanes.

    Given `used`, the later rows are padding and may be skipped, and only forward derivatives
    exist. The variances are NaN if the data never determine the state.
    """
    chosen = filter_for(system, series)
    tables, start = chosen.prepare(transitions(system, series, substeps, used))

    def body(state: FilterState, row: Array) -> tuple:
        following, innovations = chosen.advance(tables, state, row)
        determined = ~chosen.undetermined(following)
        return following, (innovations, chosen.marginal(tables, state, row), determined)

    _, (innovations, marginal, determined) = scan_rows(body, start, len(series.times), used)
    variance = jnp.where(innovations.counts, innovations.variance, 1.0)
    variance = jnp.where(determined.any(), variance, jnp.nan)
    return innovations._replace(variance=variance), marginal


def log_density(innovations: Innovations, series: Series) -> Float[Array, "rows lanes"]:
    """The log-density of each row in each lane, given the rows before it."""
    error, variance = innovations.error, innovations.variance[..., None]
    counts = innovations.counts[..., None] & ~jnp.isnan(series.values)
    terms = error**2 / variance + jnp.log(2 * jnp.pi * variance)
    return -jnp.sum(jnp.where(counts | jnp.isnan(variance), terms, 0.0), axis=1) / 2


def loglik_of_blocks(substeps: int, blocks: System, series: Series) -> Float[Array, ""]:
    """The log-likelihood of a model that `blocks_of` has reduced to arrays."""

    def of_block(system: System, series: Series) -> Float[Array, ""]:
        return jnp.sum(log_density(filter_rows(system, series, substeps)[0], series))

    return jnp.sum(each_block(of_block, in_one_lane(series), blocks))


def _final_state(system: System, series: Series, substeps: int) -> FilterState:
    """The filter state after the last row that is no padding."""
    chosen, rows = KalmanFilter(system, series), len(series.times)
    tables, start = chosen.prepare(transitions(system, series, substeps))
    last = jnp.max(jnp.where(series.grid.first, 0, jnp.arange(rows)))

    def advance(row: Array, state: FilterState) -> FilterState:
        following = chosen.observe(tables, state, row)[0]
        return jax.tree.map(lambda new, old: jnp.where(row <= last, new, old), following, state)

    return jax.lax.fori_loop(0, rows, advance, start)
