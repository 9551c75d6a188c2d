"""A linear model as arrays: dX = (slope X + constant) dt + diffusion dB, seen as rows X + shift."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._data.series import Series
from fracjax._model.equation import Equation, Params


class Dynamics(NamedTuple):
    """The coefficients of the state's equation at one time."""

    slope: Float[Array, "m m"]
    constant: Float[Array, " m"]
    diffusion: Float[Array, "m d"]


class ObservationModel(NamedTuple):
    """What is seen of the state at one time."""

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
    """The unit vector of the one coordinate that is meant, if they are taken one by one."""
    equation: Equation = field(metadata={"static": True})

    def at(self, t: Float[Array, ""], covariates: Params) -> tuple[Dynamics, ObservationModel]:
        """The coefficients at one time."""
        equation, arguments = self.equation, (t, self.reference, self.params | covariates)
        drift = jax.jacfwd(equation.drift, 1)(*arguments), equation.drift(*arguments)
        dynamics = Dynamics(*drift, equation.diffusion(*arguments))
        observation = ObservationModel(
            jax.jacfwd(equation.observe, 1)(*arguments), equation.observe(*arguments)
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
    """Whether only `constant` and `shift` vary."""
    settles: bool = field(metadata={"static": True})
    """Whether the dynamics is steady, as a stationary start needs."""
    direct: bool = field(metadata={"static": True})
    """Whether the state itself is seen."""

    def at(self, t: Float[Array, ""], covariates: Params) -> tuple[Dynamics, ObservationModel]:
        """The coefficients at one time."""
        return (
            (self.dynamics, self.observation)
            if self.varying is None
            else self.varying.at(t, covariates)
        )


def reference_of(equation: Equation, series: Series) -> Float[Array, " m"]:
    """The first observation where the state is seen, and otherwise the origin."""
    if equation.observation_kind != "state":
        return jnp.zeros(equation.dim)
    return jax.lax.stop_gradient(jnp.nan_to_num(series.values[0].reshape(equation.dim, -1)[:, 0]))


def system_of(equation: Equation, params: Params, series: Series) -> System:
    """The system of a linear model, with its state measured from `reference_of` the data."""
    own = {name: jnp.asarray(params[name], dtype=float) for name in equation.constraints}
    varying = Varying(own, reference_of(equation, series), None, equation)
    covariates = {name: values[0] for name, values in series.covariates.items()}
    return System(
        *varying.at(jnp.asarray(series.times[0], dtype=float), covariates),
        jnp.atleast_1d(own["hurst"]),
        equation.noise_variance(params),
        varying.reference
        if equation.observation_kind == "state"
        else jnp.zeros(equation.observed_dim),
        None if equation.autonomous else varying,
        steady=equation.steady and equation.steadily_seen,
        settles=equation.steady,
        direct=equation.observation_kind == "state",
    )


def blocks_of(equation: Equation, params: Params, series: Series) -> System:
    """The system's independent parts along a new first axis: each coordinate, or the whole.

    A joint filter of m coordinates costs m² times as much as m scalar ones.
    """
    whole = system_of(equation, params, series)
    if not equation.decoupled:
        return jax.tree.map(lambda leaf: leaf[None], whole)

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
