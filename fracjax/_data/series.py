"""The layout in which compiled code sees data: all paths end to end in one padded array."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int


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
    """Observations. A row with nothing observed is left out, and lengthens the next step."""

    values: Float[Array, "rows m"]
    times: Float[Array, " rows"]
    grid: Grid
    complete: bool = field(metadata={"static": True})
    """Whether no value is NaN."""
    covariates: dict[str, Float[Array, " rows"]] = field(default_factory=dict)
    """Known inputs by name. Each holds from its row's time until the next row's."""

    @property
    def previous(self) -> Float[Array, "rows m"]:
        """The value from which each row's step starts: the row's own where it starts a path."""
        return jnp.where(self.grid.first[:, None], self.values, jnp.roll(self.values, 1, axis=0))

    @property
    def starts(self) -> Float[Array, " rows"]:
        """The time at which each row's step starts."""
        return jnp.where(self.grid.first, self.times, jnp.roll(self.times, 1))

    @property
    def observed(self) -> Bool[Array, "rows m"]:
        """The values that the likelihood counts: neither missing nor initial."""
        return ~self.grid.first[:, None] & ~jnp.isnan(self.values)


def bucket(rows: int) -> int:
    """The padded size for `rows`: four sizes to each doubling, so that lengths share programs.

    Long series get sixteen, since their padding would cost more than compiling does.
    """
    unit = 2 ** max(3, rows.bit_length() - (3 if rows < 2**15 else 5))
    return -(-rows // unit) * unit


def make_grid(
    steps: Float[np.ndarray, " rows"], first: Bool[np.ndarray, " rows"], slack: float = 0.0
) -> Grid:
    """A grid of NumPy arrays. Steps that differ by rounding, or by at most `slack`, are merged."""
    real = steps[~first] if not first.all() else np.ones(1)
    elapsed = np.cumsum(np.where(first, 0.0, steps))
    span = max(np.max(elapsed - np.maximum.accumulate(np.where(first, elapsed, 0.0))), real.min())
    width = min(max(slack, 1e-9 * real.min()), 1e-3 * real.min())
    if np.ptp(real) <= 2 * width:
        lengths = np.mean(real, keepdims=True)
        which: np.ndarray = np.zeros(len(steps), dtype=np.int32)
    else:
        steps = np.where(first, real.min(), steps)
        _, which = np.unique(np.round((steps - real.min()) / width), return_inverse=True)
        lengths = np.bincount(which, steps) / np.bincount(which)
        size = 16 if len(lengths) <= 16 else max(16, len(steps))
        lengths = np.pad(lengths, (0, size - len(lengths)), constant_values=lengths[0])
    # Rounded up in threes, and to the padded size, so that similar data share a program.
    octaves = 3 * math.ceil(math.log2(max(span / real.min(), len(steps))) / 3)
    return Grid(lengths, which.astype(np.int32), first, np.asarray(span), octaves)  # type: ignore[arg-type]


def traced_grid(steps: Float[Array, " rows"], first: Bool[Array, " rows"]) -> Grid:
    """The grid of one path whose steps are not known while tracing."""
    shortest = jnp.min(jnp.where(first, jnp.inf, steps))
    shortest = jnp.where(jnp.isfinite(shortest), shortest, 1.0)
    span = jnp.maximum(jnp.sum(jnp.where(first, 0.0, steps)), shortest)
    # Random times have a shortest step near span / rows².
    octaves = max(2 * len(steps).bit_length() + 6, 32)
    which = jnp.arange(len(steps), dtype=jnp.int32)
    return Grid(jnp.where(first, shortest, steps), which, first, span, octaves)


def even_grid(dt: Float[ArrayLike, ""], rows: int) -> Grid:
    """The grid of one path of equally spaced rows."""
    dt = jnp.asarray(dt, dtype=float)
    which = jnp.zeros(rows, dtype=jnp.int32)
    return Grid(dt[None], which, jnp.arange(rows) == 0, dt * rows, rows.bit_length())
