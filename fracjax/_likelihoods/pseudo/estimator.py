"""The pseudo-likelihoods, as the rest of the package calls them."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option, joined
from fracjax._data.observations import Observations
from fracjax._fitting.inspection import inspect, outside_domain
from fracjax._fitting.options import Options
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, Solutions, by_group, merged
from fracjax._fitting.start import starting_points
from fracjax._fitting.task import Task
from fracjax._likelihoods.estimator import Estimator, Gradient, Law, Settings
from fracjax._likelihoods.packing import Packing
from fracjax._likelihoods.predictive import Predictive
from fracjax._likelihoods.pseudo.fitting import fit_pseudo
from fracjax._likelihoods.pseudo.plan import check_options
from fracjax._likelihoods.pseudo.score import marginal_score
from fracjax._likelihoods.pseudo.traced import estimate_at_fixed_hurst, estimate_with_hurst
from fracjax._likelihoods.pseudo.two_stage import hurst_step, joint_covariance, with_zeros_at
from fracjax._model.equation import NumpyParams, Params, ParamValues
from fracjax._model.layout import Layout
from fracjax._sde.schemes import lowest_hurst


@dataclass(frozen=True)
class PseudoEstimator(Estimator):
    """A sum of marginal log-densities. H and all predictions come from the `joint` estimator."""

    joint: Estimator

    refuses = ()
    is_deterministic = False

    @property
    def packing(self) -> Packing:
        return Packing(small_loops=False)

    def objective(self, settings: Settings) -> None:
        return None

    def check(self) -> None:
        check_options(self.method, self.options)

    def lowest_hurst(self, params: ParamValues, observations: Observations) -> float:
        scheme = check_options(self.method, self.options).scheme
        time, states = float(observations.times[0]), observations.values[:8]
        return lowest_hurst(self.equation, scheme, params, time, states)

    def maximise(self, problem: Problem) -> list[Solution]:
        index = problem.layout.hurst
        return self._at_fixed_hurst(problem) if index is None else self._with_hurst(problem, index)

    def estimate(self, task: Task) -> Outcome:
        """The fit, by default of 8 substeps, 128 paths and 64 iterations (192 with `optimizer`).

        The window is 32 intervals in a linear model and 8 in any other. The paper's own estimator
        keeps its 500 paths of 500 Euler steps.
        """
        options = check_options(self.method, self.options)
        if task.layout.hurst is None:
            return estimate_at_fixed_hurst(task, options)
        self._check_first_stage(task.layout)
        joint = self.joint.estimate(replace(task, options=Options(), optimizer=None))
        return estimate_with_hurst(task, options, joint)

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        return marginal_score(self.equation, observations, params, self.method, key, self.options)

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        found = np.empty(problem.observations.values.shape)
        for sets, part in self.joint.packing.groups(problem):
            found[sets] = self.joint.residuals(
                part, Solutions.of([estimates[number] for number in sets])
            )
        return found

    def predict(
        self, params: NumpyParams, observations: Observations, steps: int, key: PRNGKeyArray
    ) -> Predictive:
        return self.joint.predict(params, observations, steps, key)

    def forecast(
        self, params: NumpyParams, whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        return self.joint.forecast(params, whole, known, count, key)

    def smooth(self, params: NumpyParams, observations: Observations) -> Law:
        return self.joint.smooth(params, observations)

    def _at_fixed_hurst(self, problem: Problem, theta: np.ndarray | None = None) -> list[Solution]:
        start = starting_points(problem) if theta is None else theta
        found = inspect(problem, start)

        def run(why: str | None, sets: list[int]) -> list[Solution]:
            if why:
                return [Solution.failed(start[number], why, bad_input=True) for number in sets]
            return fit_pseudo(problem.take(sets), self.method, start[sets])

        return by_group(
            [outside_domain(problem, found, number) for number in range(len(problem))], run
        )

    def _check_first_stage(self, layout: Layout) -> None:
        self.joint.check()
        if layout.size == 1:
            template = "{method} holds hurst constant, so nothing is left to estimate."
            raise InputError(Fault("nothing_free", template, method=Option("method", self.method)))

    def _with_hurst(self, problem: Problem, index: int) -> list[Solution]:
        """The estimates at the H of the joint likelihood, with the error of H carried over."""
        self._check_first_stage(problem.layout)
        groups = self.joint.packing.groups(replace(problem, options=Options(), optimizer=None))
        parts = ((sets, self.joint.maximise(part)) for sets, part in groups)
        firsts = merged(parts, len(problem), problem.layout.size)

        def run(started: bool, sets: list[int]) -> list[Solution]:
            if not started:
                return [firsts[number] for number in sets]
            part, theta = problem.take(sets), np.stack([firsts[number].theta for number in sets])
            hurst, others = theta[:, index], np.delete(theta, index, axis=1)
            layout, box = part.layout.without("hurst"), np.delete(part.box, index, axis=1)
            held = replace(part, layout=layout, box=box, fixed={**part.fixed, "hurst": hurst})
            found = self._at_fixed_hurst(held, None if part.init else others)
            steps = np.asarray(hurst_step(hurst))
            nudged = replace(held, fixed={**part.fixed, "hurst": hurst + steps})
            moved = self._at_fixed_hurst(nudged, np.stack([estimate.theta for estimate in found]))
            return [
                _joined(firsts[number], here, there, step, index)
                for number, here, there, step in zip(sets, found, moved, steps, strict=True)
            ]

        return by_group([first.loglik is not None for first in firsts], run)


def _joined(first: Solution, found: Solution, moved: Solution, step: float, index: int) -> Solution:
    """One solution from the `first` stage's, and those `found` at its H and `moved` by a step."""
    hurst, slope = first.theta[index], (moved.theta - found.theta) / step
    source = f"the model's {first.settings['likelihood']} likelihood"
    faults = [joined([f"hurst comes from {source}, which failed.", why]) for why in first.faults]
    history = found.history if found.history is None else np.insert(found.history, index, hurst, 1)
    return replace(
        found,
        theta=np.insert(found.theta, index, hurst),
        cov=np.asarray(joint_covariance(found.cov, slope, first.cov[index, index], index)),
        mc_cov=None if found.mc_cov is None else np.asarray(with_zeros_at(found.mc_cov, index)),
        faults=faults + (found.faults or moved.faults),
        notes=[*found.notes, f"hurst comes from {source}; the standard errors include its error."],
        history=history,
        settings={**found.settings, "hurst_from": first.settings["likelihood"]},
    )
