"""Starting values for the built-in models, by moments. Each changes with the units as it should.

Every array has a leading axis over the data sets, and is NumPy's or traced.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from fracjax._core.arrays import AnyArray, namespace

Terms = Float[AnyArray, "sets n #m"]
Hurst = Float[AnyArray, "sets 1 1"]


class Moves(NamedTuple):
    """The two ends and the length of each step between complete rows of one path."""

    before: Terms
    after: Terms
    steps: Float[AnyArray, "sets #n 1"]
    real: Bool[AnyArray, "sets n 1"]
    """False for padding, whose values mean nothing."""

    @classmethod
    def between(
        cls,
        values: Float[AnyArray, "sets rows m"],
        elapsed: Float[AnyArray, "sets rows"],
        first: Bool[AnyArray, "sets rows"],
        complete: bool = False,
    ) -> "Moves":
        """The moves of paths that lie end to end. `first` marks the rows that start one.

        A caller that knows the values to be `complete`, but for padding, saves a sort.
        """
        xp = namespace(values, elapsed, first)
        whole, path = ~xp.isnan(values).any(axis=2), xp.cumsum(first, axis=1)
        if not complete and (xp is not np or (whole[:, 1:] > whole[:, :-1]).any()):
            order = xp.arange(len(whole))[:, None], xp.argsort(~whole, axis=1, stable=True)
            values, elapsed, path, whole = (a[order] for a in (values, elapsed, path, whole))
        real = (whole[:, 1:] & (path[:, 1:] == path[:, :-1]))[..., None]
        steps = xp.where(real, xp.diff(elapsed)[..., None], 1.0)
        return cls(values[:, :-1], values[:, 1:], steps, real)

    @property
    def xp(self) -> ModuleType:
        """The library of its arrays."""
        return namespace(self.before)

    def total(self, terms: Terms) -> Float[AnyArray, "sets 1 #m"]:
        """The sum over each data set's steps."""
        return self.xp.where(self.real, terms, 0.0).sum(axis=1, keepdims=True)

    def mean(self, terms: Terms) -> Float[AnyArray, "sets 1 #m"]:
        """The mean over each data set's steps."""
        return self.total(terms) / self.real.sum(axis=1, keepdims=True)

    def scale(self, changes: Terms, hurst: Hurst) -> Float[AnyArray, "sets 1 #m"]:
        """The sigma of fractional Brownian motion with these increments."""
        return self.xp.sqrt(self.mean((changes / self.steps**hurst) ** 2))

    def correlation(self, prior: float = 0.0) -> Float[AnyArray, " sets"]:
        """The correlation of neighbouring increments. `prior` pairs draw it toward zero."""
        xp, (before, after, steps, real) = self.xp, self
        changes = after - before - steps * self.total(after - before) / self.total(steps)
        changes = xp.where(real, changes / xp.sqrt(steps), 0.0)
        changes = changes / xp.sqrt(xp.maximum(self.mean(changes**2), np.finfo(changes.dtype).tiny))
        pairs = xp.sum(real[:, :-1] & real[:, 1:], axis=(1, 2))
        products = xp.sum(changes[:, :-1] * changes[:, 1:], axis=(1, 2)) / changes.shape[2]
        return products / xp.maximum(pairs + prior, 1)

    def of(self, function: Callable[[Terms], Terms]) -> "Moves":
        """The moves of a function of the state."""
        return self._replace(before=function(self.before), after=function(self.after))


def ou(moves: Moves, hurst: Hurst) -> dict[str, AnyArray]:
    """The rate at which the stationary variance matches that of the data."""
    xp = moves.xp
    before, after, steps, _ = moves
    sigma, middle = moves.scale(after - before, hurst), moves.mean(before + after) / 2
    variance = moves.mean((before - middle) ** 2 + (after - middle) ** 2) / 2
    rate = (sigma**2 * hurst * _gamma(2 * hurst) / variance) ** (0.5 / hurst)
    rate = xp.clip(rate, 1 / moves.total(steps), xp.exp(-moves.mean(xp.log(steps))))
    return {"rate": rate * np.eye(rate.shape[2])[None], "mean": moves.mean(after), "sigma": sigma}


