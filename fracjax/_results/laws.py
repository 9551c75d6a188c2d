"""Moments and quantiles of the laws that an estimator returns, as NumPy arrays.

A quantile comes from the law's formula or quadrature where there is one, and else from n draws.
The q-quantile Q(q) of draws has the standard error Q′(q) √(q (1 − q) / n), in which the slope Q′ is
a difference of the draws' own quantiles.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy import special

from fracjax._core.compile import program
from fracjax._core.errors import InputError
from fracjax._core.runtime import precision
from fracjax._likelihoods.estimator import Law
from fracjax._likelihoods.predictive import Predictive

Table = Float[np.ndarray, "rows k"]

SLOPE_WIDTH = 2.0
"""Half the width of that difference, in standard errors. A wider one is steadier, but is biased by
the curvature of the tail."""


@dataclass(frozen=True)
class HostLaw:
    """A `Predictive` kept as NumPy arrays, since JAX's lose float64 outside a `precision` block."""

    law: Predictive
    dtype: str

    @classmethod
    def of(cls, law: Predictive, dtype: str) -> "HostLaw":
        """The law, which was computed in this precision."""
        return cls(jax.tree.map(np.asarray, law), dtype)

    def read(self, name: str, *arguments: ArrayLike) -> Table:
        """The property of this name, or the method's value at these arguments."""
        with precision(self.dtype):
            return np.array(program(_read, 0)(name, self.law, *arguments), np.float64)


@dataclass(frozen=True)
class Marginals:
    """The law of each entry of a `Law`, from the best that it offers."""

    mean: Table
    normal_std: Table | None
    draws: Float[np.ndarray, "draws rows k"] | None
    exact: HostLaw | None
    """It may be NaN for some entries, which then depend on the draws."""

    @classmethod
    def of(cls, law: Law, dtype: str = "float64") -> "Marginals":
        """The marginals of a law that was computed in this precision."""
        exact = None if law.marginals is None else HostLaw.of(law.marginals, dtype)
        return cls(law.mean, law.std, law.paths, exact)

    def std(self) -> Table:
        """The standard deviations."""
        if self.normal_std is not None:
            return self.normal_std
        return self._or_drawn(self._exactly("std"), lambda draws: draws.std(axis=0))

    def quantile(self, probability: float) -> Table:
        """The values below which this probability lies."""
        if self.normal_std is not None:
            return self.mean + special.ndtri(probability) * self.normal_std
        exact = self._exactly("quantile", probability)
        return self._or_drawn(exact, lambda draws: np.quantile(draws, probability, axis=0))

    def band(self, level: float) -> Float[np.ndarray, "2 rows k"]:
        """The central interval that holds this probability."""
        return np.stack([self.quantile(0.5 - level / 2), self.quantile(0.5 + level / 2)])

    def quantile_error(self, probability: float) -> Table:
        """The Monte Carlo error of `quantile`. It is infinite where no draw lies beyond it."""
        if self.normal_std is not None or self.draws is None:
            return np.zeros_like(self.mean)
        count, error = len(self.draws), np.full_like(self.mean, np.inf)
        if count * min(probability, 1 - probability) >= 1:
            spread = np.sqrt(probability * (1 - probability) / count)
            ends = np.clip(probability + SLOPE_WIDTH * spread * np.array([-1, 1]), 0, 1)
            low, high = np.quantile(self.draws, ends, axis=0)
            error = spread * (high - low) / (ends[1] - ends[0])
        return np.where(np.isnan(self._exactly("quantile", probability)), error, 0.0)

    def _exactly(self, name: str, *arguments: float) -> Table:
        if self.exact is None:
            return np.full_like(self.mean, np.nan)
        return self.exact.read(name, *arguments)[: len(self.mean)]

    def _or_drawn(self, exact: Table, statistic: Callable[[np.ndarray], Table]) -> Table:
        if self.draws is None or not np.isnan(exact).any():
            return exact
        return np.where(np.isnan(exact), statistic(self.draws), exact)


def at_each(probabilities: ArrayLike, function: Callable[[float], Table]) -> np.ndarray:
    """`function` of one probability, or of several along a new first axis."""
    given = np.asarray(probabilities)
    numeric = given.dtype.kind == "f" and given.size and given.ndim < 2
    if not (numeric and ((given > 0) & (given < 1)).all()):
        raise InputError(
            f"q must be a number between 0 and 1, such as 0.01, or a list of such numbers, not "
            f"{probabilities!r}."
        )
    tables = np.stack([function(probability) for probability in given.ravel().tolist()])
    return tables if given.ndim else tables[0]


def _read(name: str, law: Predictive, *arguments: Array) -> Array:
    member = getattr(law, name)
    return member(*arguments) if arguments else member
