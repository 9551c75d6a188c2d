"""The three pseudo-likelihoods as an objective for the optimisation driver."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, Unpack
from fracjax._likelihoods.pseudo.densities import simulate_densities
from fracjax._likelihoods.pseudo.faults import MOST_OVERFLOW, FaultCounts, count_faults
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._model.equation import Equation


class Carried(NamedTuple):
    """What passes from one evaluation to the next."""

    blocks: Int[Array, ""]
    """The number of blocks of paths, which can change without another compilation."""
    fault_counts: FaultCounts
    """A running mean, so that one unlucky draw does not condemn a fit."""


@dataclass(frozen=True)
class PseudoObjective:
    """The sum of the log-densities of single observations, or of neighbouring pairs.

    `health` is the smallest effective number of paths among the observations.
    """

    equation: Equation
    plan: PseudoPlan

    def start(self, series: Series) -> Carried:
        """One block, and nothing amiss."""
        return Carried(jnp.ones((), jnp.int32), FaultCounts(*jnp.zeros(len(FaultCounts._fields))))

    def evaluate(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Series,
        latent: Carried,
    ) -> Evaluation:
        """An estimate of the objective and its gradient. Overflow gives NaN."""
        found = simulate_densities(
            key, self.equation, self.plan, latent.blocks, theta, unpack, series
        )
        logs, counts = found.log_density, count_faults(found, self.plan)
        # An observation that no path reaches has V = W = 0. It drops out of the gradient, and
        # counts as an outlier in the value.
        logs = jnp.where(logs == -jnp.inf, -(jnp.maximum(found.nearest, 10.0) ** 2) / 2, logs)
        value = jnp.where(jnp.max(found.overflow) <= MOST_OVERFLOW, jnp.sum(logs), jnp.nan)
        mean = FaultCounts(
            *(0.8 * old + 0.2 * new for old, new in zip(latent.fault_counts, counts, strict=True))
        )
        gradient, carried = jnp.sum(found.scores, axis=0), Carried(latent.blocks, mean)
        return Evaluation(
            value, gradient, found.information, carried, jnp.min(found.effective_paths)
        )
