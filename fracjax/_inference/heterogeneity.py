"""The test that the paths of a pooled fit are alike.

Let a parameter vary between paths with a small variance v. At v = 0 the score in v is
½ Σᵢ (ℓᵢ′² + ℓᵢ″), where ℓᵢ is path i's log-likelihood. With sₜ the score of row t, ℓᵢ′ = Σₜ sₜ, and
−Σₜ sₜ² has the mean of ℓᵢ″. That gives

    T = Σᵢ Σ_{t<u} sₜ sᵤ,

which needs only the scores that robust errors use, and holds under heavy tails. It is large if the
rows of each path pull the parameter the same way.

Its variance and skewness come from sums of the same products. The part of it that goes with the
scores of all parameters is taken out, since estimation sets that part to 0. Its upper tail is that
of a shifted gamma law, and the parameters are combined through the largest of their statistics.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from fracjax._core.faults import Fault, Phrase
from fracjax._fitting.inspection import inspect
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._inference.residual_tests import Test
from fracjax._likelihoods.estimator import Estimator
from fracjax._likelihoods.population.effects import shift_the_mean

ALIKE = "paths alike"

CLEAR = 1e-3
"""The p-value below which a fit warns. At a larger one, too many sound fits would."""

ALSO = 4.0
"""The normal score from which a parameter is named beside H, where the paths differ most in H."""

COLLAPSED = 0.1
"""The fitted rate times a path's duration below which no pull shows within a path."""

FEWEST_PAIRS = 20
"""Pairs of rows within a path, for each parameter, below which there is no test."""


class Difference(NamedTuple):
    """The test, and the parameters in which the paths differ most."""

    test: Test
    names: list[str]


def paths_alike(estimator: Estimator, problem: Problem, estimate: Solution) -> Difference | None:
    """The test for the one data set of a problem, or None unless it is a pooled fit."""
    data, layout = problem.observations[0], problem.layout
    pooled = problem.equation.variation.is_pooled and estimator.method == "full"
    if not pooled or data.path_count < 2 or estimate.loglik is None:
        return None
    if problem.deadline.passed():
        return None
    [(_, packed)] = estimator.packing.groups(problem)
    scores = estimator.scores(packed, Solutions.of([estimate]))[0, : len(data.first)]
    if not np.isfinite(scores).all():
        return None
    if (found := _statistics(_hurst_apart(scores, layout.hursts), data.first)) is None:
        return None
    # The measurement noise is the instrument's, and cannot vary by path.
    tested = np.flatnonzero(~layout.squared & np.isfinite(found.normal))
    if not len(tested):
        return None
    largest = tested[np.argmax(found.normal[tested])]
    statistic = float(found.normal[largest])
    pvalue = _tail_of_largest(statistic, found.correlation[np.ix_(tested, tested)])
    owners = layout.names
    test, names = Test(ALIKE, f"score test, largest in {owners[largest]}", statistic, pvalue), []
    if owners[largest] == "hurst":
        # Under measurement noise a slow path also looks rough, so H may only echo another name.
        others = [at for at in tested if owners[at] != "hurst" and found.normal[at] > ALSO]
        names = [owners[at] for at in sorted(others, key=lambda at: -found.normal[at])[:1]]
    return Difference(test, [*names, owners[largest]])


def caution(estimator: Estimator, problem: Problem, estimate: Solution) -> Fault | None:
    """The warning for paths that clearly differ, with the call that fits them."""
    found = paths_alike(estimator, problem, estimate)
    if found is None:
        return None
    if found.test.pvalue >= CLEAR:
        return _own_levels(problem, estimate)
    names = found.names
    by_path, by_regime = (
        " ".join(f"{flag} {name}" for name in names) for flag in ("--by-path", "--by-regime")
    )
    advice = Phrase(
        f"Fit fracjax.population(model, by_path={names!r}), or for a few distinct kinds of path "
        f"fracjax.population(model, regimes=2, by_regime={names!r}).",
        f"Add {by_path}, or for a few distinct kinds --regimes 2 {by_regime}.",
    )
    equation = estimator.equation
    noisy = problem.observations.errors is not None or problem.layout.squared.any()
    possible = ("state", "affine") if equation.linear else () if noisy else ("state",)
    if equation.observation_kind not in possible:
        advice = Phrase("Fit each path by itself, with fit_batch.", "Fit each path by itself.")
    template = (
        "The paths are not alike: they differ most in {name} (p {pvalue}). A pooled fit takes such "
        "differences for memory or noise, so its estimates and errors may be far off. {advice}"
    )
    pvalue = f"= {found.test.pvalue:.1g}" if found.test.pvalue > 1e-300 else "< 1e-300"
    return Fault("paths_differ", template, name=" and ".join(names), pvalue=pvalue, advice=advice)


