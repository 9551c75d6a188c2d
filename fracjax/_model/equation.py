"""The user's `Model`, and the `Equation` that the numerical layers see of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fracjax._core.errors import InputError, check_count, unknown
from fracjax._core.fingerprint import remember
from fracjax._core.runtime import is_concrete
from fracjax._model.constraints import Constraint, as_numbers
from fracjax._model.structure import CONSTANT, NONLINEAR, dependence

Params = dict[str, Float[Array, "..."]]
"""Values of all parameters by name, `"hurst"` among them."""

Coefficient = Callable[[Any, Any, Any], Any]
Guess = Callable[..., dict[str, Any]]
"""Starting values from `(before, after, steps, hurst)`: each transition's ends and its length."""


@dataclass(frozen=True, eq=False)
class Equation:
    """A model with its shapes settled and its structure read. Static under `jit`, by identity."""

    drift: Callable[[Float[ArrayLike, ""], Float[Array, " m"], Params], Float[Array, " m"]]
    diffusion: Callable[[Float[ArrayLike, ""], Float[Array, " m"], Params], Float[Array, "m d"]]
    constraints: dict[str, Constraint]
    """By parameter, with `"hurst"` last."""
    dim: int
    noise_dim: int
    additive: bool
    """The diffusion does not depend on the state."""
    linear: bool
    """Additive, with a drift affine in the state: the solution is Gaussian."""
    autonomous: bool
    """Neither function depends on time."""
    steady: bool
    """Linear, with time at most in the drift's constant term."""
    decoupled: bool
    """Linear, with several coordinates that are independent of each other."""
    guess: Guess | None = None
    positive_state: bool = False

    def __post_init__(self) -> None:
        remember(self)

    def measurement_noise(self, params: Mapping[str, Any]) -> Any:
        """The measurement noise in `params`, or None. A model's own `"noise"` is not it."""
        return None if "noise" in self.constraints else params.get("noise")

    def traced_parts(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        """Each function that a program may call, with example arguments: the cache's key."""
        shaped = partial(jax.ShapeDtypeStruct, dtype=jnp.result_type(float))
        params = {name: shaped(value.start.shape) for name, value in self.constraints.items()}
        arguments = shaped(()), shaped((self.dim,)), params
        return [(self.drift, arguments), (self.diffusion, arguments)]


class Model:
    """The equation dY = drift(t, Y, p) dt + diffusion(t, Y, p) dB, for fractional Brownian B.

    The integral is pathwise: Young's, and Stratonovich's at H = 1/2.

    Args:
        drift: A `jax.numpy` function of the time, the state and the dict of parameters.
            The state and the result are scalars with `dim=1`, and of shape `(dim,)` otherwise.
        diffusion: The same, returning a scalar (times the identity), `(dim,)` (diagonal)
            or `(dim, d)`.
        params: Starting values by name: scalars or arrays, bare or wrapped in `positive` or
            `between`. Every model also has `"hurst"`.
        dim: The dimension of the state.

    Example:
        >>> import fracjax as fj
        >>> fj.Model(
        ...     drift=lambda t, y, p: p["a"] * y - y**3,
        ...     diffusion=lambda t, y, p: p["sigma"],
        ...     params={"a": 1.0, "sigma": fj.positive(0.5)},
        ... )
        Model(dim=1, params=[a, sigma, hurst], nonlinear)
    """

    def __init__(
        self, drift: Coefficient, diffusion: Coefficient, params: Mapping[str, Any], dim: int = 1
    ) -> None:
        self._given = drift, diffusion, params
        self._equation = _build(drift, diffusion, _declare(params), check_count("dim", dim))

    @property
    def drift(self) -> Coefficient:
        """The drift function, as given."""
        return self._given[0]

    @property
    def diffusion(self) -> Coefficient:
        """The diffusion function, as given."""
        return self._given[1]

    @property
    def params(self) -> dict[str, Any]:
        """The parameters' declarations, as given."""
        return dict(self._given[2])

    @property
    def dim(self) -> int:
        """The dimension of the state."""
        return self._equation.dim

    def __repr__(self) -> str:
        kind = "linear" if self._equation.linear else "nonlinear"
        return f"Model(dim={self.dim}, params=[{', '.join(self._equation.constraints)}], {kind})"


def equation_of(model: Model) -> Equation:
    """The equation of a model, or an error if `model` is none."""
    if not isinstance(model, Model):
        hint = f" Call it: {model.__name__}()." if hasattr(model, "__name__") else ""
        raise InputError(f"model must be a fracjax.Model, not a {type(model).__name__}.{hint}")
    return model._equation


def check_value(name: str, value: Any, constraint: Constraint, *, closed: bool = True) -> None:
    """Check one parameter's shape and, unless it is traced, its range."""
    concrete = is_concrete(value)
    value = as_numbers(f"The parameter {name!r}", value) if concrete else jnp.asarray(value)
    if value.shape != constraint.start.shape:
        raise InputError(
            f"The parameter {name!r} must have shape {constraint.start.shape}, not {value.shape}."
        )
    if concrete and not constraint.admits(value, closed=closed and name != "hurst"):
        raise InputError(f"The parameter {name!r} must be {constraint.describe()}, not {value}.")


def check_params(equation: Equation, params: Mapping[str, Any]) -> Params:
    """A complete, valid set of parameters as float arrays. `"noise"` is optional."""
    if not isinstance(params, Mapping):
        raise InputError(f"params must be a dict by name, not a {type(params).__name__}.")
    allowed = {"noise": NOISE, **equation.constraints}
    for name, value in params.items():
        if name not in allowed:
            raise unknown("parameter", name, equation.constraints)
        check_value(name, value, allowed[name])
    missing = [name for name in equation.constraints if name not in params]
    if missing:
        raise InputError(f"params lacks {', '.join(map(repr, missing))}. Give every parameter.")
    return {name: jnp.asarray(value, dtype=float) for name, value in params.items()}


def check_state(equation: Equation, y0: Any) -> Float[Array, " m"]:
    """An initial state as an `(m,)` array. A scalar stands for every coordinate."""
    y0 = as_numbers("y0", y0) if is_concrete(y0) else jnp.asarray(y0, dtype=float)
    if y0.shape not in ((), (equation.dim,)):
        raise InputError(f"y0 must have shape ({equation.dim},) or be a scalar, not {y0.shape}.")
    if is_concrete(y0) and not np.isfinite(y0).all():
        raise InputError(f"y0 must be finite, not {y0}.")
    if is_concrete(y0) and equation.positive_state and (y0 <= 0).any():
        raise InputError(f"y0 = {y0} is outside the model's domain: its state must be positive.")
    return jnp.broadcast_to(jnp.asarray(y0, dtype=float), (equation.dim,))


NOISE = Constraint(np.array(1.0), 0.0, np.inf)


def _declare(params: Mapping[str, Any]) -> dict[str, Constraint]:
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise InputError("params must be a dict from names to starting values.")
    declared = {}
    for name, value in params.items():
        if not isinstance(value, Constraint):
            value = Constraint(as_numbers(f"The starting value of {name!r}", value))
        check_value(name, value.start, value)
        declared[name] = value
    hurst = declared.pop("hurst", Constraint(np.array(0.5)))
    if hurst.start.shape or not 0 < hurst.start < 1:
        raise InputError(f"'hurst' must be one number between 0 and 1, not {hurst.start}.")
    return {**declared, "hurst": Constraint(hurst.start, max(hurst.low, 0.0), min(hurst.high, 1.0))}


def _build(
    drift: Coefficient, diffusion: Coefficient, constraints: dict[str, Constraint], dim: int
) -> Equation:
    def call(function: Coefficient, t: Any, y: Float[Array, " m"], params: Params) -> Array:
        own = {name: params[name] for name in constraints}
        return jnp.asarray(function(t, y[0] if dim == 1 else y, own), dtype=y.dtype)

    def vector(t: Any, y: Float[Array, " m"], params: Params) -> Float[Array, " m"]:
        value = call(drift, t, y, params)
        if value.shape != (dim,) and (value.shape or dim > 1):
            wanted = "a scalar" if dim == 1 else f"shape ({dim},)"
            raise InputError(f"With dim={dim} the drift must return {wanted}, not {value.shape}.")
        return value.reshape(dim)

    def matrix(t: Any, y: Float[Array, " m"], params: Params) -> Float[Array, "m d"]:
        value = call(diffusion, t, y, params)
        if value.shape in ((), (dim,)):
            return jnp.eye(dim, dtype=y.dtype) * value.reshape(-1, 1)
        if value.ndim != 2 or value.shape[0] != dim or not value.size:
            raise InputError(
                f"With dim={dim} the diffusion must return a scalar, shape ({dim},) or shape "
                f"({dim}, d), not {value.shape}."
            )
        return value

    def shaped(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    shapes = {name: shaped(*value.start.shape) for name, value in constraints.items()}
    arguments = shaped(), shaped(dim), shapes
    of_drift = _explained("drift", constraints, lambda: dependence(vector, *arguments))
    of_noise = _explained("diffusion", constraints, lambda: dependence(matrix, *arguments))
    additive = of_noise.degree == CONSTANT
    linear = additive and of_drift.degree != NONLINEAR
    diagonal = jax.eval_shape(partial(call, diffusion), *arguments).ndim < 2
    return Equation(
        vector,
        matrix,
        constraints,
        dim,
        noise_dim=jax.eval_shape(matrix, *arguments).shape[1],
        additive=additive,
        linear=linear,
        autonomous=not (of_drift.timed or of_noise.timed),
        steady=linear and not (of_drift.slope_timed or of_noise.timed),
        decoupled=linear and dim > 1 and diagonal and not of_drift.mixed,
    )


def _explained(what: str, names: Mapping[str, Any], trace: Callable[[], Any]) -> Any:
    """Run a first trace of a user's function, and turn its failure into advice."""
    try:
        return trace()
    except InputError:
        raise
    except KeyError as error:
        raise unknown(f"parameter in the {what}:", error.args[0], names) from error
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"The {what} cannot be traced by JAX. Write it with jax.numpy, not numpy or math, "
            "and with jnp.where in place of if."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"The {what} failed when called as {what}(t, y, p): {error}. Check its three "
            "arguments, and dim: y is a scalar with dim=1."
        ) from error
