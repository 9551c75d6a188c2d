"""Forecasts conditioned on the whole past."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fracjax._core.errors import InputError
from fracjax._core.limits import check_array
from fracjax._data.clock import MISSING_TIME
from fracjax._data.observations import Observations
from fracjax._data.recording import broadcast, named_covariates
from fracjax._data.screening import keep, long_exposure
from fracjax._data.series import SLACK
from fracjax._inference.intervals import normal_quantile
from fracjax._likelihoods.estimator import Estimator, Law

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

        clock, band = self._past.clock, np.stack([self.lower, self.mean, self.upper])
        times = clock.later(self.times, self._past.elapsed[-1])[1] + clock.offset
        return plot_forecast(times, band, self.paths, self.level, self._past, ax)


def forecast(
    estimator: Estimator,
    params: dict[str, Any],
    past: Observations,
    times: Any,
    covariates: Any,
    level: float,
    count: int,
    key: PRNGKeyArray,
) -> Forecast:
    """Forecast the single path `past` at later `times`."""
    normal_quantile(level)
    times, future = past.clock.later(times, past.elapsed[-1])
    _check_times(past, future)
    check_array(
        len(future) * count * past.values.shape[1] * 4, "This forecast", "Ask for fewer paths"
    )
    inputs = {
        name: broadcast(f"The covariate {name!r}", values, len(future), 1)[:, 0]
        for name, values in named_covariates(estimator.equation, covariates).items()
    }
    for name, values in inputs.items():
        if not np.isfinite(values).all():
            at = np.argmin(np.isfinite(values))
            raise InputError(
                f"The covariate {name!r} is missing or infinite at row {at} of the forecast."
            )
    whole = _extended(_with_later_inputs(past, future[0]), future, inputs)
    exposure, steps = past.recording.exposure, whole.steps[len(past.values) :]
    if exposure and (steps * (1 + SLACK) + past.recording.rounding[0] < exposure).any():
        raise InputError(long_exposure(exposure, steps.min(), "at a time of the forecast"))
    law = estimator.forecast(params, whole, len(past.values), count, key)
    assert law.paths is not None
    if not (np.isfinite(law.paths).all() and np.isfinite(bounds := band(law, level)).all()):
        raise InputError(
            "The forecast overflows: the fitted model explodes, or the path leaves a hidden part "
            "of its state unknown. Forecast less far, or a longer path."
        )
    parts = law.mean, *bounds, law.paths
    mean, lower, upper, paths = (squeezed(part[..., -len(future) :, :]) for part in parts)
    return Forecast(times, mean, lower, upper, paths, level, past)


def band(law: Law, level: float) -> Float[np.ndarray, "2 rows k"]:
    """The central interval that holds this probability."""
    if law.std is None:
        return np.quantile(np.asarray(law.paths), [0.5 - level / 2, 0.5 + level / 2], axis=0)
    return law.mean + np.multiply.outer([-1, 1], normal_quantile(level) * law.std)


def squeezed(array: Float[np.ndarray, "*rows k"]) -> np.ndarray:
    """Without the axis of a single coordinate."""
    return array[..., 0] if array.shape[-1] == 1 else array


def _check_times(past: Observations, future: Float[np.ndarray, " ahead"]) -> None:
    if np.isnan(future).any():
        raise InputError(MISSING_TIME)
    if (wrong := np.diff(future) <= 0).any():
        raise InputError(
            f"The times of the forecast must increase, but row {wrong.argmax() + 1} does not."
        )
    if not len(future) or future[0] <= past.elapsed[-1]:
        last = "the last date. Pass later dates" if past.dated else f"{past.times[-1]:g}"
        raise InputError(f"Forecast times must come after the last observation, at {last}.")


def _with_later_inputs(past: Observations, until: float) -> Observations:
    """With the rows after the last observation, in which covariates may still have changed."""
    if not past.covariates:
        return past
    recording, last = past.recording, past.source[-1]
    rows = np.arange(recording.path.shape[1])
    later = (
        (recording.path[0] == recording.path[0, last])
        & (rows > last)
        & (recording.elapsed[0] < until)
    )
    return keep(recording, (later | np.isin(rows, past.source))[None], past.absorbed)[0]


def _extended(
    past: Observations, future: np.ndarray, inputs: dict[str, np.ndarray]
) -> Observations:
    """With a row for each future time. The last values stand in, so that the model is defined."""
    rows = len(past.values)
    longer = past.rows(np.minimum(np.arange(rows + len(future)), rows - 1))
    return replace(
        longer,
        elapsed=np.append(past.elapsed, future),
        first=np.pad(past.first, (0, len(future))),
        covariates={name: np.append(past.covariates[name], inputs[name]) for name in inputs},
    )
