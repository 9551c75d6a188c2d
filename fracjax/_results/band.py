"""The band of a fit's picture: where the model expects a path to go, given only how it begins.

It is the forecast from a path's first observation, over the times of the longest path. Where paths
begin at different values, the forecasts from several of them are pooled.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from fracjax._core.errors import InputError
from fracjax._core.runtime import as_key
from fracjax._data.observations import Observations
from fracjax._likelihoods.estimator import Estimator, Law
from fracjax._results.laws import Marginals

POINTS = 257
"""The evenly spread times at which the band is found: enough for a smooth curve. A model with
covariates is forecast at every row."""

BURSTS = 16
"""How many of those times are followed by closer ones, for the displacement at short lags."""

DRAWS = 2048
"""The paths that are drawn. They place the band's edges to about 3% of its half-width."""

STARTS = 16
"""The most paths whose starting points the band is pooled over. Each costs one forecast."""


class ExpectedChange(NamedTuple):
    """The change since a path's first observation, at the times of the longest path."""

    elapsed: Float[np.ndarray, " points"]
    """It stops where the model overflows, and is empty if it does so at once."""
    band: Float[np.ndarray, "3 points k"]
    """The 2.5%, 50% and 97.5% points."""
    draws: Float[np.ndarray, "draws points k"]
    """As they would be measured, with the known errors too."""


def expected_change(
    estimator: Estimator, params: dict[str, np.ndarray], data: Observations
) -> ExpectedChange:
    """The forecast over the longest path's times, from the first observations of some paths."""
    path = data.rows(longest(data))
    # So many rows are needed to fix the first state.
    known = max(math.ceil(data.absorbed / data.values.shape[1]), 1)
    if not data.covariates:
        path = path.rows(np.union1d(np.arange(known), thinned(len(path.values))))
    if data.errors is not None and len(path.values) < len(data.values):
        # One path stands for all rows, so it takes their mean error variance.
        typical = np.sqrt(np.sum(data.errors**2, axis=0) / np.isfinite(data.values).sum(axis=0))
        path = replace(path, errors=np.broadcast_to(typical, path.values.shape))
    starts = data.values[data.first & ~np.isnan(data.values).any(axis=1)]
    if known > 1 or not len(starts):
        starts = path.values[:1]
    starts = _typical(starts)
    laws: list[Law] = []
    try:
        for key, start in zip(jax.random.split(as_key(0), len(starts)), starts, strict=True):
            begun = replace(path, values=np.vstack([start, path.values[1:]]))
            law = estimator.forecast(params, begun, known, DRAWS // len(starts), key)
            laws.append(law if path.errors is None else _measured(law, path.errors[known:], key))
    except InputError:
        return ExpectedChange(
            np.empty(0), *(np.empty((size, 0, starts.shape[1])) for size in (3, 0))
        )
    draws = np.concatenate([law.paths - start for law, start in zip(laws, starts, strict=True)])
    with np.errstate(all="ignore"):
        if len(laws) == 1 and laws[0].std is not None:
            points = np.insert(Marginals.of(laws[0]).band(0.95), 1, laws[0].mean, axis=0)
            points -= starts[0]
        else:
            points = np.quantile(np.nan_to_num(draws, nan=np.inf), [0.025, 0.5, 0.975], axis=0)
    seen = path.values[:known] - path.values[0]
    points, draws = (
        np.hstack([np.tile(np.nan_to_num(seen), (len(a), 1, 1)), a]) for a in (points, draws)
    )
    count = np.cumprod((abs(points) < 1e150).all(axis=(0, 2))).sum()
    count = count if count > known else 0
    return ExpectedChange(
        (path.elapsed - path.elapsed[0])[:count], points[:, :count], draws[:, :count]
    )


def longest(data: Observations) -> slice:
    """The rows of the path that lasts longest."""
    return max(data.paths(), key=lambda rows: data.elapsed[rows][-1] - data.elapsed[rows][0])


def thinned(rows: int) -> Int[np.ndarray, " points"]:
    """The positions of at most a few hundred rows, among which are pairs at every distance."""
    if rows <= 2 * POINTS:
        return np.arange(rows)
    even = np.linspace(0, rows - 1, POINTS).astype(int)
    close = 2 ** np.arange(int(even[1]).bit_length())
    return np.union1d(even, even[: -1 : POINTS // BURSTS, None] + close)


def _typical(starts: Float[np.ndarray, "paths k"]) -> Float[np.ndarray, "few k"]:
    """A few starting points with the spread of all, chosen by their distance from the centre."""
    order = np.argsort(np.sum((starts - starts.mean(axis=0)) ** 2, axis=1))
    count = min(len(starts), STARTS)
    return starts[order[((np.arange(count) + 0.5) * len(starts) / count).astype(int)]]


def _measured(law: Law, errors: Float[np.ndarray, "rows k"], key: PRNGKeyArray) -> Law:
    """The law with the known errors added, which a forecast leaves out."""
    random = np.random.default_rng([*np.asarray(jax.random.key_data(key)), 1])
    paths = law.paths + errors * random.standard_normal(np.shape(np.asarray(law.paths)))
    return Law(law.mean, None if law.std is None else np.hypot(law.std, errors), paths)
