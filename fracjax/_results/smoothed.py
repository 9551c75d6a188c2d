"""The state at every row of the data, given all of them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._data.observations import Observations
from fracjax._data.screening import keep, long_exposure, place
from fracjax._data.series import SLACK
from fracjax._inference.intervals import normal_quantile
from fracjax._likelihoods.estimator import Estimator
from fracjax._results.forecast import band, squeezed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Smoothed:
    """The law of the state at the estimated parameters, at each row as it was given.

    Attributes:
        mean: The expected state, `(rows,)` or `(rows, m)`. NaN where the data cannot determine it.
        std: Its standard deviation.
        lower: The lower end of the pointwise band.
        upper: Its upper end.
        level: The probability inside the band.
    """

    mean: Float[np.ndarray, "rows *m"]
    std: Float[np.ndarray, "rows *m"]
    lower: Float[np.ndarray, "rows *m"]
    upper: Float[np.ndarray, "rows *m"]
    level: float
    _data: Observations = field(repr=False)
    """The rows that have a time."""
    _places: np.ndarray = field(repr=False)
    """Where each of them stands among the rows above."""
    _seen: bool = field(repr=False)
    """Whether the data are of the state itself."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the mean and the band, with the data if they show the state."""
        from fracjax._plots import plot_smoothed

        parts = np.stack([self.lower, self.mean, self.upper])[:, self._places]
        return plot_smoothed(
            parts.reshape(3, len(self._places), -1), self.level, self._data, self._seen, ax
        )


def smooth(
    estimator: Estimator,
    params: dict[str, Any],
    data: Observations,
    level: float,
    path: int | None,
) -> Smoothed:
    """Smooth all paths of one data set, or the one at this position among those given."""
    normal_quantile(level)
    recording = data.recording
    given = recording.path[0] >= 0 if path is None else recording.path[0] == path
    if not given.any():
        raise InputError(f"Path {path} is empty, or is not among the {recording.paths[0]}.")
    rows = keep(recording, (given & ~np.isnan(recording.elapsed[0]))[None], data.absorbed)[0]
    if recording.exposure:
        short = ~rows.first & (
            rows.steps * (1 + SLACK) + recording.rounding[0] < recording.exposure
        )
        if short.any():
            where = f"at {place(recording, 0, rows.source[short][0])}"
            raise InputError(long_exposure(recording.exposure, rows.steps[short][0], where))
    law = estimator.smooth(params, rows)
    std = np.std(np.asarray(law.paths), axis=0) if law.std is None else law.std
    places = np.searchsorted(np.sort(recording.order[0, given]), recording.order[0, rows.source])
    parts = np.full((4, given.sum(), law.mean.shape[1]), np.nan)
    parts[:, places] = law.mean, std, *band(law, level)
    return Smoothed(
        *squeezed(parts), level, rows, places, estimator.equation.observation_kind == "state"
    )  # type: ignore[call-arg]
