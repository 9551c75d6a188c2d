"""The estimator of a linear model: it packs the data, launches the Kalman filter, and reads it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fracjax._core.ahead import has_spare_core
from fracjax._core.arrays import real_type
from fracjax._core.compile import Program, program
from fracjax._core.devices import device_kind
from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._core.runtime import is_concrete, numpy_generator
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations, resized
from fracjax._data.series import Series, bucket
from fracjax._fitting.inspection import inspect, outside_domain
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import FEWEST_SLOTS
from fracjax._fitting.search import compile_ahead
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._fitting.start import starting_points
from fracjax._fitting.task import Task
from fracjax._likelihoods.draws import Thetas, in_blocks
from fracjax._likelihoods.estimator import PATHS, UNDEFINED, Estimator, Gradient, Law, Settings
from fracjax._likelihoods.linear import likelihood, logliks, prediction, refusals, smoothing
from fracjax._likelihoods.linear.bundles import (
    Bundles,
    Bundling,
    traced_bundle,
    unbundle,
    with_missing_rows,
)
from fracjax._likelihoods.linear.likelihood import KalmanLikelihood
from fracjax._likelihoods.linear.objective import Exact, Rowwise
from fracjax._likelihoods.linear.system import System, blocks_of, system_of
from fracjax._likelihoods.linear.transitions import SUBSTEPS
from fracjax._likelihoods.predictive import Normal
from fracjax._model.equation import Equation, NumpyParams, Params, ParamValues

Result = TypeVar("Result")

HORIZON = 128
"""Forecasts of up to so many rows share a program, at the cost of padding the shorter ones."""

FEW_ROWS, FEW_ROWS_TO_SMOOTH, FEW_NORMALS = 2**14, 2**11, 2**20
"""Up to these sizes, a program that runs once would take longer to optimise than that saves."""


@dataclass(frozen=True)
class KalmanEstimator(Estimator):
    """Exact maximum likelihood for a linear state that is observed through an affine function."""

    supports = (
        "start",
        "exposure",
        "measurement_noise",
        "errors",
        "observe",
        "hurst",
        "covariates",
    )
    takes_incomplete_rows = True
    is_sequential = True

    @property
    def substeps(self) -> int:
        """The fewest substeps in a step, where a coefficient depends on time."""
        return SUBSTEPS if self.equation.autonomous else self.options.substeps or SUBSTEPS

    @property
    def likelihood(self) -> KalmanLikelihood:
        return KalmanLikelihood(self.equation, self.substeps)

    @property
    def packing(self) -> Bundling:
        return Bundling(widest=2048, equation=self.equation)

    def check(self) -> None:
        idle = ["n_paths", "scheme"] + ["substeps"] * self.equation.autonomous
        if unused := [name for name in idle if name in self.options.given]:
            warn(f"This model's likelihood is exact, so {' and '.join(unused)} had no effect.")

    def objective(self, settings: Settings) -> Exact:
        return Exact(self.equation, self.substeps)

    def maximise(self, problem: Problem) -> Solutions:
        if device_kind() == "cpu" and math.isinf(problem.deadline.seconds):
            rows = int(problem.series.used.max())
            if fault := refusals.too_large(self.equation, problem.layout.size, rows):
                raise InputError(fault)
        substeps = None if self.equation.autonomous else self.substeps
        settings = {"likelihood": "exact", "substeps": substeps}
        objective, theta = self.objective(settings), starting_points(problem)
        compile_ahead(problem, objective, theta)
        if problem.batch == 1 and has_spare_core():
            self._compile_forecast_ahead(problem.params(0, theta[0]), problem.observations[0])
        found = maximum_likelihood(problem, objective, theta, settings, exact=True, final=True)
        for row in found.unstarted():
            if why := self._why_no_start(problem, row, theta[row]):
                found[row] = Solution.failed(theta[row], why, bad_input=True)
        return found

    def estimate(self, task: Task) -> Outcome:
        """The exact maximum likelihood, with the same defaults as `fit`."""
        return task.maximise(self.objective({}), pack=traced_bundle)

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        blocks = self._arrays(blocks_of, params, series)
        return _loop_program(likelihood.loglik_of_blocks)(self.substeps, blocks, series)

    def logliks(self, problem: Problem, settings: Settings, theta: Thetas) -> np.ndarray:
        def evaluate(
            part: Problem,
            live: Bool[np.ndarray, " width"],
            bundles: Bundles,
            fixed: Params,
            draws: Thetas,
            number: np.ndarray,
        ) -> Float[Array, "width draws"]:
            model = self.equation, part.layout
            blocks = part.call(live, logliks.blocks_at_draws, model, bundles, fixed, draws)
            heavy = replace(part, workload=part.workload.heavy)
            return heavy.call(live, logliks.logliks_at_draws, self.substeps, bundles, blocks)

        return in_blocks(problem, theta, logliks.DRAWS_PER_CALL, evaluate)

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        value = _loop_program(likelihood.score)(self.likelihood, params, observations.pack())
        return Gradient.exact(value, {"likelihood": "exact"})

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        return self._rowwise(problem, estimates, lambda rows: rows.residuals)

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        return self._rowwise(
            problem, estimates, lambda rows: rows.scores[:, :, : problem.layout.size]
        )

    def why_undefined(self, params: ParamValues, observations: Observations) -> str:
        return self._refusal(params, observations.pack()) or UNDEFINED

    def predict(
        self, params: NumpyParams, observations: Observations, steps: int, key: PRNGKeyArray
    ) -> Normal:
        series, rows = with_missing_rows(observations), len(observations.values)
        blocks = self._arrays(blocks_of, params, series)
        return _loop_program(prediction.steps_ahead)(
            self.substeps, blocks, series, np.int32(min(steps, rows)), np.int32(rows)
        )

    def forecast(
        self, params: NumpyParams, whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        series, rows = with_missing_rows(whole), len(whole.values)
        system, ahead = self._arrays(system_of, params, series), rows - known
        random = numpy_generator(key)
        normals = random.standard_normal((ahead, self._normals_per_row(series), count))
        # A first lane of zeros gives the means.
        normals = np.pad(normals, [(0, max(bucket(ahead), HORIZON) - ahead), (0, 0), (1, 0)])
        small = rows <= FEW_ROWS and normals.size <= FEW_NORMALS
        found = _loop_program(prediction.forecast, small)(
            self.substeps, system, series, np.int32(known), np.int32(rows), normals
        )
        signals, variances = (np.asarray(part, np.float64)[:ahead] for part in found)
        noise, paths = np.asarray(system.noise, np.float64), np.moveaxis(signals[..., 1:], 2, 0)
        return Law(
            mean=signals[..., 0],
            std=np.sqrt(np.maximum(variances, 0.0) + noise),
            paths=paths + np.sqrt(noise) * random.standard_normal(paths.shape),
        )

    def smooth(self, params: NumpyParams, observations: Observations) -> Law:
        series = replace(observations.pack(), complete=False)
        system, small = (
            self._arrays(system_of, params, series),
            len(series.times) <= FEW_ROWS_TO_SMOOTH,
        )
        found = _loop_program(smoothing.smooth_augmented, small)(self.substeps, system, series)
        mean, variance = smoothing.under_diffuse_prior(found, observations.first)
        level = np.asarray(system.level, np.float64) if system.direct else 0.0
        return Law(
            mean=np.where(np.isinf(variance), np.nan, mean + level),
            std=np.sqrt(np.maximum(variance, 0.0)),
        )

    def draw(
        self, key: PRNGKeyArray, params: Params, series: Series, y0: Array, count: int
    ) -> prediction.Draws:
        system = self._arrays(system_of, params, series)
        return _loop_program(prediction.simulate)(count, key, system, series, y0)

    def _arrays(
        self,
        reduce: Callable[[Equation, Params, Series], System],
        params: ParamValues,
        series: Series,
    ) -> System:
        """`system_of` or `blocks_of`, in a program that does not depend on the data's length."""
        return _loop_program(reduce, small=True)(self.equation, *_system_inputs(params, series))

    def _normals_per_row(self, series: Series) -> int:
        """A draw of one row takes a normal for each coordinate, and for each exposure's mean."""
        return self.equation.dim + (0 if series.exposure is None else self.equation.observed_dim)

    def _compile_forecast_ahead(self, params: ParamValues, observations: Observations) -> None:
        """Begin to compile the usual forecast of the first path, which most users ask for next."""
        path = observations.rows(observations.paths()[0])
        if len(path.values) > FEW_ROWS:
            return
        series, row = with_missing_rows(path), np.int32(0)
        inputs = _system_inputs(params, series)
        system = _loop_program(system_of, small=True).compile_ahead(self.equation, *inputs)
        shape = HORIZON, self._normals_per_row(series), 1 + PATHS
        normals = jax.ShapeDtypeStruct(shape, real_type())
        forecast = _loop_program(prediction.forecast, small=normals.size <= FEW_NORMALS)
        forecast.compile_ahead(self.substeps, system, series, row, row, normals)

    def _rowwise(
        self, problem: Problem, estimates: Solutions, select: Callable[[Rowwise], Array]
    ) -> Float[np.ndarray, "sets rows any"]:
        """One of each row's contributions at the estimates, in the order of the observations."""
        theta, objective, parts = estimates.column("theta"), self.objective({}), []
        theta = resized(theta, max(theta.shape[1], FEWEST_SLOTS), 1, 0.0).astype(real_type())
        for sets, live in problem.blocks(np.arange(len(problem))):
            bundles, fixed, own = take((problem.series, problem.fixed, theta), sets)
            call = partial(problem.call, live)
            rows = objective.run(call, problem.layout, bundles, fixed, own, rowwise=True)[1]
            parts.append(np.asarray(select(jax.device_get(rows)), np.float64)[live])
        source = problem.observations.source
        found = unbundle(problem.series, np.concatenate(parts), source.shape[1])
        return np.where(source[..., None] < 0, np.nan, found)

    def _refusal(self, params: ParamValues, series: Series) -> Fault | None:
        return refusals.refusal(self.equation, self._arrays(system_of, params, series), series)

    def _why_no_start(
        self, problem: Problem, row: int, theta: Float[np.ndarray, " p"]
    ) -> str | None:
        """Why one data set has no likelihood at its starting values, if that can be told."""
        one = replace(problem.take([row]), width=1)
        series = one.observations[0].pack()
        why = self._refusal(problem.params(row, theta), series)
        if why is None:
            direct = self.equation.observation_kind == "state"
            return outside_domain(one, inspect(one, theta[None]), 0) if direct else None
        if series.stationary and not _may_settle(self.equation):
            return why
        template = "{why} If other values of the parameters would do, give them with {init}."
        return Fault(why.code, template, why=why, init=Option("init"))


