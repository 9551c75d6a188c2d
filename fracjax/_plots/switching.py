"""The picture of a switching fit: paths coloured by regime, over the regimes' probabilities."""

import textwrap

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fracjax._data.observations import Observations
from fracjax._plots.drawing import LITERAL, coordinate, figure_or_new, label_time, legend, on_axis

MOST_PATHS = 3
"""The paths that are shown, side by side: those with the most rows."""


def plot_switching(
    title: str,
    failure: str | None,
    data: Observations,
    probabilities: Float[np.ndarray, "rows regimes"],
    figure: Figure | None,
) -> Figure:
    """`probabilities` are those of the step into each row."""
    shown = sorted(data.paths(), key=lambda rows: rows.start - rows.stop)[:MOST_PATHS]
    names, regimes = data.recording.column_names(), probabilities.shape[1]
    figure = figure_or_new(figure, (max(9, 4 * len(shown)), 2 + 1.8 * len(names)))
    axes = figure.subplots(
        len(names) + 1,
        len(shown),
        sharex="col",
        squeeze=False,
        height_ratios=[2] * len(names) + [1],
    )
    for column, rows in zip(axes.T, shown, strict=True):
        times, chances = on_axis(data.times[rows], data.dated), probabilities[rows][1:]
        for ax, values in zip(column, data.values[rows].T, strict=False):
            _draw_path(ax, times, values, chances.argmax(axis=1))
        steps = np.vstack([chances, chances[-1:]]).T
        column[-1].stackplot(times, steps, step="post", colors=[f"C{k}" for k in range(regimes)])
        column[-1].set_ylim(0, 1)
        label_time(column[-1], data.dated)
        if data.path_count > 1:
            label = data.recording.path_labels()[data.recording.path[0, data.source[rows.start]]]
            column[0].set_title(f"path {label}", fontsize="medium", **LITERAL)
    for ax, name in zip(axes[:, 0], [*_column_labels(names), "probability"], strict=True):
        ax.set_ylabel(name, **LITERAL)
    legend(axes[0, -1], {f"regime {k}": Line2D([], [], color=f"C{k}") for k in range(regimes)})
    warning = "" if failure is None else "\n" + textwrap.fill(f"NOT CONVERGED. {failure}", 100)
    figure.suptitle(title + warning, **LITERAL)
    return figure


def _draw_path(ax: Axes, times: np.ndarray, values: np.ndarray, regimes: np.ndarray) -> None:
    """One line for each regime, broken wherever a step belongs to another."""
    for regime in np.unique(regimes):
        steps = np.flatnonzero(regimes == regime)
        ends = np.column_stack([steps, steps + 1, steps + 1]).ravel()
        heights = np.where(np.arange(len(ends)) % 3 == 2, np.nan, values[ends])
        ax.plot(times[ends], heights, color=f"C{regime}", linewidth=1)


def _column_labels(names: pd.Index) -> list[str]:
    return [name if isinstance(name, str) else coordinate(name, len(names)) for name in names]
