"""The picture of a density: a curve with its error, or a map of a plane."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from fracjax._core.errors import InputError
from fracjax._plots.drawing import axes_or_new, coordinate

FEW = 20
"""Points below which each gets a marker and an error bar, since a curve would mislead."""


def plot_density(
    points: Float[np.ndarray, "*points #m"],
    value: Float[np.ndarray, "*points"],
    stderr: Float[np.ndarray, "*points"],
    ax: Axes | None = None,
) -> Axes:
    """Draw the density at points on a line, or in a plane of two coordinates."""
    shape, value, stderr = np.shape(value), np.ravel(value), np.ravel(stderr)
    points = np.reshape(points, (len(value), -1))
    dim, ranges = points.shape[1], np.ptp(points, axis=0)
    moving = np.flatnonzero(ranges)
    scaled = (points - points[0])[:, moving] / ranges[moving]
    if len(moving) <= 1 or np.linalg.matrix_rank(scaled, rtol=1e-5) == 1:
        axis = int(moving[0]) if len(moving) else 0
        ax = axes_or_new(ax)
        _draw_curve(ax, points[:, axis], value, stderr)
        ax.set(xlabel=coordinate(axis, dim) + ", along the line" * (len(moving) > 1))
        return ax
    if len(moving) > 2:
        raise InputError(
            f"The points vary in {len(moving)} coordinates, and a plot shows a line or a plane. "
            "Hold all but two coordinates constant."
        )
    ax, (x, y) = axes_or_new(ax), points[:, moving].T
    if len(shape) == 2 and min(shape) > 1:
        colours = ax.contourf(x.reshape(shape), y.reshape(shape), value.reshape(shape), levels=12)
        ax.figure.colorbar(colours, ax=ax, label="density")
    else:
        ax.figure.colorbar(ax.scatter(x, y, c=value), ax=ax, label="density")
    ax.set(xlabel=coordinate(moving[0], dim), ylabel=coordinate(moving[1], dim))
    return ax


def _draw_curve(
    ax: Axes,
    points: Float[np.ndarray, " points"],
    value: Float[np.ndarray, " points"],
    stderr: Float[np.ndarray, " points"],
) -> None:
    """The estimate and two standard errors, in the next colour so that curves can be overlaid."""
    order = np.argsort(points)
    points, value, reach = points[order], value[order], 2 * stderr[order]
    if len(points) < FEW:
        ax.errorbar(points, value, reach, marker="o", markersize=4, linewidth=0.6, elinewidth=1.2)
    else:
        colour = ax.plot(points, value)[0].get_color()
        ax.fill_between(points, value - reach, value + reach, color=colour, alpha=0.25, linewidth=0)
    ax.set_ylabel("density ± 2 Monte Carlo errors")
