"""Checking recorded data against a model, and keeping the rows that can be used.

It works on all data sets at once. A fault belongs to one of them, and leaves the others alone.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._data.clock import MISSING_TIME
from fracjax._data.observations import Observations
from fracjax._data.paths import Tell, infinite
from fracjax._data.recording import Recording
from fracjax._data.series import SLACK
from fracjax._model.equation import Equation

Mask = Bool[np.ndarray, "sets rows"]
Check = tuple[Any, Callable[[int, int], str]]
"""The rows at fault, and what to say of one of them, by data set and row."""


class Screened(NamedTuple):
    """The usable rows, and by data set why it cannot be used and what was left out."""

    observations: Observations
    faults: dict[int, str]
    remarks: list[tuple[int, str]]


def usable(
    equation: Equation, recording: Recording, *, partial: bool, tell: Tell = warn
) -> Observations:
    """The observations of one data set, or its fault as an error."""
    observations, faults, remarks = screen(equation, recording, partial=partial)
    if faults:
        raise InputError(faults[0])
    for _, remark in remarks:
        tell(remark)
    return observations[0]


def screen(equation: Equation, recording: Recording, *, partial: bool) -> Screened:
    """Check every data set. A likelihood that takes `partial` rows keeps more of them."""
    path, elapsed = recording.path, recording.elapsed
    seen = ~np.isnan(recording.values)
    whole, some, starts = seen.all(axis=2), seen.any(axis=2), path != np.roll(path, 1, axis=1)
    starts[:, 0] = True
    anchored = equation.observation_kind == "state" and not recording.stationary
    use = (some & _since(whole, starts) if anchored else some) if partial else whole
    absorbed = 0 if recording.stationary else equation.dim
    enough = _path_total(np.where(use, seen.sum(axis=2), 0), starts) > absorbed
    dropped, use = (some & ~use).sum(axis=1), use & enough
    between = _since(use, starts) & _since(use[:, ::-1], np.roll(starts, -1, 1)[:, ::-1])[:, ::-1]
    between &= ~np.isnan(elapsed)
    checks = [
        *_value_checks(equation, recording, some),
        *_time_checks(recording, starts, some, use),
    ]
    if recording.covariates and not partial:
        checks += _held_checks(recording, starts, between & ~use)
    faults: dict[int, str] = {}
    for rows, fault in checks:
        for number in np.flatnonzero(rows.any(axis=1)).tolist():
            faults.setdefault(number, fault(number, int(rows[number].argmax())))
    for number in np.flatnonzero(~use.any(axis=1)).tolist():
        faults.setdefault(
            number,
            "No path has two complete observations. A likelihood needs an initial value and at "
            "least one more.",
        )
    # A covariate can change in a row without an observation.
    kept = between if recording.covariates and partial else use
    observations = keep(recording, kept, absorbed)
    remarks = [
        (
            int(number),
            f"{dropped[number]} row(s) with some coordinates missing count as wholly missing. Only "
            "the full likelihood of a linear model uses such rows, after a path's first complete "
            "one.",
        )
        for number in np.flatnonzero(dropped)
    ] + [
        (int(number), f"Skipped {skipped} path(s) with fewer than two observations.")
        for number in np.flatnonzero(observations.skipped)
        for skipped in [observations.skipped[number]]
    ]
    return Screened(observations, faults, [r for r in remarks if r[0] not in faults])


def keep(recording: Recording, use: Mask, absorbed: int) -> Observations:
    """These rows, moved to the front. A missing covariate keeps its last value, or its next."""
    rows = max(int(use.sum(axis=1).max()), 2)
    source = np.argsort(~use, axis=1, kind="stable")[:, np.minimum(range(rows), use.shape[1] - 1)]
    at = np.arange(len(use))[:, None], source
    real = np.arange(rows) < use.sum(axis=1, keepdims=True)
    path, starts = recording.path[at], recording.path != np.roll(recording.path, 1, axis=1)
    first = (path != np.roll(path, 1, axis=1)) | ~real
    first[:, 0] = starts[:, 0] = True
    values = np.where(real[..., None], recording.values[at], np.nan)
    errors = recording.errors
    return Observations(
        values,
        np.where(real, recording.elapsed[at], 0.0),
        first,
        np.where(real, source, -1),
        None if errors is None else np.where(np.isnan(values), 0.0, errors[at]),
        {name: _held(given, starts)[at] for name, given in recording.covariates.items()},
        recording,
        absorbed,
    )


def place(recording: Recording, number: int, row: int) -> str:
    """A row in words, counted within its path."""
    path = recording.path[number]
    within = row - int(np.argmax(path == path[row]))
    return f"row {within}" + f" of path {path[row]}" * int(recording.paths[number] > 1)


def _value_checks(equation: Equation, recording: Recording, some: Mask) -> Iterator[Check]:
    values, errors = recording.values, recording.errors
    yield np.isinf(values).any(axis=2), lambda *at: infinite(place(recording, *at))
    if equation.positive_state and equation.observation_kind == "state":
        yield (
            (values <= 0).any(axis=2),
            lambda number, row: (
                f"The data are outside the model's domain: its state must be positive, but "
                f"{(values[number] <= 0).sum()} value(s) are not, the first at row {row}. "
                "Use a model such as ou that allows them."
            ),
        )
    if equation.signed:
        # Thirty returns in a row have one sign once in a billion times.
        prices = ((values > 0).sum(axis=(1, 2)) >= 30) & ~(values < 0).any(axis=(1, 2))
        yield (
            prices[:, None],
            lambda *_: (
                "The model describes returns, but no value is negative. If these are prices, take "
                "the differences of their logarithms."
            ),
        )
    if errors is not None:
        yield (
            (~np.isnan(values) & ~((errors >= 0) & (errors < np.inf))).any(axis=2),
            lambda *at: (
                f"The errors are negative, infinite or missing at {place(recording, *at)}, beside "
                "an observed value. Give its standard deviation, or mark the value as missing."
            ),
        )
    for name, given in recording.covariates.items():

        def lacking(number: int, row: int, name: str = name) -> str:
            return (
                f"The covariate {name!r} is missing or infinite at "
                f"{place(recording, number, row)}. It must be known beside every observed value."
            )

        yield np.isinf(given) | (some & np.isnan(given)), lacking


def _time_checks(recording: Recording, starts: Mask, some: Mask, use: Mask) -> Iterator[Check]:
    elapsed, exposure = recording.elapsed, recording.exposure
    timed = ~np.isnan(elapsed)
    yield some & ~timed, lambda *_: MISSING_TIME
    steps = elapsed - _previous(elapsed, timed, starts)

    def disorder(number: int, row: int) -> str:
        where, _, whose = place(recording, number, row).partition(" of ")
        fault = "repeats" if steps[number, row] == 0 else "is earlier than"
        return (
            f"The times{whose and ' of '}{whose} must increase, but {where} {fault} the one "
            "before. Sort the rows by time, and pass separate paths as a list."
        )

    yield steps <= 0, disorder
    if exposure is not None:
        if not recording.covariates:
            steps = np.where(use, elapsed - _previous(elapsed, use, starts), np.nan)
        yield (
            steps * (1 + SLACK) + recording.rounding[:, None] < exposure,
            lambda *at: long_exposure(exposure, steps[at], f"at {place(recording, *at)}"),
        )


def long_exposure(exposure: float, step: float, where: str) -> Fault:
    """The fault of an exposure that would overlap the one before."""
    return Fault(
        "long_exposure",
        "The exposure of {exposure:.6g} is longer than the step of {step:.6g} that ends {where}. "
        "Give {option} in the unit of the times, and at most as long as the shortest step.",
        exposure=exposure,
        step=step,
        where=where,
        option=Option("exposure"),
    )


def _held_checks(recording: Recording, starts: Mask, gaps: Mask) -> Iterator[Check]:
    for name, given in recording.covariates.items():

        def changes(number: int, row: int, name: str = name) -> str:
            return (
                f"The covariate {name!r} changes at {place(recording, number, row)}, which has no "
                "complete observation. Only the full likelihood of a linear model can follow it "
                "there. Split the series at that row."
            )

        known = ~np.isnan(given)
        yield gaps & known & (given != _previous(given, known, starts)), changes


def _last(flags: Mask) -> Any:
    """The position of the latest flagged row up to each row, or -1."""
    return np.maximum.accumulate(np.where(flags, np.arange(flags.shape[1]), -1), axis=1)


def _since(flags: Mask, starts: Mask) -> Mask:
    """Whether a row of the same path is flagged, up to each row."""
    return _last(flags) >= _last(starts)


def _path_total(counts: np.ndarray, starts: Mask) -> np.ndarray:
    """The sum of `counts` over each row's path."""
    path = np.cumsum(starts.ravel()) - 1
    return np.bincount(path, counts.ravel())[path].reshape(starts.shape)


def _previous(values: Float[np.ndarray, "sets rows"], known: Mask, starts: Mask) -> np.ndarray:
    """The latest known value before each row in its path, or NaN."""
    before = np.roll(_last(known), 1, axis=1)
    found = (before >= _last(starts)) & ~starts
    return np.where(found, np.take_along_axis(values, before, axis=1), np.nan)


def _held(values: Float[np.ndarray, "sets rows"], starts: Mask) -> np.ndarray:
    values = np.where(np.isnan(values), _previous(values, ~np.isnan(values), starts), values)
    backward, ends = values[:, ::-1], np.roll(starts, -1, axis=1)[:, ::-1]
    following = _previous(backward, ~np.isnan(backward), ends)[:, ::-1]
    return np.nan_to_num(np.where(np.isnan(values), following, values))
