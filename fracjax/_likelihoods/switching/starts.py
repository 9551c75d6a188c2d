"""Starting values for a switching model: the fit without regimes, pulled apart in several ways."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fracjax._fitting.options import Options
from fracjax._fitting.problem import Problem
from fracjax._likelihoods.estimator import fit_all
from fracjax._likelihoods.linear.estimator import KalmanEstimator
from fracjax._likelihoods.regimes.starts import common_start, starting_theta
from fracjax._model.constraints import Constraint, constrain, unconstrain
from fracjax._model.equation import NumpyParams
from fracjax._model.layout import Layout

DWELL = 20
"""The steps that a regime lasts at the start. A search finds longer and shorter ones from there."""

LOG_GAP = 0.6
"""How far a regime starts from the common value, for a parameter on a log or logit scale."""


def switching_starts(problem: Problem) -> list[Float[np.ndarray, " p"]]:
    """Several θ for one data set, the likeliest to succeed first."""
    variation, data = problem.equation.variation, problem.observations
    count, names = variation.regimes, variation.by_regime
    centre, scatter = _without_regimes(problem)
    steps = data.steps[0][~data.first[0]]
    centre["switch_rate"] = (1 - np.eye(count)) / ((count - 1) * DWELL * np.median(steps))
    if "noise" in centre and "noise" not in variation.base.constraints:
        # A regime may show nothing but the noise, so that must not start at 0.
        moves = data.moves
        sizes = np.abs(moves.after - moves.before)[0, moves.real[0, :, 0]]
        centre["noise"] = np.maximum(centre["noise"], np.quantile(sizes, 0.1))

    def apart(offsets: dict[str, Float[np.ndarray, " regimes"]]) -> Float[np.ndarray, " p"]:
        constraints = variation.base.constraints
        moved = {
            name: _moved(centre[name], own, scatter[name], constraints[name])
            for name, own in offsets.items()
        }
        return starting_theta(problem, centre | moved)

    even = np.linspace(-1, 1, count)
    # In the second start most of the regimes are far below the mean, as bound molecules are.
    patterns = [dict.fromkeys(names, even), {names[0]: 3 * even - 2}]
    patterns += [{**dict.fromkeys(names, even), name: -even} for name in names[1:]]
    patterns += [{names[0]: 2 * even + 1}] * (count > 2 or len(names) == 1)
    return [apart(pattern) for pattern in patterns]


def _without_regimes(problem: Problem) -> tuple[NumpyParams, NumpyParams]:
    """One fit's values in every regime, and how their estimates scatter over short segments."""
    variation, common = problem.equation.variation, common_start(problem)
    base, added = variation.base, problem.equation.constraints.keys() - variation.base.constraints

    def shared(name: str) -> bool:
        return name not in variation.by_regime and name not in added

    own = [entry for entry in Layout.of(base.constraints).entries if not shared(entry.name)]
    layout = Layout((*own, *(entry for entry in problem.layout.entries if shared(entry.name))))
    single = replace(
        problem,
        equation=base,
        layout=layout,
        box=layout.box(),
        fixed={name: value for name, value in problem.fixed.items() if shared(name)},
        init={name: value for name, value in problem.init.items() if shared(name)},
        optimizer=None,
        options=Options(substeps=problem.options.substeps),
    )
    found = fit_all(KalmanEstimator(base, "full", single.options), single)[0]
    errors = np.sqrt(np.diag(found.cov) * problem.observations.length[0] / DWELL)
    usable = np.isfinite(errors) & (found.loglik is not None)
    guessed = layout.pack({n: v[0] if n in variation.by_regime else v for n, v in common.items()})
    fitted = layout.params(np.where(usable, found.theta, guessed), _first(single.fixed))
    fitted["hurst"] = np.clip(fitted["hurst"], 0.2, 0.8)
    centre = {
        name: np.broadcast_to(fitted[name], np.shape(common[name]))
        for name in common
        if name in fitted
    }
    return common | centre, layout.split(np.where(usable, errors, 1.0), _first(single.fixed))


def _first(values: NumpyParams) -> NumpyParams:
    return {name: value[0] for name, value in values.items()}


def _moved(
    values: Float[np.ndarray, "regimes ..."],
    offsets: Float[np.ndarray, " regimes"],
    scatter: Float[np.ndarray, "..."],
    constraint: Constraint,
) -> Float[np.ndarray, "regimes ..."]:
    """A parameter with each regime moved by its offset, in a unit that suits its scale."""
    limits = constraint.low, constraint.high
    unit = LOG_GAP * np.ones_like(scatter) if np.isfinite(limits).any() else scatter
    return constrain(unconstrain(values, *limits) + np.multiply.outer(offsets, unit), *limits)
