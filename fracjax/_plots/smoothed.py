"""The picture of a smoothed state."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from fracjax._data.observations import Observations
from fracjax._plots.drawing import axes_or_new, coordinate, label_time, legend, on_axis

MOST_PATHS = 20


def plot_smoothed(
    band: Float[np.ndarray, "3 rows m"],
    level: float,
    data: Observations,
    seen: bool,
    ax: Axes | None,
) -> Axes:
    """Draw the `band`: lower end, mean and upper end. The data too, if the state is `seen`."""
    ax, dim, times, entries = axes_or_new(ax), band.shape[2], on_axis(data.times, data.dated), {}
    for rows in data.paths()[:MOST_PATHS]:
        for axis in range(dim):
            (low, mean, high), colour = band[:, rows, axis], f"C{axis + 1}"
            fan = ax.fill_between(times[rows], low, high, color=colour, alpha=0.25, linewidth=0)
            name = "smoothed state" if dim == 1 else coordinate(axis, dim)
            [entries[name]] = ax.plot(times[rows], mean, color=colour, linewidth=1)
            if seen:
                values = data.values[rows, axis]
                [entries["data"]] = ax.plot(times[rows], values, ".", color="C0", markersize=3)
    label_time(ax, data.dated)
    ax.set_ylabel("state")
    legend(ax, entries | {f"{100 * level:g}% band": fan}, loc="best")
    return ax
