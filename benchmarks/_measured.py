"""Data as instruments measure them, drawn from closed forms and with nothing of the package."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy import linalg, signal

_stationary = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "dense.py"))["stationary"]

Random = np.random.Generator
Tracks = list[Float[np.ndarray, " rows"]]

DT = 0.2
"""The step of the tracks in a trap and of the hidden velocity. The others have a step of 1."""


@cache
def _trap(hurst: float) -> Float[np.ndarray, "11 11"]:
    return linalg.toeplitz([_stationary(DT * lag, hurst) for lag in range(11)])


def in_equilibrium(random: Random, hurst: float) -> Tracks:
    """400 tracks of 11 points of the stationary fOU process, with rate 1 and sigma 1."""
    return list(random.standard_normal((400, 11)) @ linalg.cholesky(_trap(hurst)))


def released(random: Random, hurst: float) -> Tracks:
    """The same from rest at one point."""
    return [y - np.exp(-DT * np.arange(11)) * (y[0] - 1) for y in in_equilibrium(random, hurst)]


def blurred(random: Random, hurst: float, noise: float = 0.0) -> Tracks:
    """200 tracks of 40 frames of fBm with sigma 1, the shutter open for the whole frame."""
    lags, power = np.arange(-1.0, 40), 2 * hurst + 2
    terms = abs(lags + 1) ** power + abs(lags - 1) ** power - 2 * abs(lags) ** power - 2
    covariance = linalg.toeplitz(np.diff(terms / (power * (power - 1)), 2) / 2)
    steps = random.standard_normal((200, 39)) @ linalg.cholesky(covariance)
    paths = np.pad(steps, [(0, 0), (1, 0)]).cumsum(axis=1)
    return list(paths + noise * random.standard_normal(paths.shape))


def garch(random: Random) -> Float[np.ndarray, " 2001"]:
    """The sums of 2000 GARCH(1, 1) returns with variance 1, alpha 0.12 and beta 0.86."""
    variance, returns = 1.0, random.standard_normal(3001)
    for day, shock in enumerate(returns):
        returns[day] = shock * variance**0.5
        variance = 0.02 + 0.12 * returns[day] ** 2 + 0.86 * variance
    return returns[1000:].cumsum()


def volatile(random: Random) -> Float[np.ndarray, " 2001"]:
    """The same with a log volatility of spread 0.5 and of correlation 0.97 from day to day."""
    shocks = 0.5 * np.sqrt(1 - 0.97**2) * random.standard_normal(3001)
    level = signal.lfilter([1.0], [1.0, -0.97], shocks)[1000:]
    return np.cumsum(np.exp(level - 0.25) * random.standard_normal(2001))


def positions(random: Random, hurst: float, cells: int = 64) -> Float[np.ndarray, " 500"]:
    """X at 500 times, where dX = V dt and dV = -V dt + dB from 0. By parts, X' = B - X."""
    count, cell = 499 * cells, DT / cells
    near = np.diff(abs(np.arange(-1.0, count + 2)) ** (2 * hurst), 2) / 2
    spectrum = np.fft.fft(np.append(near, near[-2:0:-1])).real / (2 * count)
    normals = random.standard_normal((2 * count, 2)) @ [1, 1j]
    noise = np.fft.fft(np.sqrt(spectrum) * normals).real[:count] * cell**hurst
    decay, path = np.exp(-cell), np.append(0.0, noise.cumsum())
    return signal.lfilter([cell / 2, decay * cell / 2], [1.0, -decay], path)[::cells]
