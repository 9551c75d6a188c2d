"""A population's random effects, of two kinds.

A linear effect is an unconstrained parameter that only shifts the mean of a Gaussian path, such as
a velocity or the centre of a trap. The log-likelihood is quadratic in it, so its integral has a
closed form however wide its spread. Every other effect is nonlinear, and needs quadrature.

Wherever effects form a vector, the entries of the nonlinear ones come first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fracjax._likelihoods.base import Likelihood
from fracjax._likelihoods.regimes.units import shifted, spread_in
from fracjax._model.equation import (
    NOISE_VARIANCE,
    Equation,
    Field,
    Params,
    ParamValues,
    Variation,
    example,
)
from fracjax._model.layout import Layout
from fracjax._model.structure import CONSTANT, NONLINEAR, dependence

Entries = tuple[tuple[str, int], ...]
"""Single numbers among a path's parameters: each one's name, and its place in the flat array."""


class Regime(NamedTuple):
    """The parameters of a regime's median path, and the spread of each random entry."""

    median: Params
    spreads: Float[Array, " q"]


@dataclass(frozen=True)
class Effects:
    """The likelihood of one path, and how its parameters vary. Static under `jit`."""

    likelihood: Likelihood
    variation: Variation
    nonlinear: Entries
    linear: Entries

    @classmethod
    def of(cls, likelihood: Likelihood, variation: Variation) -> "Effects":
        """The effects of a model, told apart by reading its functions."""
        base = variation.base
        linear: list[str] = []
        for name in variation.random:
            if shift_the_mean(base, [*linear, name]):
                linear.append(name)

        def entries(names: list[str]) -> Entries:
            sizes = {name: base.constraints[name].start.size for name in names}
            return tuple((name, place) for name, size in sizes.items() for place in range(size))

        nonlinear = [name for name in variation.random if name not in linear]
        return cls(likelihood, variation, entries(nonlinear), entries(linear))

    @property
    def random(self) -> Entries:
        """Every entry that a path draws."""
        return self.nonlinear + self.linear

    def directions(self, layout: Layout) -> Entries:
        """The entries in which a fit differentiates a path: the random ones, then the free ones."""
        free: list[tuple[str, int]] = []
        for entry in layout.entries:
            if entry.squared:
                free += [(NOISE_VARIANCE, place) for place in entry.free]
            elif constraint := self.variation.base.constraints.get(entry.name):
                free += [(entry.name, place % constraint.start.size) for place in entry.free]
        return tuple(dict.fromkeys([*self.random, *free]))

    def regime(self, params: ParamValues, number: Int[Array, ""] | int) -> Regime:
        """The law of a path's parameters within one regime."""
        spreads = {name: spread_in(self.variation, params, name, number) for name, _ in self.random}
        return Regime(self.variation.medians(params, number), picked(spreads, self.random))

    def regimes(self, params: Params) -> Regime:
        """Every `regime`, stacked along a new first axis."""
        each = [self.regime(params, number) for number in range(self.variation.regimes)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)

    def log_fractions(self, params: Params) -> Float[Array, " regimes"]:
        """The logarithm of each regime's chance."""
        if self.variation.regimes == 1:
            return jnp.zeros(1)
        possible = params["fraction"] != 0
        return jnp.where(possible, jnp.log(jnp.where(possible, params["fraction"], 1.0)), -jnp.inf)

    def unit(
        self, params: ParamValues, regime: Int[Array, ""] | int, standardised: Float[Array, " q"]
    ) -> Params:
        """The parameters of a path of this regime with these effects."""
        median, spreads = self.regime(params, regime)
        return self.moved(median, self.random, spreads * standardised)

    def moved(self, unit: Params, entries: Entries, shifts: Float[Array, " entries"]) -> Params:
        """A path's parameters with these entries moved, random ones on the unconstrained scale."""
        unit = dict(unit)
        for name in dict.fromkeys(name for name, _ in entries):
            value = jnp.asarray(unit[name], dtype=float)
            places = np.array([[e == (name, at) for at in range(value.size)] for e in entries])
            shift = jnp.sum(jnp.where(places, shifts[:, None], 0.0), axis=0).reshape(value.shape)
            if name in self.variation.random:
                unit[name] = shifted(value, shift, self.variation.base.constraints[name])
            else:
                unit[name] = value + shift
        return unit


def picked(params: Params, entries: Entries) -> Float[Array, " entries"]:
    """The values of these entries."""
    values = [jnp.ravel(params[name])[place] for name, place in entries]
    return jnp.stack(values) if values else jnp.zeros(0)


def shift_the_mean(base: Equation, names: list[str]) -> bool:
    """Whether the model stays linear when these parameters are counted among the state."""
    constraints = [base.constraints[name] for name in names]
    if not base.linear or any(np.isfinite([c.low, c.high]).any() for c in constraints):
        return False
    ends = np.cumsum([base.dim, *(constraint.start.size for constraint in constraints)])
    t, state, params = example(base.constraints, base.covariates, int(ends[-1]))

    def degree(function: Field) -> int:
        def widened(t: Array, state: Array, params: Params) -> Array:
            y, *parts = jnp.split(state, ends[:-1])
            own = {n: part.reshape(params[n].shape) for n, part in zip(names, parts, strict=True)}
            return function(t, y, params | own)

        return dependence(widened, t, state, params, base.covariates).degree

    affine = NONLINEAR not in (degree(base.drift), degree(base.observe))
    return affine and degree(base.diffusion) == CONSTANT
