"""Adaptive importance sampling of one density for each row.

Points z₁, …, zₙ are drawn from a proposal q and weighted by wᵢ = π(zᵢ) / q(zᵢ), where π is the
prior times the likelihood. Then

    evidence ≈ Σ wᵢ / n,    effective sample size = (Σ wᵢ)² / Σ wᵢ².

The proposal is refitted to the weighted points of a few small rounds. A large round then gives the
answer from fresh points alone, so the evidence is unbiased for that proposal. A row whose effective
sample size is too small goes round again.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fracjax._inference.posterior.mixture import Mixture, Points, Weights, joined, moments

LogDensity = Callable[[Int[np.ndarray, " some"], Points], Weights]
"""Of these rows, up to a constant. It is -inf where there is no mass, and NaN where it failed."""

ATTEMPTS = 4
"""How often a row may go round. Each attempt costs twice as much as the one before."""

REMEMBERED = 4
"""The rounds to which the proposal is fitted. More are steadier, but keep its poor start longer."""


class Sample(NamedTuple):
    """What was found for each row."""

    points: Points
    """Equally weighted."""
    ess: Float[np.ndarray, " rows"]
    """Kish's effective number of the weighted points from which they were chosen."""
    log_evidence: Float[np.ndarray, " rows"]
    stderr: Float[np.ndarray, " rows"]
    """That of independent points, which quasi-random ones usually beat."""
    failed: Float[np.ndarray, " rows"]
    """The share of the points at which the density was NaN."""


class _Round(NamedTuple):
    proposal: Mixture
    points: Points
    log_density: Weights

    def take(self, rows: np.ndarray) -> "_Round":
        return _Round(self.proposal.take(rows), self.points[rows], self.log_density[rows])


def sample(
    log_density: LogDensity,
    start: Mixture,
    anchors: Mixture,
    wanted: float,
    draws: int,
    seed: tuple[int, ...],
) -> Sample:
    """`draws` points for each row, from `wanted` useful ones if they can be had.

    The proposal adapts from `start`. It always keeps the `anchors`, so it cannot lose a maximum.
    """
    rows, _, size = start.mean.shape
    found = Sample(np.full((rows, size, draws), np.nan), *np.full((4, rows), np.nan))
    active, learned, proposal = np.arange(rows), start, start
    rounds: list[_Round] = []
    for number, (count, answers) in enumerate(_schedule(size, wanted)):
        points = proposal.draw((*seed, number), count)
        values = log_density(active, points)
        failed = np.isnan(values) | (values == np.inf)
        rounds = [
            *rounds[1 - REMEMBERED :],
            _Round(proposal, points, np.where(failed, -np.inf, values)),
        ]
        if answers:
            weights, level = _weights(rounds[-1].log_density - proposal.log_density(points))
            ess = weights.sum(axis=1)
            stderr = np.sqrt(np.maximum(1 / ess - 1 / count, 0.0))
            own = _resampled(points, weights, draws, seed), ess, level, stderr, failed.mean(axis=1)
            for field, part in zip(found, own, strict=True):
                field[active] = part
            if not (short := np.flatnonzero(~(ess >= wanted))).size:
                break
            active, learned, anchors = active[short], learned.take(short), anchors.take(short)
            rounds = [each.take(short) for each in rounds]
        points, weights = _pooled(rounds)
        learned, whole = learned.refit(points, weights), moments(points, weights)
        wide = whole._replace(scale=3 * whole.scale)
        # The wide component and the anchors bound the weights where the fitted mixture is thin.
        proposal = joined((0.88, learned), (0.08, wide), (0.04, anchors))
    return found


def _schedule(size: int, wanted: float) -> Iterator[tuple[int, bool]]:
    """The number of points in each round, and whether they may give the answer."""
    small = 128 * max(-(-size // 2), size**2 // 16)
    large = 256 * int(np.ceil(2 * wanted / 256))
    for attempt in range(ATTEMPTS):
        yield from [(small << (attempt + 1) // 2, False)] * (3 + 2 * attempt)
        yield max(large, 2 * small) << attempt, True


def _weights(logs: Weights) -> tuple[Weights, Float[np.ndarray, " rows"]]:
    """Weights that sum to their effective number, and the logarithm of the original mean."""
    top = logs.max(axis=1, keepdims=True)
    weights = np.exp(logs - top)
    total = weights.sum(axis=1, keepdims=True)
    level = top + np.log(total / logs.shape[1])
    return weights * total / np.sum(weights**2, axis=1, keepdims=True), level[:, 0]


def _pooled(rounds: list[_Round]) -> tuple[Points, Weights]:
    """The points of several rounds, weighted as draws from the mixture of their proposals."""
    points = np.concatenate([each.points for each in rounds], axis=2)
    proposal = joined(*((each.points.shape[2], each.proposal) for each in rounds))
    logs = np.hstack([each.log_density for each in rounds]) - proposal.log_density(points)
    # Too few points cannot shape a proposal. The best then count alike, and lead it uphill.
    fewest = 8 * points.shape[1] + 8
    poor = np.flatnonzero(~(_weights(logs)[0].sum(axis=1) >= fewest))
    known = np.maximum(logs[poor], -1e300)
    logs[poor] = np.minimum(known, np.partition(known, -fewest, axis=1)[:, -fewest, None])
    return points, _weights(logs)[0]


def _resampled(points: Points, weights: Weights, draws: int, seed: tuple[int, ...]) -> Points:
    """Systematic resampling along the last coordinate, shuffled. NaN where nothing has weight."""
    random, order = np.random.default_rng(seed), np.argsort(points[:, -1], axis=1)
    ends = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    empty = ~(ends[:, -1] > 0)
    ends[empty] = 1.0
    below = np.floor(ends / ends[:, -1:] * draws + random.uniform(0, 0.999)).astype(int)
    chosen = np.repeat(order.ravel(), np.diff(below, prepend=0).ravel()).reshape(-1, 1, draws)
    found = np.take_along_axis(points, chosen[..., random.permutation(draws)], axis=2)
    found[empty] = np.nan
    return found
