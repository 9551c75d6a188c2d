"""Where the fitted model expects a path to go, given only how it begins."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._core.runtime import as_key
from fracjax._data.observations import Observations
from fracjax._likelihoods.base import Law, Likelihood
from fracjax._results.forecast import band

POINTS = 257
"""The most times at which it is found, unless covariates change at more."""

DRAWS = 2048

STARTS = 16
"""The most paths whose starting points the band is pooled over."""


class Outlook(NamedTuple):
    """The change since a path's first observation, at the times of the longest path."""

    elapsed: Float[np.ndarray, " points"]
    """It stops where the model overflows, and is empty if it does so at once."""
    band: Float[np.ndarray, "3 points k"]
    """The 2.5%, 50% and 97.5% points."""
    draws: Float[np.ndarray, "draws points k"]


def outlook(likelihood: Likelihood, params: dict[str, Any], data: Observations) -> Outlook:
    """The forecast of the longest path from its first observations, and from others' too."""
    longest = max(data.paths(), key=lambda rows: data.elapsed[rows][-1] - data.elapsed[rows][0])
    path, known = data.rows(longest), max(-(-data.absorbed // data.values.shape[1]), 1)
    rows = len(path.values)
    if rows > POINTS and not data.covariates:
        path = path.rows(np.unique([*range(known), *np.linspace(0, rows - 1, POINTS).astype(int)]))
    starts = data.values[data.first & ~np.isnan(data.values).any(axis=1)]
    if known > 1 or not len(starts):
        starts = path.values[:1]
    starts = starts[np.linspace(0, len(starts) - 1, min(len(starts), STARTS)).astype(int)]
    laws: list[Law] = []
    try:
        for key, start in zip(jax.random.split(as_key(0), len(starts)), starts, strict=True):
            begun = replace(path, values=np.vstack([start, path.values[1:]]))
            laws.append(likelihood.forecast(params, begun, known, DRAWS // len(starts), key))
    except InputError:
        return Outlook(np.empty(0), *(np.empty((size, 0, starts.shape[1])) for size in (3, 0)))
    draws = np.concatenate([law.paths - start for law, start in zip(laws, starts, strict=True)])
    with np.errstate(all="ignore"):
        if len(laws) == 1 and laws[0].std is not None:
            points = np.insert(band(laws[0], 0.95), 1, laws[0].mean, axis=0) - starts[0]
        else:
            points = np.quantile(np.nan_to_num(draws, nan=np.inf), [0.025, 0.5, 0.975], axis=0)
    seen = path.values[:known] - path.values[0]
    points, draws = (
        np.hstack([np.tile(np.nan_to_num(seen), (len(a), 1, 1)), a]) for a in (points, draws)
    )
    count = np.cumprod((abs(points) < 1e150).all(axis=(0, 2))).sum()
    count = count if count > known else 0
    return Outlook((path.elapsed - path.elapsed[0])[:count], points[:, :count], draws[:, :count])
