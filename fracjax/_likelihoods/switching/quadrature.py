"""The nodes at which a segment's random parameters are integrated, and how many it takes.

All segments of a regime share their nodes, since a segment is not known in advance. A segment of L
steps fixes its standard normal draw z to within d = 1 / √(1 + L i), where i is one step's
information on z. An even grid of spacing h integrates that peak with a relative error of about
2 exp(−2π² d² / h²), whose sign depends on where the peak lies between two nodes.

Nodes that are placed in z move with the median and the spread. That error then puts ripples into
the likelihood, and their curvature would make the standard errors far too small. So where the
peaks are narrow, a search keeps its nodes at fixed values of the parameter, and the median and the
spread change only their weights.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import logsumexp

from fracjax._data.series import Series
from fracjax._likelihoods.quadrature import Rule, gauss_hermite, trapezoid
from fracjax._likelihoods.regimes.units import spread_in
from fracjax._model.constraints import unconstrain
from fracjax._model.equation import Params, Variation

LADDER = (3, 5, 9, 13, 17, 25, 33, 49, 65, 97, 129)
"""The numbers of points that an axis may have. Each combination is a compilation."""

FEW_POINTS = 5
"""Up to so many points an axis has the rule of Gauss and Hermite, and beyond that an even grid."""

RADIUS = 4.0
"""The furthest node, in standard deviations. Beyond it lie 6e-5 of the segments, on one axis."""

MOVING, FIXED = 1.8, 2.8
"""The widest h / d for a long segment, with moving and with fixed nodes. Its integral then errs by
0.5% and by 16%. The second only rounds the segment's value to the grid, which a fit tolerates."""

SLACK = 1.25
"""By how much a rule may fall short of what is asked, before a search is repeated with another."""

MOST_NODES = 700
"""The most nodes in one regime. A search takes time in proportion."""

MOST_AXES = 5
"""With more, even three points on each axis are too many nodes."""

Widths = Float[np.ndarray, " q"]


class Axis(NamedTuple):
    """The rule for one entry of the random parameters."""

    points: int
    spacing: float = 0.0
    """The spacing of fixed nodes, on the parameter's unconstrained scale, and 0 for moving ones."""


Axes = tuple[Axis, ...]

Grids = tuple[Axes, ...]
"""The axes of each regime."""


class Nodes(NamedTuple):
    """The nodes of all regimes, end to end."""

    regime: Int[np.ndarray, " nodes"]
    normals: Float[Array, "nodes q"]
    weights: Float[Array, " nodes"]
    """They sum to 1 in each regime."""

    @property
    def members(self) -> Float[Array, "regimes nodes"]:
        """1 where a node belongs to a regime, and otherwise 0."""
        return jnp.asarray(np.eye(self.regime[-1] + 1)[:, self.regime], float)


def nodes_at(variation: Variation, grids: Grids, params: Params) -> Nodes:
    """Each regime's nodes and weights at these parameters."""
    normals, weights = [], []
    for regime, axes in enumerate(grids):
        own, logs = (jnp.asarray(part, float) for part in rule_of(axes))
        columns = list(own.T)
        for place, axis in enumerate(axes):
            if axis.spacing:
                median, spread = (
                    part[place] for part in medians_and_spreads(variation, params, regime)
                )
                # The grid follows the median by whole steps, which leaves its nodes in place.
                steps = jnp.round(jax.lax.stop_gradient(median) / axis.spacing)
                steps += columns[place] / _step(axis.points)
                moved = (steps * axis.spacing - median) / spread
                logs += (columns[place] ** 2 - moved**2) / 2
                columns[place] = moved
        normals.append(jnp.stack(columns, axis=1) if columns else own)
        weights.append(jax.nn.softmax(logs))
    return Nodes(regimes_of(grids), jnp.concatenate(normals), jnp.concatenate(weights))


def regimes_of(grids: Grids) -> Int[np.ndarray, " nodes"]:
    """The regime of each node."""
    return np.repeat(np.arange(len(grids)), [len(rule_of(axes).nodes) for axes in grids])


