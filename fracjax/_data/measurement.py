"""How the data were measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracjax._core.errors import InputError, unknown, warn
from fracjax._core.faults import Option
from fracjax._core.runtime import is_concrete
from fracjax._data.clock import duration, is_duration
from fracjax._model.equation import Equation

STARTS = ("first", "stationary")


@dataclass(frozen=True)
class Measurement:
    """The keywords that describe the instrument. `errors` and `covariates` are as given."""

    start: str | None = None
    """None leaves it to the model."""
    stationary: bool = False
    exposure: Any = None
    """None for observations at instants."""
    noise: bool | str = False
    """Whether there is noise of unknown size; `"each"` if it differs by coordinate."""
    errors: Any = None
    covariates: Any = None
    in_years: bool = False
    """Whether the exposure was a duration, which a clock of plain numbers cannot measure."""

    @classmethod
    def of(
        cls,
        equation: Equation,
        start: str | None = None,
        exposure: Any = None,
        errors: Any = None,
        covariates: Any = None,
        noise: Any = False,
    ) -> "Measurement":
        """The checked keywords. The arrays among them are checked beside the data."""
        if start is not None and (not isinstance(start, str) or start not in STARTS):
            raise unknown("start", start, STARTS)
        if (isinstance(noise, str) and noise != "each") or np.ndim(noise):
            raise InputError(f"measurement_noise must be True, False or 'each', not {noise!r}.")
        if noise not in (None, False, True, "each"):
            warn(f"measurement_noise={noise} estimates the noise. Give a known one as errors=.")
        in_years = is_duration(exposure)
        if exposure is not None and is_concrete(exposure):
            exposure = duration("exposure", exposure, zero=True) or None
        elif exposure is not None and np.ndim(exposure):
            raise InputError(f"exposure must be one number, not of shape {np.shape(exposure)}.")
        # Only a linear state's stationary law is known.
        usual = equation.observation_kind != "state" and equation.linear
        stationary = usual if start is None else start == "stationary"
        noise = noise if isinstance(noise, str) else bool(noise)
        return cls(start, stationary, exposure, noise, errors, covariates, in_years)

    @property
    def features(self) -> list[Option]:
        """What sets it apart from a path that starts at rest and is seen exactly, at instants."""
        used = {
            Option("start", "stationary"): self.stationary,
            Option("exposure"): self.exposure is not None,
            Option("measurement_noise", self.noise): self.noise,
            Option("errors"): self.errors is not None,
        }
        return [option for option, present in used.items() if present]
