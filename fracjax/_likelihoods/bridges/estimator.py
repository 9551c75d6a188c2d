"""The estimators of a nonlinear model whose state is seen exactly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._core.limits import check_array
from fracjax._core.runtime import is_concrete
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.inspection import inspect, outside_domain
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Problem
from fracjax._fitting.search import compile_ahead
from fracjax._fitting.solutions import Solution, Solutions, by_group
from fracjax._fitting.start import starting_points
from fracjax._fitting.task import Task
from fracjax._likelihoods.base import Likelihood
from fracjax._likelihoods.bridges import fitting, forecast, robbins_monro
from fracjax._likelihoods.bridges.likelihood import (
    NEEDS_KEY_AND_SUBSTEPS,
    BridgeLikelihood,
    OneStepLikelihood,
)
from fracjax._likelihoods.bridges.resolution import Needs, needs_of
from fracjax._likelihoods.bridges.shooting import INTEGRATION_STEPS
from fracjax._likelihoods.bridges.stages import (
    FEWER_SUBSTEPS,
    OneStepObjective,
    Sampler,
    estimate_by_block,
)
from fracjax._likelihoods.bridges.windows import degeneracy
from fracjax._likelihoods.draws import Logliks, Thetas, by_function
from fracjax._likelihoods.estimator import (
    Estimator,
    Gradient,
    Law,
    Settings,
    for_each_set,
    scores_of,
)
from fracjax._likelihoods.monte_carlo import UNTRUSTED
from fracjax._likelihoods.quantile_table import QuantileTable
from fracjax._model.equation import NumpyParams, Params, ParamValues
from fracjax._sde.paths import Drawing, default_substeps, even_paths, resolved_paths
from fracjax._sde.schemes import check_scheme, lowest_hurst

LOGLIK_PATHS, SCORE_PATHS = 64, 256
"""The default bridges of `loglik` and of `score`, which average over no iterations."""

FEWEST_BLOCKS = 8
"""A score's error is the scatter of its blocks. If it has fewer, more are drawn for that alone."""


