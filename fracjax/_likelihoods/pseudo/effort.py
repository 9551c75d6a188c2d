"""The steps, the window and the paths with which one data set is fitted, and how they are revised.

What a model needs depends on its parameters. A fit is therefore planned at its starting values, and
planned again wherever a stage of it ends.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._fitting.problem import Problem
from fracjax._likelihoods.pseudo.plan import REFINEMENTS, PseudoOptions, PseudoPlan, plan_series

PATHS = 64
"""The default number of paths in an iteration. More would take fewer iterations, and more time."""

MOST_PATHS = 4096
"""The most to which that is raised for a hard observation, since all observations pay for them."""

EFFECTIVE_PATHS = 16.0
"""Wanted at the hardest observation. The bias of its score is inversely proportional to them."""

FIRST_WINDOW = 64
"""The most steps in a nonlinear model's first window. Poor starting values can call for a long and
costly one, which the estimate may not need."""

SLACK = 0.75
"""A plan is kept while it has this share of the steps that are wanted, to save a compilation."""


@dataclass(frozen=True)
class Effort:
    """The numerical settings of one data set."""

    plan: PseudoPlan
    blocks: int
    refinement: float = 1.0
    """How much finer than the default the steps are, after paths have overflowed."""

    @property
    def paths(self) -> int:
        """The number of paths in an iteration."""
        return self.blocks * self.plan.block_size


@dataclass(frozen=True)
class Planner:
    """Chooses the `Effort` for one of a problem's data sets. What is too stiff is refused."""

    problem: Problem
    number: int
    options: PseudoOptions

    def at(self, theta: Float[np.ndarray, " p"], refinement: float = 1.0) -> Effort:
        """The effort that the parameters θ call for."""
        params = self.problem.params(self.number, theta)
        observations = self.problem.observations[self.number]
        plan, blocks = plan_series(
            self.problem.equation, params, observations, self.options, PATHS, refinement
        )
        return Effort(plan, blocks, refinement)

    def for_search(self, theta: Float[np.ndarray, " p"]) -> Effort:
        """The effort for starting values that a search will soon leave, with a short window."""
        effort = self.at(theta)
        plan = effort.plan
        if self.options.window is not None or plan.linear or plan.window_steps <= FIRST_WINDOW:
            return effort
        shorter = replace(self.options, window=FIRST_WINDOW / plan.substeps)
        return replace(self, options=shorter).at(theta)

    def revised(self, effort: Effort, theta: Float[np.ndarray, " p"]) -> Effort:
        """`effort` itself if it serves θ, and otherwise what θ calls for."""
        if effort.plan.serves(self.at(theta, SLACK * effort.refinement).plan):
            return effort
        wanted = self.at(theta, effort.refinement)
        return effort if wanted.plan == effort.plan else wanted

    def after_overflow(self, effort: Effort, theta: Float[np.ndarray, " p"]) -> Effort | None:
        """Finer steps, if the user has left them open and there are any."""
        if self.options.substeps is not None:
            return None
        for refinement in REFINEMENTS:
            if refinement <= effort.refinement:
                continue
            try:
                finer = self.revised(replace(effort, refinement=refinement), theta)
            except InputError:  # Finer steps would be too many.
                return None
            if finer.plan != effort.plan:
                return finer
        return None


def with_enough_paths(effort: Effort, options: PseudoOptions, effective: float) -> Effort:
    """More paths, if the hardest observation has so few `effective` ones and the user set none."""
    if options.n_paths or options.as_published or not 0 < effective < EFFECTIVE_PATHS:
        return effort
    wanted = ceil(1.3 * effort.blocks * EFFECTIVE_PATHS / max(effective, 2.0))
    most = max(MOST_PATHS // effort.plan.block_size, effort.blocks)
    return replace(effort, blocks=min(wanted, most))
