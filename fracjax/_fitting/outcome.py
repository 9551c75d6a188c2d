"""The result of a maximisation as arrays, for one data set or with a leading axis over many."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from fracjax._core.arrays import AnyArray, choose, namespace
from fracjax._fitting.diagnosis import Diagnosis
from fracjax._fitting.status import CONVERGED, REJECTED, RUNNING


class Outcome(NamedTuple):
    """An estimate in the coordinates θ, and all that is needed to say whether it can be trusted."""

    theta: Float[AnyArray, "*sets p"]
    cov: Float[AnyArray, "*sets p p"]
    """With an infinite diagonal entry where nothing is known."""
    loglik: Float[AnyArray, "*sets"]
    """NaN if the search never started, and for a pseudo-likelihood."""
    status: Int[AnyArray, "*sets"]
    iterations: Int[AnyArray, "*sets"]
    """How often the search that found it evaluated the objective."""
    diagnosis: Diagnosis
    rival_theta: Float[AnyArray, "*sets p"]
    rival_cov: Float[AnyArray, "*sets p p"]
    rival_loglik: Float[AnyArray, "*sets"]
    """Of a second maximum. NaN if none was found, and the other two then mean nothing."""

    @classmethod
    def blank(cls, sets: tuple[int, ...], size: int) -> "Outcome":
        """NaN throughout, as for data sets that have not been fitted."""

        def unknown(rank: int) -> np.ndarray:
            return np.full(sets + (size,) * rank, np.nan)

        return cls(
            theta=unknown(1),
            cov=unknown(2),
            loglik=unknown(0),
            status=np.full(sets, RUNNING, np.int32),
            iterations=np.zeros(sets, np.int32),
            diagnosis=Diagnosis(*np.zeros((3, *sets, size), bool)),
            rival_theta=unknown(1),
            rival_cov=unknown(2),
            rival_loglik=unknown(0),
        )

    @property
    def converged(self) -> Bool[AnyArray, "*sets"]:
        """Whether the search reached a regular maximum."""
        return (self.status == CONVERGED) & self.diagnosis.regular

    def unless(self, rejected: Bool[AnyArray, "*sets"]) -> "Outcome":
        """The same outcome, but not converged where it is `rejected`."""
        xp = namespace(self.status, rejected)
        status = choose(rejected & self.converged, xp.full_like(self.status, REJECTED), self.status)
        return self._replace(status=status)
