"""An estimate on the parameters' own scale: values, errors and intervals by name."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import stats

from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._fitting.problem import Estimate, Problem
from fracjax._inference.profile import profile
from fracjax._model.constraints import constrain, slope, unconstrain
from fracjax._model.layout import Layout

Vector = Float[np.ndarray, " p"]


def covariance(
    layout: Layout, theta: Vector, cov: Float[np.ndarray, "p p"] | None
) -> Float[np.ndarray, "p p"]:
    """A covariance of θ carried to the parameters by the delta method. None means zero."""
    if cov is None:
        return np.zeros((layout.size, layout.size))
    slopes, known = layout.slopes(theta), np.isfinite(cov)
    return np.where(known, np.outer(slopes, slopes) * np.where(known, cov, 0.0), np.inf)


def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval of this level reaches."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(stats.norm.ppf((1 + level) / 2))


def intervals(
    problem: Problem, estimates: list[Estimate], level: float
) -> Float[np.ndarray, "rows 2 p"]:
    """Profile intervals where the likelihood is exact and the fit sound, otherwise Wald's."""
    quantile, layout = normal_quantile(level), problem.layout
    ends = np.stack([_wald(layout, estimate, quantile) for estimate in estimates])
    sound = [e.objective if e.exact and not e.faults else None for e in estimates]
    for objective in dict.fromkeys(filter(None, sound)):
        rows = [row for row, own in enumerate(sound) if own == objective]
        found = profile(problem.take(rows), objective, [estimates[row] for row in rows], quantile)
        ends[rows] = np.clip(layout.natural(found.ends), *layout.limits())
        if (found.excess > 0.1).any():
            warn(
                f"The profile found a log-likelihood higher by {found.excess.max():.2g} than the "
                "estimate's, which is then only a local maximum. Fit again with other init.",
                ConvergenceWarning,
            )
    return ends


def plain(value: Any) -> Any:
    """A NumPy scalar for an array of no dimensions, otherwise a copy of the array."""
    return np.array(value, dtype=np.float64)[()]


def _wald(layout: Layout, estimate: Estimate, quantile: float) -> Float[np.ndarray, "2 p"]:
    variance = np.diag(estimate.cov) + (0 if estimate.mc_cov is None else np.diag(estimate.mc_cov))
    reach = quantile * np.sqrt(variance) * np.array([[-1.0], [1.0]])
    ends = layout.natural(estimate.theta + reach)
    if (index := layout.hurst) is not None:
        hurst = np.asarray(estimate.theta[index])
        limits = [float(limit[index]) for limit in layout.limits()]
        with np.errstate(all="ignore"):
            logit = unconstrain(hurst, *limits) + reach[:, index] / slope(hurst, *limits)
            inner = constrain(logit, *limits)
        # At a bound of the search the logit says nothing, and the plain interval is cut off.
        sane = np.isfinite(logit).all() and not estimate.faults
        ends[:, index] = inner if sane else np.clip(ends[:, index], limits[0], limits[1])
    return ends
