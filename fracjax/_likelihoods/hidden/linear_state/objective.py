"""The likelihood of expectation propagation as an objective: its value, score and information.

The score is a sum over the rows, and the information is estimated by the sum of the outer products
of its terms, as in the method of Berndt, Hall, Hall and Hausman. That needs each term to be the
score of a prediction, ∇ log p(yᵢ | earlier rows). A parameter of the observation law changes the
predictions through the sites, so their derivatives are included, although they cancel in the sum.

The sites are carried from one step of the search to the next, where a few sweeps restore them.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.matrices import inner
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, SingleProgram, Unpack, value_and_jacobian
from fracjax._likelihoods.hidden.linear_state.likelihood import PropagationLikelihood
from fracjax._likelihoods.hidden.linear_state.prior import Prior, state_system
from fracjax._likelihoods.hidden.linear_state.propagation import propagate
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._likelihoods.hidden.tilting import match_moments, tilt
from fracjax._likelihoods.linear.transitions import Transitions


@dataclass(frozen=True)
class PropagationObjective(SingleProgram):
    """What the search climbs. Its latent state is the sites."""

    likelihood: PropagationLikelihood

    def start(self, series: Series) -> Sites:
        """Sites that say nothing."""
        return self.likelihood.flat_sites(series)

    def evaluate_at(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Series,
        latent: Sites,
    ) -> Evaluation:
        """The log-likelihood, score and information at `theta`."""
        value, scores, sites = self.scores(theta, unpack, series, latent)
        return Evaluation(value, scores.sum(axis=1), inner(scores, scores), sites)

    def scores(
        self, theta: Float[Array, " p"], unpack: Unpack, series: Series, start: Sites
    ) -> tuple[Float[Array, ""], Float[Array, "p rows"], Sites]:
        """The log-likelihood, each row's term of its gradient, and the sites."""
        likelihood, params = self.likelihood, unpack(theta)
        tables, table_slopes = value_and_jacobian(
            lambda at: likelihood.prior(unpack(at), series).tables, theta
        )
        prior = Prior(state_system(likelihood.equation, params, series), series, tables)
        sites, variance, frame, converged = propagate(
            likelihood.log_density(params), likelihood.rows(params, series), prior, start, warm=True
        )

        def masses_and_sites(at: Float[Array, " p"]) -> tuple[Float[Array, " rows"], Sites]:
            moved = unpack(at)
            rows = likelihood.rows(moved, series)
            tilted = tilt(likelihood.log_density(moved), rows, sites, variance, frame)
            return tilted.log_mass, jax.vmap(match_moments)(sites, variance, frame, tilted)[0]

        (masses, _), (mass_slopes, site_slopes) = value_and_jacobian(masses_and_sites, theta)
        # A site that moves changes its own tilted mass by minus the mean change of its logarithm.
        mass_slopes += jnp.sum(site_slopes.precision * variance[None], axis=(2, 3)) / 2

        def gaussian_terms(moved: Transitions, sites: Sites) -> Float[Array, " rows"]:
            steps = moved.steps._replace(decay=tables.steps.decay)  # It has no derivative.
            return replace(prior, tables=moved._replace(steps=steps)).log_normalisers(sites)

        def along(tangents: tuple[Transitions, Sites]) -> tuple[Array, Array]:
            return jax.jvp(gaussian_terms, (tables, sites), tangents)

        terms, slopes = jax.vmap(along, out_axes=(None, 0))((table_slopes, site_slopes))
        return jnp.where(converged, jnp.sum(terms + masses), jnp.nan), slopes + mass_slopes, sites
