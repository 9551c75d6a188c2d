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
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fracjax._core.matrices import reciprocal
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
from fracjax._likelihoods.linear.loop import Row, carry_after, scan_rows
from fracjax._likelihoods.linear.system import System, blocks_of
from fracjax._likelihoods.linear.transitions import SUBSTEPS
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

        def of_block(system: System, series: Series) -> Filtered:
            innovations, marginal = filter_rows(system, series, self.substeps)
            whitened = innovations.error[..., 0] / jnp.sqrt(innovations.variance)
            return Filtered(
                log_density=log_density(innovations, series)[:, 0],
                predictive=Normal(marginal.mean[..., 0], jnp.sqrt(marginal.variance)),
                residuals=jnp.where(innovations.counts, whitened, jnp.nan),
                state=_final_state(system, series, self.substeps),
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
    system: System, series: Series, substeps: int = SUBSTEPS, used: Row | None = None
) -> tuple[Innovations, Marginal]:
    """The innovations and the predictive law of every row, for one block and any number of lanes.

    Given `used`, the later rows are padding and may be skipped, and only forward derivatives
    exist. The innovations' variances are NaN if the data never determine the state.
    """
    innovations, marginal = _run(system, series, substeps, used, predictive=True)
    assert marginal is not None
    return innovations, marginal


def innovations_of(
    system: System, series: Series, substeps: int = SUBSTEPS, used: Row | None = None
) -> Innovations:
    """`filter_rows` without the predictive laws."""
    return _run(system, series, substeps, used, predictive=False)[0]


def log_density(innovations: Innovations, series: Series) -> Float[Array, "rows lanes"]:
    """The log-density of each row in each lane, given the rows before it."""
    error, variance = innovations.error, innovations.variance[..., None]
    counts = innovations.counts[..., None] & ~jnp.isnan(series.values)
    terms = error**2 * reciprocal(variance) + jnp.log(2 * jnp.pi * variance)
    return -jnp.sum(jnp.where(counts | jnp.isnan(variance), terms, 0.0), axis=1) / 2


def loglik_of_blocks(substeps: int, blocks: System, series: Series) -> Float[Array, ""]:
    """The log-likelihood of a model that `blocks_of` has reduced to arrays."""

    def of_block(system: System, series: Series) -> Float[Array, ""]:
        return jnp.sum(log_density(innovations_of(system, series, substeps), series))

    return jnp.sum(each_block(of_block, in_one_lane(series), blocks))


def score(likelihood: KalmanLikelihood, params: Params, series: Series) -> Params:
    """The log-likelihood's gradient in each parameter. It is NaN wherever the value is."""
    value, gradient = jax.value_and_grad(likelihood.loglik)(params, series)
    return jax.tree.map(lambda leaf: leaf + 0 * value, gradient)


def _run(
    system: System, series: Series, substeps: int, used: Row | None, predictive: bool
) -> tuple[Innovations, Marginal | None]:
    chosen, rows = filter_for(system, series), len(series.times)
    tables, start = chosen.initialise(substeps, used)

    def body(state: PyTree, row: Row) -> tuple[PyTree, tuple[Innovations, Marginal | None, Array]]:
        following, innovations = chosen.advance(tables, state, row)
        marginal = chosen.marginal(tables, state, row) if predictive else None
        return following, (innovations, marginal, ~chosen.undetermined(following))

    innovations, marginal, determined = scan_rows(body, start, rows, used)
    is_data = jnp.arange(rows) < (rows if used is None else used)
    counts = innovations.counts & is_data[:, None]
    variance = jnp.where(counts, innovations.variance, 1.0)
    variance = jnp.where(jnp.any(determined & is_data), variance, jnp.nan)
    error = jnp.where(is_data[:, None, None], innovations.error, 0.0)
    return Innovations(error, variance, counts), marginal


def _final_state(system: System, series: Series, substeps: int) -> FilterState:
    """The Kalman filter's state after the last row that is no padding.

    It takes a pass of its own, which a compiled function drops unless it uses the state.
    """
    chosen, rows = KalmanFilter(system, series), len(series.times)
    tables, start = chosen.initialise(substeps, used=None)
    count = 1 + jnp.max(jnp.where(series.grid.first, 0, jnp.arange(rows)))

    def advance(state: FilterState, row: Row) -> FilterState:
        return chosen.observe(tables, state, row)[0]

    return carry_after(advance, start, rows, count, reversible=True)
