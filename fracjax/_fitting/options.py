"""The numerical options of `fit`, `fit_batch`, `score`, `loglik`, `density` and `simulate`."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from fracjax._core.errors import InputError, check_count, unknown, warn
from fracjax._sde.schemes import check_scheme


@dataclass(frozen=True)
class Options:
    """What the user asked for, checked. None leaves the choice to the model and the data."""

    n_paths: int | None = None
    substeps: int | None = None
    scheme: str | None = None
    window: float | None = None
    """In observation intervals, and infinite for the whole history."""
    iterations: int | None = None
    """The limit for the last stage of a fit."""
    variance_reduction: bool | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any], refused: Collection[str] = ()) -> "Options":
        """Check keyword arguments. Those that the method has no use for are `refused`."""
        known = [name for name in NAMES if name not in refused]
        for name, value in given.items():
            if name not in known and value is not None:
                raise unknown("option for this method:", name, known)
            if name not in NAMES:
                warn(f"{unknown('option', name, known)} It is None, and was left out.")
        return cls(**{name: _checked(name, v) for name, v in given.items() if v is not None})

    @property
    def given(self) -> dict[str, Any]:
        """Those that are not None, by name."""
        return {name: value for name in NAMES if (value := getattr(self, name)) is not None}


NAMES = tuple(field.name for field in fields(Options))

RECORDED = tuple(name for name in NAMES if name != "variance_reduction")
"""Those that the settings of every fit have, if only as None."""


def _checked(name: str, value: Any) -> Any:
    if name == "scheme":
        return check_scheme(value)
    if name == "variance_reduction":
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"variance_reduction must be True or False, not {value!r}.")
        return bool(value)
    if name != "window":
        return check_count(name, value)
    if isinstance(value, str) and value == "all":
        return math.inf
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"window must be a positive number or 'all', not {value!r}.")
    return float(value)
