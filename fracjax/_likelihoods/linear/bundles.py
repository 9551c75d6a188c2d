"""Data as the filters take them.

A filter's covariances depend on the times of a path, and not on its values. Complete paths with
the same step can therefore share them, and only their means need a lane each. A bundle is such a
set of paths side by side, and a data set is its bundles end to end. A path with gaps or with known
errors of its own is a bundle by itself.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fracjax._data.observations import Observations, resized
from fracjax._data.series import FEW_KINDS, Series, bucket, finest, octaves_for
from fracjax._fitting.problem import Problem
from fracjax._likelihoods.linear.loop import skips_padding
from fracjax._likelihoods.packing import Packing
from fracjax._model.equation import Equation

LANES = (1, 16, 64, 256)
"""The numbers of lanes on offer. Each is a compilation, and more would waste fewer idle lanes."""

SHARED = 16
"""About how many lanes cost as much as the covariances that they share."""

FEWEST_PATHS = 8
"""Fewer paths than this are not worth the compilation that lanes need."""

CAPACITIES = (64, 512, 4096, 8192, 16384)
"""The padded lengths where padding is skipped. Each is a compilation, and padding takes memory."""

FEWEST_OCTAVES = 6
"""The memory covers lags up to at least 2⁶ steps, so that short paths share their programs."""

MEMORY = 30
"""About the length of the memory for each component of the noise, for estimates of size."""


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
        if skips_padding():
            sizes = np.searchsorted(CAPACITIES[:3], data.length)
        else:
            sizes = np.ceil(np.log2(np.maximum(data.length, 16))).astype(int)
        # The lanes of many paths are arranged for each data set by itself.
        alone = np.where(data.path_count >= FEWEST_PATHS, 1 + np.arange(len(problem)), 0)
        return [sizes, np.maximum(octaves_for(ratio), FEWEST_OCTAVES), alone]

    def pack(self, problem: Problem) -> Bundles:
        return bundle(problem.observations, self.equation.autonomous)

    def working_size(self, values: int, parameters: int, unevenness: int) -> int:
        equation = self.equation
        by_row = unevenness == 2 or not (equation.steady and equation.steadily_seen)
        numbers = (20 * MEMORY * equation.dim if by_row else 16) * values
        if not skips_padding():
            # An accelerator holds the tables and the filter's covariances of all data sets at once.
            blocks, dim = (equation.dim, 1) if equation.decoupled else (1, equation.dim)
            memory = MEMORY * equation.noise_dim // blocks
            kinds = FEW_KINDS if unevenness else 1
            numbers += blocks * (20 * kinds * dim * memory + (3 * memory**2 if unevenness else 0))
        return numbers * (parameters + 1)


def capacity(rows: int) -> int:
    """The padded size for `rows`. Where padding costs no time, the sizes are few."""
    if not skips_padding():
        return bucket(rows)
    return next((size for size in CAPACITIES if rows <= size), bucket(rows))


def bundle(observations: Observations, autonomous: bool) -> Bundles:
    """Pack data sets of one structure. Several paths share lanes only in a single data set."""
    position = _lanes(observations[0]) if autonomous and len(observations) == 1 else None
    longest = observations if position is None else observations[0].rows(position[:, 0]).stacked()
    rows = capacity(int(longest.length.max()))
    series, used = compact(longest.pack(rows)), longest.length.astype(np.int32)
    if position is None:
        return Bundles(replace(series, values=series.values[..., None]), used, None)
    position = resized(position, rows, 0, -1)[None]
    values = observations.values[0][position].swapaxes(2, 3)
    values = np.where(position[:, :, None] < 0, np.nan, values)
    return Bundles(replace(series, values=values), used, position)  # type: ignore[arg-type]


def traced_bundle(series: Series) -> Bundles:
    """One data set whose values are not known while tracing. The filter runs through all rows."""
    return Bundles(
        replace(series, values=series.values[..., None]), jnp.int32(len(series.times)), None
    )


def with_missing_rows(observations: Observations) -> Series:
    """One data set in which any row may lack its values, so that one program serves all."""
    series = observations.pack(capacity(len(observations.values)))
    return replace(compact(series), complete=False)


def compact(series: Series) -> Series:
    """The series with no more memory than its longest path needs, whatever its padding."""
    grid = series.grid
    octaves = octaves_for(np.max(grid.span / finest(grid.lengths, series.exposure)))
    return replace(series, grid=replace(grid, octaves=max(FEWEST_OCTAVES, int(octaves))))


def unbundle(
    bundles: Bundles, arrays: Float[np.ndarray, "sets padded any lanes"], rows: int
) -> Float[np.ndarray, "sets rows any"]:
    """Results for each bundled row, in the order of the observations."""
    if bundles.position is None:
        return resized(arrays[..., 0], rows, 1, np.nan)
    position = np.asarray(bundles.position[0])
    found = np.full((1, rows, arrays.shape[2]), np.nan)
    found[0, position[position >= 0]] = arrays[0].swapaxes(1, 2)[position >= 0]
    return found


def _lanes(data: Observations) -> Int[np.ndarray, "rows lanes"] | None:
    """The cheapest arrangement of one data set's rows, or None if that is a single lane."""
    starts = np.flatnonzero(data.first)
    if len(starts) < FEWEST_PATHS or data.first.all():
        return None
    lengths = np.diff(starts, append=len(data.first))
    usual = np.median(data.steps[~data.first])
    slack = np.clip(data.recording.rounding[0], 1e-9 * usual, 1e-3 * usual)
    odd = np.isnan(data.values).any(axis=1) | (~data.first & (abs(data.steps - usual) > slack))
    if data.errors is not None:
        odd |= (data.errors != np.median(data.errors, axis=0)).any(axis=1)
    alone = np.logical_or.reduceat(odd, starts)
    # Paths of similar lengths go together, longest first.
    shared = np.flatnonzero(~alone)[np.argsort(-lengths[~alone], kind="stable")]

    def cost(lanes: int) -> float:
        return (lengths[alone].sum() + lengths[shared[::lanes]].sum()) * (SHARED + lanes)

    if (lanes := min(LANES, key=cost)) == 1:
        return None
    bundles = [shared[at : at + lanes] for at in range(0, len(shared), lanes)]
    positions = []
    for paths in [*bundles, *np.flatnonzero(alone)[:, None]]:
        rows = np.arange(lengths[paths[0]])[:, None]
        position = np.where(rows < lengths[paths], starts[paths] + rows, -1)
        positions.append(resized(position, lanes, 1, -1))
    return np.concatenate(positions).astype(np.int32)
