"""The rows of the data as they were given: their order, their labels, and tables over them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from fracjax._core.errors import InputError, check_count
from fracjax._data.observations import Observations
from fracjax._data.screening import keep, long_exposure, place
from fracjax._data.series import SLACK


@dataclass(frozen=True)
class GivenRows:
    """Every row of some paths, those without a value included."""

    timed: Observations
    """The rows that have a time, path after path and in time order."""
    chosen: Bool[np.ndarray, " recorded"]
    """Which rows of the recording belong to the paths."""
    whole: bool
    """Whether these are all of the data, and not one path that was asked for."""

    @classmethod
    def of(cls, data: Observations, path: int | None) -> "GivenRows":
        """The rows of all paths of one data set, or of the path at this position."""
        recording = data.recording
        if path is None:
            chosen = recording.path[0] >= 0
        else:
            chosen = recording.path[0] == check_count("path", path, 0)
        if not chosen.any():
            raise InputError(f"Path {path} is empty, or is not among the {recording.paths[0]}.")
        timed = keep(recording, (chosen & ~np.isnan(recording.elapsed[0]))[None], data.absorbed)[0]
        if recording.exposure:
            longest = timed.steps * (1 + SLACK) + recording.rounding[0]
            if (short := ~timed.first & (longest < recording.exposure)).any():
                where = f"at {place(recording, 0, timed.source[short][0])}"
                raise InputError(long_exposure(recording.exposure, timed.steps[short][0], where))
        return cls(timed, chosen, whole=path is None)

    @property
    def places(self) -> Int[np.ndarray, " timed"]:
        """Where each of the `timed` rows stands among the rows as they were given."""
        order = self.timed.recording.order[0]
        return np.searchsorted(np.sort(order[self.chosen]), order[self.timed.source])

    def arranged(self, values: Float[np.ndarray, "*many padded k"]) -> np.ndarray:
        """Values for the `timed` rows in the order given, with NaN for the other rows."""
        *many, _, width = values.shape
        table = np.full((*many, self.chosen.sum(), width), np.nan)
        table[..., self.places, :] = values[..., : len(self.timed.values), :]
        return squeezed(table)

    def index(self) -> pd.Index:
        """The rows' labels in the order given, after those of their paths where these matter."""
        recording = self.timed.recording
        as_one_path = replace(recording, path=np.where(self.chosen, 0, -1)[None])
        labels, paths = as_one_path.row_index(0), recording.path[0, self.chosen]
        if paths.min() < paths.max() or (self.whole and self._paths_have_ids):
            owners = recording.path_labels()[paths]
            levels = [owners.get_level_values(level) for level in range(owners.nlevels)]
            labels = pd.MultiIndex.from_arrays([*levels, labels])
        return labels[self._order]

    def as_given(self, sets: Float[np.ndarray, "sets rows *k"]) -> np.ndarray | list:
        """Tables of `arranged` values as data sets: arrays, pandas objects, or lists of paths."""
        recording = self.timed.recording
        labelled = recording.labels is not None and recording.labels.iloc[0].rows is not None
        index, columns = self.index() if labelled else None, recording.column_names()

        def table(values: np.ndarray, index: pd.Index | None) -> object:
            if index is None:
                return values
            if values.ndim == 2:
                return pd.DataFrame(values, index, columns)
            return pd.Series(values, index, name=None if columns[0] == 0 else columns[0])

        if recording.paths[0] == 1 or self._paths_have_ids:
            return sets if index is None else [table(values, index) for values in sets]
        paths = pd.Series(recording.path[0, self.chosen][self._order])
        by_path = paths.groupby(paths).indices
        members = [by_path.get(path, np.zeros(0, int)) for path in range(recording.paths[0])]
        labels = [None if index is None else index.get_level_values(-1)[own] for own in members]
        return [
            [table(values[own], rows) for own, rows in zip(members, labels, strict=True)]
            for values in sets
        ]

    @property
    def _order(self) -> Int[np.ndarray, " rows"]:
        """The chosen rows of the recording, in the order given."""
        return np.argsort(self.timed.recording.order[0, self.chosen], kind="stable")

    @property
    def _paths_have_ids(self) -> bool:
        """Whether the paths came in a table with an id, and not in a list."""
        labels = self.timed.recording.path_labels()
        return not (isinstance(labels, pd.RangeIndex) and labels.name == "path")


def squeezed(array: Float[np.ndarray, "*rows k"]) -> np.ndarray:
    """The array without its last axis, if that is over a single coordinate."""
    return array[..., 0] if array.shape[-1] == 1 else array


def frame(
    quantities: Mapping[str, Float[np.ndarray, "rows *k"]], index: pd.Index, columns: pd.Index
) -> pd.DataFrame:
    """A column for each quantity. With several coordinates, a second level has their names."""
    if len(columns) == 1:
        return pd.DataFrame(quantities, index=index)
    tables = {name: pd.DataFrame(values, index, columns) for name, values in quantities.items()}
    return pd.concat(tables, axis=1)
