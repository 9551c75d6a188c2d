"""Parameter constraints, and the maps between a parameter and its unconstrained coordinate."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from fracjax._core.arrays import Values, namespace
from fracjax._core.errors import InputError


@dataclass(frozen=True, eq=False)
class Constraint:
    """A starting value inside the open interval from `low` to `high`."""

    start: Float[np.ndarray, "..."]
    low: float = -np.inf
    high: float = np.inf
    squared: bool = False
    """Whether it is a standard deviation that may be 0, and is estimated through its square."""
    simplex: bool = False
    """Whether its entries sum to 1."""
    held: Bool[np.ndarray, "..."] | None = None
    """The entries that always keep their starting value, such as the diagonal of a rate matrix."""

    def inside(self, value: Values, *, closed: bool = False) -> Values:
        """Which entries are finite and inside the interval, or on its ends if `closed`."""
        if closed:
            return (abs(value) < np.inf) & (value >= self.low) & (value <= self.high)
        return (value > self.low) & (value < self.high)

    @property
    def generic(self) -> np.ndarray:
        """A value near the start, at which no term of a model vanishes by coincidence."""
        return self.start * 1.1 + 0.01

    def admits(self, value: Float[ArrayLike, "..."], *, closed: bool = False) -> bool:
        """Whether every entry is `inside`."""
        return bool(np.all(self.inside(np.asarray(value), closed=closed)))

    def describe(self) -> str:
        """The interval in words, to follow "must be"."""
        if np.isinf(self.low) and np.isinf(self.high):
            return "finite"
        if np.isinf(self.high):
            return "positive" if self.low == 0 else f"above {self.low:g}"
        if np.isinf(self.low):
            return f"below {self.high:g}"
        return f"between {self.low:g} and {self.high:g}"


def positive(start: Float[ArrayLike, "..."]) -> Constraint:
    """Declare a parameter whose entries are all above zero.

    Example:
        >>> import fracjax as fj
        >>> params = {"sigma": fj.positive(0.5)}
    """
    return between(0.0, np.inf, start)


def between(low: float, high: float, start: Float[ArrayLike, "..."]) -> Constraint:
    """Declare a parameter whose entries all lie between the numbers `low` and `high`.

    Example:
        >>> import fracjax as fj
        >>> params = {"correlation": fj.between(-1, 1, 0.0)}
    """
    if np.ndim(low) or np.ndim(high) or not low < high:
        raise InputError(f"between needs two numbers with low < high, not {low!r} and {high!r}.")
    constraint = Constraint(as_numbers("A starting value", start), float(low), float(high))
    if not constraint.admits(constraint.start):
        raise InputError(f"The starting value {start!r} must be {constraint.describe()}.")
    return constraint


def as_numbers(what: str, value: object) -> Float[np.ndarray, "..."]:
    """`value` as a float64 array, or an error that says `what` it was."""
    try:
        if value is None or np.asarray(value).dtype.kind in "cUS":
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array of them, not {value!r}.") from None


def constrain(coordinate: Values, low: float, high: float) -> Values:
    """The parameter at an unconstrained `coordinate`. Increasing."""
    xp = namespace(coordinate)
    if np.isinf(low) and np.isinf(high):
        return coordinate
    if np.isinf(high):
        return low + xp.exp(coordinate)
    if np.isinf(low):
        return high - xp.exp(-coordinate)
    return low + (high - low) / (1 + xp.exp(-coordinate))


def unconstrain(value: Values, low: float, high: float) -> Values:
    """The inverse of `constrain`."""
    xp = namespace(value)
    if np.isinf(low) and np.isinf(high):
        return value
    above = 0.0 if np.isinf(low) else xp.log(value - low)
    below = 0.0 if np.isinf(high) else xp.log(high - value)
    return xp.asarray(above - below)


def slope(value: Values, low: float, high: float) -> Values:
    """The derivative of `constrain`, at the parameter `value`."""
    ones = namespace(value).ones_like(value)
    above = ones if np.isinf(low) else value - low
    below = ones if np.isinf(high) else high - value
    return above * below / (high - low if np.isfinite(high - low) else 1.0)
