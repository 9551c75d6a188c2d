"""The picture of a fit: data and band, the optimiser's trace, and two views of the residuals."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from fracjax._data.observations import Observations
from fracjax._plots.displacement import Curves, draw_displacement
from fracjax._plots.drawing import (
    LITERAL,
    coordinate,
    draw_series,
    figure_or_new,
    label_time,
    legend,
    on_axis,
)

MOST_COORDINATES = 4
MOST_PATHS = 100
MOST_TRACES = 10
MOST_QUANTILES = 1000


@dataclass(frozen=True)
class FitPicture:
    """What is drawn of a fit."""

    title: str
    fault: str | None
    data: Observations
    elapsed: Float[np.ndarray, " points"]
    """The band's times, from the start of a path. Empty if the model gives no band."""
    band: Float[np.ndarray, "3 points m"]
    """The 2.5%, 50% and 97.5% points of the change since the first observation."""
    labels: list[str]
    trace: Float[np.ndarray, "iterations p"]
    """The free parameters at each iteration, less their estimates."""
    stderr: Float[np.ndarray, " p"]
    residuals: Float[np.ndarray, "rows m"]
    correlation: Float[np.ndarray, " lags"]
    pairs: Float[np.ndarray, " lags"]
    """How many products stand behind the residuals' correlation at each lag."""
    displacement: Curves | None = None
    """The mean squared displacement, if the data are tracks."""
    rivals: Sequence[np.ndarray] = ()
    """The H of each other maximum that the data cannot reject."""


def figure_size(dim: int) -> tuple[float, float]:
    """The width and height, in inches, that suit the picture of `dim` coordinates."""
    return 11.0, 5.0 + 1.5 * min(dim, MOST_COORDINATES)


def plot_fit(fit: FitPicture, figure: Figure | None = None) -> Figure:
    """Draw on an empty `figure`, by default a new one."""
    dim = fit.data.values.shape[1]
    figure = figure_or_new(figure, figure_size(dim))
    shown = min(dim, MOST_COORDINATES)
    heights = [1.2 if shown == 1 else 0.7] * shown
    grid = figure.add_gridspec(shown + 1, 3, height_ratios=[*heights, 1])
    wide = slice(3 if fit.displacement is None else 2)
    panels: list[Axes] = []
    for axis in range(shown):
        panels.append(figure.add_subplot(grid[axis, wide], sharex=panels[0] if panels else None))
        _draw_data(panels[-1], fit, axis)
    _label_data(panels, fit)
    for place, draw in enumerate((_draw_trace, _draw_quantiles, _draw_correlation)):
        draw(figure.add_subplot(grid[-1, place]), fit)
    if fit.displacement is not None:
        draw_displacement(figure.add_subplot(grid[:-1, 2]), fit.displacement, fit.data.dated)
    if doubts := _doubts(fit):
        lines = [fit.title, *(textwrap.fill(doubt, 120, max_lines=3) for doubt in doubts)]
        figure.suptitle("\n".join(lines), color="firebrick", fontsize="medium", **LITERAL)
    else:
        figure.suptitle(fit.title, **LITERAL)
    return figure


def name_axes(figure: Figure, names: list[str], time: str | None = None) -> None:
    """Put the data's own names on the picture that `plot_fit` drew."""
    panels = figure.axes[: min(len(names), MOST_COORDINATES)]
    for axis, ax in enumerate(panels):
        name = textwrap.fill(names[axis], 30 if len(panels) == 1 else 18)
        ax.set_ylabel(ax.get_ylabel().replace(coordinate(axis, len(names)), name), **LITERAL)
    if time is not None:
        panels[-1].set_xlabel(time, **LITERAL)


def _doubts(fit: FitPicture) -> list[str]:
    doubts = [] if fit.fault is None else [f"NOT CONVERGED. {fit.fault}"]
    if fit.rivals:
        places = " or ".join(", ".join(f"{h:.3f}" for h in np.ravel(at)) for at in fit.rivals)
        doubts.append(
            f"RIVAL MAXIMUM. The data cannot tell this fit from one with H = {places}, which is "
            "not drawn."
        )
    return doubts


def _draw_data(ax: Axes, fit: FitPicture, axis: int) -> None:
    """One path is drawn as it is. Several are moved to a common start, to share one band."""
    data, values = fit.data, fit.data.values[:, axis]
    starts = np.flatnonzero(data.first)
    paths = [slice(*ends) for ends in zip(starts, [*starts[1:], len(values)], strict=True)]
    if len(paths) == 1:
        times, band = on_axis(data.times, data.dated), fit.band[..., axis] + values[0]
        band_times, style = on_axis(data.times[0] + fit.elapsed, data.dated), {"linewidth": 0.9}
    else:
        origin = starts[np.cumsum(data.first) - 1]
        times, values = data.times - data.times[origin], values - values[origin]
        band_times, band = fit.elapsed, fit.band[..., axis]
        style = {"linewidth": 0.7, "alpha": max(0.4, len(paths) ** -0.25)}
    for number in _spread(len(paths), MOST_PATHS):
        line = draw_series(ax, data, paths[number], times, values, color="C0", **style)
    entries = {"data": line}
    if len(fit.elapsed):
        low, high = ax.get_ylim()
        [entries["model's median"]] = ax.plot(band_times, band[1], color="C1", linewidth=1.2)
        entries["95% band, given the first value"] = ax.fill_between(
            band_times, band[0], band[2], color="C1", alpha=0.18, linewidth=0
        )
        # A band that explodes must not flatten the data.
        reach, (bottom, top) = 2 * (high - low), ax.get_ylim()
        ax.set_ylim(max(bottom, low - reach), min(top, high + reach))
    ax.margins(x=0.01)
    name = coordinate(axis, data.values.shape[1])
    ax.set_ylabel(name if len(paths) == 1 else f"change in {name}")
    if axis == 0:
        above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        legend(ax, entries, ncols=3, frameon=False, columnspacing=1, handlelength=1.2, **above)


