"""How many pieces of noise and steps of the scheme a data set needs.

Errors are in standard errors of the estimate. The predictions here only choose where to begin: a
fit measures the error of its grid afterwards.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import exprel

from fracjax._core.compile import program
from fracjax._data.series import Series
from fracjax._likelihoods.bridges.brackets import Coupling, coupling
from fracjax._likelihoods.bridges.one_step import share_of_push
from fracjax._model.equation import Equation, Params
from fracjax._sde.flow import REACH
from fracjax._sde.schemes import ORDERS

FEWEST_PIECES, MOST_PIECES = 4, 64
MOST_STEPS = 64

NEGLIGIBLE = 0.05
"""An error that is not worth any work."""

TOLERATED = 0.2
"""The error of the grid past which it is refined."""

UNTRUSTED = 0.5
"""The error past which a fit has not converged."""

FORGOTTEN = 4.0
"""The drift's rate times the step past which under 2% of the state is left to estimate it from."""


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
    def forgets(self) -> bool:
        """Whether a typical interval outlasts the model's memory of its state many times."""
        return bool(np.median(self.coupling.drift) > FORGOTTEN)

    def loses_noise(self, pieces: int) -> bool:
        """Whether so few pieces plainly miss the variance of some interval, or of most."""
        excess = self._excess(pieces)
        return bool(excess.max() > 2 or excess.mean() > 0.25)

    @property
    def order(self) -> float:
        """The power of the number of pieces with which the grid's error falls, at worst."""
        areas = np.max(self.coupling.noise) >= self.rounding
        if areas or self._push_error(self.coupling.remainder) > TOLERATED:
            return max(0.1, min(2.0, 2 * self.hurst + 1, 4 * self.hurst - float(areas)))
        return min(2.0, 2 * self.hurst + 1)

    @property
    def one_step_error(self) -> float:
        """A generous prediction of the one-step likelihood's bias."""
        push = (1 - share_of_push(np.float64(self.hurst))) * self._push_error(
            self.coupling.curvature
        )
        # Bridges would leave most of the remainder too, so it counts only where it is large.
        remainder = max(self._push_error(self.coupling.remainder) - TOLERATED, 0.0)
        # Very rough noise has so little power at low frequencies that what is lost stands out
        # there. The factor follows the exact bias for a linear equation.
        rough = max(1.0, (0.23 / self.hurst) ** 3)
        return float(rough * _lost_variance(self._rates(1)) / 4 + push + remainder)

    def improvement(self, coarser: int, finer: int) -> float:
        """The factor by which the grid's error falls from `coarser` to `finer` pieces.

        It is their ratio to the `order`, or less while a piece outlasts the model's memory.
        """
        before, after = (self._excess(pieces).sum() for pieces in (coarser, finer))
        return float((before / after) ** (self.order / 2))

    def pieces(self) -> int:
        """The pieces to begin with. A few extreme intervals do not decide for all."""
        rates = np.sort(self._rates(FEWEST_PIECES))
        usual = np.minimum(rates, rates[-1 - math.isqrt(len(rates)) // 4])
        needed = (_lost_variance(usual) / 30 / TOLERATED) ** 0.5
        return min(max(_power_of_two(needed), FEWEST_PIECES), MOST_PIECES // 2)

    def steps(self, pieces: int, scheme: str, fewest: int = 1) -> int:
        """The fewest steps of the scheme in any interval: accurate, if 64 suffice."""
        steps = pieces * -(-fewest // pieces)
        while steps < MOST_STEPS and self.scheme_error(pieces, scheme, steps) > NEGLIGIBLE:
            steps *= 2
        return steps

    def scheme_error(self, pieces: int, scheme: str, steps: int) -> float:
        """A prediction of the bias from integrating with `steps` or more steps in an interval."""
        # The noise's total variation grows as its pieces shrink.
        stretch = np.asarray(self.coupling.stretch) * pieces ** (1 - self.hurst)
        order, change = ORDERS[scheme], np.asarray(self.coupling.stiffness) + stretch
        # A step's error is forgotten at the rate that causes it.
        relative = np.minimum(change / steps, REACH) ** order * np.minimum(change, 1)
        return float(np.sum(relative) / math.factorial(order + 1) / math.sqrt(len(relative)))

    def _excess(self, pieces: int) -> Float[np.ndarray, " n"]:
        """A linear equation's variance over that from piecewise linear Brownian noise, less 1."""
        halves = np.maximum(self._rates(pieces), 1e-2) / (2 * pieces)
        return halves / np.tanh(halves) - 1

    def _rates(self, pieces: int) -> Float[np.ndarray, " n"]:
        """Each interval's brackets, as if it were as long as its last pieces make it seem."""
        rates = np.hypot(self.coupling.drift, self.coupling.noise).astype(np.float64)
        grading = np.asarray(self.coupling.grading, np.float64) * (pieces > 1)
        return np.minimum(rates, grading / 2 + rates / exprel(grading))

    def _push_error(self, pushes: Float[Array, " n"]) -> float:
        # Against rough noise, a push that lasts is seen better than by the square root of time.
        return float(np.sqrt(np.mean(np.square(pushes)))) * len(pushes) ** max(0.5, 1 - self.hurst)


def one_step_bias(found: Coupling, hurst: Float[Array, ""], count: Array) -> Float[Array, ""]:
    """A generous prediction of the one-step likelihood's bias on `count` intervals."""
    found, count = jax.tree.map(jnp.nan_to_num, found), jnp.maximum(count, 1)

    def lasting(pushes: Float[Array, " rows"]) -> Float[Array, ""]:
        return jnp.sqrt(jnp.sum(pushes**2) / count) * count ** jnp.maximum(0.5, 1 - hurst)

    push = (1 - share_of_push(jnp.asarray(hurst))) * lasting(found.curvature)
    remainder = jnp.maximum(lasting(found.remainder) - TOLERATED, 0.0)
    rough = jnp.maximum(1.0, (0.23 / hurst) ** 3)
    lost = jnp.sum(found.drift**2 + found.noise**2) / jnp.sqrt(count)
    return rough * lost / 4 + push + remainder


def resolution_at(equation: Equation, params: Params, series: Series) -> Resolution:
    """What one data set needs at concrete `params`."""
    found = program(coupling, 0, brief=True)(equation, params, series)
    return Resolution.of(found, series.grid.first, float(params["hurst"]))


def _lost_variance(rates: Float[np.ndarray, " n"]) -> float:
    return float(np.sum(rates**2) / math.sqrt(len(rates)))


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(min(max(least, 1.0), 2.0**20)))
