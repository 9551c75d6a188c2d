"""The layout in which compiled code sees data: all paths end to end in one padded array."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

SLACK = 2e-6
"""The share of a step within which an exposure counts as filling it."""

FEW_KINDS = 16
"""Distinct step lengths up to which uneven grids share a size."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """The step that leads to each row. A row that starts a path has a harmless stand-in."""

    lengths: Float[Array, " distinct"]
    """The distinct step lengths. There is exactly one if and only if the grid is even."""
    which: Int[Array, " rows"]
    first: Bool[Array, " rows"]
    """Whether the row starts a path. Padding rows do: they are paths of one point."""
    span: Float[Array, ""]
    """The duration of the longest path."""
    octaves: int = field(metadata={"static": True})
    """A bound on log₂ of the span over the shortest step."""

    @property
    def steps(self) -> Float[Array, " rows"]:
        """The length of the step that leads to each row."""
        return self.lengths[self.which]

    @property
    def even(self) -> bool:
        """Whether all steps are equal. Known while tracing."""
        return self.lengths.shape[-1] == 1

    def refine(self, substeps: int) -> "Grid":
        """The grid with each row's step cut into `substeps` rows.

        A row that starts a path becomes `substeps` such rows.
        """
        return Grid(
            self.lengths / substeps,
            jnp.repeat(self.which, substeps),
            jnp.repeat(self.first, substeps),
            self.span,
            self.octaves + math.ceil(math.log2(substeps)),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Series:
    """Observations. A row with no value is usually left out, and lengthens the next step."""

    values: Float[Array, "rows m"]
    times: Float[Array, " rows"]
    grid: Grid
    complete: bool = field(metadata={"static": True})
    """Whether no value is NaN."""
    covariates: dict[str, Float[Array, " rows"]] = field(default_factory=dict)
    """Known inputs by name. Each holds from its row's time until the next row's."""
    errors: Float[Array, "rows m"] | None = None
    """Known standard deviations of the measurement errors."""
    exposure: Float[Array, ""] | None = None
    stationary: bool = field(default=False, metadata={"static": True})
    """Whether each path has run for ever, so that its first row counts."""

    @property
    def starts(self) -> Float[Array, " rows"]:
        """The time at which each row's step starts."""
        return jnp.where(self.grid.first, self.times, jnp.roll(self.times, 1))

    @property
    def observed(self) -> Bool[Array, "rows m"]:
        """The values that the likelihood counts: neither missing nor initial."""
        return (self.stationary | ~self.grid.first[:, None]) & ~jnp.isnan(self.values)


def bucket(rows: int) -> int:
    """The padded size for `rows`: four sizes to each doubling, so that lengths share programs.

    Long series get sixteen, since their padding would cost more than compiling does.
    """
    unit = 2 ** max(3, rows.bit_length() - (3 if rows < 2**15 else 5))
    return -(-rows // unit) * unit


def make_grid(
    steps: Float[np.ndarray, "*sets rows"],
    first: Bool[np.ndarray, "*sets rows"],
    slack: Float[np.ndarray, "*sets"] | float = 0.0,
    exposure: Float[np.ndarray, "*sets"] | None = None,
) -> Grid:
    """A grid of NumPy arrays. Steps that differ by rounding, or by at most `slack`, are merged.

    Several data sets get the one structure that serves them all.
    """
    lengths, which, span = distinct_steps(steps, first, slack)
    rows, kinds = steps.shape[-1], lengths.shape[-1]
    size = 1 if kinds == 1 else FEW_KINDS if kinds <= FEW_KINDS else max(FEW_KINDS, rows)
    lengths = lengths[..., np.minimum(np.arange(size), kinds - 1)]
    # Rounded up to the padded size, so that similar data share a program.
    octaves = octaves_for(max(np.max(span / finest(lengths, exposure)), rows))
    return Grid(lengths, which, first, span, int(octaves))  # type: ignore[arg-type]


def distinct_steps(
    steps: Float[np.ndarray, "*sets rows"],
    first: Bool[np.ndarray, "*sets rows"],
    slack: Float[np.ndarray, "*sets"] | float,
) -> tuple[Float[np.ndarray, "*sets kinds"], Int[np.ndarray, "*sets rows"], np.ndarray]:
    """The step lengths, shortest first and as padding; each row's; and the longest path's span."""
    shape, real = steps.shape[:-1], ~first
    shortest = np.min(np.where(real, steps, np.inf), axis=-1, keepdims=True)
    shortest[np.isinf(shortest)] = 1.0
    elapsed = np.cumsum(np.where(real, steps, 0.0), axis=-1)
    within = elapsed - np.maximum.accumulate(np.where(first, elapsed, 0.0), axis=-1)
    span = np.asarray(np.maximum(within.max(axis=-1), shortest[..., 0]))
    width = np.clip(np.asarray(slack)[..., None], 1e-9 * shortest, 1e-3 * shortest)
    excess = np.where(real, steps - shortest, 0.0)
    uneven = excess.max(axis=-1, keepdims=True) > 2 * width
    which = np.zeros(steps.shape, np.int32)
    if uneven.any():
        bins = np.where(uneven, np.round(excess / width), 0.0)
        order = np.argsort(bins, axis=-1, kind="stable")
        rises = np.diff(np.take_along_axis(bins, order, axis=-1), axis=-1, prepend=0.0) > 0
        np.put_along_axis(which, order, np.cumsum(rises, axis=-1), axis=-1)
    kinds = int(which.max()) + 1
    slots = (which + kinds * np.arange(math.prod(shape)).reshape(*shape, 1)).ravel()
    totals, counts = (
        np.bincount(slots, part.ravel(), kinds * math.prod(shape)).reshape(*shape, kinds)
        for part in (excess, real)
    )
    return shortest + totals / np.maximum(counts, 1), which, span


def finest(lengths: Any, exposure: Any, xp: Any = np) -> Any:
    """The shortest step, or with an `exposure` the shortest time that the shutter is open or shut.

    A shutter that is shut for less than rounding counts as always open.
    """
    if exposure is None:
        return lengths.min(axis=-1)
    shut = lengths - exposure[..., None]
    return xp.where(shut > SLACK * lengths, shut, exposure[..., None]).min(-1).clip(max=exposure)


def octaves_for(ratio: Any) -> Any:
    """A bound on log₂ of a `ratio` of time scales, in threes so that similar data share one."""
    return 3 * np.ceil(np.log2(ratio) / 3).astype(int)


def traced_grid(steps: Float[Array, " rows"], first: Bool[Array, " rows"]) -> Grid:
    """The grid of one path whose steps are not known while tracing."""
    shortest = jnp.min(jnp.where(first, jnp.inf, steps))
    shortest = jnp.where(jnp.isfinite(shortest), shortest, 1.0)
    span = jnp.maximum(jnp.sum(jnp.where(first, 0.0, steps)), shortest)
    # Random times have a shortest step near span / rows².
    octaves = max(2 * len(steps).bit_length() + 6, 32)
    which = jnp.arange(len(steps), dtype=jnp.int32)
    return Grid(jnp.where(first, shortest, steps), which, first, span, octaves)
