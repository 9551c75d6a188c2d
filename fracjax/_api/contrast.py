"""`contrast`: the difference between two fits to independent data."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fracjax._core.errors import InputError
from fracjax._inference.confidence import Confidence
from fracjax._inference.derived import Difference
from fracjax._model.layout import labels
from fracjax._results import quantities
from fracjax._results.fields import Named, with_remainders
from fracjax._results.fit import Fit
from fracjax._results.source import Single, require
from fracjax._results.uncertainty import searching


def contrast(
    first: Fit, second: Fit, of: quantities.Function | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Compare two conditions: the estimates of `second` minus those of `first`.

    The errors are the fits' own. If paths come from a few cells or subjects, fit each condition
    with `clusters=`, or differences between cells will pass for an effect. The degrees of freedom
    are then Welch's.

    Args:
        first: The fit of one data set.
        second: The fit of another, which is independent of it and has the same units.
        of: A function of the parameters, as for `Fit.derived`. By default each parameter that both
            fits estimate is compared. For a ratio, give the logarithm.
        level: The probability that an interval holds the true difference.

    Returns:
        A row for each difference, with its `value`, `stderr`, the `lower` and `upper` ends of its
        interval, and the `p_value` of no difference.

    Example:
        >>> import fracjax as fj
        >>> paths = [fj.fgn(key, 200, hurst=h).cumsum() for key, h in enumerate([0.4, 0.8])]
        >>> rough, smooth = (fj.fit(fj.models.fbm(), path, dt=1.0) for path in paths)
        >>> bool(fj.contrast(rough, smooth).loc["hurst", "p_value"] < 0.01)
        True
    """
    confidence = Confidence.at(level)
    for fit in (first, second):
        if not isinstance(fit, Fit):
            raise InputError(
                f"contrast takes two Fits, not a {type(fit).__name__}. Of a batch, take one row."
            )
    before, after = (require(fit._origin, "contrast") for fit in (first, second))
    _check_comparable(before, after)
    of = _shared_parameters(before, after) if of is None else of
    for fit in (first, second):
        fit._doubt("The contrast")
    # Each fit's likelihood is evaluated in its own precision, which is the same for both.
    with searching(before), searching(after):
        left, right = first._quantities(of), second._quantities(of)
        if list(left) != list(right):
            raise InputError(
                f"The function gives {list(left)} for the first fit but {list(right)} for the "
                "second."
            )
        differences = {label: Difference(left[label], right[label]) for label in left}
        return quantities.table(differences, confidence)


def _check_comparable(first: Single, second: Single) -> None:
    if np.array_equal(first.data.values, second.data.values, equal_nan=True):
        raise InputError(
            "Both fits are of the same data, so their errors are not independent. To compare two "
            "models of one data set, use compare or p_value."
        )
    if first.request.dtype != second.request.dtype:
        raise InputError("One fit is in float32 and the other in float64. Give both one dtype.")


def _shared_parameters(first: Single, second: Single) -> Callable[[Named], Named]:
    """The function that gives every entry which neither fit holds fixed."""
    own, other = (with_remainders(source.request.layout).labels for source in (first, second))
    if not (shared := [label for label in own if label in other]):
        raise InputError("The fits have no free parameter in common. Say what to compare with of=.")

    def entries(params: Named) -> Named:
        every = {
            label: value
            for name, values in params.items()
            for label, value in zip(labels(name, values.shape), values.ravel(), strict=True)
        }
        return {label: every[label] for label in shared}

    return entries
