"""The pseudo-likelihoods, as the rest of the package calls them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option, joined
from fracjax._data.observations import Observations
from fracjax._fitting.inspection import inspect, outside_domain
from fracjax._fitting.options import Options
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, Solutions, by_group, merged
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.estimator import Estimator, Gradient, Law
from fracjax._likelihoods.packing import Packing
from fracjax._likelihoods.pseudo.fitting import fit_pseudo
from fracjax._likelihoods.pseudo.plan import check_options
from fracjax._likelihoods.pseudo.score import marginal_score
from fracjax._model.equation import Params
from fracjax._sde.schemes import check_hurst, lowest_hurst

HURST_STEP = 0.02
"""The change of H over which an estimate's dependence on H is measured."""


@dataclass(frozen=True)
class PseudoEstimator(Estimator):
    """A sum of marginal log-densities. H, residuals and forecasts come from the `joint` one."""

    joint: Estimator

    refuses = ()

    @property
    def packing(self) -> Packing:
        return Packing(small_loops=False)

    def objective(self, settings: dict[str, Any]) -> None:
        return None

    def check(self) -> None:
        check_options(self.method, self.options)

    def lowest_hurst(self, params: dict[str, Any], observations: Observations) -> float:
        scheme = check_options(self.method, self.options).scheme
        where = self.equation, scheme, params, float(observations.times[0]), observations.values[:8]
        check_hurst(*where)
        return lowest_hurst(*where)

    def maximise(self, problem: Problem) -> list[Solution]:
        index = problem.layout.hurst
        return self._at_fixed_hurst(problem) if index is None else self._with_hurst(problem, index)

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        return marginal_score(self.equation, observations, params, self.method, key, self.options)

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        found = np.empty(problem.observations.values.shape)
        for rows, part in self.joint.packing.groups(problem):
            found[rows] = self.joint.residuals(part, Solutions.of([estimates[row] for row in rows]))
        return found

    def forecast(
        self, params: dict[str, Any], whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        return self.joint.forecast(params, whole, known, count, key)

    def smooth(self, params: dict[str, Any], observations: Observations) -> Law:
        return self.joint.smooth(params, observations)

    def _at_fixed_hurst(self, problem: Problem, theta: np.ndarray | None = None) -> list[Solution]:
        start = starting_points(problem) if theta is None else theta
        found = inspect(problem, start)

        def run(why: str | None, rows: list[int]) -> list[Solution]:
            if why:
                return [Solution.failed(start[row], why, bad_input=True) for row in rows]
            return fit_pseudo(problem.take(rows), self.method, start[rows])

        return by_group([outside_domain(problem, found, row) for row in range(len(problem))], run)

    def _with_hurst(self, problem: Problem, index: int) -> list[Solution]:
        """At the H of the model's own likelihood, with H's error carried over."""
        self.joint.check()
        if problem.layout.size == 1:
            template = "{method} holds hurst constant, so nothing is left to estimate."
            raise InputError(Fault("nothing_free", template, method=Option("method", self.method)))
        groups = self.joint.packing.groups(replace(problem, options=Options(), optimizer=None))
        parts = ((rows, self.joint.first_stage(part)) for rows, part in groups)
        firsts = merged(parts, len(problem), problem.layout.size)

        def run(started: bool, rows: list[int]) -> list[Solution]:
            if not started:
                return [firsts[row] for row in rows]
            part, theta = problem.take(rows), np.stack([firsts[row].theta for row in rows])
            hurst, others = theta[:, index], np.delete(theta, index, axis=1)
            layout, box = part.layout.without("hurst"), np.delete(part.box, index, axis=1)
            held = replace(part, layout=layout, box=box, fixed={**part.fixed, "hurst": hurst})
            found = self._at_fixed_hurst(held, None if part.init else others)
            steps = np.where(hurst < 0.9, HURST_STEP, -HURST_STEP)
            nudged = replace(held, fixed={**part.fixed, "hurst": hurst + steps})
            moved = self._at_fixed_hurst(nudged, np.stack([estimate.theta for estimate in found]))
            return [
                _joined(firsts[row], here, there, step, index)
                for row, here, there, step in zip(rows, found, moved, steps, strict=True)
            ]

        return by_group([first.loglik is not None for first in firsts], run)


def _joined(first: Solution, found: Solution, moved: Solution, step: float, index: int) -> Solution:
    def widened(matrix: np.ndarray) -> np.ndarray:
        return np.insert(np.insert(matrix, index, 0.0, axis=0), index, 0.0, axis=1)

    hurst, variance = first.theta[index], first.cov[index, index]
    slope = np.insert((moved.theta - found.theta) / step, index, 1.0)
    carried = (
        variance * np.outer(slope, slope) if np.isfinite(variance) else np.diag(slope + np.inf)
    )
    source = f"the model's {first.settings['likelihood']} likelihood"
    faults = [joined([f"hurst comes from {source}, which failed.", why]) for why in first.faults]
    history = found.history if found.history is None else np.insert(found.history, index, hurst, 1)
    return replace(
        found,
        theta=np.insert(found.theta, index, hurst),
        cov=widened(found.cov) + carried,
        mc_cov=None if found.mc_cov is None else widened(found.mc_cov),
        faults=faults + (found.faults or moved.faults),
        notes=[*found.notes, f"hurst comes from {source}; the standard errors include its error."],
        history=history,
        settings={**found.settings, "hurst_from": first.settings["likelihood"]},
    )
