"""Starting values for regimes, from the quantiles of the units' own estimates."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from fracjax._fitting.problem import Problem
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.regimes.ordering import fixed_entries
from fracjax._model.equation import NumpyParams
from fracjax._model.layout import Layout


def common_start(problem: Problem) -> NumpyParams:
    """Parameters of one data set in which every regime has the base model's start.

    Those that the base model lacks, such as spreads, have their declared values.
    """
    variation, layout = problem.equation.variation, problem.layout
    base, fixed = variation.base, fixed_entries(problem)
    noise = tuple(
        entry for entry in layout.entries if entry.name not in problem.equation.constraints
    )
    free = Layout(Layout.of(base.constraints).entries + noise)
    # The guesses of scales depend on H, so they must know one that is given.
    given = np.where(
        np.isnan(fixed["hurst"]), problem.init.get("hurst", [np.nan])[0], fixed["hurst"]
    )
    hurst = given[0] if "hurst" in variation.by_regime else given
    single = replace(
        problem, equation=base, layout=free, fixed={}, init={"hurst": hurst[None]}, box=free.box()
    )
    guessed = free.params(starting_points(single)[0], {})
    declared = {name: own.start for name, own in problem.equation.constraints.items()}
    return declared | {
        name: np.stack([value] * variation.regimes) if name in variation.by_regime else value
        for name, value in guessed.items()
    }


def starting_theta(problem: Problem, params: NumpyParams) -> Float[np.ndarray, " p"]:
    """θ at these parameters, but for the entries that the user's `init` gives."""
    layout, fixed, values = problem.layout, fixed_entries(problem), dict(params)
    for entry in layout.entries:
        given = problem.init[entry.name][0] if entry.name in problem.init else np.nan
        given = np.where(np.isnan(fixed[entry.name]), given, fixed[entry.name])
        own = np.asarray(values[entry.name], dtype=np.float64)
        if entry.remainder is not None and (open_ := np.isnan(given)).any():
            own = own * (1 - np.nansum(given)) / own[open_].sum()
        values[entry.name] = np.where(np.isnan(given), own, given)
    return np.clip(layout.pack(values), *problem.box)


def partitions(
    estimates: Float[np.ndarray, "units d"], regimes: int
) -> list[Int[np.ndarray, " units"]]:
    """Several ways to divide units among regimes, the likeliest to succeed first.

    `estimates` are the units' own, on scales on which their errors are comparable. The units are
    ranked along the axis of their widest scatter. The first partition cuts that axis into parts
    of equal length, the second into parts with equal numbers of units, and the others single out
    a small regime at either end. Every regime gets a unit if there are enough, and ascends with
    the first column.
    """
    count, centred = len(estimates), estimates - np.median(estimates, axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    position = centred @ (axis if axis[0] >= 0 else -axis)
    ranks, equal = np.argsort(np.argsort(position)), np.arange(1, regimes) / regimes
    low, high = np.quantile(position, [0.02, 0.98])
    by_length = np.mean(position[:, None] < low + equal * (high - low), axis=0)
    found: dict[tuple[int, ...], Int[np.ndarray, " units"]] = {}
    for shares in (by_length, equal, equal**3, 1 - equal[::-1] ** 3):
        # At least one unit lies between two cuts.
        least = np.arange(1, regimes)
        spare = np.clip(np.round(shares * count).astype(int) - least, 0, max(count - regimes, 0))
        cuts = np.maximum.accumulate(spare) + least
        found.setdefault(tuple(cuts), np.searchsorted(cuts, ranks, side="right"))
    return list(found.values())
