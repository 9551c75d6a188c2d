"""The window and the quadrature with which each task evaluates a switching likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from jaxtyping import Float, PyTree

from fracjax._core.arrays import as_real
from fracjax._core.compile import program
from fracjax._core.workload import Workload
from fracjax._data.series import Series
from fracjax._fitting.options import Options
from fracjax._likelihoods.linear.transitions import SUBSTEPS
from fracjax._likelihoods.regimes.units import size_of
from fracjax._likelihoods.switching import chain, decoding, quadrature
from fracjax._likelihoods.switching.likelihood import SwitchingLikelihood
from fracjax._likelihoods.switching.quadrature import Axis, Grids
from fracjax._model.equation import Equation, NumpyParams

T = TypeVar("T")

WINDOW = 64
"""The default. What a longer segment loses by it falls in proportion to 1 / WINDOW."""

SEARCH_WINDOW = 4
"""The window of a search with random parameters, whose cost is proportional to the window. A short
one costs H some precision, but little beside the scatter between segments."""

COARSE_WINDOW = 3
"""The window that tells good starts from bad ones."""

DECODING_WINDOW = 24
"""The window of the single passes over the data that follow a fit with random parameters."""


@dataclass(frozen=True)
class Resolution:
    """The forms of one model's likelihood. A user's `window` holds in all but the coarse one."""

    equation: Equation
    options: Options

    @property
    def random_entries(self) -> int:
        """How many numbers each segment draws."""
        return size_of(self.equation.variation, self.equation.variation.random)

    def default(self) -> SwitchingLikelihood:
        """The form of a traced call, which cannot look at the data."""
        axes = quadrature.default_axes(self.random_entries)
        return self._form((axes,) * self.equation.variation.regimes, WINDOW)

    def accurate(self, params: NumpyParams, series: Series) -> SwitchingLikelihood:
        """The form that gives a log-likelihood's value: the default, refined where needed."""
        fewest = min((axis.points for axis in self.default().grids[0]), default=0)
        return self._form(self._moving_grids(params, series, fewest), WINDOW)

    def decoder(self, params: NumpyParams, series: Series, fewest: int = 3) -> SwitchingLikelihood:
        """The form that gives probabilities, predictions and residuals."""
        window = DECODING_WINDOW if self.random_entries else WINDOW
        return self._form(self._moving_grids(params, series, fewest), window)

    def coarse(self, points: int) -> SwitchingLikelihood:
        """A cheap form, with so many quadrature points on each axis."""
        grids = ((Axis(points),) * self.random_entries,) * self.equation.variation.regimes
        return replace(self._form(grids, WINDOW), window=COARSE_WINDOW)

    def searched(self, grids: Grids) -> SwitchingLikelihood:
        """The form that a search maximises."""
        return self._form(grids, SEARCH_WINDOW if self.random_entries else WINDOW)

    def search_grids(self, params: NumpyParams, series: Series) -> Grids:
        """The quadrature for a search from these parameters."""
        widths, spreads = self._peak_widths(params, series), self._spreads(params)
        return tuple(map(quadrature.search_axes, widths, spreads))

    def suffices(self, grids: Grids, params: NumpyParams, series: Series) -> bool:
        """Whether a search's quadrature still suits the parameters at which it has ended."""
        widths, spreads = self._peak_widths(params, series), self._spreads(params)
        return all(map(quadrature.suffices, grids, widths, spreads))

    def _form(self, grids: Grids, window: int) -> SwitchingLikelihood:
        window = int(np.ceil(min(self.options.window or window, 2**30)))
        return SwitchingLikelihood(self.equation, window, grids, self.options.substeps or SUBSTEPS)

    def _moving_grids(self, params: NumpyParams, series: Series, fewest: int) -> Grids:
        widths = self._peak_widths(params, series)
        return tuple(quadrature.moving_axes(own, fewest) for own in widths)

    def _spreads(self, params: NumpyParams) -> Float[np.ndarray, "regimes q"]:
        regimes = range(self.equation.variation.regimes)
        return np.array(
            [
                quadrature.medians_and_spreads(self.equation.variation, as_real(params), k)[1]
                for k in regimes
            ]
        )

    def _peak_widths(self, params: NumpyParams, series: Series) -> Float[np.ndarray, "regimes q"]:
        if not self.random_entries:
            return np.zeros((self.equation.variation.regimes, 0))
        information = launched(decoding.segment_information, self.coarse(1), params, series)
        rates = np.asarray(params["switch_rate"])
        return quadrature.peak_widths(np.asarray(information), rates, time_shares(params), series)


def time_shares(params: NumpyParams) -> Float[np.ndarray, " regimes"]:
    """The share of its time that a path spends in each regime."""
    return np.asarray(chain.stationary_law(as_real(params["switch_rate"])))


def launched(
    function: Callable[..., T],
    likelihood: SwitchingLikelihood,
    params: NumpyParams,
    *arrays: PyTree,
) -> T:
    """`function` of a likelihood and of concrete parameters, as a compiled program."""
    return program(function, 0, workload=Workload.LIGHT_LOOP)(likelihood, as_real(params), *arrays)
