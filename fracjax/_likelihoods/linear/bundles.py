"""Data as the filter takes them: paths that share their covariances ride side by side in lanes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from fracjax._data.observations import Observations, resized
from fracjax._data.series import Series, bucket, finest, octaves_for
from fracjax._fitting.problem import Problem
from fracjax._likelihoods.packing import Packing
from fracjax._model.equation import Equation

LANES = (1, 16, 64, 256)

SHARED = 16
"""About how many lanes cost as much as the covariances that they share."""


class Bundles(NamedTuple):
    """Bundles of paths, end to end. The first lane of each holds its longest path."""

    series: Series
    """Its values have a last axis over the lanes, and are NaN past the end of a path."""
    used: Int[Array, ""]
    """The number of rows before the padding."""
    position: Int[Array, "rows lanes"] | None
    """Each value's row among the observations, or -1. None for one lane."""


@dataclass(frozen=True, kw_only=True)
class Bundling(Packing):
    """Each data set as `Bundles`."""

    equation: Equation

    def structure(self, problem: Problem, ratio: Float[np.ndarray, " sets"]) -> list[np.ndarray]:
        data = problem.observations
        # The lanes of many paths are arranged for each data set by itself.
        alone = np.where(data.path_count >= 8, 1 + np.arange(len(problem)), 0)
        return [np.digitize(data.length, [65, 513, 4097]), np.maximum(octaves_for(ratio), 6), alone]

    def pack(self, problem: Problem) -> Bundles:
        return bundle(problem.observations, self.equation.autonomous)

    def working_size(self, values: int, parameters: int, unevenness: int) -> int:
        tabled = unevenness == 2 or not (self.equation.steady and self.equation.steadily_seen)
        return (600 * self.equation.dim if tabled else 16) * (parameters + 1) * values


def capacity(rows: int) -> int:
    """The padded size for `rows`. Padding costs the filter almost nothing, so sizes are few."""
    return next((size for size in (64, 512, 4096, 8192, 16384) if rows <= size), bucket(rows))


def bundle(observations: Observations, autonomous: bool) -> Bundles:
    """Pack data sets of one structure. Several paths share lanes only in a single data set."""
    position: Any = _lanes(observations[0]) if autonomous and len(observations) == 1 else None
    leaders = observations if position is None else observations[0].rows(position[:, 0]).stacked()
    series = leaders.pack(rows := capacity(int(leaders.length.max())))
    values: Any = series.values[..., None]
    if position is not None:
        position = resized(position, rows, 0, -1)[None]
        values = np.where(
            position[:, :, None] < 0, np.nan, observations.values[0][position].swapaxes(2, 3)
        )
    return Bundles(
        compact(replace(series, values=values)), leaders.length.astype(np.int32), position
    )


def compact(series: Series) -> Series:
    """The series with no more memory than its longest path needs, whatever its padding."""
    grid = series.grid
    octaves = octaves_for(np.max(grid.span / finest(grid.lengths, series.exposure)))
    return replace(series, grid=replace(grid, octaves=max(6, int(octaves))))


def unbundle(bundles: Bundles, arrays: Any, rows: int) -> np.ndarray:
    """From `(sets, rows, any, lanes)` as bundled to `(sets, rows, any)` as observed."""
    if bundles.position is None:
        return resized(arrays[..., 0], rows, 1, np.nan)
    position = np.asarray(bundles.position[0])
    found = np.full((1, rows, arrays.shape[2]), np.nan)
    found[0, position[position >= 0]] = arrays[0].swapaxes(1, 2)[position >= 0]
    return found


def _lanes(data: Observations) -> Int[np.ndarray, "rows lanes"] | None:
    """The cheapest arrangement. Complete paths with the usual step and errors share bundles."""
    starts = np.flatnonzero(data.first)
    if len(starts) < 8 or data.first.all():
        return None
    lengths = np.diff(starts, append=len(data.first))
    usual = np.median(data.steps[~data.first])
    slack = np.clip(data.recording.rounding[0], 1e-9 * usual, 1e-3 * usual)
    odd = np.isnan(data.values).any(axis=1) | (~data.first & (abs(data.steps - usual) > slack))
    if data.errors is not None:
        odd |= (data.errors != np.median(data.errors, axis=0)).any(axis=1)
    alone = np.logical_or.reduceat(odd, starts)
    shared = np.flatnonzero(~alone)[np.argsort(-lengths[~alone], kind="stable")]

    def cost(lanes: int) -> float:
        return (lengths[alone].sum() + lengths[shared[::lanes]].sum()) * (SHARED + lanes)

    if (lanes := min(LANES, key=cost)) == 1:
        return None
    bundles = [shared[at : at + lanes] for at in range(0, len(shared), lanes)]
    blocks = []
    for paths in [*bundles, *np.flatnonzero(alone)[:, None]]:
        rows = np.arange(lengths[paths[0]])[:, None]
        blocks.append(
            resized(np.where(rows < lengths[paths], starts[paths] + rows, -1), lanes, 1, -1)
        )
    return np.concatenate(blocks).astype(np.int32)
