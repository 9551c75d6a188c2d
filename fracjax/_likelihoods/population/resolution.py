"""How many quadrature nodes the nonlinear effects need, found by adding more."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fracjax._data.observations import resized
from fracjax._likelihoods.population.paths import Group, Stack
from fracjax._likelihoods.quadrature import RADIUS, Rule, gauss_hermite, trapezoid

LADDERS = {"grid": (17, 25, 37, 55, 83, 125, 187, 255), "adaptive": (3, 5, 8, 12, 18, 27, 40)}
"""The numbers of nodes along one effect that are tried in turn."""

MOST_NODES = 4096

TOLERANCE = 0.02
"""The change in the log-likelihood below which more nodes are not worth their time."""


class Resolution(NamedTuple):
    """The number of nodes along each nonlinear effect."""

    grid: tuple[int, ...]
    """The points of the even grid that short paths share."""
    adaptive: tuple[int, ...]
    """The points of the adaptive rule of a path that has nodes of its own."""

    @classmethod
    def coarsest(cls, effects: int) -> "Resolution":
        """The fewest nodes. A fit begins with these, and adds more as it needs them."""
        return cls(*(ladder[:1] * effects for ladder in LADDERS.values()))

    @classmethod
    def generous(cls, effects: int) -> "Resolution":
        """Up to about 200 nodes for each path, for a traced call that cannot check them."""
        rung = {1: 4, 2: 3, 3: 1}.get(effects, 0)
        return cls(*((ladder[rung],) * effects for ladder in LADDERS.values()))

    def resolving(self, widths: Float[np.ndarray, " effects"]) -> "Resolution":
        """A resolution whose grid is spaced by at most `widths`. Powers of two share programs."""
        halves = 2 ** np.ceil(np.log2(RADIUS / np.minimum(widths, 1.0))).astype(int)
        return self._replace(grid=tuple((2 * halves + 1).tolist()))

    def rule(self, group: Group) -> Rule:
        """A group's rule, padded with impossible nodes so that many rules share a program."""
        if isinstance(group, Stack):
            rule, size = gauss_hermite(self.adaptive), 64
        else:
            rule, size = trapezoid(self.grid), 256 if self.grid else 1
        while size < len(rule.nodes):
            size *= 4
        return Rule(resized(rule.nodes, size, 0, 0.0), resized(rule.log_weights, size, 0, -np.inf))

    def finer(self, kind: str, axis: int) -> "Resolution | None":
        """A resolution with more nodes of this kind along one effect, or None past the limit."""
        points = list(getattr(self, kind))
        points[axis] = next((count for count in LADDERS[kind] if count > points[axis]), 0)
        if not 0 < math.prod(points) <= MOST_NODES:
            return None
        return self._replace(**{kind: tuple(points)})


def refined(
    resolution: Resolution,
    groups: Sequence[Group],
    loglik: Callable[[Resolution], float],
    stop: Callable[[], bool] = lambda: False,
) -> tuple[Resolution, float]:
    """The first resolution that more nodes do not change, and any error that may remain.

    Only the kinds of node that these `groups` use are added.
    """
    kinds = sorted({"adaptive" if isinstance(group, Stack) else "grid" for group in groups})
    changes = {(kind, axis): np.inf for kind in kinds for axis in range(len(resolution.grid))}
    current = loglik(resolution) if changes else 0.0
    pending = list(changes)
    while pending and not stop():
        place = pending.pop(0)
        if (finer := resolution.finer(*place)) is None:
            continue
        value = loglik(finer)
        changes[place] = abs(value - current)
        if changes[place] > TOLERANCE:
            resolution, current = finer, value
            pending.append(place)
    return resolution, sum(change for change in changes.values() if change > TOLERANCE)
