"""`Smoothed`: the state at every row of the data, given all of them."""

# ruff: noqa: RUF009  (`Copied` is a descriptor, not a default value.)

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from fracjax._inference.confidence import Confidence
from fracjax._results.copies import Copied
from fracjax._results.laws import Marginals
from fracjax._results.rows import GivenRows
from fracjax._results.source import Single, computing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Smoothed:
    """The law of the state at the estimated parameters, at each row as it was given.

    Attributes:
        mean: The expected state, `(rows,)` or `(rows, m)`. NaN where the data cannot determine it.
        std: Its standard deviation.
        lower: The lower end of the pointwise band.
        upper: Its upper end.
        level: The probability inside the band.
    """

    mean: Copied[Float[np.ndarray, "rows *m"]] = Copied()
    std: Copied[Float[np.ndarray, "rows *m"]] = Copied()
    lower: Copied[Float[np.ndarray, "rows *m"]] = Copied()
    upper: Copied[Float[np.ndarray, "rows *m"]] = Copied()
    _: KW_ONLY
    level: float
    _rows: GivenRows = field(repr=False)
    _state_is_observed: bool = field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the mean and the band, with the data if they show the state.

        Args:
            ax: The matplotlib axes to draw on, by default those of a new figure.

        Returns:
            The axes.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> ax = fit.smooth().plot()
        """
        from fracjax._plots import plot_smoothed

        places = self._rows.places
        band = np.stack([self.lower, self.mean, self.upper])[:, places].reshape(3, len(places), -1)
        return plot_smoothed(band, self.level, self._rows.timed, self._state_is_observed, ax)


def smooth(source: Single, level: float, path: int | None) -> Smoothed:
    """Smooth all paths of a fit, or the one at this position among those given."""
    Confidence.at(level)
    request, rows = source.request, GivenRows.of(source.data, path)
    with computing(request):
        state = Marginals.of(request.estimator.smooth(source.params, rows.timed), request.dtype)
    lower, upper = rows.arranged(state.band(level))
    return Smoothed(
        mean=rows.arranged(state.mean),
        std=rows.arranged(state.std()),
        lower=lower,
        upper=upper,
        level=level,
        _rows=rows,
        _state_is_observed=request.equation.observation_kind == "state",
    )
