"""The methods of a `Fit` that say where a switching model's regimes were."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError, check_count
from fracjax._core.runtime import precision
from fracjax._likelihoods.regimes.units import unit_params
from fracjax._likelihoods.switching.decoding import likeliest_regimes, segments_of
from fracjax._likelihoods.switching.estimator import SwitchingEstimator
from fracjax._model.layout import labels
from fracjax._results.fit_base import FitBase
from fracjax._results.source import Single

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SegmentMethods(FitBase):
    """What a fit of `fracjax.switching` adds."""

    def regime_probabilities(self, path: int | None = None) -> Float[np.ndarray, "steps regimes"]:
        """The probability of each regime in each step of a switching model, given all of the data.

        A path of n rows has n − 1 steps. The steps across missing rows share one regime. Those
        before a path's first complete row, or after its last, are NaN.

        Args:
            path: One of several paths, by its position in the data. By default all, end to end.

        Returns:
            An array with a row for each step and a column for each regime. Each row sums to 1.
        """
        data = self._require("regime_probabilities").data
        recording, found = data.recording, self._step_probabilities
        self._doubt("The probability of a regime")
        paths = recording.path[0]
        given = paths >= 0 if path is None else paths == check_count("path", path, 0)
        if not given.any():
            raise InputError(f"Path {path} is empty, or is not among the {recording.paths[0]}.")
        rows = np.flatnonzero(given & (np.diff(paths, prepend=-1) == 0))
        # A step belongs to the one that ends in the next complete row.
        ends = np.searchsorted(data.source, rows)
        known = ~np.append(data.first, True)[ends]
        return np.where(known[:, None], found[np.minimum(ends, len(found) - 1)], np.nan)

    def segments(self) -> pd.DataFrame:
        """The segments of a switching model: the runs of steps with the same likeliest regime.

        A change is left out if the regimes on its two sides are almost equally likely there.

        Returns:
            A row for each segment. `path` is its path's label. `first` and `last` are row numbers
            in that path, and a segment's `last` is the next one's `first`. `regime` follows, and
            then the posterior median of each parameter that differs by regime or by segment.
        """
        source = self._require("segments")
        data, recording, estimator = source.data, source.data.recording, _estimator(source)
        found = segments_of(likeliest_regimes(self._step_probabilities, data.first), data.first)
        self._doubt("The table of segments")
        paths = recording.path[0, data.source[found.first]]
        starts = np.searchsorted(recording.path[0, recording.path[0] >= 0], paths)
        table = {
            "path": recording.path_labels().to_flat_index()[paths],
            "first": data.source[found.first] - starts,
            "last": data.source[found.last] - starts,
            "regime": found.regime,
        }
        variation = estimator.equation.variation
        with precision(source.request.dtype):
            normals = estimator.segment_normals(source.params, data, found)
            of_unit = partial(unit_params, variation, jax.tree.map(jnp.asarray, source.params))
            own = jax.vmap(of_unit)(jnp.asarray(found.regime), jnp.asarray(normals))
            for name in dict.fromkeys([*variation.by_regime, *variation.random]):
                values = np.asarray(own[name], np.float64)
                columns = values.reshape(len(values), -1).T
                table |= dict(zip(labels(name, values.shape[1:]), columns, strict=True))
        return pd.DataFrame(table)

    @cached_property
    def _step_probabilities(self) -> Float[np.ndarray, "rows regimes"]:
        return _probabilities(self._require("A regime's probability"))


def plot(source: Single, title: str, failure: str | None, figure: "Figure | None") -> "Figure":
    """The longest paths coloured by regime, over the regimes' probabilities."""
    from fracjax._plots.switching import plot_switching

    return plot_switching(title, failure, source.data, _probabilities(source), figure)


def _probabilities(source: Single) -> Float[np.ndarray, "rows regimes"]:
    """The regimes' probabilities for the step into each row that the likelihood uses."""
    with precision(source.request.dtype):
        return _estimator(source).step_probabilities(source.params, source.data).sum(axis=1)


def _estimator(source: Single) -> SwitchingEstimator:
    if not isinstance(estimator := source.request.estimator, SwitchingEstimator):
        raise InputError(
            "This fit's paths keep their regime. Fit fracjax.switching(model, by_regime=[...]) to "
            "find where a path changes it."
        )
    return estimator
