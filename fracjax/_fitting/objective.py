"""What the optimisation driver asks of a likelihood or a pseudo-likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._model.equation import Params
from fracjax._noise.steps import Innovations

Unpack = Callable[[Float[Array, " p"]], Params]
"""From the vector that is optimised to the values of all parameters, fixed ones included."""


class Evaluation(NamedTuple):
    """An objective at one point. A value or gradient that is not finite marks a failure."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    """Positive semi-definite and near minus the Hessian. It scales the driver's steps."""
    latent: Any = None
    """What the objective carries from one step to the next."""
    health: Float[Array, ""] | float = 0.0
    """A diagnostic of the objective's choosing, which the driver records."""


class Objective(Protocol):
    """A function to maximise. Static under `jit`: a frozen dataclass of settings."""

    def start(self, series: Series) -> Any:
        """The first `latent`, or None."""

    def evaluate(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Series,
        latent: Any,
    ) -> Evaluation:
        """The objective at `theta`. Pure, and free to be vmapped over series."""


def gaussian_evaluation(
    innovations: Callable[[Float[Array, " p"]], Innovations],
    theta: Float[Array, " p"],
    counted: Bool[Array, "rows m"],
) -> Evaluation:
    """The log-likelihood, score and Fisher information from one forward-mode pass."""
    slopes, at = jax.jacfwd(lambda point: (innovations(point),) * 2, has_aux=True)(theta)
    spread = jnp.sqrt(at.variances)
    whitened = (at.errors / spread).ravel()
    of_mean = (slopes.errors / spread[..., None]).reshape(whitened.size, len(theta))
    of_scale = (slopes.variances / at.variances[..., None]).reshape(whitened.size, len(theta))
    gradient = (whitened**2 - 1) @ of_scale / 2 - whitened @ of_mean
    information = of_mean.T @ of_mean + of_scale.T @ of_scale / 2
    return Evaluation(at.loglik(counted), gradient, information)
