"""The parameters of one unit, given its regime and its standard normal draws."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fracjax._model.constraints import Constraint, constrain
from fracjax._model.equation import Params, ParamValues, Variation

FURTHEST = 20.0
"""The furthest that a unit's logarithm or logit lies from its median's. A spread that the data do
not limit, as in an immobile regime, would otherwise put nodes where the likelihood overflows."""

MARGIN = 1e-4
"""The share of its range that a bounded parameter keeps from either end, so that no node rounds to
a value such as H = 1."""


def size_of(variation: Variation, names: Sequence[str]) -> int:
    """The number of entries that these parameters have in one unit."""
    return sum(variation.base.constraints[name].start.size for name in names)


def names_by_regime(variation: Variation) -> tuple[str, ...]:
    """The parameters whose first axis runs over the regimes: `by_regime`, and their spreads."""
    both = [name for name in variation.by_regime if name in variation.random]
    return (*variation.by_regime, *map(variation.spread_of, both))


def spread_in(
    variation: Variation, params: ParamValues, name: str, regime: Int[Array, ""] | int
) -> Float[Array, "..."]:
    """The spread of a random parameter within one regime."""
    spread = jnp.asarray(params[variation.spread_of(name)])
    return spread[regime] if name in variation.by_regime else spread


def unit_params(
    variation: Variation,
    params: Params,
    regime: Int[Array, ""] | int,
    normals: Float[Array, " q"],
    names: Sequence[str] | None = None,
) -> Params:
    """The parameters of the base model for a unit of this regime.

    `normals` has a standard normal value for each entry of the random parameters in `names`, in
    their order. By default that is all of them. Any other stays at its median.
    """
    unit, start = variation.medians(params, regime), 0
    for name in variation.random if names is None else names:
        constraint = variation.base.constraints[name]
        own = normals[start : start + constraint.start.size].reshape(constraint.start.shape)
        unit[name] = shifted(
            unit[name], spread_in(variation, params, name, regime) * own, constraint
        )
        start += constraint.start.size
    return unit


def shifted(
    value: Float[Array, "..."], shift: Float[Array, "..."], constraint: Constraint
) -> Float[Array, "..."]:
    """A parameter moved by `shift` on its unconstrained scale. One on a bound stays there."""
    low, high = constraint.low, constraint.high
    if np.isinf(low) and np.isinf(high):
        return value + shift
    shift = jnp.clip(shift, -FURTHEST, FURTHEST)
    if np.isinf(high):
        return low + (value - low) * jnp.exp(shift)
    if np.isinf(low):
        return high - (high - value) * jnp.exp(-shift)
    moved = constrain(jnp.log(value - low) - jnp.log(high - value) + shift, low, high)
    margin = MARGIN * (high - low)
    return jnp.clip(moved, jnp.minimum(value, low + margin), jnp.maximum(value, high - margin))
