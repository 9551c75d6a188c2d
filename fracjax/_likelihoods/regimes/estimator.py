"""What the estimators of populations and of switching models have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution
from fracjax._fitting.task import Task
from fracjax._likelihoods.estimator import Estimator, untraceable
from fracjax._likelihoods.regimes.shares import ByRegime


@dataclass(frozen=True)
class RegimeEstimator(Estimator, ABC):
    """An estimator whose fits have a table by regime."""

    def estimate(self, task: Task) -> Outcome:
        raise untraceable("the likelihood of a population or switching model")

    @abstractmethod
    def by_regime(self, problem: Problem, solution: Solution) -> dict[str, ByRegime]:
        """The shares of the `"paths"` and of the `"steps"`, and any further columns by name.

        The problem has one data set, and is packed.
        """
