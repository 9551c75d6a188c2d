"""Rules for E f(Z) ≈ Σⱼ wⱼ f(zⱼ), where Z is standard normal in q dimensions."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, roots_hermitenorm

RADIUS = 5.5
"""The reach of an even grid. In one dimension it leaves out a probability of 4e-8."""


class Rule(NamedTuple):
    """Nodes, with weights that sum to 1. In no dimensions there is one node."""

    nodes: Float[np.ndarray, "nodes q"]
    log_weights: Float[np.ndarray, " nodes"]


@cache
def gauss_hermite(points: tuple[int, ...]) -> Rule:
    """The product of Gauss-Hermite rules with so many points on each axis.

    It needs few nodes where f varies little over the width of the normal law.
    """
    axes = [roots_hermitenorm(count) for count in points]
    nodes = _product([nodes for nodes, _ in axes])
    return _normalised(nodes, _product([np.log(weights) for _, weights in axes]).sum(axis=1))


@cache
def trapezoid(points: tuple[int, ...], radius: float = RADIUS) -> Rule:
    """An even grid with so many points on each axis, without the nodes beyond `radius`.

    It suits an f with a narrow peak at an unknown place. For a peak of standard deviation d and a
    spacing h, the relative error is about 2 exp(−2π² d² / h²).
    """
    nodes = _product([np.linspace(-radius, radius, count) for count in points])
    squares = np.sum(nodes**2, axis=1)
    inside = squares <= radius**2 * (1 + 1e-9)
    return _normalised(nodes[inside], -squares[inside] / 2)


def _product(axes: list[Float[np.ndarray, " points"]]) -> Float[np.ndarray, "nodes q"]:
    return np.array(list(product(*axes)), dtype=np.float64)


def _normalised(nodes: Float[np.ndarray, "nodes q"], logs: Float[np.ndarray, " nodes"]) -> Rule:
    return Rule(nodes, logs - logsumexp(logs))
