"""Confidence intervals of the free parameters.

They come from the profile likelihood where there is one, and else from standard errors (Wald's
intervals). For a robust fit, the deviance of each coordinate is divided by the ratio c of its
robust variance to the model's, and compared with Student's t². This scaled profile keeps the skew
of the likelihood, which matters most for a weak drift.

A profile that finds a likelihood above the estimate's adds a fault to the estimate. Where the
likelihood is simulated, a search also climbs its Monte Carlo error, so new draws must confirm that.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from fracjax._core.arrays import epsilon
from fracjax._core.faults import Fault, Option
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import RIVAL_FALL, Rival, Solution
from fracjax._inference.confidence import Confidence, model_cov, total_cov
from fracjax._inference.profile import Profile, Task, profile
from fracjax._likelihoods.estimator import Estimator
from fracjax._model.constraints import constrain, slope, unconstrain
from fracjax._model.layout import Layout, Vector

Ends = Float[np.ndarray, "2 p"]
"""The lower and upper ends, on the parameters' own scale."""

HIGHER = 0.1
"""The gain in log-likelihood that shows an estimate not to be the maximum. A search stops within
0.01 of it, and an approximate objective is not quite level."""

CONFIRMATIONS = 8
"""The sets of new draws on which two points are compared. More would confirm smaller gains."""

COLLAPSED = 0.02
"""The share of Wald's reach below which a profile's end is taken for a failure of the objective
next to the estimate. No skew makes a likelihood fall fifty times faster than its curvature says."""


def profiled(estimator: Estimator, estimate: Solution) -> Objective | None:
    """The likelihood whose profiles give the intervals, if standard errors do not."""
    # Robust fits that version 0.1 saved lack the model's covariance.
    if estimate.faults or (np.isfinite(estimate.freedom) and estimate.model_cov is None):
        return None
    return estimate.objective if estimate.exact else estimator.guide(estimate.settings)


def intervals(
    estimator: Estimator,
    problem: Problem,
    estimates: Sequence[Solution],
    confidence: Confidence,
    coordinates: Sequence[int] | None = None,
) -> Float[np.ndarray, "rows 2 p"]:
    """The intervals of each data set. Given `coordinates`, only those are profiled.

    Each spans those of all maxima that the confidence cannot reject, and every one of `rivals`.
    """
    layout = problem.layout
    coordinates = range(layout.size) if coordinates is None else coordinates
    reaches = [confidence.reach(e, np.diag(total_cov(e)), np.diag(model_cov(e))) for e in estimates]
    found: dict[int, Ends | None] = {}
    kinds = [(profiled(estimator, estimate), estimate.exact) for estimate in estimates]
    for objective, exact in dict.fromkeys(kinds):
        if objective is None:
            continue
        alike = np.flatnonzero([kind == (objective, exact) for kind in kinds])
        for places, part in estimator.packing.groups(problem.take(alike)):
            rows = alike[places].tolist()
            chosen, reach = [estimates[row] for row in rows], np.array([reaches[r] for r in rows])
            if exact:
                ends = _exact(estimator, part, objective, chosen, reach, coordinates)
            else:
                ends = _guided(estimator, part, objective, chosen, reach, coordinates)
            found.update(zip(rows, ends, strict=True))
    return np.array(
        [
            _wald(layout, estimate, reach) if found.get(row) is None else found[row]
            for row, (estimate, reach) in enumerate(zip(estimates, reaches, strict=True))
        ]
    ).reshape(-1, 2, layout.size)


def peaks(estimate: Solution, reach: float) -> list[Rival]:
    """The estimate and the rivals that an interval of this reach spans, with the model's errors."""
    own = estimate.cov if estimate.model_cov is None else estimate.model_cov
    rivals = estimate.contenders(max(reach**2 / 2, RIVAL_FALL))
    if rivals and estimate.model_cov is not None:
        with np.errstate(invalid="ignore", divide="ignore"):
            shrink = np.sqrt(np.nan_to_num(np.diag(own) / np.diag(estimate.cov), nan=1.0))
        rivals = [rival._replace(cov=rival.cov * np.outer(shrink, shrink)) for rival in rivals]
    return [Rival(estimate.theta, own, estimate.loglik or 0.0), *rivals]


