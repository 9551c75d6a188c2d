"""The full likelihood of nonlinear models with an invertible diffusion.

- `shooting` finds the noise that carries one observation to the next.
- `one_step` takes that noise as linear in time, which gives a deterministic likelihood.
- `bridges` integrates it out on a finer grid. `proposal` draws it, about the `centre`;
  `sampling` weighs the draws, and `weights` averages them.
- `brackets` measures what a piecewise linear noise leaves out, and `resolution` chooses the grid.
- `score` evaluates the gradient at given parameters.
"""

from fracjax._likelihoods.bridges.bridges import Bridges, bridge_loglik
from fracjax._likelihoods.bridges.one_step import (
    OneStep,
    one_step_increments,
    one_step_innovations,
    one_step_loglik,
)
from fracjax._likelihoods.bridges.resolution import recovery_steps
from fracjax._likelihoods.bridges.score import bridge_score

__all__ = [
    "Bridges",
    "OneStep",
    "bridge_loglik",
    "bridge_score",
    "one_step_increments",
    "one_step_innovations",
    "one_step_loglik",
    "recovery_steps",
]
