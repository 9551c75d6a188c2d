"""What a result keeps beside its fields, so that it can compute more."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from fracjax._core.errors import InputError
from fracjax._core.runtime import precision
from fracjax._data.observations import Observations
from fracjax._data.recording import Recording
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._results.indexes import Stored
from fracjax._results.report import plain
from fracjax._results.request import Request

CHUNK = 2**17
"""About how many values of a batch are checked and fitted together. More save Python's overhead,
and cost memory."""


class Single(NamedTuple):
    """The request, the data and the estimate of one fit."""

    request: Request
    data: Observations
    estimate: Solution

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Every parameter at the estimate, on its own scale."""
        found = self.request.layout.params(self.estimate.theta, take(self.request.fixed, 0))
        return {name: plain(found[name]) for name in self.request.constraints}

    def problem(self) -> Problem:
        """The problem of its one data set, not yet packed."""
        return self.request.problem([0], self.data.stacked())

    # The rest makes it a batch of one.

    @property
    def groups(self) -> list[tuple[Int[np.ndarray, " n"], Recording]]:
        """Its recording, as row 0."""
        return [(np.zeros(1, int), self.data.recording)]

    @property
    def estimates(self) -> Solutions:
        """Its estimate, as row 0."""
        return Solutions.of([self.estimate])

    def single(self, row: int) -> "Single":
        """The fit itself, as the only row of its batch."""
        return self

    def problems(self) -> Iterator[tuple[Int[np.ndarray, " n"], Problem]]:
        """Row 0 with its problem."""
        yield np.zeros(1, int), self.problem()


class Many(NamedTuple):
    """The request, the data and the estimates of a batch."""

    request: Request
    groups: list[tuple[Int[np.ndarray, " n"], Recording]]
    """The data, each recording with the rising positions of its rows in the batch."""
    estimates: Solutions
    """NaN for a row that was not fitted."""

    def single(self, row: int) -> Single:
        """One data set that was fitted, as a fit of its own."""
        rows, recording = next(group for group in self.groups if row in group[0])
        data = self.request.screen(recording.take([np.searchsorted(rows, row)])).observations[0]
        return Single(self.request.alone(row), data, self.estimates[row])

    def problems(self) -> Iterator[tuple[Int[np.ndarray, " n"], Problem]]:
        """The rows that were fitted, some at a time, with their problem, not yet packed."""
        fitted = ~np.isnan(self.estimates.column("theta")).any(axis=1)
        for rows, recording in self.groups:
            places, size = np.flatnonzero(fitted[rows]), max(CHUNK // recording.values[0].size, 128)
            for start in range(0, len(places), size):
                chosen = places[start : start + size]
                data = self.request.screen(recording.take(chosen)).observations
                yield rows[chosen], self.request.problem(rows[chosen], data)


class Lacking(NamedTuple):
    """Stands in for what a loaded result does not have."""

    why: str
    saved: Stored | None = None
    """What the file held beyond the fields, to be written again."""


Source = TypeVar("Source", Single, Many)


def require(source: Source | Lacking, what: str) -> Source:
    """`source`, or an error that says why `what` cannot be had."""
    if isinstance(source, Lacking):
        raise InputError(f"{what} needs the data and the model. {source.why}")
    return source


@contextmanager
def computing(request: Request) -> Iterator[None]:
    """A block that computes on the device and in the precision of the fit itself."""
    with request.on_its_device(), precision(request.dtype):
        yield