def fail_if_higher(
    estimator: Estimator, problem: Problem, estimate: Solution, theta: Vector, excess: float
) -> bool:
    """Fail the estimate if the log-likelihood at `theta` is clearly higher.

    A search has found it higher by `excess`. The problem is that of the estimate alone, packed.
    """
    layout, margin = problem.layout, HIGHER + 10 * epsilon() * abs(estimate.loglik or 0.0)
    if excess > margin and estimate.loglik_stderr > 0:
        excess, error = _gain_on_new_draws(estimator, problem, estimate, theta)
        margin += 3 * error
    if not excess > margin:
        return False
    values = zip(layout.labels, layout.natural(theta).tolist(), strict=True)
    init = Option("init", {label: float(f"{value:.4g}") for label, value in values})
    template = (
        "The profile found a log-likelihood higher by {excess:.2g} than the estimate's, which is "
        "then only a local maximum. Fit again with {init}."
    )
    estimate.faults.append(Fault("higher_maximum", template, excess=excess, init=init))
    return True


def _gain_on_new_draws(
    estimator: Estimator, problem: Problem, estimate: Solution, theta: Vector
) -> tuple[float, float]:
    """The log-likelihood at `theta` less that at the highest maximum, and its Monte Carlo error."""
    top = max(peaks(estimate, 0.0), key=lambda peak: peak.loglik)

    def gain(number: int) -> float:
        drawn = replace(problem, key=jax.random.fold_in(problem.key, number))
        here, there = (
            estimator.logliks(drawn, estimate.settings, point[None, None]).item()
            for point in (top.theta, theta)
        )
        return there - here

    gains = [gain(number) for number in range(1, CONFIRMATIONS + 1)]
    return float(np.mean(gains)), float(np.std(gains, ddof=1) / np.sqrt(CONFIRMATIONS))


def are_from_errors(layout: Layout, estimate: Solution, confidence: Confidence, ends: Ends) -> bool:
    """Whether these intervals are Wald's, which stand in wherever no profile could be had."""
    reach = confidence.reach(estimate, np.diag(total_cov(estimate)), np.diag(model_cov(estimate)))
    return np.array_equal(ends, _wald(layout, estimate, reach), equal_nan=True)


def guide_peaks(
    problem: Problem, guide: Objective, estimates: list[Solution]
) -> list[Rival | None]:
    """The guide's maximum next to each estimate, or None if it has none within three errors."""
    theta = np.stack([estimate.theta for estimate in estimates])
    near = maximum_likelihood(problem, guide, theta, {"likelihood": "guide"}, alone=True)
    found: list[Rival | None] = []
    for row, estimate in enumerate(estimates):
        own, errors = near.peek(row), np.sqrt(np.diag(model_cov(estimate)))
        close = (abs(own.theta - estimate.theta) < 3 * errors).all()
        sound = not own.faults and np.isfinite(np.diag(own.cov) + errors).all()
        found.append(Rival(own.theta, own.cov, own.loglik or 0.0) if close and sound else None)
    return found


def _exact(
    estimator: Estimator,
    problem: Problem,
    objective: Objective,
    estimates: list[Solution],
    reaches: Float[np.ndarray, "rows p"],
    coordinates: Sequence[int],
) -> list[Ends | None]:
    """The span of each row's profiles, or None where one of them failed the estimate."""
    layout, tasks, spans = problem.layout, [], []
    for row, (estimate, reach) in enumerate(zip(estimates, reaches, strict=True)):
        top = max(peak.loglik for peak in peaks(estimate, 0.0))
        span = np.stack([estimate.theta, estimate.theta])
        for j in coordinates:
            spanned = peaks(estimate, reach[j])
            places = [peak.theta[j] for peak in spanned]
            span[:, j] = min(places), max(places)
            inside = [peak for peak in spanned if top - peak.loglik < reach[j] ** 2 / 2]
            for peak in inside:
                task = Task(row, j, peak, top - peak.loglik, reach[j])
                tasks.append(task._replace(sides=_outer_sides(task, inside)))
        spans.append(span)
    found = _guarded(tasks, profile(problem, objective, tasks))
    for task, (low, high) in zip(tasks, found.ends, strict=True):
        span = spans[task.row][:, task.coordinate]
        span[:] = min(span[0], low), max(span[1], high)
    for row, (excess, theta) in _highest(tasks, found).items():
        fail_if_higher(estimator, problem.take([row]), estimates[row], theta, excess)
    return [
        None if estimate.faults else np.clip(layout.natural(span), *layout.limits())
        for estimate, span in zip(estimates, spans, strict=True)
    ]


