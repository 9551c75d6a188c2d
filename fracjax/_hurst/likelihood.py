"""Exact and Whittle likelihoods of fGn, with each column's mean and scale profiled out.

For n increments x with the correlation matrix R(H), minus the profile log-likelihood is

    (log det R + n log Q) / 2,        Q = the least (x − μ)ᵀ R⁻¹ (x − μ) over the mean μ.

Whittle's replaces R by the nearest circulant matrix, which the Fourier transform diagonalises.

A missing value is integrated out. It enters the increments linearly, so that amounts to a
regression on one vector for each gap, and one more determinant.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, optimize

from fracjax._hurst.series import HIGHEST, LOWEST, Standardised, Track, filled_steps, trim
from fracjax._hurst.toeplitz import (
    Covariance,
    Vector,
    autocovariance,
    expected_periodogram,
    log_variances,
)

Objective = Callable[[float], float]

_GAP_WORK = 2e9
"""Gaps cost rows x gaps² operations. A track that would pass this budget is cut in pieces."""
_GAP_NUMBERS = 4_000_000
"""The most rows x gaps held at once. More would take more memory, and cut fewer tracks."""


@dataclass(frozen=True)
class _Batch:
    """Tracks with equal numbers of rows and of gaps."""

    steps: Float[np.ndarray, "batch n"]
    gaps: Int[np.ndarray, "batch k"]
    columns: Int[np.ndarray, " batch"]


def maximum_likelihood(series: Standardised) -> tuple[float, float]:
    """H and its standard error from the exact Gaussian likelihood."""
    return _minimise(exact_objective(series), series.steps)


def whittle(series: Standardised) -> tuple[float, float]:
    """H and its standard error from Whittle's likelihood."""
    return _minimise(whittle_objective(series), series.steps)


def exact_objective(series: Standardised) -> Objective:
    """Minus the profile log-likelihood, up to a constant."""
    batches = _batches(series)
    counts = _counts(batches, lost=0)
    lengths = {batch.steps.shape[1] for batch in batches}

    def objective(hurst: float) -> float:
        row = autocovariance(max(lengths), hurst)
        head = log_variances(row)
        covariances = {n: Covariance(row[:n], head) for n in lengths}
        logdet, products = 0.0, np.zeros((len(counts), 2, 2))
        for batch in batches:
            size, n = batch.steps.shape
            covariance = covariances[n]
            solved = covariance.solve(np.vstack([batch.steps, np.ones(n)]))
            # The data and the constant, side by side.
            pairs = np.stack(np.broadcast_arrays(batch.steps, 1.0), axis=1)
            solved = np.stack(np.broadcast_arrays(solved[:-1], solved[-1]), axis=1)
            product = pairs @ solved.swapaxes(1, 2)
            logdet += size * covariance.logdet
            if batch.gaps.size:
                block = covariance.inverse_block(batch.gaps, series.is_path)
                explained, extra = _regress(solved, block, batch.gaps, series.is_path)
                product, logdet = product - explained, logdet + extra
            np.add.at(products, batch.columns, product)
        squares = products[:, 0, 0] - products[:, 0, 1] ** 2 / products[:, 1, 1]
        return (logdet + counts @ np.log(squares)) / 2

    return objective


