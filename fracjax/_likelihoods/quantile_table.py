"""A continuous law of any shape, held as a table of its quantiles.

Every continuous law is that of Q(U), where U is standard normal and Q is increasing. The table
holds Q at evenly spaced normal scores u. Between them the inverse u(y) is a monotone cubic
(Hermite interpolation), and beyond them it is linear, so that the far tails are Gaussian:

    F(y) = Φ(u(y)),        f(y) = φ(u(y)) u′(y).
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special, stats
from jaxtyping import Array, Float

from fracjax._likelihoods.predictive import Table, invert_cdf

NORMAL_SCORES = np.linspace(-6.0, 6.0, 49)
"""The normal scores of the table. More would follow a sharper law, and each costs one path."""

SPACING = float(NORMAL_SCORES[1] - NORMAL_SCORES[0])

BANDWIDTH = 0.12
"""The range of scores over which central draws are smoothed. It trades noise against bias."""


class QuantileTable(NamedTuple):
    """A law for each entry of a table, by its quantiles at the probabilities Φ(`NORMAL_SCORES`)."""

    quantiles: Float[Array, "scores rows k"]

    @classmethod
    def of_draws(cls, draws: Float[Array, "draws rows k"]) -> "QuantileTable":
        """The law of equally likely draws, by smoothing their order statistics."""
        weights = jnp.asarray(_smoothing_weights(len(draws)), draws.dtype)
        centre = draws[:1]
        ordered = jnp.sort(draws - centre, axis=0)
        smoothed = centre + jnp.tensordot(weights, ordered, axes=1, precision="highest")
        return cls(jax.lax.cummax(smoothed, axis=0))

    @classmethod
    def of_transform(cls, values: Float[Array, "scores rows k"]) -> "QuantileTable":
        """The law of a monotone function of a standard normal, from its values at `NORMAL_SCORES`.

        Where the function is undefined, the law ends at the last value that it has.
        """
        middle = values[len(NORMAL_SCORES) // 2][None]
        rising = values[len(NORMAL_SCORES) // 2 + 1] >= middle[0]
        values = jnp.where(rising[None], values, values[::-1])
        known = jnp.where(jnp.isfinite(values), values, middle)
        lower, upper = jnp.split(known, [len(NORMAL_SCORES) // 2])
        return cls(jnp.concatenate([jax.lax.cummin(lower, 0, reverse=True), jax.lax.cummax(upper)]))

    @property
    def mean(self) -> Table:
        """The expected values."""
        return _expectation(self.quantiles)

    @property
    def std(self) -> Table:
        """The standard deviations."""
        return jnp.sqrt(_expectation((self.quantiles - self.mean[None]) ** 2))

    def logpdf(self, values: Table) -> Table:
        """The log-density at `values`."""
        score, slope = jax.jvp(self.normal_score, (values,), (jnp.ones_like(values),))
        return stats.norm.logpdf(score) + jnp.log(slope)

    def cdf(self, values: Table) -> Table:
        """The probability of no more than `values`."""
        return special.ndtr(self.normal_score(values))

    def quantile(self, probability: float) -> Table:
        """The values at which `cdf` reaches this probability."""
        low, high = self.quantiles[0], self.quantiles[-1]
        return invert_cdf(self.cdf, probability, 2 * low - high, 2 * high - low)

    def normal_score(self, values: Table) -> Table:
        """u(y): the standard normal value that has the same rank as y."""
        quantiles = jnp.asarray(self.quantiles)
        rounding = jnp.finfo(quantiles.dtype).eps * (quantiles[-1] - quantiles[0])
        below = jnp.sum(quantiles <= values[None], axis=0)
        cell = jnp.clip(below - 1, 0, len(NORMAL_SCORES) - 2)

        def at(table: Float[Array, "scores rows k"], offset: int) -> Table:
            return jnp.take_along_axis(table, cell[None] + offset, axis=0)[0]

        widths = jnp.maximum(jnp.asarray(jnp.gradient(quantiles, axis=0)), rounding[None])
        width = jnp.maximum(at(quantiles, 1) - at(quantiles, 0), rounding)
        position = (values - at(quantiles, 0)) / width
        # The slopes at the cell's ends, in units of its own. They are below 2, so it is monotone.
        left, right = width / at(widths, 0), width / at(widths, 1)
        bulge = position * (1 - position) * ((left - 1) * (1 - position) - (right - 1) * position)
        inside = (position >= 0) & (position <= 1)
        return NORMAL_SCORES[0].item() + SPACING * (cell + position + jnp.where(inside, bulge, 0.0))


@cache
def quasi_normals(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    """Standard normal vectors that cover their space evenly, the first coordinates most evenly.

    They are scrambled Sobol points and their mirror images, so `count` is a power of two.
    """
    from scipy.stats import qmc

    centred = qmc.Sobol(dim, seed=0).random(count // 2) - 0.5
    # Each coordinate is moved to the midpoints of `count` equally likely cells.
    ranks = np.argsort(np.argsort(abs(centred), axis=0), axis=0)
    half = np.sign(centred) * scipy.special.ndtri(0.5 + (ranks + 0.5) / count)
    if 2 * dim <= len(half):
        # With exactly uncorrelated coordinates, a linear function gets the right variance.
        correlation = half.T @ half / np.sum(half[:, 0] ** 2)
        half = np.linalg.solve(np.linalg.cholesky(correlation), half.T).T
    return np.concatenate([half, -half])


def _expectation(values: Float[Array, "scores rows k"]) -> Table:
    """The trapezoid rule against the normal density."""
    weights = scipy.special.softmax(-(NORMAL_SCORES**2) / 2)
    return jnp.sum(jnp.asarray(weights, values.dtype)[:, None, None] * values, axis=0)


@cache
def _smoothing_weights(count: int) -> Float[np.ndarray, "scores count"]:
    """The weights of a local linear regression of the sorted draws on their normal scores.

    The window widens in the tails, where draws are few. Past the last draws the line goes on.
    """
    ranks = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    centres = np.clip(NORMAL_SCORES, ranks[0], ranks[-1])[:, None]
    kernel = scipy.special.softmax(
        -(((ranks - centres) / (BANDWIDTH * (1 + centres**2 / 3))) ** 2) / 2, axis=1
    )
    mean = np.sum(kernel * ranks, axis=1, keepdims=True)
    variance = np.sum(kernel * (ranks - mean) ** 2, axis=1, keepdims=True)
    return kernel * (1 + (NORMAL_SCORES[:, None] - mean) * (ranks - mean) / variance)
