"""The exact likelihood, as the rest of the package calls it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.compile import MOMENTARY, program
from fracjax._core.errors import warn
from fracjax._core.faults import Fault, Option
from fracjax._core.runtime import is_concrete
from fracjax._data.observations import Observations, resized
from fracjax._data.series import Series, bucket
from fracjax._fitting.inspection import inspect, outside_domain
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.objective import Call, Evaluation, Point, Staged, value_and_jacobian
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import FEWEST_SLOTS, real_type
from fracjax._fitting.search import compile_ahead
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.draws import Thetas, in_blocks
from fracjax._likelihoods.estimator import PATHS, UNDEFINED, Estimator, Gradient, Law
from fracjax._likelihoods.linear import filtering, prediction, smoothing, values
from fracjax._likelihoods.linear.bundles import Bundles, Bundling, capacity, compact, unbundle
from fracjax._likelihoods.linear.filtering import Rowwise
from fracjax._likelihoods.linear.likelihood import KalmanLikelihood, loglik_of_blocks
from fracjax._likelihoods.linear.refusals import decays, refusal
from fracjax._likelihoods.linear.system import System, blocks_of, system_of
from fracjax._likelihoods.linear.transitions import SUBSTEPS
from fracjax._likelihoods.predictive import Normal
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout

HORIZON = 128
"""Forecasts of up to so many rows share a program."""


@dataclass(frozen=True)
class Exact(Staged):
    """The exact likelihood as an objective."""

    equation: Equation
    substeps: int

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: Bundles, latent: None
    ) -> Evaluation:
        return self.filtered(call, layout, series, point.fixed, point.theta, False)[0]

    def filtered(
        self, call: Call, layout: Layout, bundles: Bundles, fixed: Params, theta: Any, details: bool
    ) -> tuple[Evaluation, Any]:
        """The model's small program, then the filter that all models share.

        With `details` there is also what each row of the data contributes.
        """
        systems, ready = call(_systems, (self.equation, layout), bundles, fixed, theta), None
        alike = bundles.series.grid.even and systems[0].varying is None
        if alike and theta.shape == (1, FEWEST_SLOTS):
            # One kind of step makes the tables most of the code, and hardly any of the work.
            ready = call(filtering.prepared, self.substeps, bundles, *systems, slight=True)
        # A single row always takes them along, which spares it a compilation.
        details = details or theta.shape[:-1] == (1,)
        return call(filtering.evaluate, (self.substeps, details), bundles, *systems, ready)


@dataclass(frozen=True)
class KalmanEstimator(Estimator):
    """The Gaussian likelihood of a linear model that is seen through an affine function."""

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

    @property
    def substeps(self) -> int:
        """The fewest substeps in a step, where a coefficient depends on time."""
        return SUBSTEPS if self.equation.autonomous else self.options.substeps or SUBSTEPS

    def check(self) -> None:
        idle = ["n_paths", "scheme"] + ["substeps"] * self.equation.autonomous
        if unused := [name for name in idle if name in self.options.given]:
            warn(f"This model's likelihood is exact, so {' and '.join(unused)} had no effect.")

    def objective(self, settings: dict[str, Any]) -> Exact:
        return Exact(self.equation, self.substeps)

    def maximise(self, problem: Problem) -> Solutions:
        theta = starting_points(problem)
        settings = {
            "likelihood": "exact",
            "substeps": None if self.equation.autonomous else self.substeps,
        }
        objective = self.objective(settings)

        def forecast(first: Problem) -> None:
            if problem.batch == 1:
                data, params = first.observations[0], first.params(0, theta[0])
                path = data.rows(data.path(0))
                self.forecast(params, path, len(path.values) - 1, PATHS, first.key)

        compile_ahead(problem, objective, theta, then=forecast)
        found = maximum_likelihood(problem, objective, theta, settings, exact=True, final=True)
        for row in found.having("faults"):
            if found[row].loglik is None:
                one = replace(problem.take([row]), width=1)
                why = self._refusal(problem.params(row, theta[row]), one.observations[0], True)
                if not why and self.equation.observation_kind == "state":
                    why = outside_domain(one, inspect(one, theta[[row]]), 0)
                if why:
                    found[row] = Solution.failed(theta[row], why, bad_input=True)
        return found

    @property
    def likelihood(self) -> KalmanLikelihood:
        return KalmanLikelihood(self.equation, self.substeps)

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        blocks = _arrays(blocks_of, self.equation, params, series)
        return _run(loglik_of_blocks, self.substeps, blocks, series)

    def predict(
        self, params: dict[str, Any], observations: Observations, steps: int, key: PRNGKeyArray
    ) -> Normal:
        rows = len(observations.values)
        series = replace(compact(observations.pack(capacity(rows))), complete=False)
        blocks = _arrays(blocks_of, self.equation, params, series)
        ahead = np.int32(min(steps, rows))
        return _run(prediction.steps_ahead, self.substeps, blocks, series, ahead, np.int32(rows))

    def logliks(self, problem: Problem, settings: dict[str, Any], theta: Thetas) -> np.ndarray:
        def evaluate(problem: Problem, live: Any, series: Any, fixed: Any, *block: Any) -> Any:
            model, kernel = (self.equation, problem.layout), (self.substeps, self.equation.free)
            systems = problem.call(live, values.systems, model, series, fixed, block[0])
            return replace(problem, brief=False).call(live, values.logliks, kernel, series, systems)

        return in_blocks(problem, theta, values.BLOCK, evaluate)

    def why_undefined(self, params: Params, observations: Observations) -> str:
        return self._refusal(params, observations, False) or UNDEFINED

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        value = program(_score, 0, 1, brief=True, fused=True)(
            self.equation, self.substeps, params, observations.pack()
        )
        return Gradient(value, jax.tree.map(np.zeros_like, value), {"likelihood": "exact"})

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        return self._rowwise(problem, estimates, "whitened")

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        return self._rowwise(problem, estimates, "scores")[..., : problem.layout.size]

    def reverts(self, params: dict[str, Any], series: Series) -> bool:
        if self.equation.free or not self.equation.steady:
            return False
        return decays(_arrays(system_of, self.equation, params, series))

    def forecast(
        self, params: dict[str, Any], whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        rows = len(whole.values)
        # Rows with no value cannot take the filter for complete data, so say so for all.
        series = replace(compact(whole.pack(capacity(rows))), complete=False)
        system = _arrays(system_of, self.equation, params, series)
        seen, dim = system.observation.matrix.shape
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        normals = random.standard_normal(
            (rows - known, dim + seen * (series.exposure is not None), count)
        )
        ahead = max(bucket(rows - known), HORIZON)
        # The draw from zero normals is the mean.
        normals = np.pad(normals, [(0, ahead - rows + known), (0, 0), (1, 0)])
        found = _run(
            prediction.onward,
            self.substeps,
            system,
            series,
            np.int32(known),
            np.int32(rows),
            normals,
            small=rows <= 2**14 and normals.size <= 2**20,
        )
        signals, variances = (
            np.asarray(a, np.float64)[: rows - known] for a in (found[0].signals, found[1])
        )
        noise, paths = np.asarray(system.noise, np.float64), np.moveaxis(signals[..., 1:], 2, 0)
        paths = paths + np.sqrt(noise) * random.standard_normal(paths.shape)
        return Law(signals[..., 0], np.sqrt(np.maximum(variances, 0.0) + noise), paths)

    def smooth(self, params: dict[str, Any], observations: Observations) -> Law:
        series = replace(observations.pack(), complete=False)
        system = _arrays(system_of, self.equation, params, series)
        lanes = _run(
            smoothing.smooth_lanes, self.substeps, system, series, small=len(series.times) <= 2048
        )
        mean, variance = smoothing.under_flat_prior(lanes, observations.first)
        level = np.asarray(system.level, np.float64) if system.direct else 0.0
        return Law(
            np.where(np.isinf(variance), np.nan, mean + level), np.sqrt(np.maximum(variance, 0.0))
        )

    def draw(
        self, key: PRNGKeyArray, params: Params, series: Series, y0: Array, count: int
    ) -> tuple[Float[Array, "rows m count"], Float[Array, "rows k count"]]:
        equation, system = self.equation, _arrays(system_of, self.equation, params, series)
        size = equation.dim + equation.observed_dim * (series.exposure is not None)
        return program(prediction.drawn, 0, 1, brief=True, fused=True)(
            size, count, key, system, series, y0
        )

    @property
    def packing(self) -> Bundling:
        return Bundling(widest=2048, equation=self.equation)

    def _rowwise(self, problem: Problem, estimates: Solutions, name: str) -> np.ndarray:
        theta, objective, parts = estimates.column("theta"), self.objective({}), []
        theta = resized(theta, max(theta.shape[1], FEWEST_SLOTS), 1, 0.0).astype(real_type())
        for rows, live in problem.blocks(np.arange(len(problem))):
            series, fixed, own = take((problem.series, problem.fixed, theta), rows)
            call = partial(problem.call, live)
            rowwise: Rowwise = objective.filtered(call, problem.layout, series, fixed, own, True)[1]
            parts.append(np.asarray(getattr(rowwise, name), np.float64)[live])
        source = problem.observations.source
        found = unbundle(problem.series, np.concatenate(parts), source.shape[1])
        return np.where(source[..., None] < 0, np.nan, found)

    def _refusal(self, params: Any, observations: Observations, starting: bool) -> str | None:
        series = observations.pack()
        why = refusal(self.equation, _arrays(system_of, self.equation, params, series), series)
        hopeless = series.stationary and (self.equation.free or not self.equation.steady)
        if why is None or hopeless or not starting:
            return why
        template = "{why} If other values of the parameters would do, give them with {init}."
        return Fault(why.code, template, why=why, init=Option("init"))


def _arrays(function: Any, equation: Equation, params: Any, series: Series) -> System:
    """`system_of` or `blocks_of`, in a program that does not depend on the data's length."""
    bare = replace(series, grid=None, errors=None)  # type: ignore[arg-type]
    first = jax.tree.map(lambda leaf: leaf[:1] if np.ndim(leaf) else leaf, bare)
    convert = np.asarray if is_concrete(params) else jnp.asarray
    values = {name: convert(value, real_type()) for name, value in params.items()}
    return program(function, 0, brief=MOMENTARY, fused=True)(equation, values, first)


def _run(function: Any, substeps: int, *arrays: Any, small: bool = False) -> Any:
    """A kernel's result. One that runs once, on `small` data, is not optimised."""
    return program(function, 0, brief=MOMENTARY if small else True, fused=True)(substeps, *arrays)


def _systems(
    static: tuple[Equation, Layout], bundles: Bundles, fixed: Params, theta: Float[Array, " p"]
) -> tuple[System, System]:
    """The model's independent systems, and their derivatives in θ."""
    equation, layout = static
    return value_and_jacobian(
        lambda at: blocks_of(equation, layout.unpack(at, fixed), bundles.series), theta
    )


def _score(equation: Equation, substeps: int, params: Params, series: Series) -> Params:
    def loglik(params: Params) -> Float[Array, ""]:
        return loglik_of_blocks(substeps, blocks_of(equation, params, series), series)

    value, gradient = jax.value_and_grad(loglik)(params)
    return jax.tree.map(lambda leaf: leaf + 0 * value, gradient)
