"""The vector θ that is optimised: the free entries of the parameters, flattened and mapped."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from fracjax._model.constraints import Constraint, constrain, slope, unconstrain
from fracjax._model.equation import NOISE_VARIANCE, Params

HURST_RANGE = (0.01, 0.99)
"""Where H is searched for."""

Vector = Float[np.ndarray, "*rows p"]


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

    def completed(self, values: Float[ArrayLike, "*sets entries"], xp: ModuleType = np) -> Any:
        """The flattened parameter with its `remainder` filled in, or NaN if nothing remains."""
        if self.remainder is None:
            return values
        last = np.arange(np.prod(self.shape)) == self.remainder
        rest = 1 - xp.sum(xp.where(last, 0.0, values), axis=-1, keepdims=True)
        return xp.where(last, xp.where(rest < 0, xp.nan, rest), values)


@dataclass(frozen=True)
class Layout:
    """The free parameters in order. Static under `jit`."""

    entries: tuple[Entry, ...]

    @classmethod
    def of(cls, constraints: Mapping[str, Constraint], fixed: Any = ()) -> "Layout":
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
    def size(self) -> int:
        """The length of θ."""
        return sum(len(entry.free) for entry in self.entries)

    @property
    def hursts(self) -> Int[np.ndarray, " h"]:
        """The positions in θ of every H that is free."""
        return np.flatnonzero(self._each(lambda entry: entry.name == "hurst"))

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
            values = constrain(theta[part], *entry.mapped, jnp)
            if not entry.whole:
                held = fixed.get(entry.name, jnp.zeros(entry.shape)).ravel() ** (
                    2 if entry.squared else 1
                )
                places = np.arange(held.size)
                nearest = np.minimum(np.searchsorted(entry.free, places), len(entry.free) - 1)
                values = jnp.where(np.isin(places, entry.free), values[nearest], held)
                values = entry.completed(values, jnp)
            params[NOISE_VARIANCE if entry.squared else entry.name] = values.reshape(entry.shape)
        return params

    def pack(self, params: Mapping[str, Any]) -> Vector:
        """θ from parameters on their own scale, which may have leading axes."""
        parts = []
        for entry in self.entries:
            value = np.asarray(params[entry.name], dtype=np.float64)
            value = value.reshape(*value.shape[: value.ndim - len(entry.shape)], -1)[
                ..., entry.free
            ]
            parts.append(value**2 if entry.squared else unconstrain(value, *entry.mapped))
        return np.concatenate(parts, axis=-1)

    def natural(self, theta: Vector) -> Vector:
        """Each coordinate on its parameter's own scale."""
        with np.errstate(over="ignore"):
            parts = [
                np.sqrt(np.maximum(theta[..., part], 0.0))
                if entry.squared
                else constrain(theta[..., part], *entry.mapped)
                for entry, part in self.parts()
            ]
        return np.concatenate(parts, axis=-1)

    def slopes(self, theta: Vector, stderr: Vector) -> Vector:
        """The derivative of `natural`. For a variance near 0 it is the chord over `stderr`."""
        natural = self.natural(theta)
        with np.errstate(divide="ignore"):
            parts = [
                1 / np.maximum(2 * natural[..., part], np.sqrt(stderr[..., part]))
                if entry.squared
                else slope(natural[..., part], *entry.mapped)
                for entry, part in self.parts()
            ]
        return np.concatenate(parts, axis=-1)

    def split(self, vector: Vector, rest: Mapping[str, Any]) -> dict[str, Float[np.ndarray, "..."]]:
        """A vector's entries by name, in the parameters' shapes. `rest` has the fixed entries.

        A remainder is left as it is in `rest`, or NaN: only of parameters is it 1 minus the others.
        """
        rows, named = vector.shape[:-1], {}
        for entry, part in self.parts():
            values = vector[..., part]
            if not entry.whole:
                values = np.broadcast_to(rest.get(entry.name, np.nan), rows + entry.shape).reshape(
                    *rows, -1
                )
                values = values.astype(np.float64)
                values[..., entry.free] = vector[..., part]
            named[entry.name] = values.reshape(rows + entry.shape)
        return named

    def params(self, theta: Vector, fixed: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """All parameters on their own scale."""
        return self.completed({**fixed, **self.split(self.natural(theta), fixed)})

    def completed(self, params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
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

    def _each(self, value: Callable[[Entry], Any]) -> Float[np.ndarray, " p"]:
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
