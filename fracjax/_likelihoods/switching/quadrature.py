"""The nodes at which a segment's random parameters are integrated, and how many it takes.

All segments of a regime share their nodes, since a segment is not known in advance. A segment of L
steps fixes its standard normal draw z to within d = 1 / √(1 + L i), where i is one step's
information on z. An even grid of spacing h integrates that peak with a relative error of about
2 exp(−2π² d² / h²), whose sign changes from one segment to the next.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from fracjax._data.series import Series
from fracjax._likelihoods.regimes.quadrature import Rule, gauss_hermite, trapezoid

LADDER = (3, 5, 7, 9, 13, 17, 25, 33, 49, 65, 97)
"""The numbers of points that an axis may have. Each combination is a compilation."""

RADIUS = 4.0
"""The furthest node, in standard deviations. Beyond it lie 6e-5 of the segments, on one axis."""

SPACING = 2.8
"""The widest h / d for a long segment. The error is then 16% for it, and 1% for a typical one."""

SLACK = 1.3
"""By how much a spacing may exceed that before a search is repeated with a finer one."""

MOST_NODES = 700
"""In one regime. A search takes time in proportion."""

MOST_AXES = 5
"""With more, even three points on each axis are too many nodes."""


Axes = tuple[int, ...]
"""The number of points for each entry of the random parameters."""

Points = tuple[Axes, ...]
"""The same for each regime."""


class Nodes(NamedTuple):
    """The nodes of all regimes, end to end."""

    regime: Int[np.ndarray, " nodes"]
    normals: Float[np.ndarray, "nodes q"]
    weights: Float[np.ndarray, " nodes"]
    """They sum to 1 in each regime."""

    @property
    def members(self) -> Float[np.ndarray, "regimes nodes"]:
        """1 where a node belongs to a regime, and otherwise 0."""
        return np.eye(self.regime[-1] + 1)[:, self.regime]


@cache
def nodes_of(points: Points) -> Nodes:
    """The nodes of each regime's rule."""
    rules = [rule_of(axes) for axes in points]
    return Nodes(
        np.repeat(np.arange(len(rules)), [len(rule.nodes) for rule in rules]),
        np.concatenate([rule.nodes for rule in rules]),
        np.exp(np.concatenate([rule.log_weights for rule in rules])),
    )


@cache
def rule_of(points: Axes) -> Rule:
    """The product of rules with so many points on each axis, without its corners."""
    axes = [_axis(count) for count in points]
    nodes = np.array(list(product(*(axis.nodes[:, 0] for axis in axes))), dtype=np.float64)
    logs = np.array([sum(each) for each in product(*(axis.log_weights for axis in axes))], float)
    inside = np.sum(nodes**2, axis=1) <= RADIUS**2 + len(points)
    return Rule(nodes[inside], logs[inside] - logsumexp(logs[inside]))


def default_points(axes: int) -> Axes:
    """The points of a traced call, which cannot choose them from the data."""
    return _within_limit((25,) * axes, MOST_NODES // 2)


def finer(points: Axes) -> Axes:
    """The next number of points on each axis, if the nodes are then not too many."""
    higher = tuple(LADDER[min(LADDER.index(count) + 1, len(LADDER) - 1)] for count in points)
    return higher if len(rule_of(higher).nodes) <= MOST_NODES else points


def peak_widths(
    information: Float[np.ndarray, "regimes q"],
    rates: Float[np.ndarray, "regimes regimes"],
    shares: Float[np.ndarray, " regimes"],
    series: Series,
) -> Float[np.ndarray, "regimes q"]:
    """d for long segments, given what all steps of each regime say of each draw."""
    first, steps = np.asarray(series.grid.first), np.asarray(series.grid.steps)
    count = max(np.sum(~first), 1)
    # A long segment lasts twice the mean dwell time, unless its path ends first.
    path = count / max(np.sum(first[:-1] & ~first[1:]), 1)
    long = 1 / (rates.sum(axis=1) * np.sum(steps[~first]) / count / 2 + 1 / (2 * path))
    held = np.maximum(count * shares, long)
    return 1 / np.sqrt(1 + np.nan_to_num(information * (long / held)[:, None]))


def points_for(widths: Float[np.ndarray, " q"]) -> Axes:
    """The fewest points that resolve peaks of these widths, as far as `MOST_NODES` allows."""
    wanted = tuple(
        next((count for count in LADDER if _spacing(count) <= SPACING * width), LADDER[-1])
        for width in widths
    )
    return _within_limit(wanted, MOST_NODES)


def resolves(points: Axes, widths: Float[np.ndarray, " q"]) -> bool:
    """Whether a rule is fine enough for peaks of these widths."""
    return bool(np.all(np.array([_spacing(count) for count in points]) <= SLACK * SPACING * widths))


def _axis(count: int) -> Rule:
    """Gauss and Hermite's rule is best with few points. A fine even grid reaches further out."""
    if count <= 5:
        return gauss_hermite((count,))
    return trapezoid((count,), min(np.sqrt(1.5 * (count - 1)), RADIUS))


def _spacing(count: int) -> float:
    return float(np.diff(_axis(count).nodes[:, 0]).min())


def _within_limit(points: Axes, nodes: int) -> Axes:
    """With the finest axis made coarser until the rule has no more than so many nodes."""
    while max(points, default=0) > LADDER[0] and (
        np.prod(points) > 8 * nodes or len(rule_of(points).nodes) > nodes
    ):
        at = int(np.argmax(points))
        points = (*points[:at], LADDER[LADDER.index(points[at]) - 1], *points[at + 1 :])
    return points
