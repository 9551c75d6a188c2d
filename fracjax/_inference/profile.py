"""Confidence intervals from the profile likelihood.

The profile ℓⱼ(v) is the highest log-likelihood with the coordinate θⱼ held at v. An interval's
ends are where the root of the deviance,

    r(v) = √(2 (ℓ̂ − ℓⱼ(v))),

reaches a quantile q. The root is close to linear in the distance d from the maximum, so Newton's
method, d ← d + (q − r) r / |ℓⱼ′|, takes two or three rounds. A bracket guards it. Each round
maximises over the other coordinates, for all ends at once.

About a maximum that is lower than ℓ̂ by δ, the root is measured from that maximum, so that it is
still close to linear, and must reach √(q² − 2δ).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from fracjax._fitting import search
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import starting_latent
from fracjax._fitting.solutions import Rival
from fracjax._fitting.status import NOT_FINITE

ROUNDS = 25
"""Enough for bisection to pin down an end to three digits after the search has passed it."""

FAR = 1e4
"""Standard errors from the estimate past which an end that is still not reached is open."""

FAR_IN_LOGS = 20.0
"""The same distance for a logarithm or a logit. Much further, likelihoods overflow."""


class Task(NamedTuple):
    """One interval to find: that of one coordinate, about one maximum of one data set."""

    row: int
    coordinate: int
    peak: Rival
    lag: float
    """How far its log-likelihood lies below that of the data set's highest maximum."""
    quantile: float
    sides: tuple[bool, bool] = (True, True)
    """Whether the lower and the upper end are wanted. One that is not is left at the peak."""

    @property
    def root(self) -> float:
        """The root of the deviance at the ends, measured from its own peak."""
        return float(np.sqrt(self.quantile**2 - 2 * self.lag))

    @property
    def wald(self) -> float:
        """How far the ends lie from the peak, by its standard error."""
        return self.root * float(np.sqrt(self.peak.cov[self.coordinate, self.coordinate]))


class Profile(NamedTuple):
    """What was found for each task, in the coordinates θ."""

    ends: Float[np.ndarray, "tasks 2"]
    """Infinite where the likelihood never falls far enough."""
    excess: Float[np.ndarray, " tasks"]
    """By how much the highest log-likelihood on the way exceeds ℓ̂, or 0."""
    highest: Float[np.ndarray, "tasks p"]
    """Where that was."""


