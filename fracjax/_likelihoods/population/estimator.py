"""The likelihood of a population, as the rest of the package calls it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fracjax._core.arrays import as_real
from fracjax._core.compile import program
from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Fault, Option, Phrase
from fracjax._core.runtime import is_concrete, is_tracing, numpy_generator
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._likelihoods.base import predictive_of
from fracjax._likelihoods.bridges.estimator import OneStepEstimator
from fracjax._likelihoods.bridges.likelihood import OneStepLikelihood
from fracjax._likelihoods.draws import Thetas
from fracjax._likelihoods.estimator import (
    UNDEFINED,
    Estimator,
    Gradient,
    Law,
    Settings,
    unpacked_rows,
)
from fracjax._likelihoods.linear.estimator import KalmanEstimator
from fracjax._likelihoods.monte_carlo import UNTRUSTED
from fracjax._likelihoods.population import continuation, draws, fitting
from fracjax._likelihoods.population.effects import Effects
from fracjax._likelihoods.population.integral import integrate
from fracjax._likelihoods.population.likelihood import PopulationLikelihood, group_loglik
from fracjax._likelihoods.population.objective import PopulationObjective
from fracjax._likelihoods.population.paths import Group, Grouping, Stack, apart
from fracjax._likelihoods.population.posterior import Posterior
from fracjax._likelihoods.population.resolution import Resolution, refined
from fracjax._likelihoods.predictive import Predictive
from fracjax._likelihoods.quadrature import gauss_hermite
from fracjax._likelihoods.regimes.estimator import RegimeEstimator
from fracjax._likelihoods.regimes.shares import ByRegime
from fracjax._likelihoods.stacks import by_length, extents, stacked
from fracjax._model.equation import NumpyParams, Params, ParamValues

MOST_EFFECTS = 5
"""Nonlinear effects. Each multiplies the time by the number of nodes along it."""

LARGEST_MIXTURE = 2**25
"""The most numbers in the one-step laws of all rows: their values times their components."""

_TOO_COARSE = (
    "The observations are too far apart for the one-step likelihood, the only one that a "
    "population of a nonlinear model has: it may be biased by {bias:.2g} standard errors. Use "
    "finer data, or transform them so that a linear model describes them."
)


@dataclass(frozen=True)
class PopulationEstimator(RegimeEstimator):
    """Paths that differ, on the exact likelihood of a linear model or the one-step of another."""

    refuses = (*Estimator.refuses, "n_paths")

    @cached_property
    def base(self) -> KalmanEstimator | OneStepEstimator:
        """The estimator of one path's model."""
        kind = KalmanEstimator if self.equation.variation.base.linear else OneStepEstimator
        return kind(self.equation.variation.base, self.method, self.options)

    @cached_property
    def effects(self) -> Effects:
        """The random effects, with the likelihood of one path."""
        return Effects.of(self.base.likelihood, self.equation.variation)

    @property
    def supports(self) -> tuple[str, ...]:  # type: ignore[override]
        """What the base model takes. An H for each regime is no array to it."""
        scalar = not self.equation.variation.base.constraints["hurst"].start.ndim
        return (*self.base.supports, *["hurst"] * scalar)

    @property
    def takes_incomplete_rows(self) -> bool:  # type: ignore[override]
        """Whether the estimator of one path uses rows in which some values are missing."""
        return self.base.takes_incomplete_rows

    @property
    def likelihood(self) -> PopulationLikelihood:
        resolution = Resolution.generous(len(self.effects.nonlinear))
        return PopulationLikelihood(self.equation, self.effects, resolution)

    @property
    def packing(self) -> Grouping:
        return Grouping(effects=self.effects)

    def check(self) -> None:
        base = self.equation.variation.base
        if base.observation_kind not in ("state", "affine"):
            template = (
                "A population needs an observe function that is affine in the state. {advice}"
            )
            advice = Phrase("Fit this one's paths with fit_batch.", "Fit each path by itself.")
            raise InputError(Fault("not_honoured", template, advice=advice))
        if not base.linear and (self.options.substeps or 1) > 1:
            raise InputError(
                "A population of a nonlinear model has the one-step likelihood only. Leave out "
                "substeps."
            )
        if (count := len(self.effects.nonlinear)) > MOST_EFFECTS:
            template = (
                "{by_path} has {count} entries that need quadrature, past the limit of {most}. Let "
                "fewer parameters vary by path. Those that only shift the mean of a linear model "
                "do not count."
            )
            fields = {"by_path": Option("by_path"), "count": count, "most": MOST_EFFECTS}
            raise InputError(Fault("too_many_effects", template, **fields))
        self.base.check()

    def lowest_hurst(self, params: ParamValues, observations: Observations) -> float:
        hurst = np.broadcast_to(params["hurst"], self.equation.constraints["hurst"].start.shape)
        each = self._medians({**params, "hurst": hurst})
        lowest = max(self.base.lowest_hurst(median, observations) for median in each)
        if (
            "hurst" in self.equation.variation.random
            and lowest > self.equation.constraints["hurst"].low
        ):
            raise InputError(
                f"This model's likelihood needs H above {lowest:.3g}, and an H that varies by "
                f"path can be lower. Declare 'hurst' as between({lowest:.3g}, 1, ...)."
            )
        return lowest

    def why_undefined(self, params: ParamValues, observations: Observations) -> str:
        causes = (self.base.why_undefined(median, observations) for median in self._medians(params))
        return next((cause for cause in causes if cause != UNDEFINED), UNDEFINED)

    def objective(self, settings: Settings) -> PopulationObjective:
        nodes = {kind: tuple(points) for kind, points in settings.get("nodes", {}).items()}
        return PopulationObjective(
            self.effects, Resolution(**nodes) if nodes else self.likelihood.resolution
        )

    def maximise(self, problem: Problem) -> list[Solution]:
        data = problem.observations[0]
        needed = max(self.equation.variation.regimes, 2 if self.equation.variation.random else 1)
        if data.path_count < needed:
            advice = Phrase(
                "Give a list of paths, or a table of tracks. For regimes within one path, use "
                "fracjax.switching.",
                "Name the column of the paths with --id. For regimes within one, add --switching.",
            )
            template = "This population needs at least {needed} paths, not {count}. {advice}"
            why = Fault("few_paths", template, needed=needed, count=data.path_count, advice=advice)
            return [Solution.failed(np.zeros(problem.layout.size), why, bad_input=True)]
        solution = fitting.fit_population(self.effects, problem)
        params = as_real(problem.params(0, solution.theta))
        if solution.loglik is None:
            if (cause := self._hopeless(params, problem)) is not None:
                return [Solution.failed(solution.theta, cause, bad_input=True)]
        elif (bias := self._bias(params, data.pack())) >= UNTRUSTED:
            solution.faults.append(Fault("one_step_too_coarse", _TOO_COARSE, bias=bias))
        return [solution]

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        traced = is_tracing(params, series)
        if not traced and (bias := self._bias(params, series)) >= UNTRUSTED:
            warn(Fault("one_step_too_coarse", _TOO_COARSE, bias=bias))
        if not (self.effects.nonlinear and is_concrete(series.grid.first)):
            return super().loglik(params, series, key)
        groups, resolution = _stacks_of(series, traced), self.likelihood.resolution
        evaluate = partial(program(group_loglik, 0, workload=Workload.LIGHT_LOOP), self.effects)
        if traced:
            rule = gauss_hermite(resolution.adaptive)
            return jnp.stack([evaluate(params, group, rule) for group in groups]).sum()
        values: dict[Resolution, Array] = {}

        def total(own: Resolution) -> float:
            values[own] = jnp.stack([evaluate(params, g, own.rule(g)) for g in groups]).sum()
            return float(values[own])

        resolution, error = refined(resolution, groups, total)
        if error > fitting.DOUBTFUL:
            warn(f"The integral over the paths' parameters may be off by {error:.2g}.")
        return values[resolution]

    def path_loglik(
        self, params: Params, series: Series, key: PRNGKeyArray | None
    ) -> Float[Array, ""]:
        """The log-likelihood of a series that is known to hold one path. It may be traced."""
        return self.likelihood.path_loglik(params, series)

    def logliks(self, problem: Problem, settings: Settings, theta: Thetas) -> np.ndarray:
        objective = fitting.with_enough_nodes(problem, self.objective(settings), theta[0, 0])[0]
        return np.array([[fitting.details(problem, objective, at).at.value for at in theta[0]]])

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        value = jax.grad(self.loglik)(params, observations.pack(), None)
        return Gradient.exact(value, fitting.settings_of(self.objective({})))

    def posterior(self, problem: Problem, solution: Solution) -> Posterior:
        """The regime and effects of each path of one packed data set."""
        objective = self.objective(solution.settings)
        return fitting.posterior_at(problem, objective, solution.theta)

    def by_regime(self, problem: Problem, solution: Solution) -> dict[str, ByRegime]:
        """The fractions, and the share Σᵢ nᵢ pᵢₖ / Σᵢ nᵢ of the steps, of which path i has nᵢ."""
        found = fitting.details(problem, self.objective(solution.settings), solution.theta)
        chances = found.in_order(found.by_path.probabilities)
        within = found.in_order(found.by_path.scores)[..., : problem.layout.size]
        scores = np.einsum("ik,ikp->ip", chances, within)
        steps = extents(problem.observations[0].first)[1] - 1
        weights = steps / steps.sum()
        share = weights @ chances
        slopes = np.einsum("i,ik,ikp->kp", weights, chances, within - scores[:, None])
        # Other paths would give another share at the same θ. Part of that error goes with θ's.
        influence = weights[:, None] * (chances - share)
        scaled = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
        rest = influence - scaled @ np.linalg.lstsq(scaled, influence, rcond=1e-6)[0]
        return {
            "paths": ByRegime.of(lambda at: at.get("fraction", np.ones(1)), problem, solution),
            "steps": ByRegime(share, slopes + influence.T @ scores, rest.T @ rest),
        }

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        """The residuals at one draw of each path's parameters from their posterior.

        Such a draw and the data have the same joint law as the true parameters and the data. The
        residuals are therefore independent standard normals, which those at a mean would not be.
        """
        data, solution = problem.observations[0], estimates[0]
        drawn = self.posterior(problem, solution).draw(numpy_generator(problem.key))
        params = as_real(problem.params(0, solution.theta))
        return unpacked_rows(problem, draws.residuals(self.effects, params, data, drawn)[None])

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        """Each path's score, at its last row: only whole paths are independent."""
        solution, size = estimates[0], problem.layout.size
        found = fitting.details(problem, self.objective(solution.settings), solution.theta)
        each = np.sum(found.by_path.probabilities[:, None] * found.by_path.scores, axis=0)
        starts, lengths = extents(problem.observations[0].first)
        rows = np.where(problem.observations.source[..., None] < 0, np.nan, np.zeros(size))
        rows[0, starts + lengths - 1] = found.in_order(each[:size])
        return rows

    def predict(
        self, params: NumpyParams, observations: Observations, steps: int, key: PRNGKeyArray
    ) -> Predictive:
        if steps > 1:
            raise InputError("A population predicts one step ahead only. Use forecast for more.")
        series, likelihood = observations.pack(), self.likelihood
        if self.effects.nonlinear:
            # The grid must resolve the narrowest posterior, which a path has at its end.
            posterior = self._posterior(params, observations)
            likely = posterior.probabilities() > continuation.IMPOSSIBLE**0.5
            widths = posterior.moments().std[likely].min(axis=0)[: len(self.effects.nonlinear)]
            likelihood = replace(likelihood, resolution=likelihood.resolution.resolving(widths))
        components = self.equation.variation.regimes * np.prod(
            likelihood.resolution.grid, dtype=float
        )
        if components * series.values.size > LARGEST_MIXTURE:
            raise InputError(
                f"The law of each row is a mixture of {components:,.0f} components, too many to "
                "hold for all these rows. Predict one path at a time, with path=, or use forecast."
            )
        return program(predictive_of, 0)(likelihood, as_real(params), series)

    def forecast(
        self, params: NumpyParams, whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        posterior = self._posterior(params, whole.rows(slice(known)))
        law_at = partial(self.base.forecast, whole=whole, known=known, count=count, key=key)
        random = numpy_generator(jax.random.fold_in(key, 1))
        return continuation.forecast(self.effects, params, posterior, law_at, random)

    def smooth(self, params: NumpyParams, observations: Observations) -> Law:
        if not self.equation.variation.base.linear:
            return super().smooth(params, observations)
        posterior = self._posterior(params, observations)
        return continuation.smooth(self.effects, params, posterior, observations, self.base.smooth)

    def draw(
        self, key: PRNGKeyArray, params: Params, series: Series, y0: Array, count: int
    ) -> tuple[Float[Array, "rows m count"], Float[Array, "rows k count"] | None]:
        base = self.base
        if self.options.given:
            # A scheme was asked for, in place of a linear model's exact law.
            base = OneStepEstimator(
                self.equation.variation.base.unobserved, self.method, self.options
            )
        draw = program(draws.new_paths, 0, 1, 2, workload=Workload.LIGHT)
        return draw(self.effects, base, count, key, params, series, y0)

    def _medians(self, params: ParamValues) -> list[Params]:
        return [
            self.equation.variation.medians(params, regime)
            for regime in range(self.equation.variation.regimes)
        ]

    def _bias(self, params: Params, series: Series) -> float:
        """How far the one-step likelihood may move an estimate, in standard errors."""
        if not isinstance(likelihood := self.effects.likelihood, OneStepLikelihood):
            return 0.0
        bias = program(OneStepLikelihood.bias, 0, workload=Workload.LIGHT)
        return max(float(bias(likelihood, as_real(at), series)) for at in self._medians(params))

    def _hopeless(self, params: Params, problem: Problem) -> str | None:
        """Why no starting values could give a likelihood, if that is known."""
        data = problem.observations[0]
        if (why := self.why_undefined(params, data)) != UNDEFINED:
            return why
        noisy = data.errors is not None or self.equation.measurement_noise(params) is not None
        at = data.times[0], np.nan_to_num(data.values[0])
        if self.equation.observation_kind == "state" and not (noisy or data.covariates):
            for regime, median in enumerate(self._medians(params)):
                if not np.any(self.equation.variation.base.diffusion(*at, median)):
                    template = (
                        "Regime {regime} does not move, so its paths have a density only with "
                        "measurement noise. Add {noise} or {errors}."
                    )
                    noise, errors = Option("measurement_noise", True), Option("errors")
                    return Fault("needs_noise", template, regime=regime, noise=noise, errors=errors)
        return None

    def _posterior(self, params: NumpyParams, data: Observations) -> Posterior:
        groups, values = apart(self.effects, data), as_real(params)
        resolution = self.likelihood.resolution

        def call(function: Callable[..., PyTree], static: Hashable, *inputs: PyTree) -> PyTree:
            return program(function, 0, workload=Workload.LIGHT_LOOP)(static, *inputs)

        integrals = [
            integrate(call, (self.effects, ()), values, group, as_real(resolution.rule(group)))
            for group in groups
        ]
        return Posterior.of(groups, integrals, np.asarray(self.effects.log_fractions(values)))


def _stacks_of(series: Series, reversible: bool) -> list[Group]:
    starts, lengths = extents(np.asarray(series.grid.first))
    if not series.stationary:
        starts, lengths = starts[lengths > 1], lengths[lengths > 1]
    groups: list[Group] = []
    for members in by_length(lengths):
        used = None if reversible else lengths[members].astype(np.int32)
        groups.append(Stack(members, stacked(series, starts[members], lengths[members]), used))  # type: ignore[arg-type]
    return groups
