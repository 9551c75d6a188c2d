"""Starting values for the built-in models, by moments. Each changes with the units as it should.

Every array has a leading axis over the data sets.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gamma

Terms = Float[np.ndarray, "sets n #m"]
Hurst = Float[np.ndarray, "sets 1 1"]


class Moves(NamedTuple):
    """The two ends and the length of each step between complete rows of one path."""

    before: Terms
    after: Terms
    steps: Float[np.ndarray, "sets n 1"]
    real: Bool[np.ndarray, "sets n 1"]
    """False for padding, whose values mean nothing."""

    def total(self, terms: Terms) -> Float[np.ndarray, "sets 1 #m"]:
        """The sum over each data set's steps."""
        return np.where(self.real, terms, 0.0).sum(axis=1, keepdims=True)

    def mean(self, terms: Terms) -> Float[np.ndarray, "sets 1 #m"]:
        """The mean over each data set's steps."""
        return self.total(terms) / self.real.sum(axis=1, keepdims=True)

    def scale(self, changes: Terms, hurst: Hurst) -> Float[np.ndarray, "sets 1 #m"]:
        """The sigma of fractional Brownian motion with these increments."""
        return np.sqrt(self.mean((changes / self.steps**hurst) ** 2))

    def of(self, function: Any) -> "Moves":
        """The moves of a function of the state."""
        return self._replace(before=function(self.before), after=function(self.after))


def ou(moves: Moves, hurst: Hurst) -> dict[str, Any]:
    """The rate at which the stationary variance matches that of the data."""
    before, after, steps, _ = moves
    sigma, middle = moves.scale(after - before, hurst), moves.mean(before + after) / 2
    variance = moves.mean((before - middle) ** 2 + (after - middle) ** 2) / 2
    rate = (sigma**2 * hurst * gamma(2 * hurst) / variance) ** (0.5 / hurst)
    rate = np.clip(rate, 1 / moves.total(steps), np.exp(-moves.mean(np.log(steps))))
    return {"rate": rate * np.eye(rate.shape[2]), "mean": moves.mean(after), "sigma": sigma}


def fbm(moves: Moves, hurst: Hurst) -> dict[str, Any]:
    """The mean velocity, and the scale of what it leaves."""
    before, after, steps, _ = moves
    velocity = moves.total(after - before) / moves.total(steps)
    left = after - before - velocity * steps
    return {"velocity": velocity, "sigma": moves.scale(left, hurst).mean(axis=2)}


def geometric(moves: Moves, hurst: Hurst) -> dict[str, Any]:
    """The logarithm is fractional Brownian motion with drift."""
    logs = fbm(moves.of(np.log), hurst)
    return {"mu": logs["velocity"], "sigma": logs["sigma"]}


def linear_growth(moves: Moves, hurst: Hurst) -> dict[str, Any]:
    """The growth rate by least squares."""
    before, after, steps, _ = moves
    step = moves.mean(steps)
    ratio = 1 + step * moves.total(before * (after - before)) / moves.total(before**2 * steps)
    mu = np.log(np.maximum(ratio, 0.1)) / step
    return {"mu": mu, "sigma": moves.scale(after - before * np.exp(mu * steps), hurst)}


def coupled_ou(moves: Moves, hurst: Hurst) -> dict[str, Any]:
    """Each coupling by least squares, and beta from the noise that is left."""
    before, after, steps, _ = moves
    other = (before + after)[..., ::-1] / 2 * steps
    slopes = moves.total(other * (after - before)) / moves.total(other**2)
    left = after - before - slopes * other
    return {"alpha": -slopes[..., 0], "beta": moves.scale(left, hurst).mean(axis=2)}


def cir(moves: Moves, hurst: Hurst) -> dict[str, Any]:
    """Twice the square root has additive noise."""
    return {**ou(moves.of(lambda y: 2 * np.sqrt(y)), hurst), "mean": moves.mean(moves.after)}


def double_well(moves: Moves, hurst: Hurst) -> dict[str, Any]:
    """Wells at the data's root mean square, with the reversion that their spread shows."""
    a, sigma = ou(moves.of(abs), hurst)["rate"] / 4, moves.scale(moves.after - moves.before, hurst)
    return {"a": a, "b": a / moves.mean(moves.after**2), "sigma": sigma}


def rough_volatility(moves: Moves, hurst: Hurst) -> dict[str, Any]:
    """The logarithm of a return's size is the state plus white noise, which has no covariances.

    Their fall with the lag is fitted by a stand-in for the state's, over a range of time scales.
    """
    sizes, count = abs(moves.after), moves.real.sum(axis=1, keepdims=True)
    logs = np.log(np.maximum(sizes, 0.02 * moves.mean(sizes)))
    centred = np.where(moves.real, logs - moves.mean(logs), 0.0)
    lags = np.unique(np.geomspace(1, 256, 40).astype(int))
    found = np.stack([np.sum(centred[:, lag:] * centred[:, :-lag], axis=1) for lag in lags], axis=1)
    scales = np.geomspace(1, 512, 19)
    falls = (lags[:, None] / scales) ** (2 * hurst)
    share = np.minimum(2 * hurst, 1.0)
    shapes = share * np.exp(-falls) + (1 - share) * np.maximum(1 - falls, 0.0)
    products, squares = np.sum(shapes * found / count, axis=1), np.sum(shapes**2, axis=1)
    best = np.arange(len(logs)), np.argmax(products / np.sqrt(squares), axis=1)
    variance = np.clip((products / squares)[best], 0.02, 2.0)[:, None, None]
    time = scales[best[1], None, None] * moves.mean(moves.steps)
    return {
        "rate": gamma(2 * hurst + 1) ** (0.5 / hurst) / time,
        "mean": moves.mean(logs) + (np.euler_gamma + np.log(2)) / 2,
        "sigma": np.sqrt(2 * variance) / time**hurst,
    }
