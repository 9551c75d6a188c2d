"""Which of the one-step likelihood's maxima go on to the bridges, and which of them wins."""

from dataclasses import replace

import numpy as np

from fracjax._fitting.maximum import APART, maximum_likelihood
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Thetas
from fracjax._fitting.solutions import RIVAL_FALL, Rival, Solution
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.bridges.fitting import fit_bridges, pieces_for, resolutions, thetas
from fracjax._likelihoods.bridges.resolution import Resolution

LEEWAY = 8.0
"""How much of its lag behind the best maximum a rival may owe to the one-step form."""


def from_one_step(problem: Problem, starts: list[Solution]) -> list[Solution]:
    """Each row's highest maximum of the full likelihood, with the others as its rivals."""
    needs = resolutions(problem, thetas(starts))
    cautions = _leave_forgetful(problem, starts, needs)
    estimates = fit_bridges(problem, starts, needs)
    for row, start in enumerate(starts):
        if estimates[row].loglik is None:
            continue
        estimates[row].cautions += cautions.get(row, [])
        for rival in start.contenders(RIVAL_FALL + LEEWAY):
            estimates[row] = _contest(problem.take([row]), start, estimates[row], rival)
    return estimates


def _leave_forgetful(
    problem: Problem, starts: list[Solution], needs: list[Resolution]
) -> dict[int, list[str]]:
    """Replace maxima at which the model forgets its state between observations, and say so.

    There the drift's rate and the noise's size cannot be told apart, and neither the one-step form
    nor the bridges hold. A misspecified model drifts there, for the marginal law that it gains.
    """
    cautions = {}
    for row in [row for row, need in enumerate(needs) if need.forgets]:
        one = problem.take([row])
        other = _alone(one, starts[row], starting_points(one))
        if other.faults or (need := resolutions(one, other.theta[None])[0]).forgets:
            continue
        hurst = float(one.params(0, starts[row].theta)["hurst"])
        gain = (starts[row].loglik or 0.0) - (other.loglik or 0.0)
        cautions[row] = [
            f"The one-step likelihood is higher by {gain:.3g} at hurst = {hurst:.2f}, where the "
            "model forgets its state between observations and its rates cannot be estimated. This "
            "is the maximum at which it does not. The model may not suit the data: check the "
            "residuals, or fit their logarithms."
        ]
        starts[row], needs[row] = other, need
    return cautions


def _contest(problem: Problem, start: Solution, top: Solution, rival: Rival) -> Solution:
    """The better of one row's `top` estimate and a `rival` of its one-step `start`."""
    assert top.loglik is not None
    plain = replace(problem, optimizer=None, options=replace(problem.options, iterations=None))
    other = _alone(plain, start, rival.theta[None])
    [need] = resolutions(plain, other.theta[None])
    if top.settings["substeps"] == pieces_for(plain, need) == 1:
        return top
    if other.loglik is not None and not need.forgets:
        [other] = fit_bridges(plain, [other], [need])
    if other.loglik is None or need.forgets:
        # Without a likelihood of its own, it keeps the lag that it had.
        top.rivals = [rival._replace(loglik=rival.loglik + top.loglik - (start.loglik or 0.0))]
        return top
    if (abs(other.theta - top.theta)[problem.layout.hursts] < APART).all():
        top.rivals = []
        return top
    # A start in H or an optimizer of the user's own chooses the maximum, unless it is rejected.
    chosen = problem.optimizer is not None or "hurst" in problem.init
    winner, loser = (
        (other, top) if other.loglik > top.loglik + chosen * RIVAL_FALL else (top, other)
    )
    winner.rivals = [Rival(loser.theta, loser.cov, loser.loglik or 0.0)]
    return winner


def _alone(problem: Problem, start: Solution, theta: Thetas) -> Solution:
    """One row's one-step maximum that is nearest to `theta`."""
    assert start.objective is not None
    return maximum_likelihood(
        problem, start.objective, np.asarray(theta), start.settings, alone=True
    )[0]
