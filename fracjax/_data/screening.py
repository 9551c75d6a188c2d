"""Checking recorded data against a model, and keeping the rows that can be used.

It works on all data sets at once. A fault belongs to one of them, and leaves the others alone.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._data.clock import MISSING_TIME
from fracjax._data.given import Tell
from fracjax._data.observations import Observations
from fracjax._data.paths import infinite
from fracjax._data.recording import Recording
from fracjax._data.series import SLACK
from fracjax._model.equation import Equation

_TOO_SHORT = (
    "No path has two complete observations. A likelihood needs an initial value and at least one "
    "more."
)
_INCOMPLETE = (
    "{count} row(s) with some coordinates missing count as wholly missing. Only the full "
    "likelihood of a linear model uses such rows, after a path's first complete one."
)
_SKIPPED = "Skipped {count} path(s) with fewer than two observations."

Mask = Bool[np.ndarray, "sets rows"]


class Check(NamedTuple):
    """One way in which data can be unusable."""

    failed: Mask
    """The rows at fault."""
    message: Callable[[int, int], str]
    """What to say of one of them, given its data set and its row."""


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
    """Check every data set, and keep the rows that its likelihood can use.

    Args:
        equation: The model, which says what is observed.
        recording: The data sets.
        partial: Whether the likelihood takes rows in which only some coordinates are observed.
    """
    starts, observed = _path_starts(recording.path), ~np.isnan(recording.values)
    complete, nonempty = observed.all(axis=2), observed.any(axis=2)
    use = nonempty if partial else complete
    if equation.observation_kind == "state" and not recording.stationary:
        use = use & _since(complete, starts)  # The first complete row is the initial state.
    dropped = (nonempty & ~use).sum(axis=1)
    # Without a stationary start, this many values of each path only fix its initial state.
    absorbed = 0 if recording.stationary else equation.dim
    use = use & (_path_total(np.where(use, observed.sum(axis=2), 0), starts) > absorbed)
    # These are the rows with a time, from the first of each path that is used to its last.
    spanned = _since(use, starts) & _since(use[:, ::-1], _reversed_starts(starts))[:, ::-1]
    spanned &= ~np.isnan(recording.elapsed)

    checks = [
        *_value_checks(equation, recording, nonempty),
        *_time_checks(recording, starts, nonempty, use),
    ]
    if recording.covariates and not partial:
        checks += _held_checks(recording, starts, spanned & ~use)
    checks.append(Check(~use.any(axis=1, keepdims=True), lambda number, row: _TOO_SHORT))
    faults: dict[int, str] = {}
    for failed, message in checks:
        for number in np.flatnonzero(failed.any(axis=1)).tolist():
            faults.setdefault(number, message(number, int(failed[number].argmax())))

    # A covariate can change in a row without an observation.
    observations = keep(recording, spanned if recording.covariates and partial else use, absorbed)
    remarks = [
        (number, template.format(count=counts[number]))
        for template, counts in ((_INCOMPLETE, dropped), (_SKIPPED, observations.skipped))
        for number in np.flatnonzero(counts).tolist()
        if number not in faults
    ]
    return Screened(observations, faults, remarks)


def keep(recording: Recording, use: Mask, absorbed: int) -> Observations:
    """The rows to `use`, moved to the front of each data set and followed by padding.

    A missing covariate takes its last known value. `absorbed` is as in `Observations`.
    """
    rows = max(int(use.sum(axis=1).max()), 2)
    source = np.argsort(~use, axis=1, kind="stable")[:, np.minimum(range(rows), use.shape[1] - 1)]
    at = np.arange(len(use))[:, None], source
    real = np.arange(rows) < use.sum(axis=1, keepdims=True)
    starts = _path_starts(recording.path)
    values = np.where(real[..., None], recording.values[at], np.nan)
    errors = recording.errors
    return Observations(
        values=values,
        elapsed=np.where(real, recording.elapsed[at], 0.0),
        first=_path_starts(recording.path[at]) | ~real,
        source=np.where(real, source, -1),
        errors=None if errors is None else np.where(np.isnan(values), 0.0, errors[at]),
        covariates={name: _held(given, starts)[at] for name, given in recording.covariates.items()},
        recording=recording,
        absorbed=absorbed,
    )


def place(recording: Recording, number: int, row: int) -> str:
    """A row in words, counted within its path."""
    path = recording.path[number]
    within = row - int(np.argmax(path == path[row]))
    return f"row {within} of path {path[row]}" if recording.paths[number] > 1 else f"row {within}"


def _value_checks(equation: Equation, recording: Recording, nonempty: Mask) -> Iterator[Check]:
    """The checks of the values, the errors and the covariates."""
    values, errors = recording.values, recording.errors
    yield Check(
        np.isinf(values).any(axis=2), lambda number, row: infinite(place(recording, number, row))
    )
    if equation.positive_state and equation.observation_kind == "state":
        yield Check(
            np.asarray((values <= 0).any(axis=2)),
            lambda number, row: (
                f"The data are outside the model's domain: its state must be positive, but "
                f"{(values[number] <= 0).sum()} value(s) are not, the first at row {row}. "
                "Use a model such as ou that allows them."
            ),
        )
    if equation.signed:
        # Thirty returns in a row have one sign once in a billion times.
        prices = ((values > 0).sum(axis=(1, 2)) >= 30) & ~(values < 0).any(axis=(1, 2))
        yield Check(
            prices[:, None],
            lambda number, row: (
                "The model describes returns, but no value is negative. If these are prices, take "
                "the differences of their logarithms."
            ),
        )
    if errors is not None:
        yield Check(
            (~np.isnan(values) & ~((errors >= 0) & (errors < np.inf))).any(axis=2),
            lambda number, row: (
                f"The errors are negative, infinite or missing at {place(recording, number, row)}, "
                "beside an observed value. Give its standard deviation, or mark the value as "
                "missing."
            ),
        )
    for name, given in recording.covariates.items():

        def lacking(number: int, row: int, name: str = name) -> str:
            return (
                f"The covariate {name!r} is missing or infinite at "
                f"{place(recording, number, row)}. It must be known beside every observed value."
            )

        yield Check(np.isinf(given) | (nonempty & np.isnan(given)), lacking)


def _time_checks(recording: Recording, starts: Mask, nonempty: Mask, use: Mask) -> Iterator[Check]:
    """The times must be known, increase, and leave room for the exposure."""
    elapsed, exposure = recording.elapsed, recording.exposure
    timed = ~np.isnan(elapsed)
    yield Check(nonempty & ~timed, lambda number, row: MISSING_TIME)
    steps = elapsed - _previous(elapsed, timed, starts)

    def disorder(number: int, row: int) -> str:
        where, _, whose = place(recording, number, row).partition(" of ")
        fault = "repeats" if steps[number, row] == 0 else "is earlier than"
        return (
            f"The times{whose and ' of '}{whose} must increase, but {where} {fault} the one "
            "before. Sort the rows by time, and pass separate paths as a list."
        )

    yield Check(steps <= 0, disorder)
    if exposure is not None:
        if not recording.covariates:
            steps = np.where(use, elapsed - _previous(elapsed, use, starts), np.nan)
        yield Check(
            steps * (1 + SLACK) + recording.rounding[:, None] < exposure,
            lambda number, row: long_exposure(
                exposure, steps[number, row], f"at {place(recording, number, row)}"
            ),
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
    """A covariate must not change in the `gaps`, which are rows that the likelihood skips."""
    for name, given in recording.covariates.items():

        def changes(number: int, row: int, name: str = name) -> str:
            return (
                f"The covariate {name!r} changes at {place(recording, number, row)}, which has no "
                "complete observation. Only the full likelihood of a linear model can follow it "
                "there. Split the series at that row."
            )

        known = ~np.isnan(given)
        yield Check(gaps & known & (given != _previous(given, known, starts)), changes)


def _path_starts(path: Int[np.ndarray, "sets rows"]) -> Mask:
    """Whether each row is the first of its path."""
    starts = path != np.roll(path, 1, axis=1)
    starts[:, 0] = True
    return starts


def _reversed_starts(starts: Mask) -> Mask:
    """The first rows of the paths when all rows are read backwards."""
    return np.roll(starts, -1, axis=1)[:, ::-1]


def _last(flags: Mask) -> Int[np.ndarray, "sets rows"]:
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
    """The values with each gap filled from the one before it in its path, or else the one after."""
    values = np.where(np.isnan(values), _previous(values, ~np.isnan(values), starts), values)
    backward = values[:, ::-1]
    following = _previous(backward, ~np.isnan(backward), _reversed_starts(starts))[:, ::-1]
    return np.nan_to_num(np.where(np.isnan(values), following, values))
