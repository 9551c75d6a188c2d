"""The vector θ that is optimised: the free parameters, flattened and unconstrained."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._model.constraints import Constraint, constrain, slope, unconstrain
from fracjax._model.equation import Params

HURST_RANGE = (0.01, 0.99)
"""Where H is searched for."""

Vector = Float[np.ndarray, "*rows p"]


class Entry(NamedTuple):
    """One free parameter."""

    name: str
    shape: tuple[int, ...]
    low: float
    high: float

    @property
    def mapped(self) -> tuple[float, float]:
        """The interval that the coordinate is mapped onto.

        H stays as it is, inside a box. A change of the time unit then acts linearly on H and
        log σ, so the search takes the same steps in any unit.
        """
        return (-np.inf, np.inf) if self.name == "hurst" else (self.low, self.high)


@dataclass(frozen=True)
class Layout:
    """The free parameters in order. Static under `jit`."""

    entries: tuple[Entry, ...]

    @classmethod
    def of(cls, constraints: Mapping[str, Constraint], fixed: Any = ()) -> "Layout":
        """The layout of the parameters whose names are not in `fixed`."""
        free = {name: value for name, value in constraints.items() if name not in fixed}
        return cls(tuple(Entry(name, c.start.shape, c.low, c.high) for name, c in free.items()))

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate, such as `sigma` or `rate[0,1]`."""
        return [label for entry in self.entries for label in labels(entry.name, entry.shape)]

    @property
    def size(self) -> int:
        """The length of θ."""
        return sum(math.prod(entry.shape) for entry in self.entries)

    @property
    def hurst(self) -> int | None:
        """The position of H in θ, if it is free."""
        return next((part.start for e, part in self._parts() if e.name == "hurst"), None)

    def without(self, name: str) -> "Layout":
        """The layout with one more parameter fixed."""
        return Layout(tuple(entry for entry in self.entries if entry.name != name))

    def unpack(self, theta: Float[Array, " p"], fixed: Params) -> Params:
        """All parameters, from a traced θ."""
        free = {
            entry.name: constrain(theta[part], *entry.mapped, jnp).reshape(entry.shape)
            for entry, part in self._parts()
        }
        return {**fixed, **free}

    def pack(self, params: Mapping[str, Any]) -> Float[np.ndarray, " p"]:
        """θ from parameters on their own scale."""
        parts = [unconstrain(np.ravel(params[e.name]), *e.mapped) for e in self.entries]
        return np.concatenate(parts).astype(np.float64)

    def natural(self, theta: Vector) -> Vector:
        """Each coordinate on its parameter's own scale."""
        with np.errstate(over="ignore"):
            parts = [constrain(theta[..., part], *e.mapped) for e, part in self._parts()]
        return np.concatenate(parts, axis=-1)

    def slopes(self, theta: Vector) -> Vector:
        """The derivative of `natural`."""
        natural = self.natural(theta)
        parts = [slope(natural[..., part], *e.mapped) for e, part in self._parts()]
        return np.concatenate(parts, axis=-1)

    def split(self, vector: Vector) -> dict[str, Float[np.ndarray, "..."]]:
        """A vector's entries by name, in the parameters' shapes."""
        rows = vector.shape[:-1]
        return {e.name: vector[..., part].reshape(rows + e.shape) for e, part in self._parts()}

    def limits(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        """The ends of each coordinate's range on its own scale."""
        return self._each(lambda entry: entry.low), self._each(lambda entry: entry.high)

    def reach(self) -> Float[np.ndarray, " p"]:
        """The longest step in each coordinate. One that has the user's units has no limit."""
        bounded = self._each(lambda entry: np.isfinite(entry.mapped).any()) > 0
        return np.where(bounded, 2.0, self._each(lambda e: 0.2 if e.name == "hurst" else np.inf))

    def box(self, lowest_hurst: float = 0.0) -> Float[np.ndarray, "2 p"]:
        """The lower and upper bounds of θ."""
        box = np.array([[-np.inf], [np.inf]]).repeat(self.size, axis=1)
        if self.hurst is not None:
            low, high = (limit[self.hurst] for limit in self.limits())
            box[:, self.hurst] = (
                max(low, lowest_hurst + HURST_RANGE[0]),
                min(high, HURST_RANGE[1]),
            )
        return box

    def _each(self, value: Any) -> Float[np.ndarray, " p"]:
        return np.concatenate([np.full(math.prod(e.shape), float(value(e))) for e in self.entries])

    def _parts(self) -> Iterator[tuple[Entry, slice]]:
        start = 0
        for entry in self.entries:
            yield entry, slice(start, start + math.prod(entry.shape))
            start += math.prod(entry.shape)


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of a parameter."""
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(shape)]
