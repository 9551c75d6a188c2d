"""Noticing data that are increments, or sums of a path, where a path was expected."""

from dataclasses import replace

import numpy as np

from fracjax._data.observations import Observations
from fracjax._fitting.problem import Estimate, Problem
from fracjax._fitting.start import inspect
from fracjax._hurst import SUMMED_TWICE, mixup


def suspect_mixup(problem: Problem, estimates: list[Estimate]) -> list[str | None]:
    """The warning for each row, unless its fitted drift accounts for the look of its data."""
    pairs = zip(_by_spectrum(problem, estimates), estimates, strict=True)
    return [text or _by_hurst(problem.layout.hurst, estimate) for text, estimate in pairs]


def _by_hurst(index: int | None, estimate: Estimate) -> str | None:
    """A short series has too little spectrum to judge, but a mix-up still drives H to an end."""
    if index is None or estimate.history is None:
        return None
    hurst, reach = estimate.theta[index], 2 * np.sqrt(estimate.cov[index, index])
    if hurst < np.clip(reach, 0.02, 0.1):
        return (
            f"H = {hurst:.2f} is hard to tell from 0, as when increments (such as returns) are "
            "passed in place of a path. If so, pass their cumulative sum."
        )
    if hurst > 0.98:
        return (
            f"H = {hurst:.2f} is hard to tell from 1, as when a path is summed once too often or "
            "has a trend that the model lacks. Check for a repeated cumulative sum."
        )
    return None


def _by_spectrum(problem: Problem, estimates: list[Estimate]) -> list[str | None]:
    found = [_mixup(one) for one in problem.observations]
    rows = [row for row, text in enumerate(found) if text and not estimates[row].faults]
    if not rows:
        return found
    seen = inspect(problem.take(rows), np.stack([estimates[row].theta for row in rows]))
    for place, row in enumerate(rows):
        data = problem.observations[row]
        if found[row] == SUMMED_TWICE:
            # Under a drift that outweighs the noise, the increments wander with the drift.
            drift = np.asarray(seen.drift[place, : len(data.values)])
            pushes = (drift + np.roll(drift, 1, axis=0)) / 2 * data.steps[:, None]
            explained = _mixup(replace(data, values=data.values - pushes.cumsum(0))) != found[row]
        else:
            # With H free, a model that reverts within a step fits increments just as well.
            reverts = seen.coarseness[place].sum() > (~data.first).sum()
            explained = problem.layout.hurst is None and bool(reverts)
        if explained:
            found[row] = None
    return found


def _mixup(data: Observations) -> str | None:
    return mixup([values for _, values in data.paths()])
