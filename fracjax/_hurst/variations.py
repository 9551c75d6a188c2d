"""Second-order quadratic variations: H from the mean squares at two lags.

The mean square V(a) of the second differences y[i + 2a] − 2 y[i + a] + y[i] of fBm grows like a^2H:

    H = log₂(V(2) / V(1)) / 2.

The standard error follows by the delta method, from the squared correlations of those differences.
"""

import numpy as np
from jaxtyping import Bool, Float

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option
from fracjax._hurst.series import HIGHEST, LOWEST, Standardised, Track

_REACH = 8
"""Second differences further apart than this many of their lags count as uncorrelated.

Their squared correlation falls like the distance to the power 4H − 8, so more would add nothing.
"""


def variations(series: Standardised) -> tuple[float, float]:
    """H and its standard error from the second differences at lags 1 and 2."""
    differences = [second_differences(series, lag) for lag in (1, 2)]
    seen = [~np.isnan(difference) for difference in differences]
    if min(np.count_nonzero(mask) for mask in seen) < 4:
        raise InputError(
            Fault(
                "too_short",
                "{variations} needs runs of five points without a gap, and the data have too few. "
                "Use {ml}.",
                variations=Option("method", "variations"),
                ml=Option("method", "ml"),
            )
        )
    hurst = float(np.clip(slope(*differences), LOWEST, HIGHEST))
    offsets = np.arange(-_REACH, _REACH + 1)
    variance = 0.0
    for a, b, weight in ((0, 0, 1), (0, 1, -2), (1, 1, 1)):
        pairs = np.array([_pairs(seen[a], seen[b], offset) for offset in offsets.tolist()])
        squared = _correlation(a + 1, b + 1, offsets, hurst) ** 2
        variance += 2 * weight * (pairs @ squared) / seen[a].sum() / seen[b].sum()
    return hurst, float(np.sqrt(variance) / np.log(4))


def at_lag(series: Standardised, lag: int, hurst: float) -> tuple[float, float] | None:
    """The estimate from `lag` and twice that, with its spread under fBm of index `hurst`.

    None if the data hold too few independent differences. Gaps make the spread an upper bound.
    """
    fine, coarse = second_differences(series, lag), second_differences(series, 2 * lag)
    count = np.count_nonzero(~np.isnan(coarse))
    if count < 12 * lag or np.isnan(fine).all():
        return None
    offsets = np.arange(-_REACH * lag, _REACH * lag + 1)
    total = sum(
        weight * np.sum(_correlation(a * lag, b * lag, offsets, hurst) ** 2)
        for a, b, weight in ((1, 1, 1), (1, 2, -2), (2, 2, 1))
    )
    return slope(fine, coarse), float(np.sqrt(2 * total / count) / np.log(4))


def second_differences(series: Standardised, lag: int) -> Track:
    """y[i + 2 lag] - 2 y[i + lag] + y[i] over all tracks, NaN where it is not observed."""
    levels, labels = series.levels
    first = levels[lag:] - levels[:-lag]
    second = first[lag:] - first[:-lag]
    second[labels[2 * lag :] != labels[: -2 * lag]] = np.nan
    return second


def slope(fine: Track, coarse: Track) -> float:
    """The index by which the mean square grows when the lag doubles."""
    squares = []
    for difference in (fine, coarse):
        seen = difference[~np.isnan(difference)]
        squares.append(max(seen @ seen / len(seen), 1e-100))
    return float(np.log2(squares[1] / squares[0]) / 2)


def _pairs(first: Bool[np.ndarray, " a"], second: Bool[np.ndarray, " b"], offset: int) -> int:
    first, second = first[max(-offset, 0) :], second[max(offset, 0) :]
    length = min(len(first), len(second))
    return int(np.count_nonzero(first[:length] & second[:length]))


def _correlation(a: int, b: int, offsets: np.ndarray, hurst: float) -> Float[np.ndarray, " k"]:
    """Between fBm's second difference of lag `a` at 0 and that of lag `b` at `offsets`."""
    taps, weights = np.arange(3), np.array([1.0, -2.0, 1.0])
    distances = np.abs(offsets[:, None] + (b * taps - a * taps[:, None]).ravel())
    covariance = -(distances ** (2 * hurst)) @ np.outer(weights, weights).ravel() / 2
    return covariance / ((4 - 4**hurst) * (a * b) ** hurst)
