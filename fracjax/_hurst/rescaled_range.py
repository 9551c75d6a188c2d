"""Hurst's rescaled range, with the small-sample correction of Anis and Lloyd.

In a block of n increments, R is the range of their centred cumulative sum and S their standard
deviation. The mean of R / S grows like n^H. With E(n) that mean for white noise, the estimate is

    H = 1/2 + the slope of log(R / S / E(n)) on log n.
"""

from collections import Counter
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import fft, special
from scipy.sparse.linalg import LinearOperator, cg

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option
from fracjax._hurst.likelihood import whittle
from fracjax._hurst.series import HIGHEST, LOWEST, Standardised, Track, filled_steps
from fracjax._hurst.toeplitz import autocovariance, expected_periodogram

_SMALLEST, _LARGEST = 8, 2048
"""Block sizes. Smaller blocks add bias, and larger ones are too few to average."""
_SIMULATED_ROWS = 16_384
"""Longer data are simulated at about this size, and the variance is scaled."""


def rescaled_range(series: Standardised) -> tuple[float, float]:
    """H and its root-mean-square error.

    The correction removes the bias at H = 1/2 only. Elsewhere the estimate is pulled toward 1/2
    by more than its spread, so the error includes the bias, simulated at Whittle's estimate.
    """
    pilot = float(np.clip(round(50 * whittle(series)[0]) / 50, 0.02, 0.98))
    steps = [
        filled_steps(track, True) if series.is_path else _predicted(track, pilot)
        for track in series.tracks
    ]
    missing = [np.isnan(np.diff(track) if series.is_path else track) for track in series.tracks]
    lengths = [len(part) for part in steps]
    seen = ~np.concatenate(missing)
    sizes = _block_sizes(max(lengths))
    hurst = _estimates(np.concatenate(steps)[None], seen, lengths, sizes, series.is_path)[0]

    usable = sorted((min(n, _SIMULATED_ROWS) for n in lengths if n >= _SMALLEST), reverse=True)
    layout = tuple(usable[:: max(1, sum(usable) // _SIMULATED_ROWS)])
    bias, variance = _simulated_error(layout, sizes, pilot)
    variance *= sum(layout) / sum(n for n in lengths if n >= _SMALLEST)
    return float(np.clip(hurst, LOWEST, HIGHEST)), float(np.sqrt(bias**2 + variance / seen.mean()))


@lru_cache(maxsize=4096)
def expected_range(n: int) -> float:
    """The mean rescaled range of `n` independent normal values (Anis and Lloyd, 1976)."""
    i = np.arange(1, n)
    ratio = np.exp(special.gammaln((n - 1) / 2) - special.gammaln(n / 2))
    return float(ratio / np.sqrt(np.pi) * np.sqrt((n - i) / i).sum())


def _predicted(track: Track, hurst: float) -> Track:
    """Increments with each missing one replaced by its mean given the rest.

    A zero would put a jump in their sum, which widens the range of a rough series.
    """
    gaps, filled = np.isnan(track), np.nan_to_num(track)
    if not gaps.any():
        return track
    n = len(track)
    spectrum = expected_periodogram(autocovariance(n, hurst))

    def precision(values: Track) -> Track:
        return gaps * fft.irfft(fft.rfft(values) / spectrum, n)

    return filled - cg(LinearOperator((n, n), precision, dtype=float), precision(filled))[0]


def _refusal(cause: str) -> InputError:
    methods = {"rs": Option("method", "rs"), "ml": Option("method", "ml")}
    return InputError(Fault("too_short", "{rs} {cause}. Use {ml}.", cause=cause, **methods))


def _block_sizes(longest: int) -> tuple[int, ...]:
    if longest < 3 * _SMALLEST:
        raise _refusal(
            f"needs a path of at least {3 * _SMALLEST} increments, and the longest has {longest}"
        )
    # Eight blocks of the largest size keep one value from swaying the slope. Short paths get two.
    largest = min(max(longest // 8, 64), longest // 2, _LARGEST)
    count = max(4, round(np.log2(largest / _SMALLEST)) + 1)
    return tuple(np.unique(np.rint(np.geomspace(_SMALLEST, largest, count)).astype(int)).tolist())


def _estimates(
    steps: Float[np.ndarray, "batch rows"],
    seen: Bool[np.ndarray, " rows"],
    lengths: list[int],
    sizes: tuple[int, ...],
    is_path: bool,
) -> Float[np.ndarray, " batch"]:
    """One half, plus the slope of log(R/S over its mean for white noise) on log block size."""
    used, ratios = [], []
    for size in sizes:
        rows = _block_starts(lengths, size)[:, None] + np.arange(size)
        rows = rows[seen[rows].sum(axis=1) >= size / 2]
        blocks, mask = steps[:, rows], seen[rows]
        counts = mask.sum(axis=1)
        centred = blocks - blocks.mean(axis=2, keepdims=True)
        # A path's later levels hold what happened in a gap. Missing increments are lost.
        if is_path:
            expected = np.full(len(rows), expected_range(size))
        else:
            distinct, position = np.unique(counts, return_inverse=True)
            expected = np.array([expected_range(int(count)) for count in distinct])[position]
        spread = np.sqrt((centred**2 * mask).sum(axis=2) / counts)
        varies = spread > 1e-8
        if varies.any(axis=1).all():
            ranges = np.ptp(np.cumsum(centred, axis=2), axis=2)
            ratio = ranges / np.where(varies, spread, np.inf) / expected
            used.append(size)
            ratios.append(ratio.sum(axis=1) / varies.sum(axis=1))
    if len(used) < 2:
        raise _refusal("found too few blocks that vary and are at least half observed")
    return 0.5 + np.polyfit(np.log(used), np.log(ratios), 1)[0]


def _block_starts(lengths: list[int], size: int) -> Int[np.ndarray, " blocks"]:
    """Blocks spread evenly over each track, overlapping just enough to use every row."""
    offsets = np.cumsum([0, *lengths])
    return np.concatenate(
        [
            offset + np.rint(np.linspace(0, n - size, -(-n // size))).astype(int)
            for offset, n in zip(offsets, lengths, strict=False)
            if n >= size
        ]
    )


@lru_cache(maxsize=256)
def _simulated_error(
    lengths: tuple[int, ...], sizes: tuple[int, ...], hurst: float
) -> tuple[float, float]:
    """The estimator's bias and variance on exact fGn, from a fixed seed."""
    generator = np.random.default_rng(0)
    repeats = int(np.clip(400_000 // sum(lengths), 48, 400))
    parts = []
    for n, count in Counter(lengths).items():
        half = fft.next_fast_len(n, real=True)
        spectrum = np.maximum(fft.dct(autocovariance(half + 1, hurst), type=1), 0)
        white = fft.rfft(generator.standard_normal((repeats * count, 2 * half)))
        parts.append(fft.irfft(white * np.sqrt(spectrum))[:, :n].reshape(repeats, -1))
    seen = np.ones(sum(lengths), dtype=bool)
    estimates = _estimates(np.hstack(parts), seen, list(lengths), sizes, is_path=True)
    return float(estimates.mean() - hurst), float(estimates.var(ddof=1))
