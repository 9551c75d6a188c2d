"""Noticing data that are increments, or sums of a path, where a path was expected."""

from dataclasses import replace

import numpy as np

from fracjax._data import Observations
from fracjax._fitting.problem import Estimate, Problem
from fracjax._fitting.start import inspect
from fracjax._hurst import SUMMED_TWICE, mixup


def suspect_mixup(problem: Problem, estimates: list[Estimate]) -> list[str | None]:
    """The warning for each row, unless its fitted drift accounts for the look of its data."""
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
