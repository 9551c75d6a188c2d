"""The full likelihood of nonlinear models with an invertible diffusion."""

from fracjax._nonlinear.one_step import (
    OneStep,
    one_step_increments,
    one_step_innovations,
    one_step_loglik,
)

__all__ = ["OneStep", "one_step_increments", "one_step_innovations", "one_step_loglik"]
