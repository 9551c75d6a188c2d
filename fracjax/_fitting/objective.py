"""What the optimisation driver asks of a likelihood or a pseudo-likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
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


class Staged(ABC):
    """An objective that depends on the model only through a few arrays.

    Its kernel is then compiled once for all models, and a new model compiles only the arrays.
    """

    @abstractmethod
    def arrays(self, params: Params, series: Any) -> Any:
        """All that the kernel needs of the model, as a tree of floating arrays."""

    @abstractmethod
    def kernel(self, details: bool) -> tuple[Callable[..., tuple[Evaluation, Any]], Hashable]:
        """`function` and `static`, for `function(static, series, arrays, tangents)`.

        With `details` it returns what each row of the data contributes, beside the evaluation.
        """

    def start(self, series: Any) -> None:  # noqa: B027
        """Nothing is carried between steps."""

    def evaluate(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Any,
        latent: None,
    ) -> Evaluation:
        """Both stages in one trace."""
        function, static = self.kernel(False)
        return function(static, series, *pushed(lambda at: self.arrays(unpack(at), series), theta))[
            0
        ]


def pushed(function: Callable[[Array], Any], theta: Float[Array, " p"]) -> tuple[Any, Any]:
    """The value at `theta`, and its derivative in each coordinate along a new first axis."""
    directions = jnp.eye(len(theta), dtype=theta.dtype)
    return jax.vmap(lambda d: jax.jvp(function, (theta,), (d,)), out_axes=(None, 0))(directions)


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
