"""What the pictures share: canvases, literal text, time axes and series with gaps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from fracjax._core.errors import InputError
from fracjax._data.clock import SECONDS_PER_YEAR
from fracjax._data.observations import Observations

Vector = Float[np.ndarray, " rows"]

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which `$`, `_` and `%` stand for themselves."""

MOST_POINTS = 4000
"""Points in one line. A longer series keeps the extremes of each stretch."""


def new_figure() -> Figure:
    """A figure that pyplot and notebooks will show."""
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def figure_or_new(figure: Figure | None, size: tuple[float, float]) -> Figure:
    """The user's figure, or a new one of this size in inches."""
    if figure is None:
        figure = new_figure()
        figure.set_size_inches(size)
    elif not isinstance(figure, FigureBase):
        raise InputError(f"figure must be a matplotlib Figure, not a {type(figure).__name__}.")
    elif isinstance(figure, Figure) and figure.get_layout_engine() is None:
        figure.set_layout_engine("constrained")
    return figure


def axes_or_new(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return new_figure().add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def legend(ax: Axes, entries: Mapping[str, Artist], **options: Any) -> None:
    """A legend of artists by label. It keeps the labels that start with `_`."""
    box = ax.legend(entries.values(), ["label"] * len(entries), fontsize="small", **options)
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **LITERAL)


def on_axis(times: Vector, dated: bool) -> np.ndarray:
    """Times as they are drawn: dates if the data had dates."""
    if not dated:
        return times
    return np.rint(times * SECONDS_PER_YEAR * 1e6).astype("int64").astype("datetime64[us]")


def label_time(ax: Axes, dated: bool) -> None:
    """Short date ticks, or the label of a numeric clock."""
    if dated:
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel("time")


def coordinate(axis: int, dim: int) -> str:
    """The name of a coordinate, as `fracjax simulate` writes it."""
    return "y" if dim == 1 else f"y{axis + 1}"


def draw_series(
    ax: Axes, data: Observations, rows: slice, times: Vector, values: Vector, **style: Any
) -> Artist:
    """Draw these `rows` of one path as a line that breaks where observations are missing."""
    times, values = times[rows], values[rows]
    if len(times) > MOST_POINTS:
        times, values = _extremes(times, values)
    else:
        after = np.flatnonzero(np.diff(data.source[rows]) > 1) + 1
        times, values = np.insert(times, after, times[after]), np.insert(values, after, np.nan)
    seen = np.pad(np.isfinite(values), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    marks = {"marker": ".", "markersize": 3, "markevery": alone} if alone.any() else {}
    return ax.plot(times, values, **marks, **style)[0]


def _extremes(times: np.ndarray, values: Vector) -> tuple[np.ndarray, Vector]:
    """The lowest and highest value in each of many equal stretches of time; NaN if it has none."""
    elapsed = (times - times[0]) / (times[-1] - times[0])
    stretch = np.minimum(elapsed * (MOST_POINTS // 2), MOST_POINTS // 2 - 1).astype(int)
    starts = np.flatnonzero(np.diff(stretch, prepend=-1))
    ends = np.stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)], axis=1)
    times, values = np.repeat(times[starts], 2), ends.ravel()
    # Weekends leave a stretch or two empty. Only a longer absence is a visible gap.
    after = 2 * (np.flatnonzero(np.diff(stretch[starts]) > 4) + 1)
    return np.insert(times, after, times[after]), np.insert(values, after, np.nan)
