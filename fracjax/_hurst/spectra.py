"""A quick comparison of a series' spectrum with those of fGn, fBm and mean-reverting fBm.

The cosine transform nearly diagonalises all three, stationary or not. Its squares are pooled in
bands of frequency. With I the mean square in a band and g a spectrum, Whittle's log-likelihood is
−Σ (log g + I / g) / 2 over the squares. Each family's likelihood is averaged over a fixed table of
spectra, with the scale profiled out.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from fracjax._hurst.series import Track

Table = Float[np.ndarray, "spectra bands"]

_EDGES = np.pi * 1.12 ** np.arange(-110.0, 1)
_HURST = np.arange(0.02, 1, 0.02)
_RATES = np.geomspace(0.002, 1, 12)
"""Rates of mean reversion, per row. Beyond 1 a path is hard to tell from noise."""
_LEAST_CORRELATION = 0.35
"""Between neighbouring values of a reverting path. Below it, the path counts as noise."""
_MOST_IN_BAND = 150
"""The weight of a band is capped, so that a slight misfit of a long series decides nothing."""
_SHORTEST = 8
"""A track of fewer values has too few frequencies to be worth its transform."""


@dataclass(frozen=True)
class Evidence:
    """The log of each family's mean likelihood, relative to a spectrum that fits every band.

    A family is evaluated when it is first asked for, since most checks need only two.
    """

    power: Float[np.ndarray, " bands"]
    weights: Float[np.ndarray, " bands"]

    @property
    def bands(self) -> int:
        """The number of bands that hold a frequency."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def noise(self) -> float:
        """Of fGn."""
        return self._log_mean_likelihood(*_tables()[0])

    @cached_property
    def motion(self) -> float:
        """Of fBm."""
        return self._log_mean_likelihood(*_tables()[1])

    @cached_property
    def reverting(self) -> float:
        """Of mean-reverting fBm."""
        return self._log_mean_likelihood(*_tables()[2])

    @property
    def path_odds(self) -> float:
        """The log odds of a path, reverting or not, against noise."""
        return float(np.logaddexp(self.motion, self.reverting) - np.log(2) - self.noise)

    def _log_mean_likelihood(self, inverse: Table, logarithm: Table) -> float:
        power, weights, total = self.power, self.weights, self.weights.sum()
        scale = inverse @ (weights * power) / total
        loglik = (weights @ np.log(power) - total * np.log(scale) - logarithm @ weights) / 2
        return float(np.logaddexp.reduce(loglik) - np.log(len(loglik)))


def evidence(tracks: list[Track]) -> Evidence | None:
    """Compare tracks without NaN, each on its own scale. None if all are short or constant."""
    by_length = defaultdict(list)
    for track in tracks:
        if len(track) >= _SHORTEST and 0 < (size := np.abs(np.diff(track)).mean()) < np.inf:
            by_length[len(track)].append((track - track[0]) / size)
    counts, power = np.zeros(len(_EDGES) - 1), np.zeros(len(_EDGES) - 1)
    for n, group in by_length.items():
        squares = (fft.dct(np.array(group), norm="ortho") ** 2).sum(axis=0)
        bounds = np.clip(np.ceil(_EDGES / np.pi * n), 1, n).astype(int)
        widths = np.diff(bounds)
        counts += len(group) * widths
        power[widths > 0] += np.add.reduceat(squares, bounds[:-1][widths > 0])
    if not power.any():
        return None
    power = np.maximum(power / np.maximum(counts, 1), 1e-30 * power.max())
    return Evidence(power, np.minimum(counts, _MOST_IN_BAND))


@cache
def _tables() -> list[tuple[Table, Table]]:
    """The reciprocals and logarithms of each family's spectra."""
    frequency, hurst = np.sqrt(_EDGES[1:] * _EDGES[:-1]), _HURST[:, None]
    turn, power = frequency / (2 * np.pi), 1 + 2 * hurst
    aliases = special.zeta(power, 1 + turn) + special.zeta(power, 1 - turn)
    motion = turn**-power + aliases
    noise = motion * np.sin(frequency / 2) ** 2
    damping = 1 / (1 + (_RATES[:, None, None] / frequency) ** 2)
    reverting = (damping * turn**-power + aliases).reshape(-1, len(frequency))
    # The roughest paths, and rough ones that revert fast, are noise for all that data can tell.
    mass = reverting * np.diff(_EDGES)
    distinct = mass @ np.cos(frequency) > _LEAST_CORRELATION * mass.sum(axis=1)
    tables = (noise, motion[_HURST > 0.05], reverting[distinct])
    return [(1 / table, np.log(table)) for table in tables]
