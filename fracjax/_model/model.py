"""The user's `Model`, and how its functions become an `Equation`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fracjax._core.devices import check_not_forked
from fracjax._core.errors import InputError, check_count, unknown
from fracjax._model.constraints import Constraint, as_numbers
from fracjax._model.equation import Equation, Params, check_value, example
from fracjax._model.frozen import FrozenFunction, Snapshot
from fracjax._model.structure import CONSTANT, NONLINEAR, Dependence, dependence

Coefficient = Callable[[Any, Any, Any], Any]
"""A user's function of the time, the state and the dict of parameters."""

Declaration = ArrayLike | Sequence["Declaration"] | Constraint
"""A starting value, bare or with its range."""

Given = tuple[Coefficient, Coefficient, Mapping[str, Declaration], Coefficient | None]
"""The drift, the diffusion, the parameters and the observation function."""

Time = Float[ArrayLike, ""]
State = Float[Array, " m"]


class Model:
    """The equation dY = drift(t, Y, p) dt + diffusion(t, Y, p) dB, for fractional Brownian B.

    The integral is pathwise: Young's, and Stratonovich's at H = 1/2.

    The functions are read once, when the model is built. Later changes to the variables and arrays
    that they use do not change the model.

    Args:
        drift: A `jax.numpy` function of the time, the state and the dict of parameters.
            The state and the result are scalars with `dim=1`, and of shape `(dim,)` otherwise.
        diffusion: The same, returning a scalar (times the identity), `(dim,)` (diagonal)
            or `(dim, d)`.
        params: Starting values by name: scalars or arrays, bare or wrapped in `positive` or
            `between`. Every model also has `"hurst"`. Declared with shape `(d,)`, it gives each
            component of the noise its own H.
        dim: The dimension of the state.
        observe: What the instrument sees, with the same arguments: a scalar, shape `(k,)`, or
            the law of one row of data as a numpyro distribution. By default it sees the state.
        covariates: Names of known inputs. Each appears in `p` with its value at that time.

    Example:
        >>> import fracjax as fj
        >>> fj.Model(
        ...     drift=lambda t, y, p: p["a"] * y - y**3,
        ...     diffusion=lambda t, y, p: p["sigma"],
        ...     params={"a": 1.0, "sigma": fj.positive(0.5)},
        ... )
        Model(dim=1, params=[a, sigma, hurst], nonlinear)
    """

    _given: Given
    _built_in: tuple[Callable[..., "Model"], tuple[int | str, ...]] | None = None
    """The constructor in `fracjax.models` that makes this model, and its arguments."""

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        params: Mapping[str, Declaration],
        dim: int = 1,
        *,
        observe: Coefficient | None = None,
        covariates: Iterable[str] = (),
    ) -> None:
        constraints = _declare(params)
        self._given = drift, diffusion, deepcopy(dict(params)), observe
        names = _covariate_names(covariates, constraints)
        self._freeze(constraints, names, check_count("dim", dim), snapshots={})

    def _freeze(
        self,
        constraints: dict[str, Constraint],
        covariates: tuple[str, ...],
        dim: int,
        snapshots: Mapping[str, Snapshot],
    ) -> None:
        """Read the functions as they are now, or as they were when `snapshots` were taken."""
        given = {"drift": self.drift, "diffusion": self.diffusion}
        if self.observe is not None:
            given["observe"] = self.observe
        names, shapes = [*constraints, *covariates], example(constraints, covariates, dim)
        self._functions = {}
        for name, function in given.items():
            with _explained(name, names):
                self._functions[name] = FrozenFunction(
                    name, partial(_call_as_documented, function, names), shapes, snapshots.get(name)
                )
        self._equation = _build(self, constraints, covariates, dim)

    @property
    def drift(self) -> Coefficient:
        """The drift function, as given."""
        return self._given[0]

    @property
    def diffusion(self) -> Coefficient:
        """The diffusion function, as given."""
        return self._given[1]

    @property
    def params(self) -> dict[str, Declaration]:
        """The parameters' declarations, as given."""
        return deepcopy(dict(self._given[2]))

    @property
    def observe(self) -> Coefficient | None:
        """The observation function, as given."""
        return self._given[3]

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the known inputs."""
        return self._equation.covariates

    @property
    def dim(self) -> int:
        """The dimension of the state."""
        return self._equation.dim

    def __repr__(self) -> str:
        kind = "linear" if self._equation.linear else "nonlinear"
        return f"Model(dim={self.dim}, params=[{', '.join(self._equation.constraints)}], {kind})"

    def __reduce__(self) -> tuple[object, ...]:
        if self._built_in:
            return self._built_in
        snapshots = {name: function.snapshot() for name, function in self._functions.items()}
        return _unpickled, (self._given, self.covariates, self.dim, snapshots)


def _unpickled(
    given: Given,
    covariates: tuple[str, ...],
    dim: int,
    snapshots: dict[str, Snapshot],
) -> Model:
    model = Model.__new__(Model)
    model._given = given
    model._freeze(_declare(model.params), covariates, dim, snapshots)
    return model


def equation_of(model: Model) -> Equation:
    """The equation of a model, or an error if `model` is none."""
    check_not_forked()
    if not isinstance(model, Model):
        hint = f" Call it: {model.__name__}()." if hasattr(model, "__name__") else ""
        raise InputError(f"model must be a fracjax.Model, not a {type(model).__name__}.{hint}")
    return model._equation


def plain_equation(model: Model) -> Equation:
    """The equation of a model in the paper's setting: one H, no `observe` and no covariates."""
    equation = equation_of(model)
    if (
        equation.observation_kind != "state"
        or equation.covariates
        or equation.constraints["hurst"].start.ndim
    ):
        raise InputError(
            "This function is about the state alone, under one H. Give it a model without "
            "observe, covariates or an array of 'hurst'."
        )
    return equation


