"""The one rule for a second maximum of the likelihood.

Rough noise with a weak drift can resemble smooth noise with a strong one. So once a search has
ended, a second one starts from the other end of H's range. Two maxima are distinct if some H
differs by more than `APART`. The higher one wins, unless the user has chosen the first, by a start
in H or an optimizer, and a likelihood-ratio test does not reject it.
"""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.arrays import AnyArray, namespace
from fracjax._core.matrices import apply
from fracjax._fitting.controls import Controls
from fracjax._fitting.problem import Problem
from fracjax._fitting.scoring import Search, summit
from fracjax._fitting.solutions import RIVAL_FALL, Rival, Solution
from fracjax._fitting.status import CONVERGED
from fracjax._model.equation import Equation
from fracjax._model.layout import Layout

APART = 0.1
"""The least difference in H between two maxima. Nearer points lie on one ridge."""

ROUGH, SMOOTH = 0.3, 0.85
"""The H from which the second search starts, after a first that ended above or below `DIVIDE`."""

DIVIDE = 0.6

TIE = 1e-2
"""The difference in log-likelihood below which two searches count as equally high."""


def may_have_rivals(equation: Equation, layout: Layout, has_errors: bool) -> bool:
    """Two maxima need something that can stand in for H: a drift, a second H or a second noise."""
    no_drift = equation.free and equation.autonomous and equation.noise_dim == equation.observed_dim
    seen_exactly = equation.observation_kind == "state" and not (layout.squared.any() or has_errors)
    return layout.hurst is not None and not (no_drift and seen_exactly)


def is_preferred(init: Collection[str], has_optimizer: bool) -> bool:
    """Whether the user has chosen the first maximum."""
    return has_optimizer or "hurst" in init


def restart(first: Search, controls: Controls) -> Float[Array, " p"]:
    """Where the second search starts. Each H goes to the end that it is not at."""
    is_low = first.theta < DIVIDE
    go_smooth = jnp.where(controls.is_hurst, is_low, jnp.any(is_low & controls.is_hurst))
    return jnp.where(go_smooth, controls.restarts[1], controls.restarts[0])


def is_futile(first: Search, second: Search, controls: Controls) -> Bool[Array, ""]:
    """Whether the second search is joining the first, or has no prospect of coming near it."""
    top = summit(first, controls.reach)
    promise = jnp.sum(second.at.gradient * second.newton)
    # Six times what the quadratic model promises, and 2 more, allow for a likelihood far from it.
    hopeless = second.at.value + 3 * promise + 2 < top.value - RIVAL_FALL
    near = ~are_apart(second.candidate, top.theta, controls.is_hurst)
    joining = _within_an_error(second.theta + second.newton, top.theta, first.at.information)
    futile = hopeless | joining | (near & (second.at.value < top.value))
    # One that is already higher would win, so it must be allowed to converge.
    return futile & (top.status == CONVERGED) & (second.at.value <= top.value + TIE)


def judge(
    first: Search, second: Search, controls: Controls, has_optimizer: bool
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the second search wins, and whether the two have found distinct maxima."""
    top, other = summit(first, controls.reach), summit(second, controls.reach)
    found, also_found = top.status == CONVERGED, other.status == CONVERGED
    # At equal heights, a search that has converged replaces one that has not.
    replaces = also_found & ~found & (not has_optimizer)
    margin = jnp.where(replaces, -TIE, _margin(controls.preferred))
    distinct = are_apart(other.theta, top.theta, controls.is_hurst)
    distinct &= ~_within_an_error(other.theta, top.theta, first.at.information)
    return other.value > top.value + margin, distinct & found & also_found


def contest(problem: Problem, top: Solution, other: Solution) -> Solution:
    """The winner of two finished fits of one data set, with the loser as its rival."""
    if top.loglik is None or other.loglik is None:
        return top
    margin = _margin(is_preferred(problem.init, problem.optimizer is not None))
    if not are_apart(other.theta, top.theta, problem.layout.is_hurst):
        # On one ridge, only a gain beyond the Monte Carlo error is a reason to move.
        noise = 3 * np.hypot(top.loglik_stderr, other.loglik_stderr)
        winner = other if other.loglik > top.loglik + margin + 0.1 + noise else top
        winner.rivals = []
        return winner
    if other.loglik > top.loglik + margin:
        other.rivals = [Rival(top.theta, top.cov, top.loglik)]
        return other
    top.rivals = [Rival(other.theta, other.cov, other.loglik)]
    return top


def are_apart(
    theta: Float[AnyArray, " p"], other: Float[AnyArray, " p"], is_hurst: Bool[AnyArray, " p"]
) -> Bool[Array, ""]:
    """Whether some H differs by more than `APART`."""
    xp = namespace(theta, other)
    return xp.any((xp.abs(theta - other) > APART) & is_hurst)


def _margin(preferred: Bool[Array, ""] | bool) -> Float[Array, ""] | float:
    """By how much the second maximum must be higher to win."""
    return TIE + preferred * (RIVAL_FALL - TIE)


def _within_an_error(
    theta: Float[Array, " p"], top: Float[Array, " p"], information: Float[Array, "p p"]
) -> Bool[Array, ""]:
    return jnp.sum((theta - top) * apply(information, theta - top)) < 1
