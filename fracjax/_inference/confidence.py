"""How many standard errors an interval reaches, and the covariance on the parameters' own scale."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from fracjax._core.errors import InputError
from fracjax._fitting.solutions import Solution
from fracjax._model.layout import Layout, Vector

Matrix = Float[np.ndarray, "p p"]

NORMAL_FREEDOM = 1e9
"""Degrees of freedom at which Student's law is the normal one to nine digits."""


class Confidence(NamedTuple):
    """The probability that an interval misses, and the degrees of freedom of its errors."""

    tail: float
    freedom: float | None = None
    """None leaves them to each estimate."""

    @classmethod
    def at(cls, level: float) -> "Confidence":
        """That of a user's `level`, which is checked."""
        if not isinstance(level, float | np.floating) or not 0 < level < 1:
            raise InputError(
                f"level must be a number between 0 and 1, such as 0.95, not {level!r}."
            )
        return cls(1 - float(level))

    @property
    def normal(self) -> float:
        """The two-sided quantile of the normal law."""
        return float(-special.ndtri(self.tail / 2))

    def reach(
        self,
        estimate: Solution,
        variance: Vector | float,
        in_model: Vector | float,
    ) -> np.ndarray:
        """How many of the model's standard errors the intervals of some quantities reach.

        `variance` is theirs by the estimate's covariance, and `in_model` if the model holds. Where
        the first is robust, the reach is Student's t times the ratio of the errors. It is never
        below the normal quantile, so a robust interval holds the model's.
        """
        freedom = min(self.freedom or estimate.freedom, NORMAL_FREEDOM)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = np.sqrt(variance / in_model)
        student = -special.stdtrit(freedom, self.tail / 2)
        return np.maximum(student * np.where(np.isfinite(ratio), ratio, 1.0), self.normal)


def total_cov(estimate: Solution) -> Matrix:
    """The covariance of θ, with its Monte Carlo error."""
    return estimate.cov + (0 if estimate.mc_cov is None else estimate.mc_cov)


def model_cov(estimate: Solution) -> Matrix:
    """The same if the model holds, which differs only for a robust fit."""
    own = estimate.cov if estimate.model_cov is None else estimate.model_cov
    return own + (0 if estimate.mc_cov is None else estimate.mc_cov)


def covariance(
    layout: Layout,
    theta: Vector,
    cov: Float[np.ndarray, "*rows p p"],
    statistical: Float[np.ndarray, "*rows p p"] | None = None,
) -> Float[np.ndarray, "*rows p p"]:
    """A covariance of θ carried to the parameters by the delta method.

    Near a measurement noise of 0, the slope of its square root is the chord over one standard
    error. That error is taken from `statistical`, where `cov` is another covariance.
    """
    stderr = np.sqrt(np.einsum("...ii->...i", cov if statistical is None else statistical))
    slopes, unknown = layout.slopes(theta, stderr), np.isinf(cov)
    carried = slopes[..., None] * slopes[..., None, :] * np.where(unknown, 0.0, cov)
    return np.where(unknown, np.inf, carried)
