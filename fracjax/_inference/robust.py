"""Standard errors that survive clustered volatility and heavy tails.

The sandwich's middle is the variance of the summed scores. Many paths give it directly, as they
are independent. Otherwise the scores are projected on a few slow cosines, whose squares estimate it
whatever the dependence between neighbours. Either way there are few terms, so intervals use
Student's law.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from fracjax._fitting.estimates import Estimate, Estimates
from fracjax._fitting.problem import Problem
from fracjax._likelihoods.base import Likelihood

MANY_PATHS = 20


def make_robust(likelihood: Likelihood, problem: Problem, estimates: Estimates) -> None:
    """Replace the covariance of every estimate that has one."""
    started = np.flatnonzero(np.isfinite(estimates.column("loglik")))
    for rows, part in likelihood.packed(problem.take(started)) if len(started) else ():
        chosen = [estimates[row] for row in started[rows]]
        scores = likelihood.scores(part, Estimates.of(chosen))
        for place, estimate in enumerate(chosen):
            first = part.observations[place].first
            _sandwich(estimate, _terms(scores[place, : len(first)], first))


def _terms(scores: Float[np.ndarray, "rows p"], first: Bool[np.ndarray, " rows"]) -> np.ndarray:
    """Nearly independent vectors, the sum of whose squares estimates the middle."""
    scores = scores - scores.mean(axis=0)
    starts, rows = np.flatnonzero(first), len(first)
    # A few long paths among many short ones would each carry too much.
    if rows**2 / np.sum(np.diff(starts, append=rows) ** 2) >= MANY_PATHS:
        return np.add.reduceat(scores, starts) * np.sqrt(len(starts) / (len(starts) - 1))
    count = min(max(round(0.4 * rows ** (2 / 3)), scores.shape[1] + 1), rows - 1)
    return fft.dct(scores, axis=0, norm="ortho")[1 : count + 1] * np.sqrt(rows / count)


def _sandwich(estimate: Estimate, terms: Float[np.ndarray, "terms p"]) -> None:
    unknown = ~np.isfinite(estimate.cov)
    influence = terms @ np.where(unknown, 0.0, estimate.cov)
    if not np.isfinite(influence).all():
        estimate.faults.append("The scores are not finite, so there are no robust errors.")
        return
    cov = np.where(unknown, np.inf, influence.T @ influence)
    with np.errstate(invalid="ignore"):
        inflation = np.sqrt(np.nan_to_num(np.diag(cov) / np.diag(estimate.cov), nan=1.0))
    scale = np.outer(inflation, inflation)
    estimate.rivals = [rival._replace(cov=rival.cov * scale) for rival in estimate.rivals]
    estimate.cov, estimate.freedom = cov, float(len(terms))
