"""The picture of a forecast."""

import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fracjax._data.observations import Observations
from fracjax._plots.drawing import axes_or_new, coordinate, draw_series, label_time, legend, on_axis

DRAWS = 5
"""Simulated paths shown of a scalar model."""


def plot_forecast(
    times: Float[np.ndarray, " ahead"],
    band: Float[np.ndarray, "3 ahead *m"],
    paths: Float[np.ndarray, "paths ahead *m"],
    level: float,
    past: Observations,
    ax: Axes | None = None,
) -> Axes:
    """Draw the recent `past`, a few `paths`, and the `band`: lower end, mean and upper end."""
    ax, dim = axes_or_new(ax), past.values.shape[1]
    band, paths = (part.reshape(len(part), len(times), dim) for part in (band, paths))
    since = np.searchsorted(past.times, past.times[-1] - 3 * (times[-1] - past.times[-1]))
    recent = slice(max(min(int(since), len(past.times) - 50), 0), None)
    before, ahead = (on_axis(t, past.dated) for t in (past.times, np.append(past.times[-1], times)))
    entries = {}
    for axis in range(dim):
        values = past.values[:, axis]
        own, colour = ("C0", "C1") if dim == 1 else (f"C{axis}",) * 2
        line = draw_series(ax, past, recent, before, values, color=own, linewidth=0.9)
        # Every curve starts at the last observation, so that one time ahead still makes a fan.
        low, mean, high = np.insert(band[..., axis], 0, values[-1], axis=1)
        fan: Artist = ax.fill_between(ahead, low, high, color=colour, alpha=0.18, linewidth=0)
        [centre] = ax.plot(ahead, mean, color=colour, linestyle="--", marker="." * (len(times) < 9))
        entries["data" if dim == 1 else coordinate(axis, dim)] = line
    if dim > 1:
        # These two entries stand for every coordinate, so they take no one's colour.
        centre, fan = Line2D([], [], color="0.3", linestyle="--"), Patch(color="0.85")
    entries |= {"mean": centre, f"{100 * level:g}% band": fan}
    if dim == 1:
        draws = np.insert(paths[:DRAWS, :, 0], 0, past.values[-1, 0], axis=1)
        entries["draws"] = ax.plot(ahead, draws.T, color="0.55", linewidth=0.5, zorder=1.5)[0]
    label_time(ax, past.dated)
    ax.set_ylabel("y")
    legend(ax, entries, loc="best")
    return ax