def _outer_sides(task: Task, maxima: list[Rival]) -> tuple[bool, bool]:
    """Whether the task's lower and upper ends can be those of the span of all these maxima.

    An end cannot if another maximum lies beyond Wald's end on its side. The profile would only
    walk over to that maximum, whose own profile goes on from there.
    """
    offsets = [peak.theta[task.coordinate] - task.peak.theta[task.coordinate] for peak in maxima]
    return not min(offsets) < -task.wald, not max(offsets) > task.wald


def _guided(
    estimator: Estimator,
    problem: Problem,
    guide: Objective,
    estimates: list[Solution],
    reaches: Float[np.ndarray, "rows p"],
    coordinates: Sequence[int],
) -> list[Ends | None]:
    """The guide's profile, moved to each estimate and scaled to its errors; None if they differ.

    That keeps the skew, without which intervals for a weak drift are far too short on one side.
    """
    layout, near = problem.layout, guide_peaks(problem, guide, estimates)
    tasks = [
        Task(row, j, peak, 0.0, reaches[row, j])
        for row, peak in enumerate(near)
        if peak is not None
        for j in coordinates
    ]
    if not tasks:
        return [None] * len(estimates)
    found = _guarded(tasks, profile(problem, guide, tasks))
    spans = {task.row: np.tile(estimates[task.row].theta, (2, 1)) for task in tasks}
    for (row, j, peak, *_), ends in zip(tasks, found.ends, strict=True):
        stretch = np.sqrt(model_cov(estimates[row])[j, j] / peak.cov[j, j])
        spans[row][:, j] += (ends - peak.theta[j]) * stretch
    for row, (excess, theta) in _highest(tasks, found).items():
        if excess > HIGHER:
            # The guide's higher point counts only if the fit's own likelihood agrees.
            estimate, points = estimates[row], np.stack([estimates[row].theta, theta])[None]
            [[here, there]] = estimator.logliks(problem.take([row]), estimate.settings, points)
            fail_if_higher(estimator, problem.take([row]), estimate, theta, there - here)
            del spans[row]
    every: list[Ends | None] = [None] * len(estimates)
    for row, span in spans.items():
        own = np.clip(layout.natural(span), *layout.limits())
        rivals = _wald_by_peak(layout, estimates[row], reaches[row])[1:]
        every[row] = _hull([own, *rivals])
    return every


def _guarded(tasks: list[Task], found: Profile) -> Profile:
    """With Wald's end in place of one that has collapsed onto its peak."""
    ends = found.ends.copy()
    for own, task in zip(ends, tasks, strict=True):
        centre, wald = task.peak.theta[task.coordinate], task.wald
        # On a flat stretch the curvature says nothing, and a profile may well be far shorter.
        if wald < max(abs(centre), 1.0):
            collapsed = (abs(own - centre) < COLLAPSED * wald) & task.sides
            own[collapsed] = (centre + wald * np.array([-1, 1]))[collapsed]
    return found._replace(ends=ends)


def _highest(tasks: list[Task], found: Profile) -> dict[int, tuple[float, Vector]]:
    """For each row whose profiles rose above its maximum, the greatest excess and its place."""
    rising = [number for number in np.argsort(found.excess) if found.excess[number] > 0]
    return {tasks[number].row: (found.excess[number], found.highest[number]) for number in rising}


def _wald(layout: Layout, estimate: Solution, reach: Vector) -> Ends:
    return _hull(_wald_by_peak(layout, estimate, reach))


def _wald_by_peak(layout: Layout, estimate: Solution, reach: Vector) -> list[Ends]:
    """Wald's intervals about each maximum, on the unconstrained scale. That of H is the logit."""
    simulated = 0 if estimate.mc_cov is None else np.diag(estimate.mc_cov)
    spans = []
    for peak in peaks(estimate, reach.max()):
        steps = np.multiply.outer([-1, 1], reach * np.sqrt(np.diag(peak.cov) + simulated))
        ends = layout.natural(peak.theta + steps)
        for index in layout.hursts:
            hurst = np.asarray(peak.theta[index])
            low, high = (float(limit[index]) for limit in layout.limits())
            with np.errstate(all="ignore"):
                logit = unconstrain(hurst, low, high) + steps[:, index] / slope(hurst, low, high)
                inner = constrain(logit, low, high)
            # At a bound of the search the logit says nothing, and the plain interval is cut off.
            sane = np.isfinite(logit).all() and not estimate.faults
            ends[:, index] = inner if sane else np.clip(ends[:, index], low, high)
        spans.append(ends)
    return spans


def _hull(spans: list[Ends]) -> Ends:
    every = np.concatenate(spans)
    return np.stack([every.min(axis=0), every.max(axis=0)])
