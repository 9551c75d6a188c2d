"""Confidence intervals from the profile likelihood."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fracjax._fitting import driver, search
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import starting_latent
from fracjax._fitting.solutions import Rival

ROUNDS = 25

FAR = 1e4
"""Standard errors from the estimate past which an end that is still not reached is open."""


class Profile(NamedTuple):
    """The intervals of each row, in the coordinates θ."""

    ends: Float[np.ndarray, "rows 2 p"]
    """Infinite where the likelihood never falls far enough."""
    excess: Float[np.ndarray, " rows"]
    """By how much the best likelihood seen on the way exceeds the estimate's."""


def profile(
    problem: Problem,
    objective: Objective,
    peaks: list[Rival],
    tops: Float[np.ndarray, " rows"],
    quantile: float,
) -> Profile:
    """Where the root of twice the fall in profile log-likelihood reaches a normal `quantile`.

    Each row starts from one of `peaks`, and the fall is counted from its highest, among `tops`.
    That root is close to linear in the parameter, so Newton's method takes two or three rounds.
    A bracket guards it.
    """
    size = problem.layout.size
    row, side, index = np.indices((len(problem), 2, size)).reshape(3, -1)
    task, sign = np.arange(len(row)), 2.0 * side - 1
    best = np.stack([peak.theta for peak in peaks])
    if (latent := starting_latent(problem, objective, None)) is not None:
        # What the objective carries is taken from the peak, and the fall from its value there.
        # A simulation's error is then nearly the same at both ends of the fall.
        there = search.evaluate(problem, objective, best, latent)
        latent, tops = there.latent, tops + there.value - [peak.loglik for peak in peaks]
    best, highest = best[row], tops[row]
    column = np.stack([peak.cov for peak in peaks])[row, index]
    centre, reach = best[task, index], problem.layout.reach()
    # A rival on a flat stretch has no error, and its ends are sought from a long step.
    variance = column[task, index]
    stderr = np.where(np.isfinite(variance), np.sqrt(variance), np.maximum(abs(centre), 1.0))
    tangent = np.where(np.isinf(column), 1.0, np.nan_to_num(column, posinf=0.0) / variance[:, None])
    tangent *= sign[:, None]
    edge = abs(problem.box[side, index] - centre)
    edge = np.minimum(edge, np.where(problem.layout.logarithmic[index], 20.0, FAR * stderr))

    theta, reached = best.copy(), np.zeros(len(task))
    inside, outside = np.zeros(len(task)), np.full(len(task), np.inf)
    distance = np.minimum(np.minimum(quantile * stderr, 2 * reach[index]), edge)
    excess, open_, pending = np.zeros(len(task)), edge == 0, task[edge > 0]
    for _ in range(ROUNDS):
        at = np.arange(len(pending))
        axis = index[pending]
        pinned = (centre + sign * distance)[pending]
        guess = (
            theta[pending]
            + np.clip(tangent * (distance - reached)[:, None], -reach, reach)[pending]
        )
        box = np.tile(problem.box, (len(pending), 1, 1))
        box[at, :, axis] = pinned[:, None]
        part, carried = problem.take(row[pending]), take(latent, row[pending])
        top = search.maximise(
            part, objective, guess, carried, box=box, tolerance=2e-2, iterations=40
        )

        failed = top.status == driver.NOT_FINITE
        fall = np.where(failed, np.inf, highest[pending] - top.value)
        excess[pending] = np.maximum(excess[pending], -fall)
        root = np.sqrt(2 * np.maximum(fall, 0.0))
        pull = top.at.gradient - np.einsum("rij,rj->ri", top.at.information, top.theta - top.point)
        steepness = -sign[pending] * pull[at, axis]
        here, below = distance[pending], root < quantile
        inside[pending] = np.where(below, here, inside[pending])
        outside[pending] = np.where(below, outside[pending], here)
        good = pending[~failed]
        tangent[good] = (top.theta[~failed] - theta[good]) / (distance - reached)[good, None]
        theta[good], reached[good] = top.theta[~failed], distance[good]

        with np.errstate(all="ignore"):
            newton = here + (quantile - root) * root / steepness
        low, high = inside[pending], outside[pending]
        sound = (steepness > 0) & (newton > low) & (newton < high)
        fallback = np.where(np.isinf(high), 4 * here, (low + high) / 2)
        distance[pending] = np.minimum(
            np.where(sound, np.minimum(newton, 4 * here), fallback), edge[pending]
        )
        open_[pending] = below & (here >= edge[pending])
        close = sound & (abs(root - quantile) < 0.1) & (abs(newton - here) < 0.1 * here)
        pending = pending[~(open_[pending] | close | (high - low < 1e-3 * here))]
        if not len(pending):
            break
    # An end that was not pinned down is given on its safe side.
    distance[pending] = outside[pending]
    ends = centre + sign * np.where(open_, np.inf, distance)
    return Profile(
        ends.reshape(len(problem), 2, size), excess.reshape(len(problem), -1).max(axis=1)
    )
