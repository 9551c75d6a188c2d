"""The residuals of a fit, and its picture."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Int

from fracjax._core.devices import over_devices
from fracjax._fitting.solutions import Solutions
from fracjax._inference.confidence import covariance
from fracjax._inference.residual_tests import autocorrelation
from fracjax._results import fields
from fracjax._results.band import expected_change
from fracjax._results.displacement import displacement
from fracjax._results.laws import Table
from fracjax._results.source import Many, Single, computing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAGS = 20
"""The most lags at which the residuals' autocorrelation is drawn."""


def whitened_rows(source: Single | Many) -> Iterator[tuple[int, Table, Bool[np.ndarray, " rows"]]]:
    """For each fitted data set its number, its residuals, and which rows have one.

    A residual is a prediction error over its standard deviation. It is NaN where there is none.
    """
    estimator, estimates = source.request.estimator, source.estimates
    for rows, problem in source.problems():
        with computing(source.request), over_devices("rows"):
            found = [
                (rows[places], part, estimator.residuals(part, _chosen(estimates, rows[places])))
                for places, part in estimator.packing.groups(problem)
            ]
        for own, part, residuals in found:
            yield from zip(own, residuals, fields.predicted(part.observations), strict=True)


def whitened(source: Single) -> Table:
    """The residuals of one fit, for every row of its data."""
    return next(whitened_rows(source))[1]


def _chosen(estimates: Solutions, rows: Int[np.ndarray, " n"]) -> Solutions:
    return Solutions.of([estimates.peek(row) for row in rows])


def plot(source: Single, title: str, failure: str | None, figure: "Figure | None") -> "Figure":
    """Draw the data with the model's band, the optimiser's trace and the residuals."""
    from fracjax._plots import FitPicture, plot_fit

    request, data, estimate = source
    with computing(request):
        expected = expected_change(request.estimator, source.params, data)
    layout, history, residuals = request.layout, estimate.history, whitened(source)
    steps = np.empty((0, layout.size)) if history is None else history[:, :-1]
    correlation, pairs = autocorrelation(residuals, data.first, min(LAGS, max(1, data.count // 4)))
    picture = FitPicture(
        title=title,
        fault=failure,
        data=data,
        elapsed=expected.elapsed,
        band=expected.band,
        labels=layout.labels,
        trace=layout.natural(steps) - layout.natural(estimate.theta),
        stderr=np.sqrt(np.diag(covariance(layout, estimate.theta, estimate.cov))),
        residuals=residuals,
        correlation=correlation,
        pairs=pairs,
        displacement=displacement(request.equation, data, expected),
        rivals=[rival["params"]["hurst"] for rival in fields.rivals(request, 0, estimate)],
    )
    return plot_fit(picture, figure)
