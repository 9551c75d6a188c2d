"""Starting values for the built-in models, by moments. Each changes with the units as it should."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

States = Float[np.ndarray, "n m"]
Steps = Float[np.ndarray, " n"]


def ou(before: States, after: States, steps: Steps, hurst: float) -> dict[str, Any]:
    """The rate at which the stationary variance matches that of the data."""
    sigma = _scale(after - before, steps, hurst)
    variance = np.concatenate([before, after]).var(axis=0)
    rate = (sigma**2 * hurst * math.gamma(2 * hurst) / variance) ** (0.5 / hurst)
    rate = np.clip(rate, 1 / steps.sum(), 1 / np.median(steps))
    return {"rate": np.diag(rate), "mean": after.mean(axis=0), "sigma": sigma}


def fbm(before: States, after: States, steps: Steps, hurst: float) -> dict[str, Any]:
    """The mean velocity, and the scale of what it leaves."""
    velocity = (after - before).sum(axis=0) / steps.sum()
    left = after - before - velocity * steps[:, None]
    return {"velocity": velocity, "sigma": _scale(left, steps, hurst).mean()}


def geometric(before: States, after: States, steps: Steps, hurst: float) -> dict[str, Any]:
    """The logarithm is fractional Brownian motion with drift."""
    logs = fbm(np.log(before), np.log(after), steps, hurst)
    return {"mu": logs["velocity"], "sigma": logs["sigma"]}


def linear_growth(before: States, after: States, steps: Steps, hurst: float) -> dict[str, Any]:
    """The growth rate by least squares."""
    mu = _growth(before[:, 0], after[:, 0], steps)
    return {"mu": mu, "sigma": _scale(after - before * np.exp(mu * steps[:, None]), steps, hurst)}


def coupled_ou(before: States, after: States, steps: Steps, hurst: float) -> dict[str, Any]:
    """Each coupling by least squares, and beta from the noise that is left."""
    other = (before + after)[:, ::-1] / 2 * steps[:, None]
    slopes = (other * (after - before)).sum(axis=0) / (other**2).sum(axis=0)
    left = after - before - slopes * other
    return {"alpha": -slopes[0], "beta": _scale(left, steps, hurst).mean()}


def cir(before: States, after: States, steps: Steps, hurst: float) -> dict[str, Any]:
    """Twice the square root has additive noise."""
    roots = ou(2 * np.sqrt(before), 2 * np.sqrt(after), steps, hurst)
    return {**roots, "mean": after.mean()}


def double_well(before: States, after: States, steps: Steps, hurst: float) -> dict[str, Any]:
    """Wells at the data's root mean square, with the reversion that their spread shows."""
    folded = ou(abs(before), abs(after), steps, hurst)
    a = folded["rate"] / 4
    return {"a": a, "b": a / np.mean(after**2), "sigma": _scale(after - before, steps, hurst)}


def _scale(changes: States, steps: Steps, hurst: float) -> Float[np.ndarray, " m"]:
    return np.sqrt(np.mean((changes / steps[:, None] ** hurst) ** 2, axis=0))


def _growth(before: Steps, after: Steps, steps: Steps) -> float:
    step = float(np.mean(steps))
    ratio = 1 + step * np.sum(before * (after - before)) / np.sum(before**2 * steps)
    return float(np.log(max(ratio, 0.1)) / step)
