"""The picture of a posterior."""

import textwrap

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from fracjax._plots.drawing import LITERAL, figure_or_new, legend

BINS = 40

MOST_PAIRED = 8
"""Of more parameters than this, only the marginals are drawn."""


def plot_posterior(
    labels: list[str],
    draws: Float[np.ndarray, "draws p"],
    prior: Float[np.ndarray, "many p"],
    fault: str | None,
    figure: Figure | None,
) -> Figure:
    """Marginals on the diagonal, with the density of the `prior` draws, and pairs below it."""
    paired = len(labels) <= MOST_PAIRED
    side = len(labels) if paired else int(np.ceil(np.sqrt(len(labels))))
    figure = figure_or_new(figure, (2.5 + 1.9 * side, 1.8 + 1.8 * side))
    grid, ranges = figure.add_gridspec(side, side), np.quantile(draws, [0.002, 0.998], axis=0).T
    edges = [np.histogram_bin_edges([], BINS, tuple(ends)) for ends in ranges]
    for i, label in enumerate(labels):
        ax = figure.add_subplot(grid[i, i] if paired else grid[divmod(i, side)])
        after, before = (
            np.histogram(each[:, i], edges[i])[0] / (len(each) * np.diff(edges[i]))
            for each in (draws, prior)
        )
        entries = {
            "posterior": ax.stairs(after, edges[i], fill=True, color="C0", alpha=0.6),
            "prior": ax.stairs(before, edges[i], baseline=None, color="C1", linewidth=1.5),
        }
        ax.set(xlim=edges[i][[0, -1]], yticks=[])
        ax.set_xlabel(label, **LITERAL)
        if i == 0:
            legend(ax, entries, loc="best")
        for j in range(i * paired):
            ax = figure.add_subplot(grid[i, j])
            ax.hist2d(draws[:, j], draws[:, i], [edges[j], edges[i]], cmap="Blues")
            ax.set_xlabel(labels[j], **LITERAL)
            ax.set_ylabel(label, **LITERAL)
    if fault:
        text = textwrap.fill(f"NOT CONVERGED. {fault}", 25 + 20 * side)
        figure.suptitle(text, color="C3", fontsize="small", **LITERAL)
    return figure
