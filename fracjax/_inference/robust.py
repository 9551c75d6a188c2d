"""Standard errors that survive clustered volatility, heavy tails and clusters of paths.

This is the sandwich estimator. With J the information and sᵢ the score of row i, the estimate's
error is close to Σᵢ uᵢ, where uᵢ = J⁻¹ sᵢ is the row's influence. The variance of that sum is
estimated in one of two ways, and intervals use Student's law, since either has few terms.

**Independent groups**, which are clusters or many paths. Let group g have the share h_g of the
information, with S = Σ h_g², and let U_g be its summed influence. Then

    V = Σ_g U_g U_gᵀ / (1 − 2 h_g + S).

The divisor undoes the pull of each group on the estimate. It makes V unbiased if the groups' own
estimates are equally variable, and for G equal groups it is the usual (G − 1) / G. The degrees of
freedom are Satterthwaite's, and are G − 1 for equal groups.

**Few long paths.** The influences are projected on the K slowest cosines, whose mean square
estimates the variance whatever the dependence between neighbours. Volatility that lasts does two
more things. It makes a scale's scores persist, and only the very slowest cosines then show their
variance. And it puts most of the information into a few stretches of the data, so the degrees of
freedom are those of K + 1 unequal groups.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import fft, special

from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._likelihoods.estimator import Estimator

Influence = Float[np.ndarray, "rows p"]
Terms = Float[np.ndarray, "terms p"]
"""Nearly independent vectors, the sum of whose outer products estimates the covariance."""

MANY_PATHS = 20
"""The effective number of paths from which they serve as groups. With fewer, the cosines give more
degrees of freedom."""

SLOWEST = 8
"""The cosines that serve a parameter whose scores persist. Fewer are less biased, but noisier."""

LEAST_FREEDOM = 6.0
"""The fewest degrees of freedom that unequal stretches lead to. The stretches' weights are read
from the scores themselves, so one outlier overstates their inequality. Under lasting volatility,
95% intervals of H cover 97% without this floor, and 91% if the stretches are taken as equal."""


def make_robust(
    estimator: Estimator,
    problem: Problem,
    estimates: Solutions,
    clusters: Int[np.ndarray, " paths"] | None = None,
) -> None:
    """Replace the covariance of every estimate that has one. `clusters` are of one data set."""
    started = np.flatnonzero(np.isfinite(estimates.column("loglik")))
    for rows, part in estimator.packing.groups(problem.take(started)) if len(started) else ():
        chosen = [estimates[row] for row in started[rows]]
        scores = estimator.scores(part, Solutions.of(chosen))
        for place, estimate in enumerate(chosen):
            data = part.observations[place]
            counts = np.isfinite(data.values).sum(axis=1) - data.absorbed * data.first
            _sandwich(estimate, scores[place, : len(counts)], data.first, counts, clusters)


def _sandwich(
    estimate: Solution,
    scores: Float[np.ndarray, "rows p"],
    first: Bool[np.ndarray, " rows"],
    counts: Int[np.ndarray, " rows"],
    clusters: Int[np.ndarray, " paths"] | None,
) -> None:
    """`counts` are the numbers of values that each row adds to the likelihood."""
    unknown = ~np.isfinite(estimate.cov)
    influence = (scores - scores.mean(axis=0)) @ np.where(unknown, 0.0, estimate.cov)
    if not np.isfinite(influence).all():
        estimate.faults.append("The scores are not finite, so there are no robust errors.")
        return
    path = np.cumsum(first) - 1
    if clusters is not None:
        terms, freedom = _by_groups(influence, clusters[path], counts)
        estimate.settings = estimate.settings | {"clusters": len(terms)}
    elif len(path) ** 2 / np.sum(np.bincount(path) ** 2) >= MANY_PATHS:
        terms, freedom = _by_groups(influence, path, counts)
    else:
        terms, freedom = _by_cosines(influence)
    cov = np.where(unknown, np.inf, terms.T @ terms)
    with np.errstate(invalid="ignore"):
        inflation = np.sqrt(np.nan_to_num(np.diag(cov) / np.diag(estimate.cov), nan=1.0))
    scale = np.outer(inflation, inflation)
    estimate.rivals = [rival._replace(cov=rival.cov * scale) for rival in estimate.rivals]
    estimate.model_cov, estimate.cov, estimate.freedom = estimate.cov, cov, freedom


def _by_groups(
    influence: Influence, group: Int[np.ndarray, " rows"], counts: Int[np.ndarray, " rows"]
) -> tuple[Terms, float]:
    """The terms of V, and its degrees of freedom. A group's share is that of the values."""
    sums = np.column_stack([np.bincount(group, column) for column in influence.T])
    shares = np.bincount(group, counts) / counts.sum()
    return sums / np.sqrt(_shrinkage(shares))[:, None], _freedom(shares)


def _by_cosines(influence: Influence) -> tuple[Terms, float]:
    """The projections on the slowest cosines, and their degrees of freedom."""
    rows, size = influence.shape
    # More cosines give a steadier estimate, which misses more of the scores' dependence.
    count = min(max(round(0.4 * rows ** (2 / 3)), size + 1), rows - 1)
    terms = fft.dct(influence, axis=0, norm="ortho")[1 : count + 1] * np.sqrt(rows / count)
    if count > SLOWEST:
        variance, independent = np.sum(terms**2, axis=0), np.sum(influence**2, axis=0)
        persists = count * variance > special.chdtri(count, 1e-3) * independent
        # With 2 fewer in the divisor, this is the variance of Student's law for so few terms.
        slow = count * np.sum(terms[:SLOWEST, persists] ** 2, axis=0) / (SLOWEST - 2)
        terms[:, persists] *= np.sqrt(np.maximum(slow / variance[persists], 1.0))
    # A stretch's share of the information goes as the standard deviation of its influence.
    stretches = np.linspace(0, rows, count + 1, endpoint=False).astype(int)
    spreads = np.sqrt(np.add.reduceat(influence**2, stretches))
    uneven = [_freedom(own / own.sum()) for own in spreads.T if np.count_nonzero(own) > 1]
    return terms, min(float(count), max(min(uneven, default=count), LEAST_FREEDOM))


def _shrinkage(shares: Float[np.ndarray, " groups"]) -> Float[np.ndarray, " groups"]:
    """1 − 2 h_g + S: the variance of a group's estimate about the pooled one, over its own."""
    return 1 - 2 * shares + np.sum(shares**2)


def _freedom(shares: Float[np.ndarray, " groups"]) -> float:
    """2 (E V)² / var V, for groups whose own estimates are normal and equally variable.

    The terms of V then have the covariances B_gk = a_g a_k (δ_gk + d_g + d_k), with the weights
    a_g² = h_g² / (1 − 2 h_g + S) and d_g = S / 2 − h_g. The answer is (tr B)² / Σ B_gk².
    """
    total = np.sum(shares**2)
    weights, d = shares**2 / _shrinkage(shares), total / 2 - shares
    all_pairs = 2 * weights.sum() * np.sum(weights * d**2) + 2 * np.sum(weights * d) ** 2
    off_diagonal = all_pairs - 4 * np.sum((weights * d) ** 2)
    return float(total**2 / (np.sum(shares**4) + off_diagonal))
