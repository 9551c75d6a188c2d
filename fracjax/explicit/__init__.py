"""The equations of Chronopoulou and Tindel, corrected and written out term by term.

They are a check on `fracjax.malliavin` and on its gradients by autodiff. They share no code with
it, run in NumPy, and use autodiff only for derivatives of the drift and the diffusion at a point.

    solve(model, params, y0, times, increments, index)   any model, by Euler's scheme
    ou(params, y0, times, increments, index)             closed forms in continuous time

Both return a `Solution`: Y, DY, D²Y, γ, γ⁻¹, Q and H, each a `Quantity` with its gradient in the
parameters, in the shapes that `fracjax.malliavin` and `jax.jacfwd` give.
"""

from fracjax.explicit._ou import ou
from fracjax.explicit._results import Quantity, Solution
from fracjax.explicit._solve import solve

__all__ = ["Quantity", "Solution", "ou", "solve"]
