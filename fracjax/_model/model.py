"""The user's `Model`, and how its functions become an `Equation`."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._core.errors import InputError, check_count, unknown
from fracjax._model.closures import in_any_precision
from fracjax._model.constraints import Constraint, as_numbers
from fracjax._model.equation import Equation, Params, check_value, example
from fracjax._model.structure import CONSTANT, NONLINEAR, Dependence, dependence

Coefficient = Callable[[Any, Any, Any], Any]


class Model:
    """The equation dY = drift(t, Y, p) dt + diffusion(t, Y, p) dB, for fractional Brownian B.

    The integral is pathwise: Young's, and Stratonovich's at H = 1/2.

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

    _built_in: tuple[Callable[..., "Model"], tuple[int, ...]] | None = None
    """The constructor in `fracjax.models` that makes this model, and its arguments."""

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        params: Mapping[str, Any],
        dim: int = 1,
        *,
        observe: Coefficient | None = None,
        covariates: Iterable[str] = (),
    ) -> None:
        self._given, constraints = (drift, diffusion, params, observe), _declare(params)
        names = _covariate_names(covariates, constraints)
        self._equation = _build(self, constraints, names, check_count("dim", dim))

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

    def __reduce__(self) -> tuple[Any, ...]:
        rebuilt = partial(Model, observe=self.observe, covariates=self.covariates)
        return self._built_in or (rebuilt, (self.drift, self.diffusion, self.params, self.dim))


def equation_of(model: Model) -> Equation:
    """The equation of a model, or an error if `model` is none."""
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
    if hurst.start.ndim > 1 or not np.all((hurst.start > 0) & (hurst.start < 1)):
        raise InputError(
            "'hurst' must be one number between 0 and 1, or one for each component of the noise, "
            f"not {hurst.start}."
        )
    return {**declared, "hurst": Constraint(hurst.start, max(hurst.low, 0.0), min(hurst.high, 1.0))}


def _covariate_names(given: Any, constraints: Mapping[str, Constraint]) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"covariates must be names, not {given!r}. Their values go to fit.")
    for name in names:
        if name in constraints or name == "noise" or names.count(name) > 1:
            raise InputError(f"The name {name!r} of a covariate is already taken. Rename it.")
    return names


def _build(
    model: Model, constraints: dict[str, Constraint], covariates: tuple[str, ...], dim: int
) -> Equation:
    names, arguments = [*constraints, *covariates], example(constraints, covariates, dim)

    def adapted(function: Coefficient) -> Coefficient:
        return in_any_precision(
            lambda t, y, p: function(t, y[0] if dim == 1 else y, {name: p[name] for name in names}),
            *arguments,
        )

    drift, diffusion = adapted(model.drift), adapted(model.diffusion)
    observe = None if model.observe is None else adapted(model.observe)

    def call(function: Coefficient, t: Any, y: Float[Array, " m"], params: Params) -> Any:
        value = function(t, y, params)
        return value if function is observe and _is_law(value) else jnp.asarray(value, y.dtype)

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

    def seen(t: Any, y: Float[Array, " m"], params: Params) -> Any:
        value = y if observe is None else call(observe, t, y, params)
        return value if _is_law(value) else jnp.atleast_1d(value)

    laws: list[bool] = []

    def row(t: Any, y: Float[Array, " m"], params: Params) -> Float[Array, " k"]:
        laws.append(_is_law(value := seen(t, y, params)))
        value = jnp.atleast_1d(value.sample(jax.random.key(0))) if laws[-1] else value
        if value.ndim != 1 or not value.size:
            raise InputError(f"observe must give a scalar or shape (k,), not {value.shape}.")
        return value

    def read(what: str, function: Any) -> Dependence:
        return _explained(what, names, lambda: dependence(function, *arguments, covariates))

    of_drift, of_noise = read("drift", vector), read("diffusion", matrix)
    of_row = read("observe function", row)
    noise_dim = jax.eval_shape(matrix, *arguments).shape[1]
    if constraints["hurst"].start.shape not in ((), (noise_dim,)):
        raise InputError(
            f"'hurst' must be one number, or one for each of the noise's {noise_dim} component(s), "
            f"not of shape {constraints['hurst'].start.shape}."
        )
    additive = of_noise.degree == CONSTANT
    linear = additive and of_drift.degree != NONLINEAR
    diagonal = jax.eval_shape(partial(call, diffusion), *arguments).ndim < 2
    shape: Any = "nonlinear" if of_row.degree == NONLINEAR else "affine"
    return Equation(
        *(vector, matrix, seen, constraints, covariates, dim, noise_dim),
        observed_dim=jax.eval_shape(row, *arguments).shape[0],
        observation_kind="state" if observe is None else "law" if laws[0] else shape,
        additive=additive,
        linear=linear,
        free=additive and of_drift.degree == CONSTANT,
        autonomous=not (of_drift.timed or of_noise.timed or of_row.timed),
        steady=linear and not (of_drift.slope_timed or of_noise.timed),
        steadily_seen=not of_row.slope_timed,
        decoupled=linear and dim > 1 and diagonal and not of_drift.mixed and observe is None,
        model=lambda: model,
    )


def _is_law(value: Any) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "sample")


def _explained(what: str, names: list[str], trace: Callable[[], Any]) -> Any:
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
            f"The {what} failed when called as {what.split()[0]}(t, y, p): {error}. Check its "
            "three arguments, and dim: y is a scalar with dim=1."
        ) from error