def _declare(params: Mapping[str, Declaration]) -> dict[str, Constraint]:
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise InputError("params must be a dict from names to starting values.")
    declared = {}
    for name, value in deepcopy(dict(params)).items():
        if not isinstance(value, Constraint):
            value = Constraint(as_numbers(f"The starting value of {name!r}", value))
        check_value(name, value.start, value)
        declared[name] = value
    hurst = declared.pop("hurst", Constraint(np.array(0.5)))
    if hurst.start.ndim > 1 or not np.all((hurst.start > 0) & (hurst.start < 1)):
        raise InputError(
            "'hurst' must be one number between 0 and 1, or one for each component of the noise, "
            f"not {hurst.start}."
        )
    return {**declared, "hurst": Constraint(hurst.start, max(hurst.low, 0.0), min(hurst.high, 1.0))}


def _covariate_names(
    given: Iterable[str], constraints: Mapping[str, Constraint]
) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"covariates must be names, not {given!r}. Their values go to fit.")
    for name in names:
        if name in constraints or name == "noise" or names.count(name) > 1:
            raise InputError(f"The name {name!r} of a covariate is already taken. Rename it.")
    return names


def _call_as_documented(
    function: Coefficient, names: list[str], t: Time, y: State, params: Params
) -> object:
    """Call a user's function, with a scalar state if dim=1 and parameters in their order."""
    value = function(t, y[0] if len(y) == 1 else y, {name: params[name] for name in names})
    if isinstance(value, tuple | list | dict) and any(map(_is_law, _members(value))):
        raise InputError(
            f"observe returns a {type(value).__name__} of laws, and must return one law for the "
            "whole row. Give one distribution an array for each argument, as in "
            "Normal(jnp.stack([first, second]), scales)."
        )
    return value if _is_law(value) else jnp.asarray(value, y.dtype)


def _members(container: tuple | list | dict) -> Iterable[object]:
    return container.values() if isinstance(container, dict) else container


