"""The residuals of a fit, and its picture."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from fracjax._core.runtime import precision
from fracjax._fitting.solutions import Solutions
from fracjax._inference.intervals import covariance
from fracjax._inference.residual_tests import autocorrelation
from fracjax._results import fields
from fracjax._results.band import outlook
from fracjax._results.displacement import displacement
from fracjax._results.source import Single

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAGS = 20
"""The most lags at which the residuals' autocorrelation is drawn."""


def whitened(source: Single) -> Float[np.ndarray, "rows k"]:
    """Each row's prediction error over its standard deviation, NaN where nothing is predicted."""
    estimator = source.request.estimator
    with precision(source.request.dtype):
        [(_, problem)] = estimator.packing.groups(source.problem())
        return estimator.residuals(problem, Solutions.of([source.estimate]))[0]


def plot(source: Single, title: str, failure: str | None, figure: "Figure | None") -> "Figure":
    """Draw the data with the model's band, the optimiser's trace and the residuals."""
    from fracjax._plots import FitPicture, plot_fit

    request, data, estimate = source
    with precision(request.dtype):
        expected = outlook(request.estimator, source.params, data)
    layout, history, residuals = request.layout, estimate.history, whitened(source)
    steps = np.empty((0, layout.size)) if history is None else history[:, :-1]
    correlation, pairs = autocorrelation(residuals, data.first, min(LAGS, max(1, data.count // 4)))
    picture = FitPicture(
        title,
        failure,
        data,
        expected.elapsed,
        expected.band,
        layout.labels,
        layout.natural(steps) - layout.natural(estimate.theta),
        np.sqrt(np.diag(covariance(layout, estimate.theta, estimate.cov))),
        residuals,
        correlation,
        pairs,
        displacement(request.equation, data, expected),
        [rival["params"]["hurst"] for rival in fields.rivals(request, 0, estimate)],
    )
    return plot_fit(picture, figure)
