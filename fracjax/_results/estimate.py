"""`Estimate`: the result of `estimate`."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int


class Estimate(NamedTuple):
    """The fit of one path, as a pytree of arrays. Under `vmap` each gains a leading axis.

    Attributes:
        params: Every parameter by name, fixed ones included. NaN if the data cannot be fitted.
        stderr: Their standard errors: 0 for a fixed one, and infinite for one that is not
            identified.
        cov: The covariance of the free entries, in the order of `Fit.free`.
        loglik: The log-likelihood at the estimate. NaN for a pseudo-likelihood.
        converged: Whether the estimate can be trusted. If not, `fit` on the same data says why.
        iterations: How often the search that found it evaluated the objective.
    """

    params: dict[str, Float[Array, "..."]]
    stderr: dict[str, Float[Array, "..."]]
    cov: Float[Array, "p p"]
    loglik: Float[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


jax.export.register_namedtuple_serialization(Estimate, serialized_name="fracjax.Estimate")
