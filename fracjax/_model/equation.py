"""The `Equation` that the numerical layers see of a model, and checks of values against it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from fracjax._core.arrays import AnyArray
from fracjax._core.errors import InputError, unknown
from fracjax._core.runtime import is_concrete
from fracjax._model.constraints import Constraint, as_numbers
from fracjax._model.derived import Derived
from fracjax._model.feedback import Feedback
from fracjax._model.guesses import Hurst, Moves

Params = dict[str, Float[Array, "..."]]
"""Values by name: all parameters, `"hurst"` among them, and any covariates at one time."""

NumpyParams = dict[str, np.ndarray]
"""Parameters by name outside compiled code, as a fit finds and reports them."""

ParamValues = Mapping[str, ArrayLike]
"""Parameters by name, as numbers or as arrays of either kind."""

Field = Callable[[Float[ArrayLike, ""], Float[Array, " m"], Params], Any]
"""A function of the time, the state and the parameters. It gives an array, or a user's law."""

Shapes = tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct, dict[str, jax.ShapeDtypeStruct]]
"""The shapes of the arguments of a `Field`."""

Value = TypeVar("Value")

Guess = Callable[[Moves, Hurst], dict[str, AnyArray]]
"""Starting values from `(moves, hurst)`, each with a leading axis over the data sets."""

NOISE_VARIANCE = "noise²"
"""Stands for `"noise"` in a search, where the likelihood must be smooth down to zero."""


@dataclass(frozen=True)
class Variation:
    """How parameters differ between units, which are paths, or segments if regimes switch.

    This class is that of an ordinary model, in which they do not differ: it has one regime, and
    nothing is drawn at random. `variation.py` has a subclass for each kind of unit.
    """

    base: "Equation"
    """The equation of one unit."""
    regimes: int = 1
    by_regime: tuple[str, ...] = ()
    random: tuple[str, ...] = ()
    """The parameters of which each unit draws its own value."""

    unit: ClassVar[Literal["path", "segment"] | None] = None

    @property
    def is_pooled(self) -> bool:
        """Whether the model is an ordinary one, whose parameters hold for all of the data."""
        return self.unit is None

    @property
    def regime_constraints(self) -> dict[str, Constraint]:
        """The parameters that give a unit its regime. Each of their axes runs over the regimes."""
        return {}

    @property
    def arguments(self) -> tuple[object, ...]:
        """What `variation.varying` needs beside the base model, if anything."""
        return ()

    @staticmethod
    def spread_of(name: str) -> str:
        """The name of a random parameter's standard deviation."""
        return f"{name}_spread"

    def medians(self, params: ParamValues, regime: Int[Array, ""] | int) -> Params:
        """The parameters of a regime's median unit, with any measurement noise and covariates."""
        added = {*self.regime_constraints, *map(self.spread_of, self.random)}
        return {
            name: jnp.asarray(value)[regime] if name in self.by_regime else cast(Array, value)
            for name, value in params.items()
            if name in self.base.constraints or name not in added
        }


@dataclass(frozen=True, eq=False)
class Equation:
    """A model with its shapes settled and its structure read. Static under `jit`, by identity."""

    drift: Field
    """Of shape `(m,)`."""
    diffusion: Field
    """Of shape `(m, d)`."""
    observe: Field
    """What the instrument sees: an array of shape `(k,)`, or the law of one row."""
    constraints: dict[str, Constraint]
    """By parameter, with `"hurst"` last."""
    covariates: tuple[str, ...]
    dim: int
    noise_dim: int
    observed_dim: int
    observation_kind: Literal["state", "affine", "nonlinear", "law"]
    """What `observe` returns: the state itself, a function of it, or a law."""
    additive: bool
    """The diffusion does not depend on the state."""
    linear: bool
    """Additive, with a drift affine in the state: the solution is Gaussian."""
    free: bool
    """Neither the drift nor the diffusion depends on the state."""
    autonomous: bool
    """Nothing depends on time or on a covariate."""
    steady: bool
    """Linear, with time and covariates at most in the drift's constant term."""
    steadily_seen: bool
    """The slope of `observe` depends on neither time nor a covariate."""
    decoupled: bool
    """Linear, with several coordinates that are independent of each other and seen directly."""
    model: Callable[[], Any]
    """Gives the `Model` of this equation, through which it is pickled."""
    guess: Guess | None = None
    positive_state: bool = False
    signed: bool = False
    """Whether the data are returns, which take either sign."""
    declared_variation: Variation | None = None
    """Given by `population` and `switching`. Read it through `variation`."""
    feedback: Feedback | None = None
    """Given if earlier observations shift the state that `observe` sees."""
    derived: Derived | None = None
    """What the summary of a built-in model reports beside the parameters."""

    def __reduce__(self) -> tuple[object, ...]:
        return getattr, (self.model(), "_equation")

    @property
    def variation(self) -> Variation:
        """How the parameters differ between paths or segments, if they do."""
        return self.declared_variation or Variation(self)

    @cached_property
    def unobserved(self) -> "Equation":
        """The equation with its state seen directly."""
        if self.observation_kind == "state":
            return self
        return replace(
            self,
            observe=_state,
            observed_dim=self.dim,
            observation_kind="state",
            steadily_seen=True,
            signed=False,
            feedback=None,
        )

    def traced_parts(self) -> list[tuple[Field, Shapes]]:
        """The user's functions, with arguments on which their traces identify them."""
        arguments = example(self.constraints, self.covariates, self.dim)
        return [(part, arguments) for part in (self.drift, self.diffusion, self._observed)]

    def measurement_noise(self, params: Mapping[str, Value]) -> Value | None:
        """The measurement noise in `params`, or None. A model's own `"noise"` is not it."""
        return None if "noise" in self.constraints else params.get("noise")

    def noise_variance(self, params: Params) -> Float[Array, " k"]:
        """The variance of the measurement noise on each observed coordinate, 0 without any."""
        noise = self.measurement_noise(params)
        variance = params.get(NOISE_VARIANCE, 0.0 if noise is None else noise**2)
        return jnp.broadcast_to(jnp.asarray(variance, dtype=float), (self.observed_dim,))

    def _observed(self, t: Float[ArrayLike, ""], y: Float[Array, " m"], params: Params) -> PyTree:
        seen = self.observe(t, y, params)
        if self.observation_kind != "law":
            return seen
        row = seen.sample(jax.random.key(0))
        return row, seen.log_prob(row)


