"""What the optimisation driver asks of a likelihood or a pseudo-likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from fracjax._core.runtime import wrap_key
from fracjax._model.equation import Params
from fracjax._model.layout import Layout
from fracjax._noise.steps import Innovations

Result = TypeVar("Result")

Unpack = Callable[[Float[Array, " p"]], Params]
"""From the vector that is optimised to the values of all parameters, fixed ones included."""

Call = Callable[..., PyTree]
"""`call(function, static, *inputs)` runs `function(static, *inputs)`, for each data set."""


class Draws(NamedTuple):
    """What chooses the random numbers of an evaluation."""

    words: UInt32[Array, " 2"]
    common: Bool[Array, ""]
    """Whether every iteration uses the same."""
    iteration: Int[Array, ""]

    def key(self) -> PRNGKeyArray:
        """Their key."""
        number = jnp.where(self.common, 0, self.iteration + 1)
        return jax.random.fold_in(wrap_key(self.words), number)


class Point(NamedTuple):
    """Where an objective is evaluated. θ may be padded, and the results then are too."""

    theta: Float[Array, " slots"]
    fixed: Params
    draws: Draws


class Evaluation(NamedTuple):
    """An objective at one point. A value or gradient that is not finite marks a failure."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    """Positive semi-definite and near minus the Hessian. It scales the driver's steps."""
    latent: PyTree = None
    """What the objective carries from one step to the next."""
    health: Float[Array, ""] | float = 0.0
    """A diagnostic of the objective's choosing, which the driver records."""


class Data(NamedTuple):
    """What an evaluation needs besides θ and its random numbers."""

    series: PyTree
    fixed: PyTree
    latent: PyTree


class Objective(ABC):
    """A function to maximise. It is static under `jit`, so a subclass is a frozen dataclass.

    An evaluation is a chain of pure functions, each run through `call`. Under a trace they simply
    run. For a single fit each is a program of its own: they compile side by side, and those that
    know nothing of the model serve all models.
    """

    def start(self, series: PyTree) -> PyTree:
        """The first `latent` of one data set, or None if nothing is carried. Pure."""
        return None

    @abstractmethod
    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: PyTree, latent: PyTree
    ) -> Evaluation:
        """The objective at `point`. All arithmetic must go through `call`."""


class SingleProgram(Objective):
    """An objective whose chain has one link."""

    @abstractmethod
    def evaluate_at(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: PyTree,
        latent: PyTree,
    ) -> Evaluation:
        """The objective of one data set at `theta`, which has no padding. Pure."""

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: PyTree, latent: PyTree
    ) -> Evaluation:
        return call(_in_one_program, (self, layout), point, series, latent)


def directly(
    function: Callable[..., Result], static: Hashable, *inputs: PyTree, tiny: bool = False
) -> Result:
    """The `Call` for one data set, within a trace."""
    return function(static, *inputs)


def unpacked(layout: Layout, point: Point) -> tuple[Params, UInt32[Array, " 2"]]:
    """All parameters at `point`, and the words of its key."""
    return layout.unpack(point.theta, point.fixed), jax.random.key_data(point.draws.key())


def padded(at: Evaluation, slots: int) -> Evaluation:
    """An evaluation for a θ of so many slots."""
    gradient, information = (
        jnp.pad(part, (0, slots - len(part))) for part in (at.gradient, at.information)
    )
    return Evaluation(at.value, gradient, information, at.latent, jnp.asarray(at.health, float))


def value_and_jacobian(
    function: Callable[[Array], Result], theta: Float[Array, " p"]
) -> tuple[Result, Result]:
    """The value at `theta`, and its derivative in each coordinate along a new first axis."""
    directions = jnp.eye(len(theta), dtype=theta.dtype)
    return jax.vmap(lambda d: jax.jvp(function, (theta,), (d,)), out_axes=(None, 0))(directions)


def gaussian_evaluation(
    at: Innovations, slopes: Innovations, counted: Bool[Array, "rows m"]
) -> Evaluation:
    """The log-likelihood, score and Fisher information, from innovations and their Jacobian."""
    spread = jnp.sqrt(at.variances)
    whitened = (at.errors / spread).ravel()
    of_mean = (slopes.errors / spread[None]).reshape(-1, whitened.size)
    of_scale = (slopes.variances / at.variances[None]).reshape(-1, whitened.size)
    gradient = of_scale @ (whitened**2 - 1) / 2 - of_mean @ whitened
    information = of_mean @ of_mean.T + of_scale @ of_scale.T / 2
    return Evaluation(at.loglik(counted), gradient, information)


def _in_one_program(
    static: tuple[SingleProgram, Layout], point: Point, series: PyTree, latent: PyTree
) -> Evaluation:
    (objective, layout), (theta, fixed, draws) = static, point
    unpack = partial(layout.unpack, fixed=fixed)
    at = objective.evaluate_at(draws.key(), theta[: layout.size], unpack, series, latent)
    return padded(at, len(theta))
