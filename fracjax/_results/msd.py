"""The mean squared displacement of the data and of the fitted model, by lag.

At the lag τ it is the mean of |y(t + τ) − y(t)|² over all pairs of complete rows of one path that
lie τ apart, to within half a step. The model's is the same mean over simulated data, so it has the
data's lengths, gaps, blur and measurement errors.

With many paths, or with clusters, the standard error comes from the differences between them. With
few, it is the relative spread of the simulated data sets, which takes the model to be right.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from fracjax._core.errors import InputError
from fracjax._data.observations import Observations
from fracjax._inference.robust import MANY_PATHS
from fracjax._results.replicates import replicates
from fracjax._results.rows import GivenRows
from fracjax._results.source import Single

Pairs = tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]
"""The earlier and the later row of each pair."""

LAGS = 30
"""The most lags by default. Beyond the first few, they are spread evenly in the logarithm."""

VALUES = 4_000_000
"""About how many values are simulated, which gives the first lags to a part in a thousand."""

FEWEST_SETS, MOST_SETS = 4, 2048
"""Bounds on the simulated data sets. The model's Monte Carlo error is the data's standard error
over the root of their number."""


def msd(source: Single, lags: ArrayLike | None) -> pd.DataFrame:
    """The table of `Fit.msd`."""
    if source.request.equation.observation_kind == "law":
        raise InputError(
            "These data are draws from a law, such as returns or counts, and not positions, so "
            "they have no displacement."
        )
    rows = GivenRows.of(source.data, None).timed
    step = float(np.quantile(rows.steps[~rows.first], 0.5, method="lower"))
    index = _default_lags(rows, step) if lags is None else _checked(lags)
    # A power of 2, so that data of similar size share their programs.
    count = int(np.clip(2 ** round(np.log2(VALUES / rows.values.size)), FEWEST_SETS, MOST_SETS))
    simulated, groups = replicates(source, rows, count, 0), _groups(source, rows)
    times = index.to_numpy() * (step if index.dtype.kind == "i" else 1.0)
    table = [_at_lag(rows, simulated, groups, _pairs(rows, time, step)) for time in times]
    frame = pd.DataFrame(table, index.rename("lag"), ["data", "stderr", "model"])
    return frame.dropna(how="all") if lags is None else frame


def _default_lags(rows: Observations, step: float) -> pd.Index:
    """Up to a quarter of the longest path, beyond which too few pairs are independent."""
    steps = round(np.add.reduceat(rows.steps, np.flatnonzero(rows.first)).max() / step)
    longest = max(steps // 4, min(steps, 4))
    return pd.Index(np.unique(np.geomspace(1, longest, LAGS).round().astype(int)))


def _checked(lags: ArrayLike) -> pd.Index:
    given = np.asarray(lags)
    if given.dtype.kind not in "iuf" or given.ndim > 1 or not (given.size and (given > 0).all()):
        raise InputError(
            f"lags must be positive numbers of steps, such as range(1, 11), not {lags!r}."
        )
    if given.dtype.kind == "f":
        return pd.Index(given.ravel())
    return pd.Index(given.astype(int) if given.ndim else np.arange(1, given + 1))


def _pairs(rows: Observations, lag: float, step: float) -> Pairs:
    """Each complete row with the one of its path that comes nearest to `lag` later."""
    complete = np.flatnonzero(~np.isnan(rows.values).any(axis=1))
    if len(complete) < 2:
        return complete[:0], complete[:0]
    # One clock for all paths, on which they follow each other.
    clock = np.cumsum(np.where(rows.first, step, rows.steps))[complete]
    path = np.cumsum(rows.first)[complete]
    later = np.searchsorted((clock[1:] + clock[:-1]) / 2, clock + lag)
    apart = clock[later] - clock
    kept = (path[later] == path) & (apart > 0) & (abs(apart - lag) < step / 2)
    return complete[kept], complete[later[kept]]


def _groups(source: Single, rows: Observations) -> Int[np.ndarray, " rows"] | None:
    """Each row's independent group, if there are clusters or many paths."""
    data, clusters = source.data, source.request.clusters
    path = rows.recording.path[0, rows.source]
    if clusters is not None:
        of_path = np.zeros(rows.recording.paths[0], int)
        of_path[data.recording.path[0, data.source[data.first]]] = clusters
        return of_path[path]
    return path if len(path) ** 2 / np.sum(np.bincount(path) ** 2) >= MANY_PATHS else None


def _at_lag(
    rows: Observations,
    simulated: Float[np.ndarray, "sets rows k"],
    groups: Int[np.ndarray, " rows"] | None,
    pairs: Pairs,
) -> tuple[float, float, float]:
    """The data's mean, its standard error, and the model's mean."""
    early, late = pairs
    if not len(early):
        return np.nan, np.nan, np.nan
    squares = np.sum((rows.values[late] - rows.values[early]) ** 2, axis=1)
    by_set = np.sum((simulated[:, late] - simulated[:, early]) ** 2, axis=2).mean(axis=1)
    mean, model = squares.mean(), by_set.mean()
    if groups is None or (count := len(np.unique(groups[early]))) < 2:
        return mean, mean * by_set.std(ddof=1) / model, model
    sums = np.bincount(groups[early], squares - mean)
    return mean, np.sqrt(np.sum(sums**2) * count / (count - 1)) / len(squares), model
