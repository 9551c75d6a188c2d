"""A user's function of the parameters as quantities to infer, and the table that reports them."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fracjax._core.errors import InputError
from fracjax._inference.confidence import Confidence
from fracjax._inference.derived import Estimated, Inference, Quantity, p_value_of_zero
from fracjax._model.layout import Vector, labels
from fracjax._results import fields
from fracjax._results.fields import Named
from fracjax._results.request import Request

Function = Callable[[Named], ArrayLike | Mapping[str, ArrayLike]]

COLUMNS = ["value", "stderr", "lower", "upper", "p_value"]


def quantities(request: Request, inference: Inference, function: Function) -> dict[str, Quantity]:
    """A quantity for each number that `function` gives, by label, for a single fit."""
    if not callable(function):
        raise InputError(
            "Give a function of the dict of parameters, such as lambda p: 2 * p['hurst'], not "
            f"{function!r}."
        )

    def numbers(free: Vector) -> dict[str, float]:
        return _flattened(function, function(fields.all_params(request, 0, free)))

    def one(label: str, free: Vector) -> float:
        """Away from the estimate, the function may leave its domain."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                return numbers(free)[label]
        except (ArithmeticError, ValueError):
            return np.nan

    at_estimate = numbers(request.layout.natural(inference.estimate.theta))
    for label, value in at_estimate.items():
        if not np.isfinite(value):
            raise InputError(f"The function gives {value} for {label!r} at the estimates.")
    return {label: Quantity(inference, partial(one, label)) for label in at_estimate}


def table(estimated: Mapping[str, Estimated], confidence: Confidence) -> pd.DataFrame:
    """A row for each number, with its error, its interval and the p-value of 0."""
    rows = [
        (own.value, own.stderr, *own.ends(confidence), p_value_of_zero(own))
        for own in estimated.values()
    ]
    return pd.DataFrame(rows, index=list(estimated), columns=COLUMNS)


def _flattened(function: Function, result: object) -> dict[str, float]:
    """The numbers by label. One that has no name takes the function's, or else "value"."""
    if not isinstance(result, Mapping):
        name = getattr(function, "__name__", "")
        result = {name if name.isidentifier() else "value": result}
    numbers: dict[str, float] = {}
    for name, given in result.items():
        values = np.asarray(given)
        if values.dtype.kind not in "fiu":
            raise InputError(f"The function must give a number or a dict of them, not {given!r}.")
        entries = values.astype(float).ravel().tolist()
        numbers.update(zip(labels(str(name), values.shape), entries, strict=True))
    return numbers
