"""The vector θ that is optimised: the free entries of the parameters, flattened and mapped."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from fracjax._core.arrays import Values, namespace
from fracjax._model.constraints import Constraint, constrain, slope, unconstrain
from fracjax._model.equation import NOISE_VARIANCE, Params

HURST_RANGE = (0.01, 0.99)
"""Where H is searched for."""

Vector = Float[np.ndarray, "*sets p"]


class Entry(NamedTuple):
    """One parameter, of which some or all entries are free."""

    name: str
    shape: tuple[int, ...]
    low: float
    high: float
    squared: bool
    free: tuple[int, ...]
    """The free entries' positions in the flattened parameter."""
    remainder: int | None = None
    """For entries that sum to 1, the position of the one that the others determine."""

    @property
    def mapped(self) -> tuple[float, float]:
        """The interval that the coordinate is mapped onto.

        H stays as it is, inside a box. A change of the time unit then acts linearly on H and
        log σ, so the search takes the same steps in any unit. The measurement noise's variance
        stays too, since 0 is a value that it can take.
        """
        return (-np.inf, np.inf) if self.name == "hurst" or self.squared else (self.low, self.high)

    @property
    def whole(self) -> bool:
        """Whether every entry is free."""
        return len(self.free) == np.prod(self.shape)

    def filled(self, free: Values, rest: ArrayLike) -> Values:
        """The flattened parameter from its `free` entries, with the others as in `rest`."""
        if self.whole:
            return free
        xp, places = namespace(free, rest), np.arange(np.prod(self.shape, dtype=int))
        spread = free[..., np.minimum(np.searchsorted(self.free, places), len(self.free) - 1)]
        others = xp.broadcast_to(rest, free.shape[:-1] + self.shape).reshape(spread.shape)
        return xp.where(np.broadcast_to(np.isin(places, self.free), spread.shape), spread, others)

    def completed(self, values: Values) -> Values:
        """The flattened parameter with its `remainder` filled in, or NaN if nothing remains."""
        if self.remainder is None:
            return values
        xp = namespace(values)
        last = np.broadcast_to(np.arange(np.prod(self.shape)) == self.remainder, np.shape(values))
        rest = 1 - xp.sum(xp.where(last, 0.0, values), axis=-1, keepdims=True)
        return xp.where(last, xp.where(rest < 0, xp.nan, rest), values)