def example(constraints: Mapping[str, Constraint], covariates: tuple[str, ...], dim: int) -> Shapes:
    """The shapes of `(t, y, params)`."""

    def shaped(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    shapes = {name: shaped(*value.start.shape) for name, value in constraints.items()}
    return shaped(), shaped(dim), shapes | dict.fromkeys(covariates, shaped())


def noise_constraint(*shape: int) -> Constraint:
    """The range of the measurement noise: one number, or one for each observed coordinate."""
    return Constraint(np.ones(shape), 0.0, np.inf, squared=True)


def check_value(
    name: str, value: ArrayLike, constraint: Constraint, *, closed: bool = True
) -> None:
    """Check one parameter's shape and, unless it is traced, its range."""
    concrete = is_concrete(value)
    value = as_numbers(f"The parameter {name!r}", value) if concrete else jnp.asarray(value)
    if value.shape != constraint.start.shape:
        raise InputError(
            f"The parameter {name!r} must have shape {constraint.start.shape}, not {value.shape}."
        )
    closed |= constraint.held is not None
    if concrete and not constraint.admits(value, closed=closed and name != "hurst"):
        raise InputError(f"The parameter {name!r} must be {constraint.describe()}, not {value}.")
    if concrete and constraint.simplex and abs(np.sum(value) - 1) > 1e-5:
        raise InputError(f"The entries of {name!r} must sum to 1, not to {np.sum(value):g}.")
    if (
        concrete
        and constraint.held is not None
        and (value != constraint.start)[constraint.held].any()
    ):
        raise InputError(f"The diagonal of {name!r} must be 0, not {value[constraint.held]}.")


def check_params(equation: Equation, params: ParamValues) -> Params:
    """A complete, valid set of parameters as float arrays. `"noise"` is optional."""
    if not isinstance(params, Mapping):
        raise InputError(f"params must be a dict by name, not a {type(params).__name__}.")
    allowed = _allowed(equation, params)
    for name, value in params.items():
        if name not in allowed:
            raise unknown("parameter", name, equation.constraints)
        check_value(name, value, allowed[name])
    missing = [name for name in equation.constraints if name not in params]
    if missing:
        raise InputError(f"params lacks {', '.join(map(repr, missing))}. Give every parameter.")
    return {name: _floats(value) for name, value in params.items()}


def in_range(equation: Equation, params: Params) -> Bool[Array, ""]:
    """Whether `check_params` would accept these parameters, were they not traced."""
    allowed = _allowed(equation, params)
    inside = [
        allowed[name].inside(value, closed=name != "hurst").all() for name, value in params.items()
    ]
    return jnp.stack(inside).all()


def check_state(equation: Equation, y0: object) -> Float[Array, " m"]:
    """An initial state as an `(m,)` array. A scalar stands for every coordinate."""
    y0 = as_numbers("y0", y0) if is_concrete(y0) else jnp.asarray(y0, dtype=float)
    if y0.shape not in ((), (equation.dim,)):
        raise InputError(f"y0 must have shape ({equation.dim},) or be a scalar, not {y0.shape}.")
    if is_concrete(y0) and not np.isfinite(y0).all():
        raise InputError(f"y0 must be finite, not {y0}.")
    if is_concrete(y0) and equation.positive_state and (y0 <= 0).any():
        raise InputError(f"y0 = {y0} is outside the model's domain: its state must be positive.")
    return jnp.broadcast_to(jnp.asarray(y0, dtype=float), (equation.dim,))


def _state(t: Float[ArrayLike, ""], y: Float[Array, " m"], params: Params) -> Float[Array, " m"]:
    return y


def _allowed(equation: Equation, params: ParamValues) -> dict[str, Constraint]:
    noise = params.get("noise", 0.0)
    each = isinstance(noise, list | tuple) or np.ndim(noise)
    optional = {"noise": noise_constraint(*[equation.observed_dim] * bool(each))}
    # A population of one regime has no "fraction" of its own, but accepts one of [1].
    return optional | equation.variation.regime_constraints | equation.constraints


def _floats(value: ArrayLike) -> Float[Array, "..."]:
    return jnp.asarray(np.asarray(value, dtype=np.float64) if is_concrete(value) else value, float)