def _label_data(panels: list[Axes], fit: FitPicture) -> None:
    paths, dim = int(fit.data.first.sum()), fit.data.values.shape[1]
    parts = ["Data"]
    if paths > 1:
        parts.append(f"{MOST_PATHS} of " * (paths > MOST_PATHS) + f"{paths:,} paths")
        panels[-1].set_xlabel(f"{'years' if fit.data.dated else 'time'} since the path's start")
    else:
        label_time(panels[-1], fit.data.dated)
    if dim > len(panels):
        parts.append(f"{len(panels)} of {dim} coordinates")
    if not len(fit.elapsed):
        parts.append("no band from the fitted model")
    panels[0].set_title(", ".join(parts), loc="left")
    for ax in panels[:-1]:
        ax.tick_params(labelbottom=False)


def _draw_trace(ax: Axes, fit: FitPicture) -> None:
    shown = min(len(fit.labels), MOST_TRACES)
    part = f", {shown} of {len(fit.labels)}" * (shown < len(fit.labels))
    ax.set_title(f"Optimiser's trace{part}", loc="left")
    if not np.isfinite(fit.trace).any():
        _say(ax, "The search took no step.")
        return
    entries, largest = {}, 1.0
    for label, trace, error in list(zip(fit.labels, fit.trace.T, fit.stderr, strict=True))[:shown]:
        trace = np.where(np.isfinite(trace), trace, np.nan)
        if not 0 < error < np.inf:
            label, error = f"{label} (no stderr)", np.nanmax(abs(trace), initial=0.0) or 1.0
        marker = "." if len(trace) <= 30 else ""
        [entries[label]] = ax.plot(np.arange(len(trace)), trace / error, marker=marker, linewidth=1)
        largest = max(largest, np.nanmax(abs(trace), initial=0.0) / error)
    if largest > 20:
        ax.set_yscale("symlog", linthresh=1.0)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.axhline(0.0, color="0.6", linewidth=0.6, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel="stderrs from the estimate")
    legend(ax, entries, ncols=1 + (shown > 5), loc="best")


def _draw_quantiles(ax: Axes, fit: FitPicture) -> None:
    ax.set_title("Residuals' QQ plot", loc="left")
    ordered = np.sort(fit.residuals[np.isfinite(fit.residuals)])
    if not (count := len(ordered)):
        _say(ax, "There are no residuals.")
        return
    # The tails are what the plot is for, so only the middle is thinned.
    tail = np.arange(min(count, MOST_QUANTILES // 4))
    ranks = np.unique([*tail, *_spread(count, MOST_QUANTILES // 2), *(count - 1 - tail)])
    normal = stats.norm.ppf((ranks + 0.5) / count)
    low, high = (stats.norm.ppf(p) for p in stats.beta.interval(0.95, ranks + 1, count - ranks))
    ax.fill_between(normal, low, high, color="C1", alpha=0.18, linewidth=0)
    ax.plot(normal, normal, color="C1", linewidth=1)
    ax.plot(normal, ordered[ranks], ".", color="C0", markersize=3)
    ax.set(xlabel="normal quantile", ylabel="residual")


def _draw_correlation(ax: Axes, fit: FitPicture) -> None:
    ax.set_title("Residuals' autocorrelation", loc="left")
    used = (fit.pairs >= 2) & np.isfinite(fit.correlation)
    if not used.any():
        _say(ax, "No path has enough residuals.")
        return
    lags, limit = 1 + np.flatnonzero(used), stats.norm.ppf(0.975) / np.sqrt(fit.pairs[used])
    edges, limit = (lags[:, None] + [-0.5, 0.5]).ravel(), np.repeat(limit, 2)
    ax.fill_between(edges, -limit, limit, color="C1", alpha=0.18, linewidth=0)
    ax.axhline(0.0, color="C1", linewidth=1)
    ax.vlines(lags, 0.0, fit.correlation[used], color="C0", linewidth=1)
    ax.plot(lags, fit.correlation[used], ".", color="C0")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.set(xlabel="lag", ylabel="correlation")


def _spread(count: int, most: int) -> np.ndarray:
    """At most `most` positions among `count`, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _say(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
