"""Standard errors that survive clustered volatility and heavy tails.

The sandwich's middle is the variance of the summed scores. Many paths give it directly, as they
are independent. Otherwise the scores are projected on a few slow cosines, whose squares estimate it
whatever the dependence between neighbours. Either way there are few terms, so intervals use
Student's law. Volatility that lasts makes a scale's scores persist, and only the very slowest
cosines then show their variance.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, special

from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._likelihoods.estimator import Estimator

MANY_PATHS = 20

SLOWEST = 8
"""The cosines that serve a parameter whose scores persist."""


def make_robust(estimator: Estimator, problem: Problem, estimates: Solutions) -> None:
    """Replace the covariance of every estimate that has one."""
    started = np.flatnonzero(np.isfinite(estimates.column("loglik")))
    for rows, part in estimator.packing.groups(problem.take(started)) if len(started) else ():
        chosen = [estimates[row] for row in started[rows]]
        scores = estimator.scores(part, Solutions.of(chosen))
        for place, estimate in enumerate(chosen):
            first = part.observations[place].first
            _sandwich(estimate, scores[place, : len(first)], first)


def _sandwich(
    estimate: Solution, scores: Float[np.ndarray, "rows p"], first: Bool[np.ndarray, " rows"]
) -> None:
    unknown = ~np.isfinite(estimate.cov)
    influence = (scores - scores.mean(axis=0)) @ np.where(unknown, 0.0, estimate.cov)
    if not np.isfinite(influence).all():
        estimate.faults.append("The scores are not finite, so there are no robust errors.")
        return
    terms = _terms(influence, first)
    cov = np.where(unknown, np.inf, terms.T @ terms)
    with np.errstate(invalid="ignore"):
        inflation = np.sqrt(np.nan_to_num(np.diag(cov) / np.diag(estimate.cov), nan=1.0))
    scale = np.outer(inflation, inflation)
    estimate.rivals = [rival._replace(cov=rival.cov * scale) for rival in estimate.rivals]
    estimate.cov, estimate.freedom = cov, float(len(terms))


def _terms(influence: Float[np.ndarray, "rows p"], first: Bool[np.ndarray, " rows"]) -> np.ndarray:
    """Nearly independent vectors, the sum of whose squares estimates the covariance."""
    starts, rows = np.flatnonzero(first), len(first)
    # A few long paths among many short ones would each carry too much.
    if rows**2 / np.sum(np.diff(starts, append=rows) ** 2) >= MANY_PATHS:
        return np.add.reduceat(influence, starts) * np.sqrt(len(starts) / (len(starts) - 1))
    count = min(max(round(0.4 * rows ** (2 / 3)), influence.shape[1] + 1), rows - 1)
    terms = fft.dct(influence, axis=0, norm="ortho")[1 : count + 1] * np.sqrt(rows / count)
    if count > SLOWEST:
        variance, independent = np.sum(terms**2, axis=0), np.sum(influence**2, axis=0)
        persists = count * variance > special.chdtri(count, 1e-3) * independent
        # With 2 fewer in the divisor, this is the variance of Student's law for so few terms.
        slow = count * np.sum(terms[:SLOWEST, persists] ** 2, axis=0) / (SLOWEST - 2)
        terms[:, persists] *= np.sqrt(np.maximum(slow / variance[persists], 1.0))
    return terms
