"""Any likelihood as an objective, by the method of Berndt, Hall, Hall and Hausman.

With sᵢ the gradient in θ of row i's log-density, the score is Σᵢ sᵢ. Under the model the sᵢ are
uncorrelated, so Σᵢ sᵢ sᵢᵀ estimates the information. A likelihood that knows its expected
information brings an objective of its own, which converges in fewer steps.
"""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.matrices import inner
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, SingleProgram, Unpack, value_and_jacobian
from fracjax._likelihoods.base import Likelihood
from fracjax._model.equation import Params
from fracjax._model.layout import Layout


@dataclass(frozen=True)
class OuterProduct(SingleProgram):
    """A deterministic likelihood, with the outer product of its scores as the information."""

    likelihood: Likelihood

    def evaluate_at(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Series,
        latent: None,
    ) -> Evaluation:
        """The log-likelihood, score and information at `theta`."""
        terms, scores = _terms_and_scores(self.likelihood, unpack, series, theta)
        return Evaluation(jnp.sum(terms), jnp.sum(scores, axis=1), inner(scores, scores))


def row_scores(
    static: tuple[Likelihood, Layout], series: Series, fixed: Params, theta: Float[Array, " p"]
) -> Float[Array, "rows p"]:
    """The gradient in θ of each row's log-density."""
    likelihood, layout = static
    return _terms_and_scores(likelihood, partial(layout.unpack, fixed=fixed), series, theta)[1].T


def _terms_and_scores(
    likelihood: Likelihood, unpack: Unpack, series: Series, theta: Float[Array, " p"]
) -> tuple[Float[Array, " rows"], Float[Array, "p rows"]]:
    return value_and_jacobian(lambda at: likelihood.log_densities(unpack(at), series), theta)
