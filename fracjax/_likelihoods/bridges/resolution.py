"""Predicting the substeps and the integration steps that a data set needs.

All biases are in standard errors of the estimate. A relative error e in the variance of each of n
intervals moves an estimate by about e √n of them. The relative error is taken from the linear
equation with the rate a, where a is the size of the Lie brackets. With Brownian noise that is
linear on substeps of length h, its stationary variance is too low by the factor

    tanh(x) / x ≈ 1 − x² / 3,        x = a h / 2.

These predictions only choose where to begin. A fit measures the bias of its grid afterwards.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from fracjax._core.arrays import AnyArray, namespace
from fracjax._data.series import Series
from fracjax._likelihoods.bridges.brackets import Coarseness, coarseness
from fracjax._likelihoods.bridges.one_step import mean_weight
from fracjax._likelihoods.monte_carlo import MOST_SUBSTEPS, NEGLIGIBLE, TOLERATED
from fracjax._model.equation import Equation, Params
from fracjax._sde.flow import REACH
from fracjax._sde.schemes import ORDERS

FEWEST_SUBSTEPS = 4
"""Fewer would save little time, and would move the estimate too little to measure a bias by."""

MOST_INTEGRATION_STEPS = 64
"""The most that a fit asks of every interval. One that needs more takes them by itself."""

FORGETS = 4.0
"""The drift's rate times the step past which under 2% of the state is left to estimate it from."""

Scalar = Float[AnyArray, ""]


class Needs(NamedTuple):
    """What one data set needs at given parameters.

    The methods that return arrays work on NumPy and under a trace. The others need NumPy.
    """

    coarseness: Coarseness
    hurst: Scalar
    counted: Bool[AnyArray, " rows"]
    """The rows that end an interval."""

    @property
    def one_step_bias(self) -> Scalar:
        """A generous prediction of the one-step likelihood's bias."""
        found, xp = self.coarseness, namespace(self)
        lost_variance = xp.sum(self._rates(1) ** 2) / xp.sqrt(self._count)
        # Very rough noise has so little power at low frequencies that what is lost stands out
        # there. This factor follows the exact bias for a linear equation.
        rough = xp.maximum(1.0, (0.23 / self.hurst) ** 3)
        lost_mean = (1 - mean_weight(xp.asarray(self.hurst))) * self._mean_bias(found.noise_mean)
        # Bridges would leave most of the remainder too, so it counts only where it is large.
        remainder = xp.maximum(self._mean_bias(found.noise_mean_remainder) - TOLERATED, 0.0)
        return rough * lost_variance / 4 + lost_mean + remainder

    def scheme_bias(self, substeps: int, scheme: str, steps: int) -> Scalar:
        """A prediction of the bias from integrating each interval in so many `steps` or more."""
        found, order, xp = self.coarseness, ORDERS[scheme], namespace(self)
        # The noise's total variation grows as its substeps shrink.
        change = found.stiffness + found.diffusion_change * substeps ** (1 - self.hurst)
        # A step's error is forgotten at the rate that causes it.
        relative = xp.minimum(change / steps, REACH) ** order * xp.minimum(change, 1)
        return xp.sum(relative) / math.factorial(order + 1) / xp.sqrt(self._count)

    def improvement(self, coarser: int, finer: int) -> Scalar:
        """The factor by which the grid's bias falls from `coarser` to `finer` substeps.

        It is a power of their ratio, or less while a substep outlasts the model's memory.
        """
        found, xp = self.coarseness, namespace(self)
        # Lévy areas, and what the noise's mean leaves out, fall more slowly than the variance.
        has_areas = xp.max(found.noise_bracket) >= self._rounding
        has_remainder = self._mean_bias(found.noise_mean_remainder) > TOLERATED
        slow = xp.where(has_areas | has_remainder, 4 * self.hurst - has_areas, 2.0)
        order = xp.clip(xp.minimum(2 * self.hurst + 1, slow), 0.1, 2.0)
        before, after = (self._missing_variance(substeps).sum() for substeps in (coarser, finer))
        return (before / after) ** (order / 2)

    @property
    def commutes(self) -> bool:
        """Whether all fields commute, which makes the one-step likelihood exact."""
        brackets = self.coarseness.drift_bracket + self.coarseness.noise_bracket
        return bool(np.max(brackets) < self._rounding)

    @property
    def forgets(self) -> bool:
        """Whether a typical interval outlasts the model's memory of its state many times."""
        return bool(np.median(self.coarseness.drift_bracket[self.counted]) > FORGETS)

    def is_plainly_coarse(self, substeps: int) -> bool:
        """Whether so few substeps miss much of the variance of some interval, or of most."""
        missing = self._missing_variance(substeps)
        return bool(missing.max() > 2 or missing.sum() > 0.25 * self._count)

    def substeps(self) -> int:
        """The power of two to begin with. A few extreme intervals do not decide for all."""
        rates = np.sort(self._rates(FEWEST_SUBSTEPS)[self.counted])
        usual = np.minimum(rates, rates[-1 - math.isqrt(len(rates)) // 4])
        bias_of_one = float(np.sum(usual**2)) / math.sqrt(len(usual)) / 30
        needed = min(max(math.sqrt(bias_of_one / TOLERATED), FEWEST_SUBSTEPS), MOST_SUBSTEPS / 2)
        return 2 ** math.ceil(math.log2(needed))

    def integration_steps(self, substeps: int, scheme: str, fewest: int = 1) -> int:
        """The fewest steps in an interval that leave a negligible bias, if the limit allows."""
        steps = substeps * -(-fewest // substeps)
        while (
            steps < MOST_INTEGRATION_STEPS
            and self.scheme_bias(substeps, scheme, steps) > NEGLIGIBLE
        ):
            steps *= 2
        return steps

    @property
    def _count(self) -> Scalar:
        return namespace(self).maximum(self.counted.sum(), 1)

    @property
    def _rounding(self) -> float:
        """The size below which a bracket is rounding error."""
        return 1e3 * float(np.finfo(self.coarseness.drift_bracket.dtype).eps)

    def _missing_variance(self, substeps: int) -> Float[AnyArray, " rows"]:
        """x / tanh(x) − 1 for each interval."""
        xp = namespace(self)
        x = xp.maximum(self._rates(substeps), 1e-2) / (2 * substeps)
        # The series spares a small x the cancellation, which float32 would not survive.
        return xp.where(x < 0.01, x**2 / 3, x / xp.tanh(x) - 1) * self.counted

    def _rates(self, substeps: int) -> Float[AnyArray, " rows"]:
        """a times each interval's length, which a graded mesh shortens to that of its end."""
        found, xp = self.coarseness, namespace(self)
        rates = xp.minimum(xp.hypot(found.drift_bracket, found.noise_bracket), 1e9)
        if substeps == 1:
            return rates
        grading = xp.maximum(found.grading, 1e-12)
        return xp.minimum(rates, grading / 2 + rates * grading / xp.expm1(grading))

    def _mean_bias(self, means: Float[AnyArray, " rows"]) -> Scalar:
        """The bias from leaving out these means of the noise."""
        xp = namespace(self)
        # Against rough noise, a lasting mean is seen better than by the square root of time.
        power = xp.maximum(0.5, 1 - self.hurst)
        return xp.sqrt(xp.sum(means**2) / self._count) * self._count**power


def needs_of(equation: Equation, params: Params, series: Series) -> Needs:
    """The needs of one data set. Pure."""
    found = jax.tree.map(jnp.nan_to_num, coarseness(equation, params, series))
    return Needs(found, jnp.asarray(params["hurst"]), ~jnp.asarray(series.grid.first))