def reverts(equation: Equation, params: ParamValues, series: Series) -> bool:
    """Whether a model has a stationary law at these parameters, in the median of every regime."""
    variation, reduce = equation.variation, _loop_program(system_of, small=True)
    medians = (variation.medians(params, regime) for regime in range(variation.regimes))
    return _may_settle(equation) and all(
        refusals.decays(reduce(variation.base, *_system_inputs(own, series))) for own in medians
    )


def _may_settle(equation: Equation) -> bool:
    """Whether some values of the parameters could give the model a stationary law."""
    return equation.steady and not equation.free


def _loop_program(function: Callable[..., Result], small: bool = False) -> Program[Result]:
    """A function as a compiled loop, with its first argument static."""
    return program(function, 0, workload=Workload.TINY_LOOP if small else Workload.LIGHT_LOOP)


def _system_inputs(params: ParamValues, series: Series) -> tuple[ParamValues, Series]:
    """The parameters as real arrays, and the first row of the series: all that a system needs."""
    convert = np.asarray if is_concrete(params) else jnp.asarray
    values = {name: convert(value, real_type()) for name, value in params.items()}
    bare = replace(series, grid=None, errors=None)  # type: ignore[arg-type]
    return values, jax.tree.map(lambda leaf: leaf[:1] if np.ndim(leaf) else leaf, bare)
