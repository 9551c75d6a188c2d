"""The full likelihood of nonlinear models with an invertible diffusion.

- `shooting` finds the noise that carries one observation to the next.
- `one_step` takes that noise as linear in time, which gives a deterministic likelihood.
- `bridges` integrates it out on a finer grid. `proposal` draws it, about the `centre`;
  `sampling` weighs the draws, and `weights` averages them.
- `brackets` measures what a piecewise linear noise leaves out, and `resolution` chooses the grid.
- `score` evaluates the gradient at given parameters.
"""
