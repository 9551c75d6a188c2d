"""The extremes of a function over a confidence region of the parameters.

The region is {θ: D(θ) ≤ q²}, where D(θ) = 2 (ℓ̂ − ℓ(θ)) is the deviance. The extremes of g(θ) over
it are the ends of g's profile-likelihood interval, without writing the model in terms of g. They
are found by sequential quadratic programming (SciPy's SLSQP) in the coordinates z, with
θ = θ̂ + L z and L Lᵀ the covariance, in which the region is nearly a ball.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy import optimize

from fracjax._fitting import search
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Rival
from fracjax._inference.confidence import Matrix
from fracjax._inference.profile import FAR_IN_LOGS
from fracjax._model.layout import Vector

ITERATIONS = 60
"""A regular likelihood needs about five. A curved ridge needs dozens."""

SLACK = 0.01
"""By what share the root of the deviance may exceed q at a point that counts as inside."""

UNDEFINED = 1e6
"""Stands for the deviance, in units of q², where the likelihood is not finite."""


class Deviance:
    """D(θ) and its gradient, for the objective of one packed data set.

    Attributes:
        least: The lowest deviance met so far and its θ. One below 0 shows a higher maximum.
    """

    def __init__(self, problem: Problem, objective: Objective, peak: Rival, top: float) -> None:
        """The objective has a maximum at `peak`, and its highest has the log-likelihood `top`."""
        self._problem, self._objective = problem, objective
        there = search.evaluate(problem, objective, peak.theta[None])
        self._latent, self._top = there.latent, float(there.value[0]) + top - peak.loglik
        self.least = 0.0, peak.theta

    def __call__(self, theta: Vector) -> tuple[float, Vector]:
        at = search.evaluate(self._problem, self._objective, theta[None], self._latent)
        deviance = 2 * (self._top - float(at.value[0]))
        self._latent = at.latent
        if deviance < self.least[0]:
            self.least = deviance, theta
        return deviance, -2 * np.asarray(at.gradient[0], np.float64)


@dataclass(frozen=True)
class Region:
    """The part of a confidence region that surrounds one maximum."""

    problem: Problem
    centre: Vector
    cov: Matrix
    """It is finite, and may be singular."""
    deviance: Deviance | None
    """None stands for Wald's ellipsoid, whose deviance is |z|²."""
    shift: Vector | float = 0.0
    """From the centre to the maximum of the `deviance`, if that is only a guide's."""

    def furthest(self, score: Callable[[Vector], float], reach: float) -> tuple[Vector, bool]:
        """The θ of the highest `score` at which √D ≤ `reach`, and whether the search converged.

        The score is 0 at the centre, and changes by about 1 over one standard error.
        """
        root, (low, high) = _square_root(self.cov), self._bounds()
        inside = [self.centre]

        def theta_at(z: Vector) -> Vector:
            return np.clip(self.centre + root @ z, low, high)

        def loss(z: Vector) -> float:
            # The arsinh tames a function that grows exponentially across the region.
            return -float(np.arcsinh(np.nan_to_num(score(theta_at(z)) / reach, nan=-UNDEFINED)))

        @lru_cache(maxsize=2)
        def room(point: tuple[float, ...]) -> tuple[float, Vector]:
            """1 − D / q², which is positive inside, and its gradient in z."""
            z = np.array(point)
            if self.deviance is None:
                value, gradient = z @ z, 2 * z
            else:
                value, slope = self.deviance(theta_at(z) + self.shift)
                gradient = root.T @ slope
            if value <= (reach * (1 + SLACK)) ** 2:
                inside.append(theta_at(z))
            return max(1 - value / reach**2, -UNDEFINED), -gradient / reach**2

        def within_bounds(z: Vector) -> Float[np.ndarray, " bounds"]:
            theta = self.centre + root @ z
            return np.concatenate([theta - low, high - theta])[bounded]

        bounded = np.isfinite(np.concatenate([low, high]))
        constraints = [
            {
                "type": "ineq",
                "fun": lambda u: room(tuple(reach * u))[0],
                "jac": lambda u: reach * room(tuple(reach * u))[1],
            },
            {"type": "ineq", "fun": lambda u: within_bounds(reach * u)},
        ]
        # The search runs in u = z / q, and starts halfway to Wald's answer.
        ascent = -optimize.approx_fprime(np.zeros(len(root)), lambda u: loss(reach * u), 1e-4)
        found = optimize.minimize(
            lambda u: loss(reach * u),
            0.5 * ascent / (np.linalg.norm(ascent) or 1.0),
            method="SLSQP",
            constraints=constraints[: 1 + bounded.any()],
            options={"maxiter": ITERATIONS, "ftol": 1e-5, "eps": 1e-5},
        )
        if found.success and room(tuple(reach * found.x))[0] > -SLACK:
            return theta_at(reach * found.x), True
        return max(inside, key=lambda theta: np.nan_to_num(score(theta), nan=-np.inf)), False

    def _bounds(self) -> tuple[Vector, Vector]:
        far = np.where(self.problem.layout.logarithmic, FAR_IN_LOGS, np.inf)
        low, high = self.problem.box
        return np.maximum(low, self.centre - far), np.minimum(high, self.centre + far)


def _square_root(cov: Matrix) -> Matrix:
    """An L with L Lᵀ = cov. The correlations are decomposed, so that units do not matter."""
    scale = np.sqrt(np.diag(cov))
    inverse = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(cov * np.outer(inverse, inverse))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
