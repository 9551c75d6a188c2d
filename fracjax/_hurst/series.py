"""From users' paths to standardised tracks on an even grid, with NaN in the gaps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Fault, Phrase
from fracjax._core.limits import check_observations
from fracjax._data.clock import clock, is_dated
from fracjax._data.hints import ticks_per_day
from fracjax._data.paths import Path

Rows = Float[np.ndarray, "rows m"]
Track = Float[np.ndarray, " rows"]

MIN_STEPS = 10
"""The fewest increments of a column. With fewer, the interval for H is most of (0, 1)."""
LOWEST, HIGHEST = 0.001, 0.999
"""The range in which H is estimated."""

_DAY = 1 / 365.25


@dataclass(frozen=True)
class Standardised:
    """One track for each path and column. A column's increments have mean 0 and scale 1."""

    tracks: list[Track]
    """Each starts and ends with an observed value."""
    columns: list[int]
    is_path: bool

    @cached_property
    def steps(self) -> int:
        """The number of observed increments, one that spans a gap included."""
        return sum(int(np.count_nonzero(~np.isnan(track))) - self.is_path for track in self.tracks)

    @cached_property
    def levels(self) -> tuple[Track, Int[np.ndarray, " rows"]]:
        """All tracks end to end as paths, and labels: only levels of one label may be compared."""
        if self.is_path:
            lengths = [len(track) for track in self.tracks]
            return np.concatenate(self.tracks), np.repeat(np.arange(len(lengths)), lengths)
        steps = np.concatenate([part for track in self.tracks for part in ([np.nan], track)])
        return np.nancumsum(steps), np.cumsum(np.isnan(steps))


def on_grid(paths: list[Path]) -> list[Rows]:
    """The values with one row for each step of time: a skipped frame becomes a row of NaN."""
    spacings = {
        number: _spacing(path.index, number)
        for number, path in enumerate(paths)
        if path.index is not None and len(path.index) > 1 and not _is_labelled(path.index)
    }
    values = [path.values for path in paths]
    if not spacings:
        return values
    pooled = np.concatenate(list(spacings.values()))
    if any(is_dated(paths[number].index) for number in spacings):
        even = _is_calendar(pooled)
    elif day := ticks_per_day(np.concatenate([clock(paths[number].index) for number in spacings])):
        even = _is_calendar(pooled / day * _DAY)
    elif even := (frame := _frame(pooled)) is not None:
        jumps = {number: np.rint(spacing / frame) for number, spacing in spacings.items()}
        check_observations(int(sum(jump.sum() for jump in jumps.values())))
        for number, jump in jumps.items():
            rows = np.concatenate([[0], np.cumsum(jump)]).astype(int)
            values[number] = np.full((rows[-1] + 1, values[number].shape[1]), np.nan)
            values[number][rows] = paths[number].values
    if not even:
        warn(
            Fault(
                "uneven_times",
                "The times are uneven: the longest step is {ratio:.3g} times the shortest. "
                "{estimator} counts the rows as equally spaced, which can bias H. To use the "
                "times, {fit}.",
                ratio=pooled.max() / pooled.min(),
                estimator=Phrase("estimate_hurst", "fracjax hurst"),
                fit=Phrase(
                    "call fracjax.fit(fracjax.models.fbm(), data)", "run fracjax fit --model fbm"
                ),
            )
        )
    return values


def standardise(paths: list[Rows], is_path: bool) -> tuple[Standardised, int]:
    """The series to estimate from, and the number of paths too short to be part of it."""
    tracks: list[Track] = []
    columns: list[int] = []
    used: set[int] = set()
    width = max(path.shape[1] for path in paths if len(path))
    for column in range(width):
        trimmed = {i: trim(path[:, column]) for i, path in enumerate(paths) if len(path)}
        kept = {i: track for i, track in trimmed.items() if len(track) > 1}
        name = f"Column {column} of the data" if width > 1 else "The series"
        tracks += _standardise_column(list(kept.values()), is_path, name)
        columns += [column] * len(kept)
        used.update(kept)
    return Standardised(tracks, columns, is_path), len(paths) - len(used)


def trim(track: Track) -> Track:
    """The track from its first observed value to its last."""
    if len(track) and not np.isnan(track[0] + track[-1]):
        return track
    seen = np.flatnonzero(~np.isnan(track))
    return track[seen[0] : seen[-1] + 1] if len(seen) else track[:0]


def filled_steps(track: Track, is_path: bool) -> Track:
    """A track's increments, with a straight line across each gap."""
    missing = np.isnan(track)
    if not is_path:
        return np.where(missing, 0.0, track)
    if missing.any():
        track = np.interp(np.arange(len(track)), np.flatnonzero(~missing), track[~missing])
    return np.diff(track)


def _standardise_column(tracks: list[Track], is_path: bool, name: str) -> list[Track]:
    observed = [track[~np.isnan(track)] for track in tracks]
    count = sum(len(values) - is_path for values in observed)
    if count < MIN_STEPS:
        raise InputError(
            f"{name} has too few points: {count} usable increment(s), and estimating H needs at "
            f"least {MIN_STEPS}. Pass a longer series, with time running down the rows."
        )
    size = max(np.abs(values).max() for values in observed) or 1.0
    if is_path:
        tracks = [(track - track[0]) / size for track in tracks]
        drift = sum(track[-1] for track in tracks) / sum(len(track) - 1 for track in tracks)
        tracks = [track - drift * np.arange(len(track)) for track in tracks]
        steps = np.concatenate([np.diff(track[~np.isnan(track)]) for track in tracks])
    else:
        steps = np.concatenate(observed) / size
        mean = steps.mean()
        tracks, steps = [track / size - mean for track in tracks], steps - mean
    scale = np.sqrt(steps @ steps / count)
    if scale < 4 * np.finfo(float).eps:
        shape = "constant or a straight line" if is_path else "constant"
        raise InputError(f"{name} is {shape}, so it has no Hurst index. Check the value column.")
    return [track / scale for track in tracks]


def _is_labelled(index: pd.Index) -> bool:
    return index.inferred_type in ("string", "categorical", "mixed")


def _spacing(index: pd.Index, number: int) -> Track:
    spacing = np.diff(clock(index))
    if (spacing <= 0).any():
        row = int(np.argmax(spacing <= 0)) + 1
        raise InputError(
            f"The times must increase, but {index[row]} follows {index[row - 1]} in path {number}. "
            "Sort the rows with sort_index(), and give each path its own id."
        )
    return spacing


def _is_calendar(spacing: Track) -> bool:
    """Whether dates are regular but for nights, weekends and holidays."""
    usual = np.median(spacing)
    regular = np.mean(np.abs(spacing / usual - 1) < 0.25) > 0.6
    return bool(regular and spacing.max() < max(5 * usual, 15 * _DAY))


def _frame(spacing: Track) -> float | None:
    """The step of which every spacing is a multiple, if there is one and most frames are near."""
    frame = spacing[spacing < 1.5 * spacing.min()].mean()
    ratio = spacing / frame
    on_frame = np.abs(ratio - np.rint(ratio)) < 0.2 + 0.002 * ratio
    return float(frame) if on_frame.all() and ratio.mean() < 10 else None