def whittle_objective(series: Standardised) -> Objective:
    """Whittle's objective: a circulant covariance, less frequency zero, which holds the mean."""
    batches = _batches(series)
    counts = _counts(batches, lost=1)
    lengths = {batch.steps.shape[1] for batch in batches}
    transforms = [fft.rfft(batch.steps) for batch in batches]
    powers = [(z.real**2 + z.imag**2)[:, 1:] for z in transforms]
    # Every frequency but the highest of an even length stands for its mirror image too.
    weights = {n: np.where(2 * np.arange(1, n // 2 + 1) == n, 1.0, 2.0) for n in lengths}

    def objective(hurst: float) -> float:
        row = autocovariance(max(lengths), hurst)
        spectra = {n: expected_periodogram(row[:n])[1:] for n in lengths}
        logdet, squares = 0.0, np.zeros(len(counts))
        for batch, transform, power in zip(batches, transforms, powers, strict=True):
            size, n = batch.steps.shape
            square = power @ (weights[n] / spectra[n]) / n
            logdet += size * weights[n] @ np.log(spectra[n])
            if batch.gaps.size:
                inverse = np.append(0.0, 1 / spectra[n])
                solved = fft.irfft(transform * inverse, n)[:, None]
                block = _circulant_block(fft.irfft(inverse, n), batch.gaps, series.is_path)
                explained, extra = _regress(solved, block, batch.gaps, series.is_path)
                square, logdet = square - explained[:, 0, 0], logdet + extra
            np.add.at(squares, batch.columns, square)
        return (logdet + counts @ np.log(np.maximum(squares, 1e-300))) / 2

    return objective


def _minimise(objective: Objective, steps: int) -> tuple[float, float]:
    """The minimum, and the standard error from the curvature there."""
    found = optimize.minimize_scalar(
        objective, bounds=(LOWEST, HIGHEST), method="bounded", options={"xatol": 1e-5}
    )
    hurst = float(found.x)
    step = min(hurst, 1 - hurst) / 50
    curvature = (objective(hurst + step) - 2 * found.fun + objective(hurst - step)) / step**2
    if min(hurst - LOWEST, HIGHEST - hurst) < 1e-4 or not curvature > 0:
        # Curvature means nothing on the boundary. This is the largest asymptotic error over H.
        return hurst, 0.68 / steps**0.5
    return hurst, float(curvature**-0.5)


def _regress(
    solved: Float[np.ndarray, "batch vectors n"],
    block: Float[np.ndarray, "batch k k"],
    gaps: Int[np.ndarray, "batch k"],
    is_path: bool,
) -> tuple[Float[np.ndarray, "batch vectors vectors"], float]:
    """The part of the quadratic forms that the gaps explain, and their log-determinant."""
    cross = np.take_along_axis(solved, gaps[:, None], axis=2)
    if is_path:
        cross = cross - np.take_along_axis(solved, gaps[:, None] + 1, axis=2)
    explained = cross @ np.linalg.solve(block, cross.swapaxes(1, 2))
    return explained, float(np.linalg.slogdet(block).logabsdet.sum())


def _circulant_block(
    row: Vector, gaps: Int[np.ndarray, "batch k"], is_path: bool
) -> Float[np.ndarray, "batch k k"]:
    if is_path:
        row = 2 * row - np.roll(row, 1) - np.roll(row, -1)
    return row[gaps[:, :, None] - gaps[:, None, :]]


def _counts(batches: list[_Batch], lost: int) -> Float[np.ndarray, " columns"]:
    """Each column's degrees of freedom, when each track gives up `lost` of them."""
    columns = np.concatenate([batch.columns for batch in batches])
    free = [batch.steps.shape[1] - batch.gaps.shape[1] - lost for batch in batches]
    return np.bincount(columns, np.repeat(free, [len(batch.columns) for batch in batches]))


def _batches(series: Standardised) -> list[_Batch]:
    most_gaps = max(32, int((_GAP_WORK / sum(map(len, series.tracks))) ** 0.5))
    groups = defaultdict(list)
    for track, column in zip(series.tracks, series.columns, strict=True):
        for piece in _pieces(track, most_gaps, series.is_path):
            steps = filled_steps(piece, series.is_path)
            gaps = np.flatnonzero(np.isnan(piece)) - series.is_path
            groups[len(steps), len(gaps)].append((steps, gaps, column))
    batches = []
    for (n, k), members in groups.items():
        size = max(1, _GAP_NUMBERS // (n * (k + 1)))
        for start in range(0, len(members), size):
            batches.append(_Batch(*map(np.array, zip(*members[start : start + size], strict=True))))
    return batches


def _pieces(track: Track, most_gaps: int, is_path: bool) -> Iterator[Track]:
    """The track, halved until each piece's gaps are affordable. Pieces count as independent."""
    gaps = np.count_nonzero(np.isnan(track))
    if gaps > most_gaps or gaps * len(track) > _GAP_NUMBERS:
        middle = len(track) // 2
        for half in (track[: middle + is_path], track[middle:]):
            yield from _pieces(trim(half), most_gaps, is_path)
    elif len(track) > 1:
        yield track
