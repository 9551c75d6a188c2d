"""The mean squared displacement in a fit's picture.

The model's curve comes from the paths that were drawn for the band, so it costs no more simulation.
`msd` gives the table with errors, from replicates of the whole data set.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fracjax._data.observations import Observations
from fracjax._model.equation import Equation
from fracjax._results.band import ExpectedChange, longest, thinned

LAGS = 30
"""The most lags that are drawn, spread evenly in the logarithm."""

FEWEST = 4
"""How many separate stretches of the data a lag must have. With fewer, the mean is mostly noise."""


class Displacement(NamedTuple):
    """Lags, and the mean squared distances there over all paths and starting times."""

    data: Float[np.ndarray, "2 lags"]
    model: Float[np.ndarray, "2 others"]
    """With the blur, the measurement noise and the known errors."""
    partial: bool
    """Whether it is of the longest path alone, because each path has a law of its own."""


def displacement(
    equation: Equation, data: Observations, expected: ExpectedChange
) -> Displacement | None:
    """The curves for tracks, which are several paths or one in 2 or 3 coordinates. Else None."""
    if equation.observation_kind == "law" or (
        data.path_count == 1 and data.values.shape[1] not in (2, 3)
    ):
        return None
    if partial := bool(data.path_count > 1 and not equation.autonomous):
        data = data.rows(longest(data))
    spans = np.sort(np.add.reduceat(data.steps, np.flatnonzero(data.first)))
    if not spans[-1] > 0:
        return None
    step = np.median(data.steps[~data.first])
    # On a grid of frames, each of the first lags has a bin to itself.
    frames = np.unique(np.geomspace(1, max(spans[-1] / step, 1), LAGS).round())
    frames = frames[[np.floor(spans / (step * f) + 0.01).sum() >= FEWEST for f in frames]]
    if not len(frames):
        return None
    edges = step * np.append(0.0, frames + 0.5)
    return Displacement(_observed(data, edges), _expected(expected, spans, edges), partial)


def _observed(data: Observations, edges: np.ndarray) -> Float[np.ndarray, "2 lags"]:
    """The mean lag and the mean squared distance of the pairs of rows in each bin of lags."""
    path, sums = np.cumsum(data.first), np.zeros((3, len(edges) - 1))
    rows = int(np.bincount(path).max())
    for apart in np.unique(
        [*range(1, min(rows, 64)), *np.geomspace(1, rows, 4 * LAGS).astype(int)]
    ):
        squares = np.sum((data.values[apart:] - data.values[:-apart]) ** 2, axis=1)
        used = (path[apart:] == path[:-apart]) & np.isfinite(squares)
        lags = data.elapsed[apart:] - data.elapsed[:-apart]
        sums += _binned(edges, lags[used], squares[used], 1.0)
    return _means(sums)


def _expected(expected: ExpectedChange, spans: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The binned means of the draws. Two times count once for each path that lasts until both."""
    rows = thinned(len(expected.elapsed))
    elapsed, draws = expected.elapsed[rows], expected.draws[:, rows]
    draws = draws[(abs(draws) < 1e150).all(axis=(1, 2))]
    products = np.tensordot(draws, draws, ([0, 2], [0, 2])) / max(len(draws), 1)
    early, late = np.triu_indices(len(rows) if len(draws) else 0, 1)
    squares = products[early, early] + products[late, late] - 2 * products[early, late]
    lasting = len(spans) - np.searchsorted(spans, elapsed[late] - edges[1] / 10)
    return _means(_binned(edges, elapsed[late] - elapsed[early], squares, lasting))


def _binned(
    edges: np.ndarray, lags: np.ndarray, squares: np.ndarray, weights: np.ndarray | float
) -> Float[np.ndarray, "3 bins"]:
    """The weighted count, sum of lags and sum of squares in each bin."""
    bins, terms = np.searchsorted(edges[1:], lags), (np.ones_like(lags), lags, squares)
    return np.array([np.bincount(bins, weights * term, len(edges))[:-1] for term in terms])


def _means(sums: Float[np.ndarray, "3 bins"]) -> Float[np.ndarray, "2 lags"]:
    filled = sums[:, (sums > 0).all(axis=0)]
    return filled[1:] / filled[0]
