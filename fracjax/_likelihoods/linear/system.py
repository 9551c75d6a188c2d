"""A linear model as arrays.

    state         dX = (A X + b) dt + σ dB        `Dynamics`: slope A, constant b, diffusion σ
    observation   y = C X + d + error             `ObservationModel`: matrix C, shift d

A and C are the Jacobians of the model's drift and of its `observe`, which automatic differentiation
gives exactly. Any of the five may depend on time and on covariates.

Where the state itself is observed, X is measured from the first observation, so that data at a high
level lose no precision.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.arrays import as_one_set
from fracjax._data.series import Series
from fracjax._model.equation import Equation, Params


class Dynamics(NamedTuple):
    """The coefficients of the state's equation at one time."""

    slope: Float[Array, "m m"]
    constant: Float[Array, " m"]
    diffusion: Float[Array, "m d"]


class ObservationModel(NamedTuple):
    """What is observed of the state at one time."""

    matrix: Float[Array, "k m"]
    shift: Float[Array, " k"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Varying:
    """Coefficients that depend on time or on covariates."""

    params: Params
    reference: Float[Array, " m"]
    """The point from which the state is measured."""
    axis: Float[Array, " m"] | None
    """For a block that is one coordinate of the model, that coordinate's unit vector."""
    equation: Equation = field(metadata={"static": True})

    def at(self, t: Float[Array, ""], covariates: Params) -> tuple[Dynamics, ObservationModel]:
        """The coefficients at one time."""
        equation, arguments = self.equation, (t, self.reference, self.params | covariates)
        dynamics = Dynamics(
            slope=jax.jacfwd(equation.drift, 1)(*arguments),
            constant=equation.drift(*arguments),
            diffusion=equation.diffusion(*arguments),
        )
        observation = ObservationModel(
            matrix=jax.jacfwd(equation.observe, 1)(*arguments), shift=equation.observe(*arguments)
        )
        if equation.observation_kind == "state":
            observation = observation._replace(shift=0 * observation.shift)
        return (
            (dynamics, observation)
            if self.axis is None
            else _along(self.axis, (dynamics, observation))
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """All that the filter needs. Without `varying`, one program serves every model of its size."""

    dynamics: Dynamics
    """At the first row, like `observation`."""
    observation: ObservationModel
    hurst: Float[Array, " h"]
    """One H, or one for each component of the noise."""
    noise: Float[Array, " k"]
    """The variance of the measurement noise."""
    level: Float[Array, " k"]
    """What is taken off the data first, so that a high level costs no precision."""
    varying: Varying | None
    steady: bool = field(metadata={"static": True})
    """Whether A, σ and C are constant, so that at most b and d vary."""
    settles: bool = field(metadata={"static": True})
    """Whether A and σ are constant, as a stationary start needs."""
    direct: bool = field(metadata={"static": True})
    """Whether the state itself is observed."""
    free: bool = field(default=False, metadata={"static": True})
    """Whether A is zero whatever the parameters."""

    def at(self, t: Float[Array, ""], covariates: Params) -> tuple[Dynamics, ObservationModel]:
        """The coefficients at one time."""
        return (
            (self.dynamics, self.observation)
            if self.varying is None
            else self.varying.at(t, covariates)
        )


def reference_of(equation: Equation, series: Series) -> Float[Array, " m"]:
    """The first observation where the state is observed, and otherwise the origin."""
    if equation.observation_kind != "state":
        return jnp.zeros(equation.dim)
    return jax.lax.stop_gradient(jnp.nan_to_num(series.values[0].reshape(equation.dim, -1)[:, 0]))


def system_of(equation: Equation, params: Params, series: Series) -> System:
    """The system of a linear model, with its state measured from `reference_of` the data."""
    own = {name: jnp.asarray(params[name], dtype=float) for name in equation.constraints}
    varying = Varying(own, reference_of(equation, series), None, equation)
    covariates = {name: values[0] for name, values in series.covariates.items()}
    dynamics, observation = varying.at(jnp.asarray(series.times[0], dtype=float), covariates)
    direct = equation.observation_kind == "state"
    return System(
        dynamics=dynamics,
        observation=observation,
        hurst=jnp.atleast_1d(own["hurst"]),
        noise=equation.noise_variance(params),
        level=varying.reference if direct else jnp.zeros(equation.observed_dim),
        varying=None if equation.autonomous else varying,
        steady=equation.steady and equation.steadily_seen,
        settles=equation.steady,
        direct=direct,
        free=equation.free,
    )


def blocks_of(equation: Equation, params: Params, series: Series) -> System:
    """The system's independent blocks along a new first axis: each coordinate, or the whole.

    A joint filter of m coordinates costs m² times as much as m scalar ones.
    """
    whole = system_of(equation, params, series)
    if not equation.decoupled:
        return as_one_set(whole)

    def coordinate(axis: Float[Array, " m"]) -> System:
        names = "dynamics", "observation", "hurst", "noise", "level"
        own = _along(axis, tuple(getattr(whole, name) for name in names))
        joint = whole.varying
        varying = joint and Varying(joint.params, joint.reference, axis, equation)
        return replace(whole, **dict(zip(names, own, strict=True)), varying=varying)

    return jax.vmap(coordinate)(jnp.eye(equation.dim))


def _along(axis: Float[Array, " m"], tree: tuple) -> tuple:
    """One coordinate's entry of each vector and diagonal matrix."""

    def entry(array: Array) -> Array:
        own = jnp.sum(array * axis) if array.ndim == 1 else jnp.sum(array * jnp.diag(axis))
        return own.reshape((1,) * array.ndim)

    return jax.tree.map(entry, tree)