def _build(
    model: Model, constraints: dict[str, Constraint], covariates: tuple[str, ...], dim: int
) -> Equation:
    """Give a model's frozen functions their standard shapes, and read their structure."""
    names, arguments = [*constraints, *covariates], example(constraints, covariates, dim)
    functions = model._functions
    is_observed = "observe" in functions

    def call(name: str, t: Time, y: State, params: Params) -> Any:
        value = functions[name](t, y, {name: params[name] for name in names})
        return value if name == "observe" and _is_law(value) else jnp.asarray(value, y.dtype)

    def drift(t: Time, y: State, params: Params) -> Float[Array, " m"]:
        value = call("drift", t, y, params)
        if value.shape != (dim,) and (value.shape or dim > 1):
            wanted = "a scalar" if dim == 1 else f"shape ({dim},)"
            raise InputError(f"With dim={dim} the drift must return {wanted}, not {value.shape}.")
        return value.reshape(dim)

    def diffusion(t: Time, y: State, params: Params) -> Float[Array, "m d"]:
        value = call("diffusion", t, y, params)
        if value.shape in ((), (dim,)):
            return jnp.eye(dim, dtype=y.dtype) * value.reshape(-1, 1)
        if value.ndim != 2 or value.shape[0] != dim or not value.size:
            raise InputError(
                f"With dim={dim} the diffusion must return a scalar, shape ({dim},) or shape "
                f"({dim}, d), not {value.shape}."
            )
        return value

    def observe(t: Time, y: State, params: Params) -> Any:
        value = call("observe", t, y, params) if is_observed else y
        return value if _is_law(value) else jnp.atleast_1d(value)

    returns_law = False

    def row(t: Time, y: State, params: Params) -> Float[Array, " k"]:
        """One row of data: what is observed, or a draw from its law."""
        nonlocal returns_law
        returns_law = _is_law(value := observe(t, y, params))
        value = jnp.atleast_1d(value.sample(jax.random.key(0))) if returns_law else value
        if value.ndim != 1 or not value.size:
            raise InputError(f"observe must give a scalar or shape (k,), not {value.shape}.")
        return value

    def read(name: str, function: Callable[[Time, State, Params], Array]) -> Dependence:
        with _explained(name, names):
            return dependence(function, *arguments, covariates)

    of_drift, of_noise = read("drift", drift), read("diffusion", diffusion)
    of_row = read("observe", row)
    noise_dim = jax.eval_shape(diffusion, *arguments).shape[1]
    if constraints["hurst"].start.shape not in ((), (noise_dim,)):
        raise InputError(
            f"'hurst' must be one number, or one for each of the noise's {noise_dim} component(s), "
            f"not of shape {constraints['hurst'].start.shape}."
        )
    additive = of_noise.degree == CONSTANT
    linear = additive and of_drift.degree != NONLINEAR
    diagonal = jax.eval_shape(partial(call, "diffusion"), *arguments).ndim < 2
    kind: Literal["state", "affine", "nonlinear", "law"] = "state"
    if is_observed:
        kind = "law" if returns_law else "nonlinear" if of_row.degree == NONLINEAR else "affine"
    return Equation(
        drift=drift,
        diffusion=diffusion,
        observe=observe,
        constraints=constraints,
        covariates=covariates,
        dim=dim,
        noise_dim=noise_dim,
        observed_dim=jax.eval_shape(row, *arguments).shape[0],
        observation_kind=kind,
        additive=additive,
        linear=linear,
        free=additive and of_drift.degree == CONSTANT,
        autonomous=not (of_drift.timed or of_noise.timed or of_row.timed),
        steady=linear and not (of_drift.slope_timed or of_noise.timed),
        steadily_seen=not of_row.slope_timed,
        decoupled=linear and dim > 1 and diagonal and not (of_drift.mixed or is_observed),
        model=lambda: model,
    )


def _is_law(value: object) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "sample")


@contextmanager
def _explained(name: str, parameters: list[str]) -> Iterator[None]:
    """Turn a failure in the first trace of a user's function into advice."""
    what = "observe function" if name == "observe" else name
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise unknown(f"parameter in the {what}:", error.args[0], parameters) from error
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"The {what} cannot be traced by JAX. Write it with jax.numpy, not numpy or math, "
            "and with jnp.where in place of if."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"The {what} failed when called as {name}(t, y, p): {error}. Check its "
            "three arguments, and dim: y is a scalar with dim=1."
        ) from error
