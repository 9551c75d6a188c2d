"""Noticing data that are increments, or sums of a path, where a path was expected."""

import numpy as np

from fracjax._fitting.problem import Estimate, Problem
from fracjax._fitting.start import inspect
from fracjax._hurst import mixup


def suspect_mixup(problem: Problem, estimates: list[Estimate]) -> list[str | None]:
    """The warning for each row, unless its fitted drift accounts for the look of its data."""
    found = [mixup([values for _, values in one.paths()]) for one in problem.observations]
    rows = [row for row, text in enumerate(found) if text and not estimates[row].faults]
    if rows:
        theta = np.stack([estimates[row].theta for row in rows])
        coarseness = np.asarray(inspect(problem.take(rows), theta).coarseness)
        for row, each in zip(rows, coarseness, strict=True):
            # With H free, a model that reverts within a step fits increments just as well.
            reverts = each.sum() > (~problem.observations[row].first).sum()
            if problem.layout.hurst is None and reverts:
                found[row] = None
    return found
