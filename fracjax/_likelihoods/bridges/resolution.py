"""How many pieces of noise and steps of the scheme a data set needs.

Errors are in standard errors of the estimate. The predictions here only choose where to begin: a
fit measures the error of its grid afterwards.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.compile import program
from fracjax._data.series import Series
from fracjax._likelihoods.bridges.brackets import Coupling, coupling
from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import DEFAULT_SCHEME, ORDERS

FEWEST_PIECES, MOST_PIECES = 4, 64
MOST_STEPS = 1024

NEGLIGIBLE = 0.05
"""An error that is not worth any work."""

TOLERATED = 0.2
"""The error of the grid past which it is refined."""

UNTRUSTED = 0.5
"""The error past which a fit has not converged."""


class Resolution(NamedTuple):
    """One data set's `Coupling` as NumPy, without the rows that start a path."""

    coupling: Coupling
    hurst: float
    rounding: float
    """The size below which a bracket is rounding error."""

    @classmethod
    def of(cls, found: Coupling, first: Bool[Array, " rows"], hurst: float) -> "Resolution":
        """From the coupling of every row."""
        kept = jax.tree.map(lambda leaf: np.nan_to_num(leaf)[~np.asarray(first)], found)
        return cls(kept, hurst, 1e3 * float(np.finfo(found.drift.dtype).eps))

    @property
    def commutes(self) -> bool:
        """Whether all fields commute, which makes the one-step likelihood exact."""
        return bool(np.max(self.coupling.drift + self.coupling.noise) < self.rounding)

    @property
    def order(self) -> float:
        """The power of the number of pieces with which the grid's error falls, at worst."""
        areas = np.max(self.coupling.noise) >= self.rounding
        return max(0.1, min(2.0, 2 * self.hurst + 1, 4 * self.hurst - float(areas)))

    @property
    def one_step_error(self) -> float:
        """A generous prediction of the one-step likelihood's bias."""
        rows = len(self.coupling.drift)
        # Against rough noise, a push that lasts is seen better than by the square root of time.
        push = _rms(np.asarray(self.coupling.curvature)) * rows ** max(0.5, 1 - self.hurst)
        return self._lost_variance() / 4 + push

    def improvement(self, coarser: int, finer: int) -> float:
        """The factor by which the grid's error falls from `coarser` to `finer` pieces.

        It is their ratio to the `order`, or less while a piece outlasts the model's memory.
        """
        rates = np.hypot(self.coupling.drift, self.coupling.noise).astype(np.float64)
        halves = np.maximum(rates, 1e-2)[None, :] / np.array([[2 * coarser], [2 * finer]])
        # A linear equation's variance over that which piecewise linear Brownian noise gives it.
        before, after = np.sum(halves / np.tanh(halves) - 1, axis=1)
        return float((before / after) ** (self.order / 2))

    def pieces(self) -> int:
        """The pieces to begin with."""
        needed = (self._lost_variance() / 30 / TOLERATED) ** 0.5
        return min(max(_power_of_two(needed), FEWEST_PIECES), MOST_PIECES // 2)

    def steps(self, pieces: int, scheme: str, fewest: int = 1) -> int:
        """Steps of the scheme in an interval: stable everywhere, and accurate if 64 suffice."""
        steps = pieces * -(-fewest // pieces)
        while 2 * steps <= MOST_STEPS and (
            np.max(self._change(pieces)) > 1.5 * steps
            or (steps < 64 and self.scheme_error(pieces, scheme, steps) > NEGLIGIBLE)
        ):
            steps *= 2
        return steps

    def scheme_error(self, pieces: int, scheme: str, steps: int) -> float:
        """A prediction of the bias from integrating with `steps` steps in an interval."""
        order, change = ORDERS[scheme], self._change(pieces)
        # A step's error is forgotten at the rate that causes it.
        relative = (change / steps) ** order * np.minimum(change, 1) / math.factorial(order + 1)
        return float(np.sum(relative) / math.sqrt(len(relative)))

    def _change(self, pieces: int) -> Float[np.ndarray, " n"]:
        # The noise's total variation grows as its pieces shrink.
        stretch = np.asarray(self.coupling.stretch) * pieces ** (1 - self.hurst)
        return np.asarray(self.coupling.stiffness) + stretch

    def _lost_variance(self) -> float:
        squares = np.square(self.coupling.drift) + np.square(self.coupling.noise)
        return float(np.sum(squares) / math.sqrt(len(squares)))


def resolution_at(equation: Equation, params: Params, series: Series) -> Resolution:
    """What one data set needs at concrete `params`."""
    found = program(coupling, 0)(equation, params, series)
    return Resolution.of(found, series.grid.first, float(params["hurst"]))


def recovery_steps(equation: Equation, params: Params, series: Series) -> int:
    """Steps of the default scheme with which to recover the noise behind the data."""
    return resolution_at(equation, params, series).steps(1, DEFAULT_SCHEME, 16)


def _rms(values: Float[np.ndarray, " n"]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(min(max(least, 1.0), 2.0**20)))
