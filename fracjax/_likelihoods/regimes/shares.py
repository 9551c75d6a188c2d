"""Quantities with one value for each regime, and their errors by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution

STEP = 1e-4
"""The step of a central difference, in standard errors."""


class ByRegime(NamedTuple):
    """An estimate that errs by `slopes` times the error of θ, plus an error of its own."""

    value: Float[np.ndarray, " regimes"]
    slopes: Float[np.ndarray, "regimes p"]
    own_cov: Float[np.ndarray, "regimes regimes"] | float = 0.0
    """The covariance of the error that θ does not explain."""

    @classmethod
    def of(
        cls,
        function: Callable[[dict[str, np.ndarray]], Float[np.ndarray, " regimes"]],
        problem: Problem,
        solution: Solution,
    ) -> "ByRegime":
        """A smooth function of all parameters of one data set, at its solution."""

        def at(theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " regimes"]:
            return np.asarray(function(problem.params(0, theta)), dtype=np.float64)

        errors = np.sqrt(np.diag(solution.cov))
        steps = STEP * np.where(np.isfinite(errors) & (errors > 0), errors, 1.0)
        changes = [at(solution.theta + step) - at(solution.theta - step) for step in np.diag(steps)]
        return cls(at(solution.theta), np.column_stack(changes) / (2 * steps))

    def stderr(self, cov: Float[np.ndarray, "p p"]) -> Float[np.ndarray, " regimes"]:
        """The standard errors, given the covariance of θ. Infinite if that leaves them unknown."""
        unknown = np.isinf(np.diag(cov))
        total = self.slopes @ np.where(np.isinf(cov), 0.0, cov) @ self.slopes.T + self.own_cov
        # A coordinate that has run off to a bound, such as a spread of 0, moves nothing any more.
        lost = (abs(self.slopes[:, unknown]) > 1e-3 * abs(self.value)[:, None]).any(axis=1)
        return np.where(lost, np.inf, np.sqrt(np.maximum(np.diag(total), 0.0)))