@dataclass(frozen=True)
class OneStepEstimator(Estimator):
    """The one-step likelihood alone. Populations and the pseudo-likelihoods build on it."""

    supports = ("covariates",)

    @property
    def scheme(self) -> str:
        """The integration scheme that the user chose, or the default one."""
        return check_scheme(self.options.scheme)

    @property
    def one_step(self) -> OneStepLikelihood:
        """The one-step likelihood, whatever the options."""
        return OneStepLikelihood(self.equation, INTEGRATION_STEPS, self.scheme)

    @property
    def likelihood(self) -> Likelihood:
        return self.one_step

    def check(self) -> None:
        dim, noise_dim = self.equation.dim, self.equation.noise_dim
        if noise_dim == dim:
            return
        template = (
            "The likelihood of a nonlinear model that is seen exactly needs an invertible "
            "diffusion, but this one has shape {shape} and is singular or not square. Give the "
            "size of the measurement errors with {errors}, or estimate it with {noise}: the state "
            "is then hidden, and may have any diffusion."
        )
        if noise_dim > dim:
            template += " Or fix hurst and use {method}."
        fault = Fault(
            "not_square",
            template,
            shape=(dim, noise_dim),
            errors=Option("errors"),
            noise=Option("measurement_noise", True),
            method=Option("method", "conditional"),
        )
        raise InputError(fault)

    def lowest_hurst(self, params: ParamValues, observations: Observations) -> float:
        values = dict(params) | {name: own[0] for name, own in observations.covariates.items()}
        time, states = float(observations.times[0]), observations.values[:8]
        return lowest_hurst(self.equation, self.scheme, values, time, states, adaptive=True)

    def objective(self, settings: Settings) -> OneStepObjective | None:
        if settings.get("likelihood") not in ("exact", "one-step"):
            return None
        steps = int(settings["integration_steps"])
        return OneStepObjective(self.one_step.integrator._replace(steps=steps))

    def maximise(self, problem: Problem) -> list[Solution]:
        """The maximum of each data set's one-step likelihood."""
        theta, objective = starting_points(problem), fitting.one_step_objective(problem)
        settings = self._one_step_settings
        inspection = inspect(problem, theta)

        def solve(refusal: str | None, sets: list[int]) -> Sequence[Solution] | Solutions:
            if refusal:
                return [Solution.failed(theta[number], refusal, bad_input=True) for number in sets]
            part = problem.take(sets)
            compile_ahead(part, objective, theta[sets])
            return maximum_likelihood(part, objective, theta[sets], settings)

        refusals = [outside_domain(problem, inspection, number) for number in range(len(problem))]
        return by_group(refusals, solve)

    def estimate(self, task: Task) -> Outcome:
        """The one-step estimate, which has not converged where that form is inaccurate."""
        found = task.maximise(OneStepObjective(self.one_step.integrator))
        params = task.params(jnp.asarray(found.theta))
        return found.unless(~self.one_step.is_accurate(params, task.series))

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        def of_one(params: NumpyParams, series: Series) -> Float[Array | np.ndarray, "rows k"]:
            if self.equation.noise_dim != self.equation.dim:
                return np.full(series.values.shape, np.nan)
            return forecast.recovered(self.equation, params, series).residuals

        return for_each_set(problem, estimates, of_one)

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        """The rows' scores under the one-step likelihood, even for a fit by bridges."""
        return scores_of(self.one_step, problem, estimates)

    def predict(
        self, params: NumpyParams, observations: Observations, steps: int, key: PRNGKeyArray
    ) -> QuantileTable:
        return forecast.predict(self.equation, params, observations, steps, key)

    def forecast(
        self, params: NumpyParams, whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        return forecast.forecast(self.equation, params, whole, known, count, key)

    def draw(
        self, key: PRNGKeyArray, params: Params, series: Series, y0: Array, count: int
    ) -> tuple[Float[Array, "rows m count"], None]:
        rows = len(series.times)
        substeps = self.options.substeps or default_substeps(rows)
        check_array(50 * rows * substeps, f"A path of {rows * substeps:,} steps", FEWER_SUBSTEPS)
        drawing = Drawing(self.equation, self.scheme, substeps, count)
        series = replace(series, values=jnp.broadcast_to(y0, (rows, len(y0))))
        if self.options.substeps is None:
            return resolved_paths(drawing, key, params, series), None
        return even_paths(drawing, key, params, series)[0], None

    @property
    def _one_step_settings(self) -> dict[str, str | int]:
        steps = {"substeps": 1, "integration_steps": INTEGRATION_STEPS}
        return {"likelihood": "one-step", **steps, "scheme": self.scheme}


@dataclass(frozen=True)
class BridgeEstimator(OneStepEstimator):
    """The one-step likelihood, and from there bridges where the sampling is too coarse for it."""

    @property
    def likelihood(self) -> OneStepLikelihood | BridgeLikelihood:
        """Bridges if the user asks for more than one substep."""
        substeps, n_paths = self.options.substeps or 1, self.options.n_paths or LOGLIK_PATHS
        if substeps == 1:
            return self.one_step
        return BridgeLikelihood(self.equation, substeps, n_paths, scheme=self.scheme)

    @property
    def is_deterministic(self) -> bool:  # type: ignore[override]
        """Whether `estimate` keeps to the one-step likelihood, and draws no bridges."""
        return (self.options.substeps or 1) == 1

    def guide(self, settings: Settings) -> OneStepObjective:
        return self.objective(settings) or OneStepObjective(self.one_step.integrator)

    def maximise(self, problem: Problem) -> list[Solution]:
        starts = super().maximise(problem)

        def go_on(started: bool, sets: list[int]) -> list[Solution]:
            chosen = [starts[number] for number in sets]
            return fitting.from_one_step(problem.take(sets), chosen) if started else chosen

        return by_group([start.loglik is not None for start in starts], go_on)

    def estimate(self, task: Task) -> Outcome:
        """By default the one-step estimate.

        With `substeps`, 24 iterations of 16 bridges go on from it. Their estimate has not converged
        if its Monte Carlo error or the bias of its grid is too large.
        """
        substeps = self.options.substeps or 1
        if substeps == 1:
            return super().estimate(task)
        start = task.maximise(OneStepObjective(self.one_step.integrator), final=False)
        first = jnp.asarray(start.theta)
        n_paths = self.options.n_paths or robbins_monro.N_PATHS
        sampler = Sampler.of(self.one_step.integrator, substeps, n_paths)
        found = robbins_monro.maximise_traced(task, sampler, start)
        theta = jnp.asarray(found.theta)
        needs = needs_of(self.equation, task.params(theta), task.series)
        shift = jnp.max(jnp.abs(theta - first) / jnp.sqrt(jnp.diag(found.cov)))
        grid_bias = shift / (needs.improvement(1, substeps) - 1)
        scheme_bias = needs.scheme_bias(substeps, self.scheme, sampler.integrator.steps)
        return found.unless(~(jnp.maximum(grid_bias, scheme_bias) < UNTRUSTED))

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        substeps = self.options.substeps or 1
        if self.options.substeps is None and key is not None:
            raise InputError(NEEDS_KEY_AND_SUBSTEPS)
        if substeps > 1:
            check_array(series.values.size * substeps * 8, "loglik", FEWER_SUBSTEPS)
        value = super().loglik(params, series, key if substeps > 1 else None)
        if is_concrete(value) and np.isfinite(value):
            self._warn_if_coarse(params, series, substeps)
        return value

    def logliks(self, problem: Problem, settings: Settings, theta: Thetas) -> Logliks:
        steps = int(settings["integration_steps"])
        if self.objective(settings) is not None:
            one_step = replace(self.one_step, steps=steps)
            return by_function(problem, OneStepLikelihood.loglik, one_step, theta)
        substeps, n_paths = int(settings["substeps"]), int(settings["n_paths"])
        bridges = BridgeLikelihood(self.equation, substeps, n_paths, steps, self.scheme)
        return by_function(problem, BridgeLikelihood.loglik, bridges, theta)

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        """The gradient of `loglik` with the same options. By default it draws bridges."""
        series, substeps, integrator = (
            observations.pack(),
            self.options.substeps,
            self.one_step.integrator,
        )
        if substeps is None:
            # Nothing checks this grid afterwards, so it is twice as fine as a fit's first.
            needs = self._needs(params, series)
            substeps = 2 * needs.substeps()
            steps = needs.integration_steps(substeps, self.scheme, integrator.steps)
            integrator = integrator._replace(steps=steps)
        else:
            self._warn_if_coarse(params, series, substeps)
        if substeps > 1:
            sampler = Sampler.of(integrator, substeps, self.options.n_paths or SCORE_PATHS)
            return _bridge_score(sampler, params, series, key)
        return super().score(params, observations, key)._replace(settings=self._one_step_settings)

    def _needs(self, params: Mapping[str, Array], series: Series) -> Needs:
        measure = program(needs_of, 0, workload=Workload.LIGHT)
        return jax.device_get(measure(self.equation, params, series))

    def _warn_if_coarse(self, params: Params, series: Series, substeps: int) -> None:
        """Warn if so few substeps give a likelihood that is plainly wrong."""
        needs = self._needs(params, series)
        if not needs.is_plainly_coarse(substeps):
            return
        enough = next((k for k in (4, 16, 64, 256) if not needs.is_plainly_coarse(k // 2)), 1024)
        template = (
            "The model forgets its state within an interval, so the likelihood with {substeps} "
            "substep(s) in each is biased. Give a key and {option} or more."
        )
        option = Option("substeps", enough)
        warn(Fault("coarse_pieces", template, substeps=substeps, option=option), ConvergenceWarning)


def _bridge_score(sampler: Sampler, params: Params, series: Series, key: PRNGKeyArray) -> Gradient:
    sampler.check_size(len(series.times))
    enough = sampler._replace(blocks=max(sampler.blocks, FEWEST_BLOCKS))
    blocks = jax.device_get(program(estimate_by_block, 0)(enough, params, series, key))
    why, is_fault = degeneracy(float(np.mean(blocks.degenerate)), int(series.observed.sum()))
    if why and is_fault:
        warn(why, ConvergenceWarning)
    gradients, count = blocks.gradient, sampler.blocks
    return Gradient(
        value={name: each[:count].mean(axis=0) for name, each in gradients.items()},
        stderr={name: each.std(axis=0, ddof=1) / count**0.5 for name, each in gradients.items()},
        settings=sampler.settings,
    )
