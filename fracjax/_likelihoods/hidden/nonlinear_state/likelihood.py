"""The pure likelihood of a hidden nonlinear state, by importance sampling.

It finds the reference path (`proposal`), draws about it (`sampling`), and averages the weights
(`windows`). The reference only affects the Monte Carlo error, so it carries no derivative. With the
key held fixed, the estimate is a smooth function of the parameters and of the data.
"""

from dataclasses import dataclass

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._likelihoods.base import Filtered, Likelihood
from fracjax._likelihoods.hidden.compound import Compound, GaussianStates
from fracjax._likelihoods.hidden.laws import rows_of
from fracjax._likelihoods.hidden.nonlinear_state import windows
from fracjax._likelihoods.hidden.nonlinear_state.prediction import predicted_states
from fracjax._likelihoods.hidden.nonlinear_state.proposal import Steps
from fracjax._likelihoods.hidden.nonlinear_state.sampling import GROUP, WeightedPaths, draw_paths
from fracjax._likelihoods.hidden.predictive import quantile_residuals
from fracjax._model.equation import Params


@dataclass(frozen=True)
class ImportanceLikelihood(Likelihood):
    """It has derivatives in either mode. Without a key it takes the key 0."""

    substeps: int
    """In an interval, on average."""
    n_paths: int
    """As `whole_groups` gives them."""

    def filter(self, params: Params, series: Series, key: PRNGKeyArray | None = None) -> Filtered:
        """The predictive law and the residuals are those of the Gaussian filter."""
        mean, variance = predicted_states(self.equation, params, series, self.substeps)
        law = Compound(
            self.equation, params, rows_of(series, lag=1), GaussianStates(mean, variance)
        )
        residuals = quantile_residuals(law, series, _or_default(key))
        return Filtered(self.log_densities(params, series, key), law, residuals)

    def log_densities(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, " rows"]:
        """The terms add up to an estimate of each path's log-likelihood.

        A draw depends on all observations of its path, so a single term is no predictive density.
        """
        paths = self._draw(params, series, key)
        return windows.loglik_by_row(paths, windows.block_length(paths, series))

    def loglik(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, ""]:
        return self.with_errors(params, series, key).loglik

    def with_errors(
        self, params: Params, series: Series, key: PRNGKeyArray | None
    ) -> windows.MeanWeight:
        """The log-likelihood together with its Monte Carlo error."""
        paths = self._draw(params, series, key)
        return windows.mean_weight(paths, windows.block_length(paths, series))

    def _draw(self, params: Params, series: Series, key: PRNGKeyArray | None) -> WeightedPaths:
        held_params, held_series = jax.lax.stop_gradient((params, series))
        reference, _ = Steps.of(self.equation, held_series, self.substeps).reference(held_params)
        steps = Steps.of(self.equation, series, self.substeps)
        noise = steps.noise_model(params["hurst"], reference.first_states)
        key = _or_default(key)
        return draw_paths(steps, params, noise, reference, key, self.n_paths, reversible=True)


def whole_groups(n_paths: int) -> int:
    """At least so many draws, in whole groups. Their error needs two groups or more."""
    return max(2 * GROUP, n_paths + -n_paths % GROUP)


def _or_default(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.key(0) if key is None else key
