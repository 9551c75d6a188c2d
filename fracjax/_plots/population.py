"""The picture of a population: its paths by regime, their step lengths, and what varies."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fracjax._data.observations import Observations
from fracjax._model.constraints import Constraint, constrain, unconstrain
from fracjax._plots.drawing import LITERAL, coordinate, figure_or_new, legend

MOST_PATHS, MOST_SPREADS, BINS = 500, 4, 40


class Spread(NamedTuple):
    """One entry of a parameter that differs between paths."""

    label: str
    constraint: Constraint
    medians: Float[np.ndarray, " regimes"]
    fractions: Float[np.ndarray, " regimes"]
    deviations: Float[np.ndarray, " regimes"] | float = 0.0
    """Within a regime, on the unconstrained scale."""
    draws: Float[np.ndarray, " paths"] | None = None
    """One from each path's posterior, on that scale. None if it differs by regime only."""


@dataclass(frozen=True)
class PopulationPicture:
    """What is drawn of a population's fit."""

    title: str
    fault: str | None
    data: Observations
    names: Sequence[str | None]
    """Of the data's columns."""
    probabilities: Float[np.ndarray, "paths regimes"]
    replicates: Float[np.ndarray, "rows k count"]
    """Some paths simulated anew from the fit, end to end."""
    replicated_first: Bool[np.ndarray, " rows"]
    replicated_regimes: Int[np.ndarray, " rows"]
    spreads: Sequence[Spread]

    def name(self, axis: int) -> str:
        """The name of one coordinate."""
        return self.names[axis] or coordinate(axis, len(self.names))


def plot_population(picture: PopulationPicture, figure: Figure | None = None) -> Figure:
    """Draw on an empty `figure`, by default a new one."""
    figure, spreads = figure_or_new(figure, (11.0, 7.0)), picture.spreads[:MOST_SPREADS]
    columns = max(len(spreads), 1)
    grid = figure.add_gridspec(2, 1 + columns, width_ratios=[columns] + [1] * columns)
    _draw_paths(figure.add_subplot(grid[:, 0]), picture)
    _draw_steps(figure.add_subplot(grid[0, 1:]), picture)
    for place, spread in enumerate(spreads):
        _draw_spread(figure.add_subplot(grid[1, 1 + place]), spread)
    if picture.fault is None:
        figure.suptitle(picture.title, **LITERAL)
    else:
        text = "\n".join([picture.title, textwrap.fill(picture.fault, 120, max_lines=3)])
        figure.suptitle(text, color="firebrick", fontsize="medium", **LITERAL)
    return figure


def _draw_paths(ax: Axes, picture: PopulationPicture) -> None:
    """Tracks in their plane, or else the first coordinate against time."""
    data, regimes = picture.data, picture.probabilities.argmax(axis=1)
    planar, every = len(picture.names) > 1, data.paths()
    shown = np.unique(np.linspace(0, len(every) - 1, MOST_PATHS).astype(int))
    lines = []
    for rows in (every[number] for number in shown):
        elapsed = data.elapsed[rows] - data.elapsed[rows][0]
        points = data.values[rows, :2] if planar else np.column_stack([elapsed, data.values[rows]])
        lines.append(points[np.isfinite(points).all(axis=1)])
    # Slow paths are small, so they lie on top.
    order = np.argsort(-regimes[shown], kind="stable")
    colours = [f"C{regime}" for regime in regimes[shown][order]]
    ax.add_collection(LineCollection([lines[at] for at in order], colors=colours, linewidths=0.8))
    ax.autoscale_view()
    ax.set_xlabel(picture.name(0) if planar else "time since the path's start", **LITERAL)
    ax.set_ylabel(picture.name(1 if planar else 0), **LITERAL)
    if planar:
        ax.set_aspect("equal", adjustable="datalim")
    count = picture.probabilities.shape[1]
    title = "Paths" if len(shown) == len(every) else f"{len(shown)} of {len(every):,} paths"
    ax.set_title(title + ", by their likeliest regime" * (count > 1))
    if count > 1:
        legend(ax, {f"regime {k}": Line2D([], [], color=f"C{k}") for k in range(count)})


def _draw_steps(ax: Axes, picture: PopulationPicture) -> None:
    """The share of the steps in each bin of length: of the data and of the replicates."""
    observed = _step_lengths(picture.data.values, picture.data.first)
    observed = observed[observed > 0]
    simulated = _step_lengths(picture.replicates, picture.replicated_first)
    edges = np.geomspace(0.8 * np.quantile(observed, 0.002), 1.2 * observed.max(), BINS + 1)
    middles, total = np.sqrt(edges[1:] * edges[:-1]), max(np.sum(simulated > 0), 1)
    shares = np.histogram(observed, edges)[0] / len(observed)
    entries = {"data": ax.stairs(shares, edges, fill=True, color="0.82")}
    whole = np.histogram(simulated[simulated > 0], edges)[0] / total
    lines = {"model": ax.plot(middles, whole, color="black")[0]}
    count = picture.probabilities.shape[1]
    for regime in range(count if count > 1 else 0):
        own = simulated[picture.replicated_regimes[1:] == regime]
        shares = np.histogram(own[own > 0], edges)[0] / total
        lines[f"regime {regime}"] = ax.plot(middles, shares, color=f"C{regime}", linewidth=1)[0]
    ax.set(xscale="log", ylabel="share of the steps", title="Step lengths")
    names = ", ".join(map(picture.name, range(min(len(picture.names), 3))))
    ax.set_xlabel(f"length of a step in {names}", **LITERAL)
    legend(ax, {**entries, **lines})


def _step_lengths(values: Float[np.ndarray, "rows k ..."], first: np.ndarray) -> np.ndarray:
    """The distance from each row to the next, and NaN between paths."""
    lengths = np.linalg.norm(np.diff(values, axis=0), axis=1)
    lengths[first[1:]] = np.nan
    return lengths


def _draw_spread(ax: Axes, spread: Spread) -> None:
    ends = spread.constraint.low, spread.constraint.high
    ax.set_xlabel(spread.label, **LITERAL)
    ax.set_ylabel("share of the paths")
    if spread.draws is None or not len(spread.draws) or not np.ptp(spread.draws) > 0:
        colours = [f"C{regime}" for regime in range(len(spread.medians))]
        ax.vlines(spread.medians, 0, spread.fractions, colors=colours, linewidth=4)
        ax.set_ylim(bottom=0)
        return
    bins = int(np.clip(np.sqrt(2 * len(spread.draws)), 5, BINS))
    edges = np.linspace(spread.draws.min(), spread.draws.max(), bins + 1)
    shares = np.histogram(spread.draws, edges)[0] / len(spread.draws)
    paths = ax.stairs(shares, constrain(edges, *ends), fill=True, color="0.82")
    points = np.linspace(2 * edges[0] - edges[1], 2 * edges[-1] - edges[-2], 200)
    with np.errstate(divide="ignore"):
        scaled = (points[:, None] - unconstrain(spread.medians, *ends)) / spread.deviations
    density = np.exp(-(scaled**2) / 2) @ (spread.fractions / spread.deviations) / np.sqrt(2 * np.pi)
    model = ax.plot(constrain(points, *ends), density * (edges[1] - edges[0]), color="black")[0]
    if ends == (0, np.inf) and np.ptp(edges) > 2:
        ax.set_xscale("log")
    legend(ax, {"paths": paths, "model": model})
