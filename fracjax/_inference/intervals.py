"""An estimate on the parameters' own scale: covariances and intervals."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import RIVAL_FALL, Rival, Solution
from fracjax._inference.profile import profile
from fracjax._likelihoods.estimator import Estimator
from fracjax._model.constraints import constrain, slope, unconstrain
from fracjax._model.layout import Layout, Vector

Spans = list[list[Float[np.ndarray, "ends p"]]]
"""For each row and each of its maxima, values of the parameters that an interval must hold."""


def covariance(
    layout: Layout, theta: Vector, cov: Float[np.ndarray, "*rows p p"], spread: Any = None
) -> Float[np.ndarray, "*rows p p"]:
    """A covariance of θ carried to the parameters by the delta method.

    `spread` is the statistical covariance, where `cov` is another.
    """
    stderr = np.sqrt(np.einsum("...ii->...i", cov if spread is None else spread))
    slopes, unknown = layout.slopes(theta, stderr), np.isinf(cov)
    return np.where(
        unknown, np.inf, slopes[..., None] * slopes[..., None, :] * np.where(unknown, 0.0, cov)
    )


def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval of this level reaches."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + level) / 2))


def profiled(estimator: Estimator, estimate: Solution) -> Objective | None:
    """The likelihood whose profiles give the intervals, if standard errors do not."""
    if estimate.faults or np.isfinite(estimate.freedom):
        return None
    return estimate.objective if estimate.exact else estimator.guide(estimate.settings)


def intervals(
    estimator: Estimator, problem: Problem, estimates: list[Solution], level: float
) -> Float[np.ndarray, "rows 2 p"]:
    """Profile intervals where the fit is sound and there is something to profile, else Wald's.

    Each spans those of all maxima that the level cannot reject, and every one of `rivals`.
    """
    quantile, layout = normal_quantile(level), problem.layout
    peaks = [
        [Rival(e.theta, e.cov, e.loglik or 0.0), *e.contenders(max(quantile**2 / 2, RIVAL_FALL))]
        for e in estimates
    ]
    spans = [
        [_wald(layout, estimate, peak, level) for peak in own]
        for estimate, own in zip(estimates, peaks, strict=True)
    ]
    kinds = [(profiled(estimator, estimate), estimate.exact) for estimate in estimates]
    for objective, exact in dict.fromkeys(kind for kind in kinds if kind[0]):
        alike = np.flatnonzero([kind == (objective, exact) for kind in kinds])
        for places, part in estimator.packing.groups(problem.take(alike)):
            rows = alike[places].tolist()
            if exact:
                found = _exact(part, objective, [peaks[row] for row in rows], quantile)
            else:
                found = _guided(part, objective, [estimates[row] for row in rows], quantile)
            for row, own in zip(rows, found, strict=True):
                spans[row][: len(own)] = own
    every = [np.concatenate(own) for own in spans]
    return np.array([[own.min(axis=0), own.max(axis=0)] for own in every]).reshape(
        -1, 2, layout.size
    )


def _exact(problem: Problem, objective: Any, peaks: list[list[Rival]], quantile: float) -> Spans:
    """For each peak of each row its profile's ends, or the peak itself if the level rejects it."""
    layout = problem.layout
    spans = [[layout.natural(peak.theta[None]) for peak in own] for own in peaks]
    tasks = [
        (row, number, peak, top)
        for row, own in enumerate(peaks)
        for top in [max(peak.loglik for peak in own)]
        for number, peak in enumerate(own)
        if top - peak.loglik < quantile**2 / 2
    ]
    rows, numbers, starts, tops = map(list, zip(*tasks, strict=True))
    found = profile(problem.take(rows), objective, starts, np.array(tops), quantile)
    for row, number, ends in zip(rows, numbers, found.ends, strict=True):
        spans[row][number] = np.clip(layout.natural(ends), *layout.limits())
    if (found.excess > 0.1).any():
        template = (
            "The profile found a log-likelihood higher by {excess:.2g} than the "
            "estimate's, which is then only a local maximum. Fit again with other {init}."
        )
        fields = {"excess": found.excess.max(), "init": Option("init")}
        warn(Fault("higher_maximum", template, **fields), ConvergenceWarning)
    return spans


def _guided(problem: Problem, guide: Any, estimates: list[Solution], quantile: float) -> Spans:
    """The guide's profile, moved to each estimate and scaled to its errors; none if they differ.

    That keeps the skew, without which intervals for a weak drift are far too short on one side.
    """
    layout, theta = problem.layout, np.stack([estimate.theta for estimate in estimates])
    near = maximum_likelihood(problem, guide, theta, {"likelihood": "guide"}, alone=True)
    centre, widths = near.column("theta"), np.einsum("rii->ri", near.column("cov")) ** 0.5
    errors = np.sqrt([np.diag(e.cov + (0 if e.mc_cov is None else e.mc_cov)) for e in estimates])
    spans: Spans = [[] for _ in estimates]
    close = (abs(centre - theta) < 3 * errors).all(axis=1) & np.isfinite(widths + errors).all(
        axis=1
    )
    if rows := [row for row in np.flatnonzero(close).tolist() if not near[row].faults]:
        starts = [Rival(near[row].theta, near[row].cov, near[row].loglik or 0.0) for row in rows]
        found = profile(problem.take(rows), guide, starts, near.column("loglik")[rows], quantile)
        for row, ends, excess in zip(rows, *found, strict=True):
            ends = theta[row] + (ends - centre[row]) * errors[row] / widths[row]
            spans[row] = [np.clip(layout.natural(ends), *layout.limits())] * bool(excess <= 0.1)
    return spans


def _wald(
    layout: Layout, estimate: Solution, peak: Rival, level: float
) -> Float[np.ndarray, "2 p"]:
    variance = np.diag(peak.cov) + (0 if estimate.mc_cov is None else np.diag(estimate.mc_cov))
    quantile = special.stdtrit(min(estimate.freedom, 1e9), (1 + level) / 2)
    reach = quantile * np.sqrt(variance) * np.array([[-1.0], [1.0]])
    ends = layout.natural(peak.theta + reach)
    for index in layout.hursts:
        hurst = np.asarray(peak.theta[index])
        limits = [float(limit[index]) for limit in layout.limits()]
        with np.errstate(all="ignore"):
            logit = unconstrain(hurst, *limits) + reach[:, index] / slope(hurst, *limits)
            inner = constrain(logit, *limits)
        # At a bound of the search the logit says nothing, and the plain interval is cut off.
        sane = np.isfinite(logit).all() and not estimate.faults
        ends[:, index] = inner if sane else np.clip(ends[:, index], limits[0], limits[1])
    return ends
