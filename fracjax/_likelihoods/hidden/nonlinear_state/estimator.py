"""The estimator of a nonlinear state that is seen with measurement errors, or through a law."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.arrays import as_real, real_type
from fracjax._core.compile import program
from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._core.runtime import as_key, is_concrete, is_tracing
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, Solutions, by_group
from fracjax._fitting.start import starting_points
from fracjax._fitting.task import Task
from fracjax._likelihoods.estimator import (
    Estimator,
    Gradient,
    Law,
    Settings,
    for_each_set,
    unpacked_rows,
    untraceable,
)
from fracjax._likelihoods.hidden import predictive
from fracjax._likelihoods.hidden.laws import impossible_row, unstarted
from fracjax._likelihoods.hidden.nonlinear_state import fitting, paths
from fracjax._likelihoods.hidden.nonlinear_state.first_state import first_states
from fracjax._likelihoods.hidden.nonlinear_state.likelihood import (
    ImportanceLikelihood,
    whole_groups,
)
from fracjax._likelihoods.hidden.nonlinear_state.objectives import (
    AdaptingObjective,
    ImportanceObjective,
    filter_scores,
)
from fracjax._likelihoods.hidden.nonlinear_state.prediction import predict_rows
from fracjax._likelihoods.hidden.nonlinear_state.windows import MeanWeight, degeneracy
from fracjax._likelihoods.packing import Packing
from fracjax._likelihoods.predictive import Predictive
from fracjax._model.equation import Equation, NumpyParams, Params, ParamValues
from fracjax._model.layout import Layout
from fracjax._sde.schemes import DEFAULT_SCHEME, lowest_hurst

LOGLIK_PATHS = 64
"""The default draws of `loglik` and of `score`, which average over no further evaluations."""

OVERFLOWS = (
    "The likelihood is not finite at these parameters: the hidden state overflows or leaves the "
    "model's domain within an interval. If the model is stiff, raise substeps."
)


@dataclass(frozen=True)
class ImportanceEstimator(Estimator):
    """The Gaussian filter's maximum, and from there that of the sampled likelihood."""

    supports = ("measurement_noise", "errors", "observe", "hurst", "covariates")
    takes_incomplete_rows = True
    is_deterministic = False

    @property
    def likelihood(self) -> ImportanceLikelihood:
        substeps = self.options.substeps or paths.DEFAULT_SUBSTEPS
        n_paths = whole_groups(self.options.n_paths or LOGLIK_PATHS)
        return ImportanceLikelihood(self.equation, substeps, n_paths)

    @property
    def packing(self) -> Packing:
        return Packing(0, numbers_per_derivative=2000 * self.equation.dim**2)

    def check(self) -> None:
        if self.options.scheme not in (None, DEFAULT_SCHEME):
            template = "A hidden state is integrated by {scheme} only."
            raise InputError(Fault("not_honoured", template, scheme=Option("scheme", "rk4")))

    def lowest_hurst(self, params: ParamValues, observations: Observations) -> float:
        covariates = {name: own[0] for name, own in observations.covariates.items()}
        values = dict(params) | covariates | {"hurst": np.min(params["hurst"])}
        time, states = float(observations.times[0]), np.ones((1, self.equation.dim))
        return lowest_hurst(self.equation, DEFAULT_SCHEME, values, time, states, adaptive=True)

    def why_undefined(self, params: ParamValues, observations: Observations) -> str:
        return impossible_row(self.equation, params, observations) or OVERFLOWS

    def objective(self, settings: Settings) -> AdaptingObjective | None:
        if settings.get("likelihood") != fitting.NAME:
            return None
        substeps, n_paths, size = (int(settings[name]) for name in ("substeps", "n_paths", "free"))
        return AdaptingObjective(ImportanceObjective(self.equation, substeps, n_paths, size))

    def maximise(self, problem: Problem) -> list[Solution]:
        theta, objective = starting_points(problem), fitting.filter_objective(problem)
        settings = {"likelihood": "Gaussian", "substeps": objective.substeps}
        starts = maximum_likelihood(problem, objective, theta, settings)

        def failed(number: int) -> Solution:
            params = problem.params(number, theta[number])
            refusal = impossible_row(self.equation, params, problem.observations[number])
            return unstarted(theta[number], refusal, OVERFLOWS)

        def go_on(started: bool, sets: list[int]) -> list[Solution]:
            if not started:
                return [failed(number) for number in sets]
            own = [starts[number] for number in sets]
            return (
                own if problem.deadline.passed() else fitting.from_filter(problem.take(sets), own)
            )

        return by_group(np.isfinite(starts.column("loglik")).tolist(), go_on)

    def estimate(self, task: Task) -> Outcome:
        raise untraceable("the importance-sampling likelihood of a hidden or noisy nonlinear state")

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        likelihood, key = self._likelihood_at(params, series), as_key(0) if key is None else key
        run = program(ImportanceLikelihood.with_errors, 0, workload=Workload.LIGHT_LOOP)
        values = as_real(params) if is_concrete(params, series, key) else params
        found = run(likelihood, values, series, key)
        if is_concrete(found):
            self._warn_if_doubtful(params, series, likelihood, found)
        return found.loglik

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        series = observations.pack()
        likelihood = self._likelihood_at(params, series)
        run = program(_with_slopes, 0, workload=Workload.LIGHT_LOOP)
        found, slopes = jax.device_get(run(likelihood, as_real(params), series, key))
        self._warn_if_doubtful(params, series, likelihood, found)
        undefined = 0.0 if np.isfinite(found.loglik) else np.nan
        counts = {"substeps": likelihood.substeps, "n_paths": likelihood.n_paths}
        return Gradient(
            value={name: each + undefined for name, each in slopes.loglik.items()},
            stderr={name: np.linalg.norm(each, axis=0) for name, each in slopes.errors.items()},
            settings={"likelihood": fitting.NAME, **counts},
        )

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        def of_one(params: NumpyParams, series: Series) -> Float[Array, "rows k"]:
            substeps = self._substeps(params, series)
            mean, variance = paths.survey(self.equation, params, series, substeps).predicted
            return predictive.residuals(self.equation, params, series, mean, variance, problem.key)

        return for_each_set(problem, estimates, of_one)

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        """Those of the Gaussian filter."""
        theta = estimates.column("theta").astype(real_type())
        substeps = np.array([each.settings["substeps"] for each in estimates], np.int32)
        static = self.equation, problem.layout
        return unpacked_rows(problem, problem.map(_row_scores, static, theta, substeps))

    def predict(
        self, params: NumpyParams, observations: Observations, steps: int, key: PRNGKeyArray
    ) -> Predictive:
        # The rows before a path's state is first seen become paths of their own, with no values.
        begun = self._has_begun(observations)
        values = np.where(begun[:, None], observations.values, np.nan)
        first = observations.first | ~np.roll(begun, 1)
        series = replace(observations, values=values, first=first).pack()
        return program(predict_rows, 0)(
            self.equation, as_real(params), series, np.int32(steps), key
        )

    def forecast(
        self, params: NumpyParams, whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        series, ahead = whole.missing_from(known).pack(), slice(known, len(whole.values))
        substeps = paths.substeps_for(self.equation, params, series)
        draws, means = paths.forecast(self.equation, params, series, substeps, ahead, count, key)
        return Law(means.mean(axis=1), None, draws.swapaxes(0, 1))

    def smooth(self, params: NumpyParams, observations: Observations) -> Law:
        """The state is left unknown before the row at which the likelihood's path begins."""
        kept = self._has_begun(observations)
        for rows in observations.paths():
            kept[rows] &= kept[rows].sum() > 1
        mean = np.full((len(kept), self.equation.dim), np.nan)
        if not kept.any():
            return Law(mean, mean + np.inf)
        series, size = observations.keeping(kept).pack(), kept.sum()
        needed = paths.substeps_for(self.equation, params, series)
        substeps = max(self.options.substeps or 0, needed)
        means, states = paths.smoothed(self.equation, params, series, substeps, as_key(0))
        if not np.isfinite(means[:size]).all():
            raise InputError(self.why_undefined(params, observations))
        draws = np.tile(mean, (len(states), 1, 1))
        mean[kept], draws[:, kept] = means[:size], states[:, :size]
        return Law(mean, None, draws)

    def _has_begun(self, observations: Observations) -> Bool[np.ndarray, " rows"]:
        """The rows from which a path's first state can be placed, and all after them."""
        seen = ~np.isnan(observations.values)
        begins = seen.all(axis=1) if self.equation.observation_kind == "state" else seen.any(axis=1)
        return np.concatenate([np.cumsum(begins[rows]) > 0 for rows in observations.paths()])

    def _substeps(self, params: ParamValues, series: Series) -> int:
        """The user's, or else as many as are needed. A trace cannot tell, and takes the default."""
        if self.options.substeps or is_tracing(params, series):
            return self.likelihood.substeps
        return paths.substeps_for(self.equation, params, series)

    def _likelihood_at(self, params: Params, series: Series) -> ImportanceLikelihood:
        likelihood = replace(self.likelihood, substeps=self._substeps(params, series))
        paths.check_size(self.equation, len(series.times), likelihood.substeps, likelihood.n_paths)
        return likelihood

    def _warn_if_doubtful(
        self, params: Params, series: Series, likelihood: ImportanceLikelihood, found: MeanWeight
    ) -> None:
        """Warn of a finite likelihood whose weights are degenerate, or whose grid is too coarse."""
        if not np.isfinite(found.loglik):
            return
        why, is_fault = degeneracy(float(found.degenerate), int(np.sum(series.observed)))
        if why and is_fault:
            warn(why, ConvergenceWarning)
        survey = paths.survey(self.equation, params, series, likelihood.substeps)
        if survey.coarseness > paths.COARSE:
            template = "The model forgets its state within a substep. Raise {option}."
            warn(Fault("coarse_pieces", template, option=Option("substeps")), ConvergenceWarning)


def _with_slopes(
    likelihood: ImportanceLikelihood, params: Params, series: Series, key: PRNGKeyArray
) -> tuple[MeanWeight, MeanWeight]:
    """The estimate, and the derivatives of its fields in each parameter."""

    def twice(at: Params) -> tuple[MeanWeight, MeanWeight]:
        found = likelihood.with_errors(at, series, key)
        return found, found

    slopes, found = jax.jacfwd(twice, has_aux=True)(params)
    return found, slopes


def _row_scores(
    static: tuple[Equation, Layout],
    series: Series,
    fixed: Params,
    theta: Float[Array, " p"],
    substeps: Int[Array, ""],
) -> Float[Array, "rows p"]:
    equation, layout = static
    unpack = partial(layout.unpack, fixed=fixed)
    first = first_states(equation, unpack(theta), series)
    return filter_scores(equation, theta, unpack, series, first, substeps)[1].T
