"""The part of the parameters' box in which a model with regimes lives.

Its fractions leave a positive remainder, and its regimes are sorted as the fit sorted them.
Without that order, each relabelling of the regimes would be another mode of the posterior, and
their draws would mix. The prior is truncated to this part, and normalised on it. If it treats the
regimes alike, the evidence is then the same as without the order.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Thetas
from fracjax._inference.posterior.mixture import Points
from fracjax._inference.posterior.prior import Prior

DRAWS = 100_000
"""The draws from the prior that measure that part. They give its logarithm to about 0.005."""


def admitted(problem: Problem, theta: Thetas, values: Points) -> Bool[np.ndarray, "rows n"]:
    """Which of these parameters lie in it, for data sets whose estimates are `theta`."""
    inside = np.ones_like(values[:, 0], bool)
    for entry, part in problem.layout.parts():
        if entry.remainder is not None:
            estimated = [problem.params(row, own)[entry.name] for row, own in enumerate(theta)]
            shared = np.array(estimated)[:, [*entry.free, entry.remainder]].sum(axis=1)
            inside &= values[:, part].sum(axis=1) < shared[:, None]
    if len(places := _sorted_by(problem)):
        is_sorted = (np.diff(theta[:, places]) >= 0).all(axis=1, keepdims=True)
        inside &= (np.diff(values[:, places], axis=1) >= 0).all(axis=1) | ~is_sorted
    return inside


def log_mass(problem: Problem, theta: Thetas, prior: Prior) -> Float[np.ndarray, " rows"]:
    """The logarithm of the probability that each row's prior gives that part."""
    if problem.equation.variation.regimes == 1:
        return np.zeros(len(theta))
    shares = [
        admitted(problem.take(row), theta[row], prior.take(row).draw(problem.key, DRAWS)).mean()
        for row in np.arange(len(theta))[:, None]
    ]
    return np.log(shares)


def _sorted_by(problem: Problem) -> Int[np.ndarray, " regimes"]:
    """The positions in θ by which regimes are sorted. None are, if `fixed` tells them apart."""
    variation, unsorted = problem.equation.variation, np.zeros(0, int)
    if not variation.by_regime:
        return unsorted
    parts = {entry.name: (entry, part) for entry, part in problem.layout.parts()}
    if "fraction" in problem.fixed or variation.by_regime[0] not in parts:
        return unsorted
    for name in set(variation.by_regime) & problem.fixed.keys():
        held = problem.fixed[name]
        if name in parts or (held != held[:, :1]).any():
            return unsorted
    part = parts[variation.by_regime[0]][1]
    return np.arange(part.start, part.stop).reshape(variation.regimes, -1)[:, 0]
