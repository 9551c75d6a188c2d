"""The panel of the mean squared displacement."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from fracjax._plots.drawing import legend

Curves = tuple[Float[np.ndarray, "2 lags"], Float[np.ndarray, "2 others"], bool]
"""Lags and values of the data, those of the model, and whether of the longest path alone."""


def draw_displacement(ax: Axes, curves: Curves, dated: bool) -> None:
    """Draw the data's points and the model's line on logarithmic axes."""
    data, model, partial = curves
    entries = {"longest path" if partial else "data": ax.loglog(*data, "o", markersize=4)[0]}
    if model.size:
        [entries["model, as measured"]] = ax.loglog(*model, color="C1", linewidth=1.2)
    ax.set_title("Mean squared displacement", loc="left")
    ax.set_xlabel("lag in years" if dated else "lag")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(_Plain(minor_thresholds=(1, 0.4)))
    legend(ax, entries, loc="upper left")


class _Plain(LogFormatter):
    """The ticks that matplotlib would label, as 0.02 in place of 2 × 10⁻², which would overlap."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"
