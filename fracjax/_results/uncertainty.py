"""Confidence intervals by name, for all rows of a result."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from jaxtyping import Float

from fracjax._core.devices import over_devices
from fracjax._core.errors import ConvergenceWarning, warn
from fracjax._core.faults import joined
from fracjax._inference.confidence import Confidence
from fracjax._inference.derived import Inference, KnownEnds, Quantity
from fracjax._inference.intervals import intervals
from fracjax._model.layout import Vector
from fracjax._results import fields
from fracjax._results.source import Many, Single, computing

Intervals = dict[str, tuple[np.ndarray, np.ndarray]]
"""The lower and upper ends by parameter name."""


@contextmanager
def searching(source: Single | Many) -> Iterator[None]:
    """A block in which the likelihood is explored. If that fails an estimate, it warns."""
    before = set(source.estimates.having("faults"))
    with computing(source.request):
        yield
    if failed := sorted(set(source.estimates.having("faults")) - before):
        start = f"{len(failed)} more fit(s) of the batch have failed. Row {failed[0]}:"
        first = "The fit has failed after all." if isinstance(source, Single) else start
        warn(joined([first, *source.estimates[failed[0]].faults]), ConvergenceWarning)


def inference_on(source: Single, known: KnownEnds) -> Inference:
    """That on one fit, which adds the intervals that it finds to those `known`."""
    return Inference(source.request.estimator, source.problem(), source.estimate, known)


def batch_ends(source: Many, confidence: Confidence) -> Float[np.ndarray, "rows 2 p"]:
    """The intervals of the free parameters, NaN for a row that was not fitted."""
    request, estimates = source.request, source.estimates
    ends = np.full((len(estimates), 2, request.layout.size), np.nan)
    with over_devices("rows"):
        for rows, problem in source.problems():
            chosen = [estimates.peek(row) for row in rows]
            ends[rows] = intervals(request.estimator, problem, chosen, confidence)
            for row, estimate in zip(rows, chosen, strict=True):
                if estimate.faults:
                    estimates[row] = estimate
    return ends


def named_intervals(
    source: Single | Many, ends: Float[np.ndarray, "rows 2 p"], confidence: Confidence
) -> Intervals:
    """The intervals of every parameter with the rows first, from those of the free ones."""
    request, theta = source.request, source.estimates.column("theta")
    low, high = (fields.by_name(request, ends[:, side], request.fixed, theta) for side in (0, 1))
    for entry, part in request.layout.parts():
        if entry.remainder is None:
            continue
        for row in np.flatnonzero(~np.isnan(theta).any(axis=1)).tolist():
            one = source.single(row)
            values = one.params[entry.name]
            shared = values[[*entry.free, entry.remainder]].sum()
            inference = inference_on(one, {(confidence, bool(one.estimate.faults)): ends[row]})
            found = Quantity(inference, partial(_remainder, shared, part)).ends(confidence)
            at = row, entry.remainder
            low[entry.name][at], high[entry.name][at] = np.clip(found, 0.0, shared)
    return {name: (low[name], high[name]) for name in low}


def _remainder(shared: float, part: slice, free: Vector) -> float:
    """What the free entries of a simplex leave of the sum that they share with its last."""
    return float(shared - free[part].sum())
