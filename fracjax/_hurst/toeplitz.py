"""The covariance matrix of fGn: its determinant and inverse at near-linear cost.

The matrix R is Toeplitz, so the first column of R⁻¹ gives all of R⁻¹ as a difference of products of
triangular Toeplitz matrices (Gohberg and Semencul), which the FFT applies. That column comes from
Levinson's recursion or from conjugate gradients with a circulant preconditioner. log det R is the
sum of the log variances of each value given those before it.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, special
from scipy.sparse.linalg import LinearOperator, cg

Vector = Float[np.ndarray, " n"]

_HEAD = 192
"""Prediction variances up to this order come from a dense factor, whose cost is its cube."""
_LEVINSON = 800
"""Above this size conjugate gradients beat Levinson's recursion."""


def autocovariance(n: int, hurst: float) -> Vector:
    """Unit-step fGn at lags 0 to n - 1, by the binomial series where the closed form cancels."""
    power = np.abs(np.arange(-1.0, min(n, 64) + 1)) ** (2 * hurst)
    near = (power[2:] + power[:-2]) / 2 - power[1:-1]
    if n <= 64:
        return near
    square = np.arange(64.0, n) ** 2
    inverse = 1 / square
    first, second, third, fourth = special.binom(2 * hurst, [2, 4, 6, 8])
    series = first + inverse * (second + inverse * (third + inverse * fourth))
    return np.concatenate([near, series * np.exp((hurst - 1) * np.log(square))])


def expected_periodogram(row: Vector) -> Float[np.ndarray, " frequencies"]:
    """The periodogram's mean, which is also the spectrum of the nearest circulant matrix."""
    n = len(row)
    return 2 * fft.rfft(row * np.arange(n, 0, -1.0)).real / n - row[0]


class Covariance:
    """The covariance of `n` values of fGn. The first column of the inverse gives all of it."""

    def __init__(self, row: Vector, head: Vector) -> None:
        """`head` holds the leading log prediction variances, from `log_variances`."""
        self.n, self._head = len(row), head
        self._column = _first_column(row)

    @cached_property
    def logdet(self) -> float:
        """The sum of the log prediction variances.

        Past the head they are smooth in 1/order, and the last is known: interpolate between.
        """
        if self.n <= _HEAD:
            return float(self._head[: self.n].sum())
        orders = np.array([_HEAD // 4, _HEAD // 3, _HEAD // 2, 3 * _HEAD // 4, _HEAD, self.n])
        values = np.append(self._head[orders[:-1] - 1], -np.log(self._column[0]))
        coefficients = np.linalg.solve(np.vander(_HEAD / orders), values)
        tail = np.polyval(coefficients, _HEAD / np.arange(_HEAD + 1, self.n + 1))
        return float(self._head.sum() + tail.sum())

    @cached_property
    def _generators(self) -> Float[np.ndarray, "2 n"]:
        """Gohberg and Semencul: the inverse is L Lᵀ - M Mᵀ, with these first columns."""
        column = self._column / np.sqrt(self._column[0])
        return np.stack([column, np.append(0.0, column[:0:-1])])

    def solve(self, values: Float[np.ndarray, "batch n"]) -> Float[np.ndarray, "batch n"]:
        """The inverse applied to each row."""
        size = fft.next_fast_len(2 * self.n - 1, real=True)
        spectra = fft.rfft(self._generators, size)[:, None]
        halfway = fft.irfft(spectra.conj() * fft.rfft(values, size), size)[..., : self.n]
        plus, minus = spectra * fft.rfft(halfway, size)
        return fft.irfft(plus - minus, size)[:, : self.n]

    def inverse_block(
        self, places: Int[np.ndarray, "batch k"], differenced: bool
    ) -> Float[np.ndarray, "batch k k"]:
        """The inverse between unit vectors at `places`, each less the next if `differenced`."""
        padded = np.pad(self._generators[:, ::-1], ((0, 0), (0, self.n - 1)))
        factors = sliding_window_view(padded, self.n, axis=1)[:, ::-1]
        rows = factors[:, places] - factors[:, places + 1] if differenced else factors[:, places]
        plus, minus = rows @ rows.swapaxes(-1, -2)
        return plus - minus


def log_variances(row: Vector) -> Vector:
    """The log variances of the first few values, each given those before it."""
    factor = linalg.cholesky(linalg.toeplitz(row[:_HEAD]).T, lower=True, check_finite=False)
    return 2 * np.log(np.diag(factor))


def _first_column(row: Vector) -> Vector:
    n = len(row)
    unit = np.eye(1, n)[0]
    if n <= _LEVINSON:
        return linalg.solve_toeplitz(row, unit, check_finite=False)
    # Both circulants are padded to lengths that the FFT likes.
    near = fft.next_fast_len(n, real=True)
    embedded = fft.rfft(np.concatenate([row, np.zeros(2 * (near - n) + 1), row[:0:-1]])).real
    smoothed = 2 * fft.rfft(row * np.arange(n, 0, -1.0), near).real / n - row[0]

    def circulant(spectrum: Vector, size: int) -> LinearOperator:
        return LinearOperator(
            (n, n), lambda x: fft.irfft(spectrum * fft.rfft(x, size), size)[:n], dtype=float
        )

    matrix, preconditioner = circulant(embedded, 2 * near), circulant(1 / smoothed, near)
    column, unfinished = cg(matrix, unit, rtol=1e-11, maxiter=2000, M=preconditioner)
    if unfinished:
        raise np.linalg.LinAlgError(f"Conjugate gradients did not converge on {n} values of fGn.")
    return column