def profile(problem: Problem, objective: Objective, tasks: list[Task]) -> Profile:
    """Both ends of each task's interval. The problem is packed."""
    row, index, quantile, lag = (
        np.repeat([getattr(task, name) for task in tasks], 2)
        for name in ("row", "coordinate", "root", "lag")
    )
    each, side = np.arange(len(row)), np.arange(len(row)) % 2
    sign, longest_step = 2.0 * side - 1, problem.layout.reach()
    theta = np.repeat([task.peak.theta for task in tasks], 2, axis=0)
    latent, height = at_peaks(problem, objective, [(task.row, task.peak) for task in tasks])
    centre = theta[each, index]
    stderr, tangent = _first_direction(tasks, index, centre)
    tangent *= sign[:, None]
    far = np.where(problem.layout.logarithmic[index], FAR_IN_LOGS, FAR * stderr)
    edge = np.minimum(abs(problem.box[side, index] - centre), far)

    # `theta` is the profile's point at the distance `reached`, and `tangent` its derivative.
    reached, excess, highest = np.zeros(len(row)), np.zeros(len(row)), theta.copy()
    inside, outside = np.zeros(len(row)), np.full(len(row), np.inf)
    distance = np.minimum(np.minimum(quantile * stderr, 2 * longest_step[index]), edge)
    is_wanted = np.ravel([task.sides for task in tasks])
    distance[~is_wanted] = 0.0
    is_open, pending = is_wanted & (edge == 0), each[is_wanted & (edge > 0)]
    for _ in range(ROUNDS):
        if not len(pending):
            break
        at, axis, here = np.arange(len(pending)), index[pending], distance[pending]
        step = tangent[pending] * (here - reached[pending])[:, None]
        box = np.tile(problem.box, (len(pending), 1, 1))
        box[at, :, axis] = (centre[pending] + sign[pending] * here)[:, None]
        found = search.maximise(
            problem.take(row[pending]),
            objective,
            theta[pending] + np.clip(step, -longest_step, longest_step),
            take(latent, pending // 2),
            box=box,
            tolerance=2e-2,
            iterations=40,
        )
        failed = found.status == NOT_FINITE
        fall = np.where(failed, np.inf, height[pending // 2] - found.value)
        gain = -fall - lag[pending]
        higher = gain > excess[pending]
        excess[pending[higher]], highest[pending[higher]] = gain[higher], found.theta[higher]
        good = pending[~failed]
        tangent[good] = (found.theta[~failed] - theta[good]) / (distance - reached)[good, None]
        theta[good], reached[good] = found.theta[~failed], distance[good]

        root, wanted = np.sqrt(2 * np.maximum(fall, 0.0)), quantile[pending]
        below = root < wanted
        low = inside[pending] = np.where(below, here, inside[pending])
        high = outside[pending] = np.where(below, outside[pending], here)
        moved = np.einsum("rij,rj->ri", found.at.information, found.theta - found.point)
        steepness = -sign[pending] * (found.at.gradient - moved)[at, axis]
        with np.errstate(all="ignore"):
            newton = here + (wanted - root) * root / steepness
        sound = (steepness > 0) & (newton > low) & (newton < high)
        fallback = np.where(np.isinf(high), 4 * here, (low + high) / 2)
        onward = np.where(sound, np.minimum(newton, 4 * here), fallback)
        distance[pending] = np.minimum(onward, edge[pending])
        is_open[pending] = below & (here >= edge[pending])
        near = abs(root - wanted) < np.maximum(0.1, 0.02 * wanted)
        close = sound & near & (abs(newton - here) < 0.1 * here)
        pending = pending[~(is_open[pending] | close | (high - low < 1e-3 * here))]
    # An end that was not pinned down is given on its safe side.
    distance[pending] = outside[pending]
    ends = centre + sign * np.where(is_open, np.inf, distance)
    better = each[::2] + (excess[1::2] > excess[::2])
    return Profile(ends.reshape(-1, 2), excess[better], highest[better])


def at_peaks(
    problem: Problem, objective: Objective, peaks: list[tuple[int, Rival]]
) -> tuple[PyTree, Float[np.ndarray, " peaks"]]:
    """What the objective carries at some maxima of some data sets, and its values there.

    Measure a fall from these values, and not from the fit's, which average many sets of draws. A
    simulation's error is then nearly the same at both ends of the fall.
    """
    if (latent := starting_latent(problem, objective, None)) is None:
        return None, np.array([peak.loglik for _, peak in peaks])
    keys = [(row, peak.theta.tobytes()) for row, peak in peaks]
    distinct = dict(zip(keys, peaks, strict=True))
    rows = np.array([row for row, _ in distinct.values()])
    theta = np.stack([peak.theta for _, peak in distinct.values()])
    there = search.evaluate(problem, objective, theta, latent, sets=rows)
    numbers = {key: number for number, key in enumerate(distinct)}
    which = [numbers[key] for key in keys]
    return take(there.latent, which), np.asarray(there.value, np.float64)[which]


def _first_direction(
    tasks: list[Task], index: Int[np.ndarray, " ends"], centre: Float[np.ndarray, " ends"]
) -> tuple[Float[np.ndarray, " ends"], Float[np.ndarray, "ends p"]]:
    """The coordinate's standard error, and the regression of the other coordinates on it."""
    column = np.repeat([task.peak.cov[task.coordinate] for task in tasks], 2, axis=0)
    variance = column[np.arange(len(index)), index]
    # A rival on a flat stretch has no error, and its ends are sought from a long step.
    stderr = np.where(np.isfinite(variance), np.sqrt(variance), np.maximum(abs(centre), 1.0))
    slopes = np.nan_to_num(column, posinf=0.0) / variance[:, None]
    return stderr, np.where(np.isinf(column), 1.0, slopes)
