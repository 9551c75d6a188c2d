"""Paths that lie end to end in a `Series`, taken apart into a series for each."""

from collections.abc import Iterator
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from fracjax._core.runtime import is_concrete
from fracjax._data.series import FEW_KINDS, Grid, Series, bucket

WORTH_A_PROGRAM = 2**15
"""The rows of padding that a stack of shorter paths must save, since it is compiled anew."""


def extents(first: Bool[np.ndarray, " rows"]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each path, and its number of rows."""
    starts = np.flatnonzero(first)
    return starts, np.diff(starts, append=len(first))


def by_length(lengths: Int[np.ndarray, " paths"]) -> Iterator[Int[np.ndarray, " members"]]:
    """The positions of paths that share a stack. Padding is at most a bounded share of the rows."""
    left = np.arange(len(lengths))
    while len(left):
        longest = lengths[left].max()
        short = 4 * lengths[left] <= longest
        if np.sum(longest - lengths[left[short]]) < WORTH_A_PROGRAM:
            short[:] = False
        yield left[~short]
        left = left[short]


def stacked(
    series: Series, starts: Int[np.ndarray, " paths"], lengths: Int[np.ndarray, " paths"]
) -> Series:
    """These paths along a new first axis of every array, padded to one length. Traceable."""
    xp = np if is_concrete(series) else jnp
    offsets = np.arange(bucket(int(lengths.max())))
    real = offsets < lengths[:, None]
    rows, grid = starts[:, None] + np.where(real, offsets, 0), series.grid

    def taken(array: Array) -> Array:
        return xp.asarray(array)[rows]

    def repeated(array: Array | np.ndarray) -> Array:
        return xp.broadcast_to(array, (len(starts), *np.shape(array)))

    steps, which = repeated(grid.lengths), taken(grid.which)
    if len(grid.lengths) > FEW_KINDS:
        # A table of every path's steps for each path would cost the square of their number.
        steps = xp.asarray(grid.lengths)[which]
        which = repeated(offsets.astype(np.int32))
    values = taken(series.values)
    return replace(
        series,
        values=xp.where(real[..., None], values, np.nan) if series.stationary else values,
        times=taken(series.times),
        grid=Grid(steps, which, ~real | (offsets == 0), repeated(grid.span), grid.octaves),
        covariates={name: taken(inputs) for name, inputs in series.covariates.items()},
        errors=None if series.errors is None else taken(series.errors),
        exposure=None if series.exposure is None else repeated(series.exposure),
    )
