"""The three pseudo-likelihoods as an objective for the optimisation driver."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._marginal.estimate import estimate
from fracjax._marginal.faults import MOST_OVERFLOW
from fracjax._marginal.plan import Plan
from fracjax._model import Equation
from fracjax._objective import Evaluation, Unpack
from fracjax._series import Series


@dataclass(frozen=True)
class Pseudo:
    """The sum of the log-densities of single observations, or of neighbouring pairs.

    `latent` is the number of blocks of paths, which can change without another compilation.
    `health` is the smallest effective number of paths among the observations.
    """

    equation: Equation
    plan: Plan

    def start(self, series: Series) -> Int[Array, ""]:
        """One block."""
        return jnp.ones((), jnp.int32)

    def evaluate(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Series,
        latent: Int[Array, ""],
    ) -> Evaluation:
        """Fresh paths' estimate of the objective and its gradient. Overflow gives NaN."""
        found = estimate(key, self.equation, self.plan, latent, theta, unpack, series)
        logs = found.log_density
        if self.plan.printed:
            # Where no path passes an observation, V and W are both 0 and it drops out.
            logs = jnp.where(logs == -jnp.inf, 0.0, logs)
        value = jnp.where(jnp.max(found.overflow) <= MOST_OVERFLOW, jnp.sum(logs), jnp.nan)
        gradient = jnp.sum(found.scores, axis=0)
        return Evaluation(value, gradient, found.information, latent, jnp.min(found.useful))
