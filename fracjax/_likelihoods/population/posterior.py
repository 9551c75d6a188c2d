"""What the data say of each path: the posterior of its regime and of its random effects.

It is a mixture over components, each a regime and a node of the nonlinear effects. Within one, the
linear effects are normal. All effects here are standardised, so their prior is N(0, 1).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from fracjax._likelihoods.population.integral import Integral
from fracjax._likelihoods.population.paths import Group

BISECTIONS = 30


class Components(NamedTuple):
    """The posteriors of one group's paths."""

    positions: Int[np.ndarray, " paths"]
    weights: Float[np.ndarray, "paths regimes nodes"]
    nodes: Float[np.ndarray, "paths regimes nodes nonlinear"]
    mean: Float[np.ndarray, "paths regimes nodes linear"]
    cov: Float[np.ndarray, "paths regimes nodes linear linear"]


class Drawn(NamedTuple):
    """One draw from the posterior of each path."""

    regimes: Int[np.ndarray, " paths"]
    effects: Float[np.ndarray, "paths q"]


class Moments(NamedTuple):
    """The posterior moments of each effect of each path, given its regime."""

    mean: Float[np.ndarray, "paths regimes q"]
    std: Float[np.ndarray, "paths regimes q"]
    skewness: Float[np.ndarray, "paths regimes q"]

    def cdf(self, values: Float[np.ndarray, "paths #regimes q"]) -> np.ndarray:
        """The distribution function of the shifted gamma (Pearson III) law with these moments.

        By Wilson and Hilferty's approximation, the cube root of a gamma variable is normal.
        """
        g = self._sixth_of_skewness()
        root = np.cbrt(1 + 3 * g * (values - self.mean) / self.std)
        return special.ndtr((root - 1) / g + g)

    def quantile(self, probability: float) -> Float[np.ndarray, "paths regimes q"]:
        """The inverse of `cdf`."""
        g = self._sixth_of_skewness()
        root = 1 + g * (special.ndtri(probability) - g)
        return self.mean + self.std * (root**3 - 1) / (3 * g)

    def _sixth_of_skewness(self) -> np.ndarray:
        return np.where(abs(self.skewness) < 1e-5, 1e-5, self.skewness) / 6


@dataclass(frozen=True)
class Posterior:
    """The posteriors of all paths of one data set. Methods give the paths in the data's order."""

    parts: tuple[Components, ...]

    @classmethod
    def of(
        cls,
        groups: Sequence[Group],
        integrals: Sequence[Integral],
        log_fractions: Float[np.ndarray, " regimes"],
    ) -> "Posterior":
        """The posterior that the integrals of each group give."""
        pairs = zip(groups, integrals, strict=True)
        return cls(tuple(_components(group, own, log_fractions) for group, own in pairs))

    def probabilities(self) -> Float[np.ndarray, "paths regimes"]:
        """The probability of each regime."""
        return self._in_order([part.weights.sum(axis=2) for part in self.parts])

    def moments(self) -> Moments:
        """The first three moments of every effect."""
        each = [_moments(part) for part in self.parts]
        return Moments(*map(self._in_order, zip(*each, strict=True)))

    def quantiles(
        self,
        medians: Float[np.ndarray, "regimes q"],
        spreads: Float[np.ndarray, "regimes q"],
        probabilities: Sequence[float],
    ) -> Float[np.ndarray, "probabilities paths q"]:
        """The quantiles of `medians + spreads * effects`, from three moments in each regime."""
        mean, std, skewness = self.moments()
        law = Moments(medians + spreads * mean, np.maximum(spreads * std, 1e-150), skewness)
        chances, found = self.probabilities()[..., None], []
        for probability in probabilities:
            each = law.quantile(probability)
            low = np.min(each, axis=1, where=chances > 0, initial=np.inf)
            high = np.max(each, axis=1, where=chances > 0, initial=-np.inf)
            for _ in range(BISECTIONS if len(medians) > 1 else 0):
                middle = (low + high) / 2
                below = np.sum(chances * law.cdf(middle[:, None]), axis=1) < probability
                low, high = np.where(below, middle, low), np.where(below, high, middle)
            found.append(high)
        return np.stack(found)

    def draw(self, random: np.random.Generator) -> Drawn:
        """One regime and one set of effects for each path."""
        regimes, effects = [], []
        for part in self.parts:
            paths, count, nodes = part.weights.shape
            sums = np.cumsum(part.weights.reshape(paths, count * nodes), axis=1)
            chosen = np.sum(sums < random.random((paths, 1)) * sums[:, -1:], axis=1)
            at = np.arange(paths), *np.divmod(chosen, nodes)
            normals = random.standard_normal((*part.mean[at].shape, 1))
            linear = part.mean[at] + (np.linalg.cholesky(part.cov[at]) @ normals)[..., 0]
            regimes.append(at[1])
            effects.append(np.hstack([part.nodes[at], linear]))
        return Drawn(self._in_order(regimes), self._in_order(effects))

    def sharing_nodes(self) -> Iterator[Components]:
        """The paths in sets whose nodes are the same: all of a group, or one at a time."""
        for part in self.parts:
            if (part.nodes == part.nodes[:1]).all():
                yield part
            else:
                for path in range(len(part.positions)):
                    yield Components(*(array[path : path + 1] for array in part))

    def _in_order(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        order = np.argsort(np.concatenate([part.positions for part in self.parts]))
        return np.concatenate(arrays)[order]


def _components(
    group: Group, integral: Integral, log_fractions: Float[np.ndarray, " regimes"]
) -> Components:
    """The posteriors of a group, without the paths and the nodes that are padding."""
    real = np.asarray(group.positions) >= 0
    used = np.isfinite(np.asarray(integral.log_weights)[..., real]).any(axis=(0, 2))

    def paths_first(array: Array) -> np.ndarray:
        moved = np.moveaxis(np.asarray(array, dtype=np.float64)[:, used], -1, 0)
        if len(moved) == len(real):
            return moved[real]
        return np.broadcast_to(moved, (real.sum(), *moved.shape[1:]))

    joint = np.asarray(integral.value, dtype=np.float64).T[real] + log_fractions
    weights = special.softmax(joint, axis=1)[..., None] * np.exp(paths_first(integral.log_weights))
    arrays = map(paths_first, (integral.nodes, integral.mean, integral.cov))
    return Components(np.asarray(group.positions)[real], weights, *arrays)


def _moments(part: Components) -> Moments:
    totals = part.weights.sum(axis=2, keepdims=True)
    weights = (part.weights / np.where(totals > 0, totals, 1.0))[..., None]
    centres = np.concatenate([part.nodes, part.mean], axis=3)
    variances = np.concatenate([0 * part.nodes, np.einsum("...ii->...i", part.cov)], axis=3)
    mean = np.sum(weights * centres, axis=2)
    away = centres - mean[:, :, None]
    std = np.sqrt(np.maximum(np.sum(weights * (away**2 + variances), axis=2), 1e-30))
    third = np.sum(weights * away * (away**2 + 3 * variances), axis=2)
    return Moments(mean, std, np.clip(third / std**3, -2.0, 2.0))
