"""What a likelihood is: a few pure functions of the parameters and the data.

A likelihood factors the density of the observations y₁, …, yₙ into its one-step predictions,

    log p(y₁, …, yₙ) = Σᵢ log p(yᵢ | y₁, …, yᵢ₋₁),

and `filter` returns the terms of that sum together with the laws that they come from. A fit
maximises the sum, a mixture adds it up by path, and a backtest reads the laws.

Every method here can be traced: it works under `jit`, `vmap` and `grad`, never looks at a value,
and gives NaN where the density is undefined. Whatever has to look at the data, such as choosing
a grid or explaining a failure, belongs to the `Estimator`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fracjax._data.series import Series
from fracjax._likelihoods.predictive import Predictive
from fracjax._model.equation import Equation, Params


class Filtered(NamedTuple):
    """The result of one pass over the rows of a `Series`."""

    log_density: Float[Array, " rows"]
    """log p(yᵢ | the earlier rows of its path). It is 0 for a row that does not count."""
    predictive: Predictive
    """The law of each value given the earlier rows of its path; NaN where there is none."""
    residuals: Float[Array, "rows k"]
    """Independent standard normals if the model holds; NaN for a value that does not count."""
    state: PyTree = None
    """What the filter knows after the last row."""


@dataclass(frozen=True)
class Likelihood(ABC):
    """The density of a model's observations. Subclasses add their numerical settings as fields.

    It is hashable, so that it can be a static argument of a compiled function.
    """

    equation: Equation

    @abstractmethod
    def filter(self, params: Params, series: Series, key: PRNGKeyArray | None = None) -> Filtered:
        """Predict each row from those before it. Only a Monte Carlo likelihood needs the `key`."""

    def log_densities(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, " rows"]:
        """The terms of the sum alone, for a likelihood whose predictive laws are costly."""
        return self.filter(params, series, key).log_density

    def loglik(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, ""]:
        """The log-likelihood of all paths together."""
        return jnp.sum(self.log_densities(params, series, key))


def predictive_of(likelihood: Likelihood, params: Params, series: Series) -> Predictive:
    """The filter's predictive laws alone, so that their program computes nothing else."""
    return likelihood.filter(params, series).predictive


def residuals_of(likelihood: Likelihood, params: Params, series: Series) -> Float[Array, "rows k"]:
    """The filter's residuals alone, so that their program computes nothing else."""
    return likelihood.filter(params, series).residuals
