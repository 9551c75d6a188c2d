"""The argument `clusters`: which paths belong together, such as the tracks of one cell."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Int

from fracjax._core.errors import InputError, unknown, warn
from fracjax._data.observations import Observations
from fracjax._data.recording import Recording


def cluster_numbers(clusters: object, data: Observations) -> Int[np.ndarray, " paths"]:
    """The cluster of each path that the likelihood uses, numbered from 0, for one data set."""
    recording = data.recording
    used = recording.path[0, data.source[data.first]]
    numbers, names = pd.factorize(_labels(clusters, recording)[used])
    if (numbers < 0).any():
        [label] = recording.path_labels()[[used[numbers.argmin()]]].tolist()
        raise InputError(f"clusters has no label for the path {label!r}.")
    if len(names) < 2:
        raise InputError(
            "All paths are in one cluster, so nothing shows how clusters differ. Errors by cluster "
            "need at least two, and better five or more."
        )
    if len(names) == 2:
        warn("With only two clusters, intervals reach 13 standard errors to either side.")
    return numbers


def _labels(clusters: object, recording: Recording) -> pd.Index:
    """A label for each path that was given."""
    paths = recording.path_labels()
    if isinstance(clusters, str):
        if clusters not in paths.names:
            raise unknown("index level for clusters:", clusters, filter(None, paths.names))
        return paths.get_level_values(clusters)
    if isinstance(clusters, Mapping):
        return pd.Index([clusters.get(path) for path in paths], tupleize_cols=False)
    if not isinstance(clusters, list | tuple) and np.ndim(clusters) != 1:  # type: ignore[arg-type]
        raise InputError(
            "clusters must be a label for each path, or the name of a level of the index, not "
            f"{clusters!r}."
        )
    if isinstance(clusters, pd.Series) and len(clusters) != recording.length[0]:
        if clusters.index.is_unique and paths.isin(clusters.index).all():
            return pd.Index(clusters.reindex(paths))
        if not clusters.index.equals(pd.RangeIndex(len(paths))):
            raise InputError(
                f"clusters must have each path's label once in its index, such as {paths[0]!r}. "
                "Pass a list to match the paths by position."
            )
    labels = pd.Index(list(clusters), tupleize_cols=False)  # type: ignore[call-overload]
    if len(labels) == len(paths):
        return labels
    if len(labels) == recording.length[0]:
        return _from_rows(labels, recording)
    raise InputError(f"There are {len(paths)} paths, but clusters has {len(labels)} labels.")


def _from_rows(labels: pd.Index, recording: Recording) -> pd.Index:
    """The paths' labels from a column of the data, which has one for each row as it was given."""
    by_path = pd.Series(labels[recording.order[0]]).groupby(recording.path[0])
    if (mixed := by_path.nunique() > 1).any():
        [path] = recording.path_labels()[[mixed.idxmax()]].tolist()
        raise InputError(f"The rows of the path {path!r} are in several clusters. Give it one.")
    return pd.Index(by_path.first().reindex(range(recording.paths[0])))