@dataclass(frozen=True)
class Layout:
    """The free parameters in order. Static under `jit`."""

    entries: tuple[Entry, ...]

    @classmethod
    def of(cls, constraints: Mapping[str, Constraint], fixed: Collection[str] = ()) -> "Layout":
        """The layout of the entries whose labels are not in `fixed`."""
        entries = []
        for name, c in constraints.items():
            free = [i for i, label in enumerate(labels(name, c.start.shape)) if label not in fixed]
            remainder = free.pop() if c.simplex and free else None
            entries += [
                Entry(name, c.start.shape, c.low, c.high, c.squared, tuple(free), remainder)
            ]
        return cls(tuple(entry for entry in entries if entry.free))

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate, such as `sigma` or `rate[0,1]`."""
        named = ((labels(entry.name, entry.shape), entry.free) for entry in self.entries)
        return [names[at] for names, free in named for at in free]

    @property
    def names(self) -> list[str]:
        """For each coordinate, the name of its parameter."""
        return [entry.name for entry in self.entries for _ in entry.free]

    @property
    def size(self) -> int:
        """The length of θ."""
        return sum(len(entry.free) for entry in self.entries)

    @property
    def is_hurst(self) -> Bool[np.ndarray, " p"]:
        """The coordinates that are an H."""
        return self._each(lambda entry: entry.name == "hurst") > 0

    @property
    def hursts(self) -> Int[np.ndarray, " h"]:
        """The positions in θ of every H that is free."""
        return np.flatnonzero(self.is_hurst)

    @property
    def hurst(self) -> int | None:
        """The position in θ of the first H that is free."""
        return next(map(int, self.hursts), None)

    @property
    def logarithmic(self) -> Bool[np.ndarray, " p"]:
        """The coordinates that are logarithms or logits."""
        return self._each(lambda entry: np.isfinite(entry.mapped).any()) > 0

    @property
    def squared(self) -> Bool[np.ndarray, " p"]:
        """The coordinates that are variances of measurement noise."""
        return self._each(lambda entry: entry.squared) > 0

    def without(self, name: str) -> "Layout":
        """The layout with one more parameter fixed."""
        return Layout(tuple(entry for entry in self.entries if entry.name != name))

    def unpack(self, theta: Float[Array, " p"], fixed: Params) -> Params:
        """All parameters, from a traced θ. Free measurement noise comes as its variance."""
        params = dict(fixed)
        for entry, part in self.parts():
            values = constrain(jnp.asarray(theta[part]), *entry.mapped)
            if not entry.whole:
                held = fixed.get(entry.name, jnp.zeros(entry.shape))
                values = entry.completed(entry.filled(values, held**2 if entry.squared else held))
            params[NOISE_VARIANCE if entry.squared else entry.name] = values.reshape(entry.shape)
        return params

    def pack(self, params: Mapping[str, ArrayLike]) -> Vector:
        """θ from parameters on their own scale, which may have leading axes."""
        xp, parts = namespace(dict(params)), []
        for entry in self.entries:
            value = xp.asarray(params[entry.name], dtype=float)
            sets = value.shape[: value.ndim - len(entry.shape)]
            value = value.reshape(*sets, -1)[..., np.array(entry.free)]
            parts.append(value**2 if entry.squared else unconstrain(value, *entry.mapped))
        return xp.concatenate(parts, axis=-1)

    def natural(self, theta: Values) -> Values:
        """Each coordinate on its parameter's own scale."""
        with np.errstate(over="ignore"):
            parts = [
                _root(theta[..., part])
                if entry.squared
                else constrain(theta[..., part], *entry.mapped)
                for entry, part in self.parts()
            ]
        return namespace(theta).concatenate(parts, axis=-1)

    def slopes(self, theta: Values, stderr: Values) -> Values:
        """The derivative of `natural`. For a variance near 0 it is the chord over `stderr`."""
        xp, natural = namespace(theta), self.natural(theta)
        with np.errstate(divide="ignore"):
            parts = [
                1 / xp.maximum(2 * natural[..., part], xp.sqrt(stderr[..., part]))
                if entry.squared
                else slope(natural[..., part], *entry.mapped)
                for entry, part in self.parts()
            ]
        return xp.concatenate(parts, axis=-1)

    def split(self, vector: Values, rest: Mapping[str, ArrayLike]) -> dict[str, Values]:
        """A vector's entries by name, in the parameters' shapes. `rest` has the fixed entries.

        A remainder is left as it is in `rest`, or NaN: only of parameters is it 1 minus the others.
        """
        named = {}
        for entry, part in self.parts():
            values = entry.filled(vector[..., part], rest.get(entry.name, np.nan))
            named[entry.name] = values.reshape(vector.shape[:-1] + entry.shape)
        return named

    def params(self, theta: Values, fixed: Mapping[str, Values]) -> dict[str, Values]:
        """All parameters on their own scale."""
        return self.completed({**fixed, **self.split(self.natural(theta), fixed)})

    def completed(self, params: Mapping[str, Values]) -> dict[str, Values]:
        """The parameters with every remainder filled in."""
        return {**params, **{e.name: e.completed(params[e.name]) for e in self.entries}}

    def limits(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        """The ends of each coordinate's range on its own scale."""
        return self._each(lambda entry: entry.low), self._each(lambda entry: entry.high)

    def reach(self) -> Float[np.ndarray, " p"]:
        """The longest step in each coordinate. One that has the user's units has no limit."""
        others = self._each(lambda entry: 0.2 if entry.name == "hurst" else np.inf)
        return np.where(self.logarithmic, 2.0, others)

    def box(self, lowest_hurst: float = 0.0) -> Float[np.ndarray, "2 p"]:
        """The lower and upper bounds of θ."""
        box = np.stack([np.where(self.squared, 0.0, -np.inf), np.full(self.size, np.inf)])
        low, high = (limit[self.hursts] for limit in self.limits())
        box[0, self.hursts] = np.maximum(low, lowest_hurst + HURST_RANGE[0])
        box[1, self.hursts] = np.minimum(high, HURST_RANGE[1])
        return box

    def _each(self, value: Callable[[Entry], float | np.bool_]) -> Float[np.ndarray, " p"]:
        return np.array([float(value(entry)) for entry in self.entries for _ in entry.free])

    def parts(self) -> Iterator[tuple[Entry, slice]]:
        """Each parameter that has free entries, with their place in θ."""
        start = 0
        for entry in self.entries:
            yield entry, slice(start, start + len(entry.free))
            start += len(entry.free)


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of a parameter."""
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(shape)]


def _root(variance: Values) -> Values:
    """The square root, which is 0 below 0 and has the derivative 0 there."""
    xp = namespace(variance)
    return xp.where(variance <= 0, 0.0, xp.sqrt(xp.where(variance <= 0, 1.0, variance)))