def medians_and_spreads(
    variation: Variation, params: Params, regime: int
) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
    """The medians and spreads of a regime's random parameters, on the unconstrained scale."""
    typical, medians, spreads = variation.medians(params, regime), [], []
    for name in variation.random:
        limits = variation.base.constraints[name].low, variation.base.constraints[name].high
        medians.append(jnp.ravel(unconstrain(jnp.asarray(typical[name], float), *limits)))
        spreads.append(jnp.ravel(spread_in(variation, params, name, regime)))
    return jnp.concatenate([jnp.zeros(0), *medians]), jnp.concatenate([jnp.zeros(0), *spreads])


@cache
def rule_of(axes: Axes) -> Rule:
    """The product of the axes' rules for a standard normal, without its corners."""
    rules = [_rule(axis.points) for axis in axes]
    nodes = np.array(list(product(*(rule.nodes[:, 0] for rule in rules))), dtype=np.float64)
    logs = np.array([sum(each) for each in product(*(rule.log_weights for rule in rules))], float)
    inside = np.sum(nodes**2, axis=1) <= RADIUS**2 + len(axes)
    return Rule(nodes[inside], logs[inside] - logsumexp(logs[inside]))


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


def default_axes(entries: int) -> Axes:
    """The axes of a traced call, which cannot choose them from the data."""
    return tuple(map(Axis, _within_limit([25] * entries, MOST_NODES // 2)))


def moving_axes(widths: Widths, fewest: int = 3) -> Axes:
    """Axes that integrate peaks of these widths accurately, at one value of the parameters."""
    wanted = [max(_fewest_points(MOVING * width), fewest) for width in widths]
    return tuple(map(Axis, _within_limit(wanted, MOST_NODES)))


def search_axes(widths: Widths, spreads: Float[np.ndarray, " q"]) -> Axes:
    """Axes on which the likelihood is smooth in the medians and the spreads."""
    wanted = [_fewest_points(MOVING * width) for width in widths]
    wanted = [
        points if points <= FEW_POINTS else _fewest_points(min(FIXED * width, 1.0))
        for points, width in zip(wanted, widths, strict=True)
    ]
    # Spacings are rounded to quarters of an octave, so that similar data share a program.
    return tuple(
        Axis(points, float(2 ** (np.round(4 * np.log2(_step(points) * spread)) / 4)))
        if points > FEW_POINTS
        else Axis(points)
        for points, spread in zip(_within_limit(wanted, MOST_NODES), spreads, strict=True)
    )


def suffices(axes: Axes, widths: Widths, spreads: Float[np.ndarray, " q"]) -> bool:
    """Whether a search's axes are still fine and wide enough, where it has ended."""
    for axis, width, spread in zip(axes, widths, spreads, strict=True):
        step, allowed = _step(axis.points), MOVING * width
        if axis.spacing:
            step, allowed = axis.spacing / spread, min(FIXED * width, 1.1)
        if step > SLACK * allowed or step < _step(axis.points) / SLACK:
            return False
    return True


def _rule(points: int) -> Rule:
    return gauss_hermite((points,)) if points <= FEW_POINTS else trapezoid((points,), RADIUS)


def _step(points: int) -> float:
    return float(np.diff(_rule(points).nodes[:, 0]).min())


def _fewest_points(step: float) -> int:
    return next((points for points in LADDER if _step(points) <= step), LADDER[-1])


def _within_limit(points: list[int], nodes: int) -> list[int]:
    """The points on each axis, with the finest made coarser until there are at most `nodes`."""
    points = list(points)
    while max(points, default=0) > LADDER[0] and (
        np.prod(points) > 8 * nodes or len(rule_of(tuple(map(Axis, points))).nodes) > nodes
    ):
        finest = int(np.argmax(points))
        points[finest] = LADDER[LADDER.index(points[finest]) - 1]
    return points
