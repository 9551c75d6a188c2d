"""The assumed-density filter: a Kalman filter that linearises the model over its own law.

It carries one Gaussian for the state x and for the memory of the noise. Each step of the splitting
is linearised over the joint law of x and of the noise's increment b,

    x′ ≈ E[x′] + F (x − E[x]) + G (b − E[b]),

which makes it a Kalman prediction. A row's density is replaced by a site, which makes it a Kalman
update. A site that is not exact is fitted again over the updated law, a few times (iterated
posterior linearisation).

The filter simulates nothing and needs no path to start from, but its likelihood is biased. A fit
starts from its maximum. Its substeps can change without a new compilation, so it also measures the
bias of a grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from fracjax._core.arrays import choose
from fracjax._core.matrices import apply, diagonal, inner, product, times
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.hidden import smoother
from fracjax._likelihoods.hidden.laws import Rows, log_density, openings, rows_of
from fracjax._likelihoods.hidden.nonlinear_state.first_state import FirstStates
from fracjax._likelihoods.hidden.nonlinear_state.linearisation import (
    Gaussian,
    expectation,
    linearised_step,
    site_of,
)
from fracjax._likelihoods.hidden.nonlinear_state.splitting import SplitStep, substeps_by_row
from fracjax._likelihoods.hidden.smoother import Sites, SiteUpdate
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.lookahead import NoiseMemory, octaves_of
from fracjax._model.equation import Equation, Params
from fracjax._noise.steps import Step

REFITS = 6
"""How often a site is fitted. Each time, its centre moves by two standard deviations at most."""

USUAL_SUBSTEPS = 8
"""The substeps that the memory's rates are counted for, since their number must be static."""


class FilteredRows(NamedTuple):
    """Each row's term of the log-likelihood, and its state before and after it is seen."""

    log_density: Float[Array, "*rows"]
    predicted: Gaussian
    filtered: Gaussian


@dataclass(frozen=True)
class GaussianFilter:
    """The filter of one model on one series."""

    equation: Equation
    params: Params
    series: Series
    rows: Rows
    first_states: FirstStates
    noise: NoiseMemory

    def advance(
        self, state: FilterState, row: Int[Array, ""], substeps: Int[Array, ""]
    ) -> tuple[FilterState, FilteredRows]:
        """Predict a row through so many substeps, and update on it. A new path starts afresh."""
        first = get(self.series.grid.first, row)
        half = SplitStep.of(self.series, row, substeps, 0 * substeps).kick_length
        half_kick, whole_kick = self.noise.step(half), self.noise.step(2 * half)

        def one_step(index: Int[Array, ""], state: FilterState) -> FilterState:
            kick = choose((index == 0) | (index == substeps), half_kick, whole_kick)
            return self._predict(state, SplitStep.of(self.series, row, substeps, index), kick)

        state = jax.lax.fori_loop(0 * substeps, jnp.where(first, 0, substeps + 1), one_step, state)
        mean, variances = get(self.first_states, row)
        opening = kalman.known(mean[:, None], self.noise.weights.size)
        opening = opening._replace(variance=jnp.eye(len(mean)) * variances[None])
        state = choose(first, opening, state)
        predicted = marginal(state)
        update = self._update(get(self.rows, row), predicted)
        state = smoother.absorb(state, update)
        return state, FilteredRows(update.log_normaliser, predicted, marginal(state))

    def _predict(self, state: FilterState, step: SplitStep, kick: Step) -> FilterState:
        """One step of the splitting. `kick` is the Kalman step of the noise's increment."""
        dim = self.equation.dim
        increment = times(kick.early, state.memory)[:, 0]
        with_state = inner(state.cross, kick.early)
        variance = kick.variance - inner(inner(kick.early, state.explained), kick.early)
        joint = Gaussian(
            jnp.append(state.state[:, 0], increment),
            jnp.block([[state.variance, with_state], [with_state.T, variance]]),
        )
        mean, slopes = linearised_step(self.equation, self.params, step, joint)
        of_state, of_noise = slopes[:, :dim], slopes[:, dim:]
        linear = Step(
            growth=of_state - jnp.eye(dim),
            variance=inner(product(of_noise, kick.variance), of_noise),
            early=product(of_noise, kick.early),
            late=product(of_noise, kick.late),
            decay=kick.decay,
        )
        return kalman.predict(state, linear, 0 * mean)._replace(state=mean[:, None])

    def _update(self, row: Rows, predicted: Gaussian) -> SiteUpdate:
        """What a row adds to the prediction, with the whole of its log-density as the term."""
        equation, params = self.equation, self.params
        mean, variance = predicted.mean[:, None], predicted.variance
        if equation.observation_kind in ("state", "affine"):
            update = site_of(equation, params, row, predicted).update(mean, variance)
            at_centre = log_density(equation, params, row, predicted.mean)
            return update._replace(log_normaliser=update.log_normaliser + at_centre)

        def refit(_: int, last: tuple[Gaussian, Sites, SiteUpdate]) -> tuple:
            over = last[0]
            site = site_of(equation, params, row, over)
            update = site.update(mean, variance)
            move = predicted.mean + apply(variance, update.gradient[:, 0]) - over.mean
            move /= jnp.sqrt(jnp.maximum(jnp.sum(move**2 / diagonal(variance)) / 4, 1.0))
            left = variance - product(product(variance, update.curvature), variance)
            return Gaussian(over.mean + move, left), site, update

        # The first site is fitted at a point, since the prediction may be far wider than the law.
        flat = Sites(predicted.mean, 0 * predicted.mean, 0 * variance)
        start = Gaussian(predicted.mean, 0 * variance), flat, flat.update(mean, variance)
        updated, site, update = jax.lax.fori_loop(0, REFITS, refit, start)

        def beyond_site(state: Float[Array, " m"]) -> Float[Array, ""]:
            return log_density(equation, params, row, state) - site.log(state)

        return update._replace(
            log_normaliser=update.log_normaliser + expectation(beyond_site, updated)
        )


def marginal(state: FilterState) -> Gaussian:
    """The law of the model's state alone."""
    return Gaussian(state.state[:, 0], state.variance)


def filter_rows(
    equation: Equation,
    params: Params,
    series: Series,
    first_states: FirstStates,
    substeps: Int[ArrayLike, ""],
) -> FilteredRows:
    """The filter over all rows, with so many substeps in an interval on average."""
    counts, grid = substeps_by_row(series, substeps), series.grid
    shortest_kick = jnp.min(jnp.asarray(grid.steps) / jnp.maximum(2 * counts, 1))
    noise = NoiseMemory.of(equation, params, shortest_kick, octaves_of(grid, USUAL_SUBSTEPS))
    kalman_filter = GaussianFilter(equation, params, series, rows_of(series), first_states, noise)

    def advance(state: FilterState, row: Int[Array, ""]) -> tuple[FilterState, FilteredRows]:
        return kalman_filter.advance(state, row, get(counts, row))

    blank = kalman.known(jnp.zeros((equation.dim, 1)), noise.weights.size)
    _, found = jax.lax.scan(advance, blank, jnp.arange(len(counts), dtype=jnp.int32))
    # Scaled to a height of 1, the Gaussian of a first state stands for the flat prior.
    heights = jnp.sum(jnp.log(2 * jnp.pi * first_states.variance), axis=1) / 2
    return found._replace(log_density=found.log_density + jnp.where(openings(series), heights, 0.0))
