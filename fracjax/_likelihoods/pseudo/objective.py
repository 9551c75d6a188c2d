"""The objective Σᵢ log Wᵢ of the paper's (5), and its gradient Σᵢ Vᵢ / Wᵢ, for the optimiser."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._core.arrays import AnyArray, real_type
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, SingleProgram, Unpack
from fracjax._likelihoods.pseudo.densities import simulate_densities
from fracjax._likelihoods.pseudo.faults import MOST_OVERFLOW, FaultCounts, count_faults
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._model.equation import Equation

RIDGE = 1e-3
"""The least eigenvalue of the information, at unit diagonal, by which a step is divided.

A lower one follows a flat direction faster, and lets the score's noise throw θ along it.
"""

UNREACHED = 10.0
"""The standard deviations, at least, at which an observation that no path reaches is counted."""

NEWEST = 0.2
"""The newest evaluation's weight in the mean counts of faults. More would forget a bad start
sooner, and let one unlucky draw condemn a fit."""


class Latent(NamedTuple):
    """What passes from one evaluation to the next."""

    blocks: Int[AnyArray, "*sets"]
    """The number of blocks of paths, which can change without another compilation."""
    fault_counts: FaultCounts
    """Their running mean."""

    @classmethod
    def first(cls, blocks: int | list[int]) -> "Latent":
        """The state before the first evaluation, which has counted no fault."""
        zeros = (np.zeros(np.shape(blocks), real_type()) for _ in FaultCounts._fields)
        return cls(np.array(blocks, np.int32), FaultCounts(*zeros))


@dataclass(frozen=True)
class PseudoObjective(SingleProgram):
    """The sum of the log-densities of single observations, or of neighbouring pairs.

    An evaluation's `health` is the smallest effective number of paths among the observations.
    """

    equation: Equation
    plan: PseudoPlan

    def start(self, series: Series) -> Latent:
        return Latent.first(blocks=1)

    def evaluate_at(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Series,
        latent: Latent,
    ) -> Evaluation:
        """An estimate of the objective and its gradient. Overflow gives NaN."""
        found = simulate_densities(
            key, self.equation, self.plan, latent.blocks, theta, unpack, series
        )
        # An observation that no path reaches has V = W = 0. It drops out of the gradient, and
        # counts as an outlier in the value.
        outlier = -(jnp.maximum(found.nearest, UNREACHED) ** 2) / 2
        value = jnp.sum(jnp.where(found.log_density == -jnp.inf, outlier, found.log_density))
        fault_counts = jax.tree.map(
            lambda mean, count: (1 - NEWEST) * mean + NEWEST * count,
            latent.fault_counts,
            count_faults(found, self.plan),
        )
        return Evaluation(
            value=jnp.where(jnp.max(found.overflow) <= MOST_OVERFLOW, value, jnp.nan),
            gradient=jnp.sum(found.scores, axis=0),
            information=found.information,
            latent=Latent(latent.blocks, fault_counts),
            health=jnp.min(found.effective_paths),
        )
