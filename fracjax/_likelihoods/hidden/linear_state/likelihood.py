"""The likelihood of a linear state under any observation law, by expectation propagation.

The state x is Gaussian, and row i has the density p(yᵢ | xᵢ). `propagation` finds a Gaussian site
sᵢ for each row, under which the state's marginals are qᵢ. The approximate log-likelihood is

    log p(y) ≈ log ∫ prior(x) Πᵢ sᵢ(xᵢ) dx + Σᵢ log ∫ qᵢ(x) p(yᵢ | x) / sᵢ(x) dx.

The Kalman filter gives the first integral, one term for each row, and quadrature the others. At
convergence the sum is stationary in the sites, so its gradient is taken with the sites held.
A row's term is not its predictive density, and with the sites held its gradient is not exact. Only
their sums over each path are the log-likelihood and its gradient.

The sites depend on all the data. Predictions and residuals therefore come from assumed density
filtering, which runs forward only.

A model has *feedback* if earlier observations shift the state that a row sees, as past returns
shift the volatility (`_model/feedback.py`). Given the data, those shifts are known.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._likelihoods.base import Filtered, Likelihood
from fracjax._likelihoods.hidden import laws
from fracjax._likelihoods.hidden.compound import Compound, GaussianStates, SampledStates
from fracjax._likelihoods.hidden.laws import Rows
from fracjax._likelihoods.hidden.linear_state import filtering
from fracjax._likelihoods.hidden.linear_state.paths import Sampler
from fracjax._likelihoods.hidden.linear_state.prior import Prior
from fracjax._likelihoods.hidden.linear_state.propagation import Approximation, propagate
from fracjax._likelihoods.hidden.predictive import quantile_residuals
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._likelihoods.hidden.tilting import LogDensity, tilt
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.linear.transitions import SUBSTEPS
from fracjax._model.equation import Params

FEEDBACK_PATHS = 256
"""The paths drawn for each row that a model with feedback predicts more than one step ahead. The
time grows with their number, and the Monte Carlo error falls as its square root."""


@dataclass(frozen=True)
class PropagationLikelihood(Likelihood):
    """A linear state that is seen through a law, or through a nonlinear function with noise."""

    substeps: int = SUBSTEPS
    """The fewest substeps in a step, if a coefficient of the equation depends on time."""

    def filter(self, params: Params, series: Series, key: PRNGKeyArray | None = None) -> Filtered:
        """Each row's term of the log-likelihood, its predictive law and its residuals.

        The terms add up to the log-likelihood of each path, and so do their derivatives. The `key`
        only breaks the ties of a discrete law in the residuals.
        """
        predictive = self.predict(params, series)
        ties = jax.random.key(0) if key is None else key
        residuals = quantile_residuals(predictive, series, ties)
        return Filtered(self.log_densities(params, series), predictive, residuals)

    def log_densities(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, " rows"]:
        """Each row's term of the log-likelihood, or NaN if the sites did not converge.

        A second derivative must be taken in forward mode.
        """
        return _log_densities(self, params, series)

    def predict(
        self, params: Params, series: Series, steps: Int[Array, ""] | None = None
    ) -> Compound:
        """The law of each row given the rows up to `steps` before it. By default `steps` is 1.

        With feedback this holds for one step only, since the rows between would move the state.
        """
        rows = self.rows(params, series, lag=1 if steps is None else steps)
        prior = self.prior(params, series)
        states = filtering.predicted_states(self.log_density(params), rows, prior, steps)
        return Compound(self.equation, params, rows, states)

    def predict_by_simulation(
        self, params: Params, series: Series, steps: Int[Array, ""], key: PRNGKeyArray
    ) -> Compound:
        """`predict` for a model with feedback, by drawing the rows between."""
        rows, prior = self.rows(params, series, lag=steps), self.prior(params, series)
        chain = filtering.forward_chain(prior)
        sampler = Sampler.of(self.equation, params, series, rows, chain)

        def look_ahead(state: FilterState, origin: Array, target: Array) -> tuple[Array, Array]:
            own = jax.random.fold_in(key, target)
            points = sampler.states_at(own, state, origin, target, FEEDBACK_PATHS)
            return points, filtering.moments_ahead(chain, state, origin, target)[1]

        points, variance = filtering.from_each_origin(
            self.log_density(params), rows, chain, steps, look_ahead
        )
        # A state that no row has fixed yet has the improper prior, and so no predictive law.
        points = jnp.where(prior.is_diffuse(variance)[:, None, None], jnp.nan, points)
        weights = jnp.full((1, FEEDBACK_PATHS), 1 / FEEDBACK_PATHS)
        return Compound(self.equation, params, sampler.rows, SampledStates(points, weights))

    def smooth(
        self, params: Params, series: Series, approximation: Approximation
    ) -> GaussianStates:
        """Each row's state given all the data, with any feedback added."""
        # Each site is written about the mean of its row's marginal, so that is its centre.
        mean, shift = approximation.sites.centre, self.rows(params, series).shift
        return GaussianStates(mean if shift is None else mean + shift, approximation.variance)

    def approximate(self, params: Params, series: Series) -> Approximation:
        """Expectation propagation, from sites that say nothing."""
        rows, prior = self.rows(params, series), self.prior(params, series)
        return propagate(self.log_density(params), rows, prior, self.flat_sites(series))

    def terms(
        self, params: Params, series: Series, approximation: Approximation, reversible: bool = False
    ) -> Float[Array, " rows"]:
        """Each row's term of the log-likelihood under given sites; NaN if they did not converge.

        Only if it is `reversible` does it have derivatives in reverse mode.
        """
        # The frame is the Gaussian on which each row's quadrature nodes are placed.
        sites, variance, frame, converged = approximation
        tilted = tilt(self.log_density(params), self.rows(params, series), sites, variance, frame)
        gaussian = self.prior(params, series, reversible).log_normalisers(sites, reversible)
        return (gaussian + tilted.log_mass) * jnp.where(converged, 1.0, jnp.nan)

    def prior(self, params: Params, series: Series, reversible: bool = False) -> Prior:
        """The law of the state before anything is seen. `reversible` allows reverse mode."""
        return Prior.of(self.equation, self.substeps, params, series, reversible)

    def rows(self, params: Params, series: Series, lag: Int[Array, ""] | int | None = None) -> Rows:
        """What the law of each row depends on, the feedback from earlier rows included."""
        return laws.with_feedback(self.equation, params, series, laws.rows_of(series, lag))

    def log_density(self, params: Params) -> LogDensity:
        """log p(y | x), as a function of a row and a state."""
        return partial(laws.log_density, self.equation, params)

    def flat_sites(self, series: Series) -> Sites:
        """Sites that say nothing."""
        return Sites.flat(jnp.zeros((len(series.times), self.equation.dim)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_densities(
    likelihood: PropagationLikelihood, params: Params, series: Series
) -> Float[Array, " rows"]:
    return likelihood.terms(params, series, likelihood.approximate(params, series))


@_log_densities.defjvp
def _with_sites_held(
    likelihood: PropagationLikelihood,
    primals: tuple[Params, Series],
    tangents: tuple[Params, Series],
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    approximation = likelihood.approximate(*primals)
    terms = partial(likelihood.terms, approximation=approximation, reversible=True)
    return jax.jvp(terms, primals, tangents)
