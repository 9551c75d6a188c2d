"""The time limit of a fit."""

import math
import time
from dataclasses import dataclass
from numbers import Real

import jax

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option


@dataclass
class Deadline:
    """The moment at which searches stop and return the best point so far. By default, never."""

    seconds: float = math.inf
    """The user's `max_seconds`."""
    moment: float = math.inf
    """On the clock of `time.monotonic`."""
    interrupted: bool = False
    """Whether some work was left undone because the time was up."""

    @classmethod
    def after(cls, max_seconds: float | None) -> "Deadline":
        """The deadline of a call that begins now."""
        if max_seconds is None:
            return cls()
        if isinstance(max_seconds, bool) or not (isinstance(max_seconds, Real) and max_seconds > 0):
            raise InputError(f"max_seconds must be a positive number, not {max_seconds!r}.")
        if jax.process_count() > 1:
            raise InputError(
                "max_seconds cannot be used on several hosts, which must all take the same steps. "
                "Limit iterations instead."
            )
        return cls(float(max_seconds), time.monotonic() + float(max_seconds))

    def passed(self) -> bool:
        """Whether the time is up. Ask only with work left to do: a yes fails the fit."""
        self.interrupted |= time.monotonic() >= self.moment
        return self.interrupted

    def fault(self) -> Fault:
        """The reason that an interrupted fit gives."""
        return Fault(
            "out_of_time",
            "The time ran out after {seconds:g} s, before the fit was finished. These are the best "
            "values so far. Raise {option}, or go on from them with {init}.",
            seconds=self.seconds,
            option=Option("max_seconds"),
            init=Option("init"),
        )