def _own_levels(problem: Problem, estimate: Solution) -> Fault | None:
    """The warning for paths that each stay near a level of their own.

    The test cannot see that: the pooled model explains the levels by a rate near 0, and the
    confinement by a low H.
    """
    equation, data = problem.equation, problem.observations[0]
    if equation.free or not equation.linear or equation.observation_kind != "state":
        return None
    starts, seen = np.flatnonzero(data.first), ~np.isnan(data.values)
    counts = np.maximum(np.add.reduceat(seen.astype(float), starts), 1)
    levels = np.add.reduceat(np.nan_to_num(data.values), starts) / counts
    within = np.nanvar(data.values - levels[np.cumsum(data.first) - 1], axis=0)
    confined = problem.observations.moves.correlation()[0] < -3 / np.sqrt(data.count)
    if not (confined and (levels.var(axis=0) > within).any()):
        return None
    rates_times_steps = inspect(problem, estimate.theta[None]).coarseness[0]
    names = [name for name in equation.constraints if shift_the_mean(equation, [name])]
    if not names or not np.sum(rates_times_steps) / data.path_count < COLLAPSED:
        return None
    template = (
        "Each path stays near a level of its own, but the fitted drift pulls it back by almost "
        "nothing over its length. If each has its own {name}, the rate and H are far too low. "
        "{advice}"
    )
    advice = Phrase(
        f"Fit fracjax.population(model, by_path=[{names[0]!r}]).", f"Add --by-path {names[0]}."
    )
    return Fault("own_levels", template, name=names[0], advice=advice)


class _Statistics(NamedTuple):
    normal: Float[np.ndarray, " p"]
    """For each parameter, T on the scale of a standard normal. NaN if its scores are 0."""
    correlation: Float[np.ndarray, "p p"]


def _hurst_apart(
    scores: Float[np.ndarray, "rows p"], hursts: Int[np.ndarray, " h"]
) -> Float[np.ndarray, "rows p"]:
    """The scores, with H's cleared of what the others explain.

    A step's size is σ dtᴴ. Unless dt is 1, paths that differ in σ would seem to differ in H.
    """
    scores, others = np.array(scores), np.delete(scores, hursts, axis=1)
    others /= np.maximum(np.linalg.norm(others, axis=0), 1e-300)
    scores[:, hursts] -= others @ np.linalg.lstsq(others, scores[:, hursts], rcond=1e-8)[0]
    return scores


def _statistics(
    scores: Float[np.ndarray, "rows p"], first: Bool[np.ndarray, " rows"]
) -> _Statistics | None:
    starts, path, size = np.flatnonzero(first), np.cumsum(first) - 1, scores.shape[1]
    counted = (scores != 0).any(axis=1)
    counts = np.add.reduceat(counted.astype(float), starts)
    if np.sum(counts * (counts - 1) / 2) < FEWEST_PAIRS * size or counts.sum() < 5 * size:
        return None
    # An estimate on a boundary leaves a score with a mean, which no path is to blame for.
    scores = scores - counted[:, None] * scores[counted].mean(axis=0)
    scores /= np.maximum(np.sqrt(np.sum(scores**2, axis=0)), 1e-300)

    def over_earlier_rows(terms: Float[np.ndarray, "rows p"]) -> Float[np.ndarray, "rows p"]:
        sums = np.cumsum(terms, axis=0) - terms
        return sums - sums[starts][path]

    # Each row's product with the earlier ones is a martingale difference, as its score is.
    products = scores * over_earlier_rows(scores)
    rest = products - scores @ np.linalg.lstsq(scores, products, rcond=1e-8)[0]
    pairs = scores**2 * over_earlier_rows(scores**2)
    triples = scores**2 * over_earlier_rows(pairs)
    third = np.sum(6 * triples + scores**3 * over_earlier_rows(scores**3), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        norms = np.linalg.norm(rest, axis=0)
        kept = norms**2 / np.sum(products**2, axis=0)
        # The estimate follows each path a little, which lowers T by the mean square of its pull.
        statistic = (products.sum(axis=0) + pairs.sum(axis=0)) / np.sqrt(kept * pairs.sum(axis=0))
        g = np.clip(kept * third / pairs.sum(axis=0) ** 1.5, 1e-6, np.sqrt(8)) / 6
        # Wilson and Hilferty: the cube root of a gamma variable is close to normal.
        normal = (np.cbrt(1 + 3 * g * statistic) - 1) / g + g
        return _Statistics(normal, rest.T @ rest / np.outer(norms, norms))


def _tail_of_largest(value: float, correlation: Float[np.ndarray, "n n"]) -> float:
    """The chance that the largest of correlated standard normals exceeds `value`.

    Each is conditioned on the one before it with which it is most correlated.
    """
    nearest = np.array([correlation[j, :j].max() for j in range(1, len(correlation))])
    nearest = np.clip(nearest, -0.999, 1.0)
    alone = 2 * special.owens_t(value, np.sqrt((1 - nearest) / (1 + nearest)))
    shares = np.minimum(alone / max(special.ndtr(value), 1e-300), 1 - 1e-12)
    return float(-np.expm1(special.log_ndtr(value) + np.sum(np.log1p(-shares))))
