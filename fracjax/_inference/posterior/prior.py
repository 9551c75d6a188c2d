"""The joint prior of each row, and coordinates z in which a posterior is nearly Gaussian.

A parameter is first mapped from its interval to the line. If its unit holds a power of H, as
sigma's does, and no prior narrows its range, it is then carried to the time of one step and the
central H. That gives u, for which the default priors are stated. Last, a parameter with no bounds
has its tails drawn in by an arsinh.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy import special

from fracjax._core.runtime import numpy_generator
from fracjax._fitting.diagnosis import invert
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import Thetas
from fracjax._inference.posterior.given import Given
from fracjax._inference.posterior.mixture import Points, Weights
from fracjax._inference.posterior.scales import Scales
from fracjax._model.constraints import constrain, slope, unconstrain
from fracjax._model.layout import HURST_RANGE, Layout

WEAK = 3.0
"""The scale of a default Cauchy prior, in changes that one observation could just detect."""


@dataclass(frozen=True)
class Prior:
    """Arrays have the rows first."""

    layout: Layout
    given: list[Given]
    ends: Float[np.ndarray, "2 p"]
    """The interval that each parameter is mapped from."""
    scales: Scales
    spread: Thetas
    """The scale of each default: Cauchy's for u, or with one bound a half-Cauchy's for exp(±u)."""
    width: Thetas
    """The distance from the centre within which the arsinh is nearly linear."""

    @classmethod
    def of(cls, problem: Problem, given: list[Given], scales: Scales, theta: Thetas) -> "Prior":
        """For rows with these estimates."""
        layout, (centre, _, information, unit, *_) = problem.layout, scales
        ends = np.array(layout.limits())
        ends[0, layout.hursts] = lowest_hurst(problem)
        for each in given:
            ends[:, each.places] = np.clip(each.support, *ends[:, each.places])
        sign = np.where(np.isinf(layout.limits()[0]), -1, 1)
        # The estimate, or its standard error if that is larger. A much wider prior would favour
        # the long ridge on which a rate, sigma and H are all large.
        size = np.exp(sign * centre) * np.sqrt(1 + unit**2 / problem.observations.count[:, None])
        spread = np.where(layout.logarithmic, size, WEAK * unit)
        spread = np.where(layout.squared, np.sqrt(unit), spread)
        variance = np.einsum("rii->ri", invert(information, np.isfinite(unit), 1e-10)[0])
        width = np.fmin(3 * np.sqrt(variance + (theta - centre) ** 2), spread)
        return cls(layout, given, ends, scales, spread, np.where(np.isfinite(width), width, 1.0))

    @property
    def default(self) -> Bool[np.ndarray, " p"]:
        """The coordinates that were given no prior."""
        places = [place for each in self.given for place in each.places]
        return ~np.isin(np.arange(self.layout.size), places)

    @property
    def bounds(self) -> np.ndarray:
        """How many of each coordinate's `ends` are finite."""
        return np.isfinite(self.ends).sum(axis=0)

    def take(self, rows: np.ndarray) -> "Prior":
        """That of these rows."""
        scales, spread, width = take((self.scales, self.spread, self.width), rows)
        return replace(self, scales=scales, spread=spread, width=width)

    def at(self, z: Points) -> tuple[Points, Weights]:
        """The parameters at z, and the logarithm of the prior's density in z."""
        values, total = np.empty_like(z), np.zeros_like(z[:, 0])
        hursts, default, bounds = self.layout.hursts, self.default, self.bounds
        for j in [*hursts, *np.delete(np.arange(z.shape[1]), hursts)]:
            u, (low, high), spread = z[:, j], self.ends[:, j], self.spread[:, j, None]
            if not bounds[j]:
                centre, width = self.scales.centre[:, j, None], self.width[:, j, None]
                away = width * np.sinh(u)
                u, total = centre + away, total + np.log(width**2 + away**2) / 2
            shift, stretch = self._carried(j, values)
            values[:, j] = constrain((u - shift) * np.exp(-stretch), low, high)
            if not default[j] or bounds[j] == 2:
                total += np.log(slope(values[:, j], low, high)) - stretch
                total -= np.log(high - low) if default[j] else 0.0
            elif bounds[j]:
                total -= np.log(np.pi * np.cosh(np.where(np.isinf(low), -u, u) - np.log(spread)))
            else:
                total -= np.log(np.pi * spread * (1 + (away / spread) ** 2))
        for each in self.given:
            total += each.log_density(values[:, each.places].swapaxes(1, 2))
        return values, np.where(
            np.isfinite(total) & self.inside(values).all(axis=1), total, -np.inf
        )

    def coordinates(self, values: Points) -> Points:
        """The z of parameters that are `inside`."""
        z = np.empty_like(values)
        for j, (low, high) in enumerate(self.ends.T):
            shift, stretch = self._carried(j, values)
            z[:, j] = unconstrain(values[:, j], low, high) * np.exp(stretch) + shift
            if not self.bounds[j]:
                away = z[:, j] - self.scales.centre[:, j, None]
                z[:, j] = np.arcsinh(away / self.width[:, j, None])
        return z

    def inside(self, values: Points) -> Bool[np.ndarray, "rows p n"]:
        """Which values lie strictly between their `ends`."""
        return (values > self.ends[0, :, None]) & (values < self.ends[1, :, None])

    def draw(self, key: PRNGKeyArray, count: int) -> Points:
        """Parameters from the prior. All rows share their random numbers."""
        random = numpy_generator(key)
        uniform = random.uniform(1e-9, 1, (self.layout.size, count))
        values, hursts = np.empty((len(self.spread), *uniform.shape)), self.layout.hursts
        for number, each in enumerate(self.given):
            values[:, each.places] = each.draw(jax.random.fold_in(key, number), count).T
        for j in [*hursts, *np.delete(np.arange(len(uniform)), hursts)]:
            if not self.default[j]:
                continue
            (low, high), spread = self.ends[:, j], self.spread[:, j, None]
            if self.bounds[j] == 2:
                u = special.logit(uniform[j])
            elif self.bounds[j]:
                u = np.log(spread * np.tan(np.pi / 2 * uniform[j])) * (-1 if np.isinf(low) else 1)
            else:
                u = self.scales.centre[:, j, None] + spread * np.tan(np.pi * (uniform[j] - 0.5))
            shift, stretch = self._carried(j, values)
            values[:, j] = constrain((u - shift) * np.exp(-stretch), low, high)
        return values

    def _carried(self, j: int, values: Points) -> list[Weights | float]:
        """The shift and the stretch of one coordinate, at the H among `values`."""
        if (self.ends[:, j] != np.array(self.layout.limits())[:, j]).any():
            return [0.0, 0.0]
        hursts, powers = self.layout.hursts, (self.scales.shift[:, j], self.scales.stretch[:, j])
        centre = self.scales.centre[:, hursts, None]
        return [
            np.sum(power[..., None] * (values[:, hursts] - centre), axis=1) if power.any() else 0.0
            for power in powers
        ]


def lowest_hurst(problem: Problem) -> Float[np.ndarray, " h"]:
    """Each free H's lower end: its own, or where the likelihood ceases to hold."""
    hursts = problem.layout.hursts
    holds = np.round(problem.box[0, hursts] - HURST_RANGE[0], 12)
    return np.maximum(problem.layout.limits()[0][hursts], holds)
