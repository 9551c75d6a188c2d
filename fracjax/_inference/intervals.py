"""An estimate on the parameters' own scale: covariances and intervals."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._fitting.estimates import RIVAL_FALL, Estimate, Rival
from fracjax._fitting.problem import Problem
from fracjax._inference.profile import profile
from fracjax._likelihoods.base import Likelihood
from fracjax._model.constraints import constrain, slope, unconstrain
from fracjax._model.layout import Layout, Vector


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


def is_profiled(estimate: Estimate) -> bool:
    """Whether its intervals come from the profile likelihood."""
    return estimate.exact and not estimate.faults and np.isinf(estimate.freedom)


def intervals(
    likelihood: Likelihood, problem: Problem, estimates: list[Estimate], level: float
) -> Float[np.ndarray, "rows 2 p"]:
    """Profile intervals where the likelihood is exact and the fit sound, otherwise Wald's.

    Each spans those of all maxima that the level cannot reject, and every one of `rivals`.
    """
    quantile, layout = normal_quantile(level), problem.layout
    ends = np.empty((len(estimates), 2, layout.size))
    peaks: list[list[Rival]] = []
    for row, estimate in enumerate(estimates):
        own = Rival(estimate.theta, estimate.cov, estimate.loglik or 0.0)
        peaks.append([own, *estimate.contenders(max(quantile**2 / 2, RIVAL_FALL))])
        if is_profiled(estimate):
            spans = [layout.natural(np.array([peak.theta for peak in peaks[row]]))]
        else:
            spans = [_wald(layout, estimate, peak, level) for peak in peaks[row]]
        ends[row] = np.min(every := np.concatenate(spans), axis=0), np.max(every, axis=0)

    sound = np.flatnonzero([is_profiled(estimate) for estimate in estimates])
    for rows, part in likelihood.packed(problem.take(sound)) if len(sound) else ():
        objectives = [estimates[row].objective for row in sound[rows]]
        for objective in dict.fromkeys(objectives):
            tasks = [
                (place, row, peak, top)
                for place, row in enumerate(sound[rows])
                for top in [max(peak.loglik for peak in peaks[row])]
                for peak in peaks[row]
                if objectives[place] == objective and top - peak.loglik < quantile**2 / 2
            ]
            places, owners, starts, tops = map(list, zip(*tasks, strict=True))
            found = profile(part.take(places), objective, starts, np.array(tops), quantile)
            reached = np.clip(layout.natural(found.ends), *layout.limits())
            np.minimum.at(ends[:, 0], owners, reached[:, 0])
            np.maximum.at(ends[:, 1], owners, reached[:, 1])
            if (found.excess > 0.1).any():
                template = (
                    "The profile found a log-likelihood higher by {excess:.2g} than the "
                    "estimate's, which is then only a local maximum. Fit again with other {init}."
                )
                fields = {"excess": found.excess.max(), "init": Option("init")}
                warn(Fault("higher_maximum", template, **fields), ConvergenceWarning)
    return ends


def _wald(
    layout: Layout, estimate: Estimate, peak: Rival, level: float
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
