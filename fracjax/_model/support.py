"""The density of a numpyro distribution, with no mass outside its true support.

numpyro masks `log_prob` only in a distribution that validates its arguments, and one that has
passed through `jit` no longer does. The declared `support` of a transformed distribution is that
of its last transform: exp(U), for U uniform on [0, 1], claims all positive numbers. So the support
is checked here, in every distribution from which the given one is built.
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray


class Distribution(Protocol):
    """What is required of a law. The rest of numpyro's interface is used where a law has it."""

    def log_prob(self, value: Array) -> Array:
        """The log-density, or the log-probability if the law is discrete."""

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw."""


def log_prob(law: Distribution, value: Float[Array, "..."]) -> Float[Array, "*batch"]:
    """`law.log_prob(value)`, or -inf outside the support. Whole numbers may be given as floats."""
    if (components := _component_log_probs(law, value)) is not None:
        return jax.nn.logsumexp(components, axis=-1)
    # A category indexes an array of probabilities, which a float cannot do.
    enumerated = getattr(law, "has_enumerate_support", False)
    density = law.log_prob(value.astype(int) if enumerated else value)
    return jnp.where(_inside(law, value, density.ndim), density, -jnp.inf)


def _inside(law: Any, value: Array, ndim: int) -> Bool[Array, "*batch"]:
    """Whether `value` can occur, with all axes after the first `ndim` taken together."""
    from numpyro import distributions

    def whole(inside: Array) -> Array:
        inside = jnp.asarray(inside)
        return inside.all(axis=tuple(range(ndim, inside.ndim)))

    inside = jnp.array(True)
    if callable(support := getattr(law, "support", None)):
        inside = whole(support(value))
    if isinstance(law, distributions.Independent | distributions.ExpandedDistribution):
        return inside & _inside(law.base_dist, value, ndim)
    # A subclass with a density of its own, such as a folded law, is no change of variables.
    if type(law).log_prob is distributions.TransformedDistribution.log_prob:
        for transform in reversed(law.transforms):
            inside &= whole(transform.codomain(value))
            value = transform.inv(value)
        return inside & _inside(law.base_dist, value, ndim)
    return inside


def _component_log_probs(law: Any, value: Array) -> Float[Array, "*batch components"] | None:
    """For a mixture, the log-density of each component together with its weight."""
    if hasattr(law, "component_distribution"):
        each = log_prob(law.component_distribution, jnp.expand_dims(value, law.mixture_dim))
    elif hasattr(law, "component_distributions"):
        each = jnp.stack([log_prob(part, value) for part in law.component_distributions], axis=-1)
    else:
        return None
    weights = jax.nn.log_softmax(law.mixing_distribution.logits)
    return each + jnp.broadcast_to(weights, each.shape)
