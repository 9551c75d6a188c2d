"""Mixtures of Student's t, one for each row: drawing from them, and fitting them to points.

In p dimensions and with ν degrees of freedom, the density is

    q(z) ∝ Σₖ shareₖ |Sₖ|^(−1/2) (1 + (z − μₖ)ᵀ Sₖ⁻¹ (z − μₖ) / ν)^(−(ν + p)/2),

with the means μₖ and the scale matrices Sₖ. It is fitted to weighted points by expectation and
maximisation (EM), with each scale shrunk toward the pooled one.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.stats import qmc

Points = Float[np.ndarray, "rows p n"]
Weights = Float[np.ndarray, "rows n"]

SWEEPS = 4
"""Steps of EM in one refit. A few are enough, since the next round refits again."""


class Mixture(NamedTuple):
    """Its components have `freedom(p)` degrees of freedom, so its tails outweigh a posterior's."""

    share: Float[np.ndarray, "rows k"]
    mean: Float[np.ndarray, "rows k p"]
    scale: Float[np.ndarray, "rows k p p"]

    def take(self, rows: np.ndarray) -> "Mixture":
        """That of these rows."""
        return Mixture(*(part[rows] for part in self))

    def draw(self, seed: tuple[int, ...], count: int) -> Points:
        """Quasi-random points. A row's depend on its own mixture and the `seed` alone."""
        choice, standard = _standard(seed, count, size := self.mean.shape[2])
        ends = np.cumsum(self.share, axis=1)[:, :-1] / self.share.sum(axis=1, keepdims=True)
        which = np.sum(ends[:, :, None] < choice, axis=1)[:, None, None]
        moved = root(self.scale).reshape(len(ends), -1, size) @ standard
        moved = moved.reshape(*self.mean.shape, count)
        moved += self.mean[..., None]
        return np.take_along_axis(moved, which, axis=1)[:, 0]

    def log_density(self, points: Points) -> Weights:
        """At each row's points."""
        parts, level = self._parts(points)
        return np.log(parts.sum(axis=1)) + level

    def refit(self, points: Points, weights: Weights) -> "Mixture":
        """The mixture moved toward weighted points. `weights` sum to their effective number."""
        (rows, size, _), whole = points.shape, moments(points, weights)
        centred = points - whole.mean[:, 0, :, None]
        squares = (centred[:, :, None] * centred[:, None]).reshape(rows, size**2, -1)
        powers = np.concatenate([centred, squares], axis=1).swapaxes(1, 2)
        found = self
        for _ in range(SWEEPS):
            parts = found._parts(points)[0]
            parts *= (weights / parts.sum(axis=1))[:, None]
            counts = parts.sum(axis=2)[..., None]
            # Half a point of the whole revives a component that has lost its own.
            sums = parts @ powers / (counts + 0.5)
            mean, scale = sums[..., :size], sums[..., size:].reshape(rows, -1, size, size)
            counts = counts[..., None]
            scale = (
                scale + whole.scale * 0.5 / (counts + 0.5) - mean[..., None] * mean[..., None, :]
            )
            pooled = np.sum(counts * scale, axis=1, keepdims=True) / counts.sum(1, keepdims=True)
            scale = (counts * scale + 2 * size * pooled) / (counts + 2 * size)
            found = Mixture(counts[..., 0, 0] + 1, whole.mean + mean, scale)
        return found

    def _parts(self, points: Points) -> tuple[Float[np.ndarray, "rows k n"], np.ndarray]:
        """Each component's part of the density, over a common factor with this logarithm."""
        (rows, count, size), factor = self.mean.shape, root(self.scale)
        whiten, nu = np.linalg.inv(factor), freedom(size)
        white = (whiten.reshape(rows, -1, size) @ points).reshape(rows, count, size, -1)
        white -= whiten @ self.mean[..., None]
        heights = np.log(self.share / self.share.sum(axis=1, keepdims=True))
        heights -= np.log(np.einsum("rkii->rki", factor)).sum(axis=2)
        top = heights.max(axis=1, keepdims=True)
        logs = np.log(nu + np.einsum("rkin,rkin->rkn", white, white))
        logs *= -(nu + size) / 2
        logs += (heights - top + (nu + size) / 2 * np.log(nu))[..., None]
        constant = special.gammaln((nu + size) / 2) - special.gammaln(nu / 2)
        return np.exp(logs) + 1e-300, top + constant - size / 2 * np.log(nu * np.pi)


def freedom(size: int) -> int:
    """Heavy tails cost more draws in more dimensions."""
    return 4 + size


def joined(*parts: tuple[float, Mixture]) -> Mixture:
    """The mixture of mixtures, each with its share."""
    scaled = [
        part._replace(share=share * part.share / part.share.sum(axis=1, keepdims=True))
        for share, part in parts
    ]
    return Mixture(*(np.concatenate(each, axis=1) for each in zip(*scaled, strict=True)))


def moments(points: Points, weights: Weights | None = None) -> Mixture:
    """One component with the mean and the covariance of each row's points."""
    weights = np.ones_like(points[:, 0]) if weights is None else weights
    weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]
    mean = np.sum(weights * points, axis=2, keepdims=True)
    scale = (weights * (points - mean)) @ (points - mean).swapaxes(1, 2)
    return Mixture(np.ones((len(points), 1)), mean[:, None, :, 0], scale[:, None])


def product(left: Mixture, right: Mixture) -> Mixture:
    """The product of single components, were they Gaussian."""
    inverse = np.linalg.inv(root(left.scale + right.scale))
    gain = left.scale @ inverse.swapaxes(2, 3) @ inverse
    mean = left.mean + (gain @ (right.mean - left.mean)[..., None])[..., 0]
    return Mixture(left.share, mean, gain @ right.scale)


def root(scale: Float[np.ndarray, "*any p p"]) -> Float[np.ndarray, "*any p p"]:
    """Cholesky's factor. One row's degenerate scale must not stop the others."""
    factor, diagonal = np.zeros_like(scale), np.einsum("...ii->...i", scale)
    for j in range(scale.shape[-1]):
        column = scale[..., j:, j] - np.sum(factor[..., j:, :j] * factor[..., j, None, :j], axis=-1)
        column[..., 0] = np.fmax(column[..., 0], np.fmax(1e-12 * diagonal[..., j], 1e-24))
        factor[..., j:, j] = np.nan_to_num(column / np.sqrt(column[..., :1]))
    return factor


@lru_cache(maxsize=32)
def _standard(seed: tuple[int, ...], count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Numbers that choose a component, and points of the standard t, from Sobol's sequence."""
    sobol = qmc.Sobol(size + 2, seed=np.random.default_rng(seed))
    uniform = sobol.random_base2((count - 1).bit_length())[:count].T + 2.0**-31
    half = freedom(size) / 2
    return uniform[0], special.ndtri(uniform[1:-1]) / np.sqrt(
        special.gammaincinv(half, uniform[-1]) / half
    )
