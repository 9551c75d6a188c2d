"""The user's priors: numpyro distributions, checked against the free parameters."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from fracjax._core.errors import InputError, unknown
from fracjax._core.runtime import precision
from fracjax._model.constraints import Constraint
from fracjax._model.layout import Layout, labels
from fracjax._model.support import log_prob

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

BLOCK = 2**14
"""Points in one compiled call of a density. One size means one compilation for each prior."""


class Given(NamedTuple):
    """One distribution, and the coordinates that it describes."""

    law: "Distribution"
    places: Int[np.ndarray, " c"]
    """Their positions in θ."""
    shape: tuple[int, ...]
    """Of what its name stands for: a parameter, or one entry."""
    entries: Int[np.ndarray, " c"]
    """Their positions in that, flattened."""
    support: Float[np.ndarray, "2 c"]
    """The ends of each coordinate's interval."""
    on_simplex: bool = False
    """Whether the law is of entries that sum to 1, of which the last is no coordinate."""

    def log_density(self, values: Float[np.ndarray, "*any c"]) -> Float[np.ndarray, "*any"]:
        """At values of its coordinates."""
        flat = values.reshape(-1, len(self.places))
        whole = np.ones((-(-len(flat) // BLOCK) * BLOCK, int(np.prod(self.shape))))
        whole[: len(flat), self.entries] = flat
        if self.on_simplex:
            whole[:, -1] = 1 - whole[:, :-1].sum(axis=1)
        with precision(None):
            blocks = whole.reshape(-1, BLOCK, *self.shape)
            terms = np.concatenate([_log_prob(self.law, block) for block in blocks])[: len(flat)]
        terms = terms.reshape(len(flat), -1)
        total = (terms if self.law.event_shape else terms[:, self.entries]).sum(axis=1)
        inside = ((flat >= self.support[0]) & (flat <= self.support[1])).all(axis=1)
        return np.where(inside, total, -np.inf).reshape(values.shape[:-1])

    def draw(self, key: PRNGKeyArray, count: int) -> Float[np.ndarray, "count c"]:
        """Values of its coordinates."""
        law = self.law.expand(self.shape[: len(self.shape) - len(self.law.event_shape)])
        values = np.asarray(_sample(law, key, count), np.float64)
        return values.reshape(count, -1)[:, self.entries]


def checked(prior: object, layout: Layout, constraints: Mapping[str, Constraint]) -> list[Given]:
    """The priors in the order of θ. A name is a parameter's, or the label of one entry."""
    if prior is None:
        return []
    if not isinstance(prior, Mapping):
        raise InputError(
            f"prior must be a dict of numpyro distributions by name, not a {type(prior).__name__}."
        )
    named: dict[str, tuple[Constraint, tuple[int, ...], list[str]]] = {}
    for name, constraint in constraints.items():
        own = labels(name, constraint.start.shape)
        named |= {label: (constraint, (), [label]) for label in own}
        named[name] = constraint, constraint.start.shape, own
    found, free = [], layout.labels
    taken: set[str] = set()
    for name, law in prior.items():
        if name not in named:
            raise unknown("parameter in the prior:", name, free)
        constraint, shape, own = named[name]
        entries = [at for at, label in enumerate(own) if label in free]
        if not entries and constraint.simplex:
            raise InputError(
                f"{name!r} is fixed, or is what the other fractions leave. Give them a prior "
                "together, such as a Dirichlet law."
            )
        if not entries:
            raise InputError(f"{name!r} is fixed, so it takes no prior. Leave one of them out.")
        if twice := taken.intersection(own):
            raise InputError(f"{min(twice)!r} has two priors. Give it one.")
        taken.update(own)
        on_simplex = constraint.simplex and bool(getattr(law, "event_shape", ()))
        whole = len(entries) == len(own) - on_simplex
        support = _support(name, law, shape, whole, on_simplex)[:, entries]
        slack = 1e-6 * np.nan_to_num(abs(np.array([constraint.low, constraint.high])), posinf=0.0)
        low, high = support[0].min(), support[1].max()
        if low < constraint.low - slack[0] or high > constraint.high + slack[1]:
            raise InputError(
                f"The prior of {name!r} reaches from {low:g} to {high:g}, outside its range: it "
                f"must be {constraint.describe()}. Choose another, or truncate it."
            )
        places = np.array([free.index(own[at]) for at in entries])
        support = np.clip(support, constraint.low, constraint.high)
        found.append(Given(law, places, shape, np.array(entries), support, on_simplex))
    return sorted(found, key=lambda given: given.places[0])


def _support(
    name: str, law: object, shape: tuple[int, ...], whole: bool, on_simplex: bool
) -> Float[np.ndarray, "2 c"]:
    """The ends of each entry's interval, for a proper law with a density."""
    import numpyro.distributions as dist

    what = f"The prior of {name!r}"
    if not isinstance(law, dist.Distribution):
        raise InputError(
            f"{what} must be a numpyro distribution, such as Uniform(0, 1), not {law!r}."
        )
    base = law
    while not isinstance(base, dist.ImproperUniform) and hasattr(base, "base_dist"):
        base = base.base_dist
    if isinstance(base, dist.ImproperUniform):
        raise InputError(f"{what} is improper. Give a proper one, or leave it to the default.")
    if on_simplex and not isinstance(law.support, type(dist.constraints.simplex)):
        raise InputError(f"{what} must be a law of fractions that sum to 1, such as a Dirichlet.")
    with precision(None):
        ends = (0.0, 1.0) if on_simplex else _ends(law)
    if isinstance(base, dist.Delta) or ends is None:
        raise InputError(
            f"{what} must have a density on an interval. To hold a parameter at a value, fix it."
        )
    own = law.shape()
    pairs = zip(own[::-1], shape[::-1], strict=False)
    fits = len(own) <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)
    if not fits or law.event_shape != shape[len(shape) - len(law.event_shape) :]:
        raise InputError(f"{what} has shape {own}, but the parameter has shape {shape}.")
    if law.event_shape and not whole:
        raise InputError(f"{what} is a joint one, but some entries are fixed. Give each its own.")
    found = np.array([np.broadcast_to(end, shape).ravel() for end in ends], np.float64)
    if not (found[0] < found[1]).all():
        raise InputError(f"{what} has an empty support: its lower end is not below its upper.")
    return found


def _ends(law: "Distribution") -> tuple[ArrayLike, ArrayLike] | None:
    """The ends of the interval on which a law has its density, or None if it has no such one.

    A transformed law declares the range of its last transform, which may be far too wide. Its true
    ends are the images of its base's.
    """
    import numpyro.distributions as dist

    if isinstance(law, dist.Independent | dist.ExpandedDistribution):
        return _ends(law.base_dist)
    if isinstance(law, dist.MixtureGeneral):
        parts = [ends for part in law.component_distributions if (ends := _ends(part))]
        if len(parts) < law.mixture_size:
            return None
        lows, highs = (np.array(np.broadcast_arrays(*side)) for side in zip(*parts, strict=True))
        return np.min(lows, axis=0), np.max(highs, axis=0)
    if type(law) is dist.TransformedDistribution and not any(
        transform.domain.event_dim for transform in law.transforms
    ):
        if (ends := _ends(law.base_dist)) is None:
            return None
        low, high = (jnp.asarray(end, float) for end in ends)
        for transform in law.transforms:
            # A transform of one number is monotonic, but it may fall.
            images = transform(low), transform(high)
            low, high = jnp.minimum(*images), jnp.maximum(*images)
        if not (np.isnan(low) | np.isnan(high)).any():
            return np.asarray(low), np.asarray(high)
    support = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if support.is_discrete or not (bounded or isinstance(support, type(dist.constraints.real))):
        return None
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


@jax.jit
def _log_prob(law: "Distribution", values: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    return jax.vmap(partial(log_prob, law))(jnp.asarray(values))


_sample = jax.jit(lambda law, key, count: law.sample(key, (count,)), static_argnums=2)
