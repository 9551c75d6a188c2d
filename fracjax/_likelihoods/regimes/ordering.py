"""The order of the regimes, to which a likelihood is blind."""

import numpy as np
from jaxtyping import Float, Int

from fracjax._fitting.problem import Problem
from fracjax._likelihoods.regimes.units import names_by_regime
from fracjax._model.equation import NumpyParams, Variation


def sorted_theta(problem: Problem, theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
    """The θ of one data set, relabelled so that its regimes are in ascending order.

    They are sorted by the first name in `by_regime`, with ties left to the later names. Regimes
    that `fixed` tells apart keep their places.
    """
    variation, params = problem.equation.variation, problem.params(0, theta)
    if variation.regimes == 1:
        return theta
    keys = np.hstack([params[name].reshape(variation.regimes, -1) for name in variation.by_regime])
    order = np.arange(variation.regimes)
    for group in exchangeable(problem):
        order[group] = group[np.lexsort(keys[group].T[::-1])]
    if (order == np.arange(variation.regimes)).all():
        return theta
    return problem.layout.pack(relabelled(variation, params, order))


def relabelled(
    variation: Variation, params: NumpyParams, order: Int[np.ndarray, " regimes"]
) -> NumpyParams:
    """The parameters with the regime `order[k]` in place k."""
    moved = {name: params[name][order] for name in names_by_regime(variation)}
    for name in variation.regime_constraints.keys() & params.keys():
        moved[name] = params[name][np.ix_(*[order] * params[name].ndim)]
    return params | moved


def exchangeable(problem: Problem) -> list[Int[np.ndarray, " members"]]:
    """Groups of regimes that can trade places without changing anything that is fixed."""
    variation, fixed = problem.equation.variation, fixed_entries(problem)
    groups: list[list[int]] = []

    def can_trade(first: int, second: int) -> bool:
        order = np.arange(variation.regimes)
        order[[first, second]] = second, first
        traded = relabelled(variation, fixed, order)
        return all(np.array_equal(traded[name], fixed[name], equal_nan=True) for name in fixed)

    for regime in range(variation.regimes):
        if group := next((group for group in groups if can_trade(group[0], regime)), None):
            group.append(regime)
        else:
            groups.append([regime])
    return [np.array(group) for group in groups]


def fixed_entries(problem: Problem) -> NumpyParams:
    """Every parameter of one data set, with NaN in the entries that are estimated."""
    values = {name: np.array(value[0], dtype=np.float64) for name, value in problem.fixed.items()}
    for entry in problem.layout.entries:
        own = values.setdefault(entry.name, np.zeros(entry.shape))
        own.flat[[*entry.free, *([] if entry.remainder is None else [entry.remainder])]] = np.nan
    return values
