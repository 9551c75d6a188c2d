"""Fewer exponentials than the memory has, for a covariance that is needed at whole lags only.

On an even grid the memory's exponentials exp(−s l) matter only for l = 0, 1, …, T − 1, where many
of them are nearly alike. Each is then close to a combination of a few sequences dⱼˡ,

    exp(−sₖ l) ≈ Σⱼ Sⱼₖ dⱼˡ,

so weights w on the memory's rates become the weights S w on the decays dⱼ. The shares S are fitted
by least squares. With y = (1 − d) / (1 + d), the values y + 1/T are Zolotarev's points, which
follow Jacobi's elliptic function dn. With n of them the error is about 4 exp(−π² n / log 4T).
"""

import math
from functools import cache

import numpy as np
from jaxtyping import Float
from scipy import special

from fracjax._noise import memory

TOLERANCE = 3e-6
"""The error of an exponential, times T. It changes a log-likelihood by about 1e-5, as the memory's
own error does. A tenth of it would take about two more decays."""

VECTOR = 8
"""The number of decays is rounded up to a multiple of this, which fills vector instructions."""


@cache
def decays(octaves: int) -> Float[np.ndarray, " n"]:
    """The dⱼ for T = 2^`octaves`. They rise from 0, which acts at l = 0 alone, to 1."""
    span = 2.0**octaves
    needed = math.log(4 * span) * math.log(4 * span / TOLERANCE) / math.pi**2
    count, least = VECTOR * math.ceil(needed / VECTOR), 1 / (1 + span)
    arguments = np.linspace(0.0, special.ellipkm1(least**2), count)[: count // 2]
    # dn falls from 1 to `least`. Its lower half mirrors the upper, which is computed more exactly.
    upper = special.ellipj(arguments, 1 - least**2)[2]
    y = (np.append(upper, least / upper[::-1]) - least) / (1 - least)
    return (1 - y) / (1 + y)


@cache
def shares(octaves: int) -> Float[np.ndarray, "n rates"]:
    """S, for the rates of `memory.rates`."""
    lags = np.unique(np.round(np.geomspace(1, 2.0**octaves, 40 * octaves)))[:, None] - 1
    # The sample thins out in proportion to the lag, so each point stands for that many lags.
    weight = np.sqrt(1 + lags)
    wanted = np.exp(-lags * memory.rates(octaves)[None])
    return np.linalg.lstsq(weight * decays(octaves)[None] ** lags, weight * wanted)[0]
