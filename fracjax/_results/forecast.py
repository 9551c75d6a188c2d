"""Forecasts conditioned on the whole past."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.errors import InputError
from fracjax._core.limits import check_array
from fracjax._data.observations import Observations, check_increasing
from fracjax._data.paths import clock, is_dated
from fracjax._data.series import Series
from fracjax._inference.intervals import normal_quantile
from fracjax._likelihoods.bridges.continuation import continue_nonlinear
from fracjax._likelihoods.linear.filtering import continue_linear
from fracjax._model.equation import Equation, Params

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Forecast:
    """The law of future observations at the estimated parameters, given the whole past.

    Attributes:
        times: The times that were asked for.
        mean: The expected values, `(len(times),)` or `(len(times), m)`.
        lower: The lower end of the pointwise band.
        upper: Its upper end.
        paths: Draws, with a leading axis over them.
        level: The probability inside the band.
    """

    times: Any
    mean: Float[np.ndarray, "ahead *m"]
    lower: Float[np.ndarray, "ahead *m"]
    upper: Float[np.ndarray, "ahead *m"]
    paths: Float[np.ndarray, "paths ahead *m"] = field(repr=False)
    level: float
    _past: Observations = field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the recent past, the mean, the band and a few paths, on `ax` or a new figure."""
        from fracjax._plots import plot_forecast

        band = np.stack([self.lower, self.mean, self.upper])
        return plot_forecast(clock(self.times), band, self.paths, self.level, self._past, ax)


def forecast(
    equation: Equation,
    params: dict[str, Any],
    past: Observations,
    times: Any,
    level: float,
    count: int,
    key: PRNGKeyArray,
) -> Forecast:
    """Forecast the single path `past` at later `times`."""
    quantile = normal_quantile(level)
    times = [times] if np.ndim(times) == 0 else times
    if is_dated(times) and not past.dated:
        raise InputError("The fit's times are numbers, so the forecast's cannot be dates.")
    future = clock(times)
    check_increasing(future, " of the forecast")
    if not len(future) or future[0] <= past.times[-1]:
        last = "the last date" if past.dated else f"{past.times[-1]:g}"
        hint = " The fit has dates, so pass dates." if past.dated and not is_dated(times) else ""
        raise InputError(f"Forecast times must come after the last observation, at {last}.{hint}")
    check_array(len(future) * count * equation.dim * 4, "This forecast", "Ask for fewer paths")

    known, ahead = len(past.times), len(future)
    whole = replace(
        past,
        values=np.pad(past.values, [(0, ahead), (0, 0)]),
        times=np.append(past.times, future),
        steps=np.append(past.steps, np.diff(future, prepend=past.times[-1])),
        first=np.pad(past.first, (0, ahead)),
    )
    if equation.linear:
        found = _linear(key, equation, params, whole.pack(known + ahead), known, count)
        paths, mean, spread = (np.asarray(part, dtype=np.float64) for part in found)
        lower, upper = mean - quantile * spread, mean + quantile * spread
    else:
        paths = continue_nonlinear(key, equation, params, past, future, count)
        mean, (lower, upper) = (
            paths.mean(0),
            np.quantile(paths, [0.5 - level / 2, 0.5 + level / 2], 0),
        )
    if not np.isfinite(paths).all():
        raise InputError("The forecast overflows: the fitted model explodes. Forecast less far.")
    if equation.dim == 1:
        mean, lower, upper, paths = (part[..., 0] for part in (mean, lower, upper, paths))
    return Forecast(times if is_dated(times) else future, mean, lower, upper, paths, level, past)


@partial(jax.jit, static_argnames=("equation", "known", "count"))
def _linear(
    key: PRNGKeyArray, equation: Equation, params: Params, series: Series, known: int, count: int
) -> tuple[Float[Array, "count ahead m"], Float[Array, "ahead m"], Float[Array, "ahead m"]]:
    normals, errors = jax.random.normal(key, (2, len(series.times) - known, equation.dim, count))
    # The draw from zero normals is the mean.
    normals = jnp.pad(normals, [(0, 0), (0, 0), (1, 0)])
    draws, variances = continue_linear(equation, params, series, known, normals)
    noise = equation.measurement_noise(params)
    noise = 0.0 if noise is None else noise
    paths = jnp.moveaxis(draws[..., 1:] + noise * errors, 2, 0)
    return paths, draws[..., 0], jnp.sqrt(jnp.maximum(variances, 0.0) + noise**2)
