"""Checking users' data and times once, and packing them for compiled code."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from fracjax._core.errors import InputError, warn
from fracjax._data.paths import Path, clock, first_date, is_dated, split_paths
from fracjax._data.series import Series, bucket, make_grid
from fracjax._model.constraints import as_numbers
from fracjax._model.equation import Equation


@dataclass(frozen=True)
class Observations:
    """Checked data in float64: the usable rows of all paths, end to end."""

    values: Float[np.ndarray, "rows m"]
    times: Float[np.ndarray, " rows"]
    """The observation clock. Dates count in years since 1970."""
    steps: Float[np.ndarray, " rows"]
    """The time since the previous row, 0 at the start of a path."""
    first: Bool[np.ndarray, " rows"]
    """Whether the row starts a path."""
    source: Int[np.ndarray, " rows"]
    """Each row's position among the rows that the user gave, counted over all paths."""
    sizes: tuple[int, ...]
    """How many rows each path had as given."""
    skipped: int
    """Paths left out because they have fewer than two observations."""
    rounding: float
    """How far the times may be off through the precision in which they came."""
    dated: bool = False

    @property
    def count(self) -> int:
        """The number of values that the likelihood counts."""
        return int(np.isfinite(self.values[~self.first]).sum())

    def paths(self) -> list[tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n m"]]]:
        """The times and values of each path."""
        cuts = np.flatnonzero(self.first)[1:]
        return list(zip(np.split(self.times, cuts), np.split(self.values, cuts), strict=True))

    def path(self, number: int) -> "Observations":
        """One path alone, by its position among those that the user gave."""
        rows = np.searchsorted(np.cumsum(self.sizes), self.source, side="right") == number
        if not rows.any():
            raise InputError(f"Path {number} was skipped, or is not among the {len(self.sizes)}.")
        names = ("values", "times", "steps", "first", "source")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def pack(self, rows: int | None = None) -> Series:
        """The data as a `Series` of NumPy arrays, padded to `rows` or to the next usual size."""
        extra = (rows or bucket(len(self.values))) - len(self.values)
        first = np.pad(self.first, (0, extra), constant_values=True)
        return Series(
            np.concatenate([self.values, np.repeat(self.values[:1], extra, axis=0)]),  # type: ignore[arg-type]
            np.pad(self.times, (0, extra), constant_values=self.times[0]),  # type: ignore[arg-type]
            make_grid(np.pad(self.steps, (0, extra)), first, self.rounding),
            complete=not np.isnan(self.values).any(),
        )


def observe(
    equation: Equation,
    data: Any,
    dt: Any,
    times: Any,
    *,
    whole_rows: bool = False,
    tell: Callable[[str], None] = warn,
) -> Observations:
    """Check `data` and its time axis against a model.

    Rows that are partly missing count as missing for nonlinear models and with `whole_rows`.
    `tell` receives a sentence about anything that is left out.
    """
    paths = split_paths(data)
    width = max(path.values.shape[1] for path in paths if len(path.values))
    if width != equation.dim:
        raise InputError(
            f"The model has dim={equation.dim}, but the data have {width} column(s): a path must "
            f"have shape {'(n + 1,)' if equation.dim == 1 else f'(n + 1, {equation.dim})'}. "
            "Pass several paths as a list, or fit them one by one with fit_batch."
        )
    clocks, origin, rounding = _clocks(paths, dt, times)
    kept, offset, partial = [], 0, 0
    for number, (path, time) in enumerate(zip(paths, clocks, strict=True)):
        check_increasing(time, f" of path {number}" if len(paths) > 1 else "")
        seen = ~np.isnan(path.values)
        whole, some = seen.all(axis=1), seen.any(axis=1)
        use = some & (np.cumsum(whole) > 0) if equation.linear and not whole_rows else whole
        partial += int((some & ~use).sum())
        if use.sum() >= 2:
            first = np.arange(use.sum()) == 0
            kept.append((path.values[use], time[use], first, offset + np.flatnonzero(use)))
        offset += len(time)
    if not kept:
        raise InputError(
            "No path has two complete observations. A likelihood needs an initial value and at "
            "least one more."
        )
    if partial:
        tell(
            f"{partial} row(s) with some coordinates missing count as wholly missing. Only the "
            "full likelihood of a linear model uses such rows, after a path's first complete one."
        )
    if len(kept) < len(paths):
        tell(f"Skipped {len(paths) - len(kept)} path(s) with fewer than two observations.")
    values, time, first, source = (np.concatenate(part) for part in zip(*kept, strict=True))
    if equation.positive_state and (values <= 0).any():
        row = source[np.argwhere(values <= 0)[0, 0]]
        raise InputError(
            f"The data are outside the model's domain: its state must be positive, but "
            f"{(values <= 0).sum()} value(s) are not, the first at row {row}. "
            "Use a model such as ou() that allows them."
        )
    sizes = tuple(len(path.values) for path in paths)
    # Steps are taken before the origin is added, which would round away fractions of a second.
    steps = np.where(first, 0.0, np.diff(time, prepend=time[0]))
    time = time if origin is None else time + clock([origin])[0]
    skipped, dated = len(paths) - len(kept), origin is not None
    return Observations(values, time, steps, first, source, sizes, skipped, rounding, dated)


def check_dt(dt: Any) -> float:
    """A positive time step as a float. A duration counts in years."""
    if isinstance(dt, pd.Timedelta | np.timedelta64) or hasattr(dt, "total_seconds"):
        dt = clock([pd.Timedelta(dt)])[0]
    step = as_numbers("dt", dt)
    if step.shape or not 0 < step < np.inf:
        raise InputError(f"dt must be one positive number, not {dt!r}. Use times= for an array.")
    return float(step)


def check_increasing(times: Float[np.ndarray, " rows"], whose: str = "") -> None:
    """Refuse times that repeat or run backwards."""
    steps = np.diff(times)
    if (steps <= 0).any():
        row = int(np.argmax(steps <= 0)) + 1
        fault = "repeats" if steps[row - 1] == 0 else "is earlier than"
        raise InputError(
            f"The times{whose} must increase, but row {row} {fault} the one before. Sort the "
            "rows by time, and pass separate paths as a list."
        )


def rounding_of(given: Any, times: Float[np.ndarray, " rows"]) -> float:
    """How far a difference of `times` may be off, from the precision they were `given` in."""
    single = getattr(given, "dtype", None) == np.float32
    return 2 * float(np.finfo(np.float32 if single else np.float64).eps * abs(times).max(initial=0))


def _clocks(
    paths: list[Path], dt: Any, times: Any
) -> tuple[list[Float[np.ndarray, " rows"]], pd.Timestamp | None, float]:
    if dt is not None and times is not None:
        raise InputError("Give the time axis once: either dt= or times=, not both.")
    if dt is not None:
        step = check_dt(dt)
        clocks = [step * np.arange(len(path.values)) for path in paths]
        return clocks, None, max(rounding_of(None, time) for time in clocks)
    if times is None:
        given: list[Any] = [path.index for path in paths]
        if any(index is None for index in given):
            raise InputError(
                "The data have no time axis. Pass dt= (the time step), times=, or a pandas "
                "object indexed by time. A step of 1 is never assumed."
            )
    elif isinstance(times, list | tuple) and len(times) and np.ndim(times[0]) > 0:
        given = list(times)
    else:
        given = [times] * len(paths)
    if len(given) != len(paths):
        raise InputError(f"There are {len(paths)} path(s) but {len(given)} array(s) of times.")
    dated = [is_dated(time) for time in given]
    if any(dated) != all(dated):
        raise InputError("Some paths have dates and others numbers as times. Use one kind.")
    origin = min(first_date(time) for time in given if np.size(time)) if all(dated) else None
    clocks = [clock(time, origin) for time in given]
    for path, time in zip(paths, clocks, strict=True):
        if len(time) != len(path.values):
            raise InputError(
                f"A path has {len(path.values)} rows but {len(time)} times. Give one time for "
                "each row, and a list of arrays for a list of paths."
            )
    return clocks, origin, max(map(rounding_of, given, clocks))
