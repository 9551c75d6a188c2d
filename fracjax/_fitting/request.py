"""The user's arguments to `fit` and `fit_batch`, checked once and turned into problems."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from fracjax._core.errors import InputError, check_count, unknown
from fracjax._core.limits import check_array
from fracjax._core.runtime import Key, as_key, resolve_dtype
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.pipeline import METHODS
from fracjax._fitting.problem import Problem, stack
from fracjax._fitting.start import transitions, unusable
from fracjax._model.constraints import Constraint, as_numbers
from fracjax._model.equation import NOISE, Equation, Model, check_value, equation_of
from fracjax._model.layout import Layout
from fracjax._sde.schemes import check_hurst, check_scheme, lowest_hurst

MAX_PARAMETERS = 500
"""Free parameters in one fit. Each is a forward-mode pass; train larger models on `loglik`."""


@dataclass(frozen=True)
class Request:
    """What to estimate and how. `fixed` and `init` have a leading axis over the data sets."""

    equation: Equation
    method: str
    constraints: dict[str, Constraint]
    """Of every parameter, measurement noise included."""
    layout: Layout
    fixed: dict[str, np.ndarray]
    init: dict[str, np.ndarray]
    key: PRNGKeyArray
    optimizer: Any
    iterations: int | None
    options: dict[str, Any]
    dtype: str

    @property
    def settings(self) -> dict[str, Any]:
        """The choices that every result records."""
        return {
            "dtype": self.dtype,
            "key": np.asarray(jax.random.key_data(self.key)).tolist(),
            "optimizer": "scoring" if self.optimizer is None else "custom",
            "measurement_noise": self.equation.measurement_noise(self.constraints) is not None,
        }

    def check_data(self, observations: Observations) -> None:
        """Refuse data that cannot carry the free parameters, or that the precision blurs."""
        if why := unusable(observations, self.layout.size):
            raise InputError(why)
        before, after, _ = transitions(observations)
        rounding = np.finfo(self.dtype).eps * abs(after).max(axis=0)
        if (rounding > 0.01 * np.sqrt(np.mean((after - before) ** 2, axis=0))).any():
            raise InputError(
                f"The data's changes are too small against their level for {self.dtype}. "
                "Subtract a constant from them" + ", or use float64." * (self.dtype != "float64")
            )

    def problem(
        self,
        rows: list[int],
        observations: list[Observations],
        series: list[Series],
        width: int = 1,
    ) -> Problem:
        """The problem of these data sets, whose packed `series` have one structure."""
        size = series[0].values.size * (self.layout.size + 1)
        check_array(4 * size, "This fit", "Fix some parameters or thin the data")
        fixed = {name: value[rows] for name, value in self.fixed.items()}
        init = {name: value[rows] for name, value in self.init.items()}
        box = self.layout.box(self._lowest_hurst(observations[0], fixed))
        return Problem(
            *(self.equation, self.layout, observations, stack(series), fixed, init, box, self.key),
            *(self.optimizer, self.iterations, self.options, width),
        )

    def _lowest_hurst(self, observations: Observations, fixed: dict[str, np.ndarray]) -> float:
        if self.equation.additive:
            return 0.0
        params: dict[str, Any] = {name: c.start for name, c in self.constraints.items()}
        # Generic values, since a start such as zero can hide that noise fields do not commute.
        params = {name: value * 1.1 + 0.01 for name, value in params.items()}
        params |= {name: value[0] for name, value in fixed.items()}
        scheme = check_scheme(self.options.get("scheme"))
        where = float(observations.times[0]), observations.values[:8]
        if "hurst" not in fixed:
            return lowest_hurst(self.equation, scheme, params, *where)
        check_hurst(self.equation, scheme, {**params, "hurst": fixed["hurst"].min()}, *where)
        return 0.0


def make_request(
    model: Model,
    rows: int | None,
    method: str,
    fixed: Mapping[str, Any] | None,
    init: Mapping[str, Any] | None,
    key: Key,
    optimizer: Any,
    measurement_noise: bool,
    dtype: Any,
    options: Mapping[str, Any],
) -> Request:
    """Check the arguments. With a number of `rows`, `fixed` and `init` may differ by row."""
    equation, constraints = equation_of(model), dict(equation_of(model).constraints)
    check_method(method)
    if measurement_noise:
        _check_measurement_noise(equation, method)
        constraints["noise"] = NOISE
    held, starts = (
        _values("fixed", fixed, constraints, rows),
        _values("init", init, constraints, rows),
    )
    layout = Layout.of(constraints, held)
    if not layout.size:
        raise InputError("Every parameter is fixed. Use fracjax.loglik to evaluate the model.")
    if layout.size > MAX_PARAMETERS:
        raise InputError(
            f"The model has {layout.size:,} free parameters, past the limit of {MAX_PARAMETERS}. "
            "Train it with optax on jax.grad of fracjax.loglik."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError("optimizer must be an optax transformation, such as optax.adam(0.05).")
    given = check_settings(options)
    iterations = given.pop("iterations", None)
    return Request(
        *(equation, method, constraints, layout, held, starts, as_key(key), optimizer),
        *(iterations, given, resolve_dtype(dtype)),
    )


def check_method(method: str) -> None:
    """Refuse an unknown method."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)


def check_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, with those that every method shares checked."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in {"n_paths", "substeps", "iterations"} & given.keys():
        given[name] = check_count(name, given[name])
    check_scheme(given.get("scheme"))
    return given


def _check_measurement_noise(equation: Equation, method: str) -> None:
    if not equation.linear or method != "full":
        raise InputError(
            "measurement_noise=True needs a linear model and method='full'. Transform the data "
            "so that a linear model describes them, or leave the option out."
        )
    if "noise" in equation.constraints:
        raise InputError("measurement_noise=True adds 'noise'. Rename the model's own 'noise'.")


def _values(
    what: str, given: Mapping[str, Any] | None, constraints: dict[str, Constraint], rows: int | None
) -> dict[str, np.ndarray]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict by parameter name, such as {{'hurst': 0.6}}.")
    values = {}
    for name, value in (given or {}).items():
        if name == "noise" and name not in constraints:
            raise InputError(f"{what} has 'noise', which needs measurement_noise=True.")
        if name not in constraints:
            raise unknown(f"parameter in {what}:", name, constraints)
        value, shape = as_numbers(f"{what}[{name!r}]", value), constraints[name].start.shape
        by_row = rows is not None and value.shape == (rows, *shape)
        value = value if by_row or value.shape else np.broadcast_to(value, shape)
        for one in value if by_row else [value]:
            check_value(name, one, constraints[name], closed=what == "fixed")
        values[name] = np.broadcast_to(value, (rows or 1, *shape))
    return values