def fbm(moves: Moves, hurst: Hurst) -> dict[str, AnyArray]:
    """The mean velocity, and the scale of what it leaves."""
    before, after, steps, _ = moves
    velocity = moves.total(after - before) / moves.total(steps)
    left = after - before - velocity * steps
    return {"velocity": velocity, "sigma": moves.scale(left, hurst).mean(axis=2)}


def geometric(moves: Moves, hurst: Hurst) -> dict[str, AnyArray]:
    """The logarithm is fractional Brownian motion with drift."""
    logs = fbm(moves.of(moves.xp.log), hurst)
    return {"mu": logs["velocity"], "sigma": logs["sigma"]}


def linear_growth(moves: Moves, hurst: Hurst) -> dict[str, AnyArray]:
    """The growth rate by least squares."""
    xp = moves.xp
    before, after, steps, _ = moves
    step = moves.mean(steps)
    ratio = 1 + step * moves.total(before * (after - before)) / moves.total(before**2 * steps)
    mu = xp.log(xp.maximum(ratio, 0.1)) / step
    return {"mu": mu, "sigma": moves.scale(after - before * xp.exp(mu * steps), hurst)}


def coupled_ou(moves: Moves, hurst: Hurst) -> dict[str, AnyArray]:
    """Each coupling by least squares, and beta from the noise that is left."""
    before, after, steps, _ = moves
    other = (before + after)[..., ::-1] / 2 * steps
    slopes = moves.total(other * (after - before)) / moves.total(other**2)
    left = after - before - slopes * other
    return {"alpha": -slopes[..., 0], "beta": moves.scale(left, hurst).mean(axis=2)}


def cir(moves: Moves, hurst: Hurst) -> dict[str, AnyArray]:
    """Twice the square root has additive noise."""
    return {**ou(moves.of(lambda y: 2 * moves.xp.sqrt(y)), hurst), "mean": moves.mean(moves.after)}


def double_well(moves: Moves, hurst: Hurst) -> dict[str, AnyArray]:
    """Wells at the data's root mean square, with the reversion that their spread shows."""
    a, sigma = (
        ou(moves.of(moves.xp.abs), hurst)["rate"] / 4,
        moves.scale(moves.after - moves.before, hurst),
    )
    return {"a": a, "b": a / moves.mean(moves.after**2), "sigma": sigma}


def rough_volatility(moves: Moves, hurst: Hurst) -> dict[str, AnyArray]:
    """The logarithm of a return's size is the state plus white noise, which has no covariances.

    Their fall with the lag is fitted by a stand-in for the state's, over a range of time scales.
    """
    xp = moves.xp
    sizes, count = xp.abs(moves.after), moves.real.sum(axis=1, keepdims=True)
    logs = xp.log(xp.maximum(sizes, 0.02 * moves.mean(sizes)))
    centred = xp.where(moves.real, logs - moves.mean(logs), 0.0)
    lags = np.unique(np.geomspace(1, 256, 40).astype(int))
    found = xp.stack([xp.sum(centred[:, lag:] * centred[:, :-lag], axis=1) for lag in lags], axis=1)
    scales = np.geomspace(1, 512, 19)
    falls = (lags[:, None] / scales)[None] ** (2 * hurst)
    share = xp.minimum(2 * hurst, 1.0)
    shapes = share * xp.exp(-falls) + (1 - share) * xp.maximum(1 - falls, 0.0)
    products, squares = xp.sum(shapes * found / count, axis=1), xp.sum(shapes**2, axis=1)
    best = xp.arange(len(logs)), xp.argmax(products / xp.sqrt(squares), axis=1)
    variance = xp.clip((products / squares)[best], 0.02, 2.0)[:, None, None]
    time = xp.asarray(scales)[best[1], None, None] * moves.mean(moves.steps)
    return {
        "rate": _gamma(2 * hurst + 1) ** (0.5 / hurst) / time,
        "mean": moves.mean(logs) + (np.euler_gamma + np.log(2)) / 2,
        "sigma": xp.sqrt(2 * variance) / time**hurst,
    }


def _gamma(x: AnyArray) -> AnyArray:
    return (scipy.special if namespace(x) is np else jax.scipy.special).gamma(x)
