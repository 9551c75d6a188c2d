"""The full likelihood of a nonlinear model, as the rest of the package calls it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._core.limits import check_array
from fracjax._core.runtime import is_concrete
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.inspection import inspect, outside_domain
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.objective import value_and_jacobian
from fracjax._fitting.problem import Problem
from fracjax._fitting.search import compile_ahead
from fracjax._fitting.solutions import Solution, Solutions, by_group
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.bridges.bridges import FEWER, Sampler, bridge_loglik, make_sampler, sample
from fracjax._likelihoods.bridges.continuation import continue_nonlinear
from fracjax._likelihoods.bridges.fitting import resolutions
from fracjax._likelihoods.bridges.likelihood import OneStepLikelihood
from fracjax._likelihoods.bridges.maxima import from_one_step
from fracjax._likelihoods.bridges.one_step import (
    STEPS,
    OneStep,
    one_step_innovations,
    one_step_loglik,
)
from fracjax._likelihoods.bridges.recovery import recovered
from fracjax._likelihoods.bridges.resolution import resolution_at
from fracjax._likelihoods.bridges.score import bridge_score, one_step_score
from fracjax._likelihoods.draws import Bound
from fracjax._likelihoods.estimator import Estimator, Gradient, Law, fitted_to, row_by_row
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.paths import Drawing, default_substeps, even_paths, resolved_paths
from fracjax._sde.schemes import check_hurst, check_scheme, lowest_hurst

BRIDGES = 64
"""Draws in `loglik` when `n_paths` is left out."""


@dataclass(frozen=True)
class BridgeEstimator(Estimator):
    """The one-step likelihood, or bridges where that is too coarse. The state is seen exactly."""

    supports = ("covariates",)

    @property
    def scheme(self) -> str:
        """The user's, or the default."""
        return check_scheme(self.options.scheme)

    @property
    def likelihood(self) -> OneStepLikelihood:
        return OneStepLikelihood(self.equation, STEPS, self.scheme)

    def check(self) -> None:
        equation = self.equation
        if equation.noise_dim != equation.dim:
            template = (
                "The likelihood of a nonlinear model needs an invertible diffusion, but this one "
                "has shape {shape} and is singular or not square."
                + " Fix hurst and use {method}."
                * (equation.noise_dim > equation.dim)
            )
            shape, method = (equation.dim, equation.noise_dim), Option("method", "conditional")
            raise InputError(Fault("not_square", template, shape=shape, method=method))

    def lowest_hurst(self, params: dict[str, Any], observations: Observations) -> float:
        held = {name: values[0] for name, values in observations.covariates.items()}
        where = (
            self.equation,
            self.scheme,
            params | held,
            float(observations.times[0]),
            observations.values[:8],
        )
        check_hurst(*where, adaptive=True)
        return lowest_hurst(*where, adaptive=True)

    def objective(self, settings: dict[str, Any]) -> OneStep | None:
        if settings.get("likelihood") not in ("exact", "one-step"):
            return None
        return OneStep(self.equation, settings["integration_steps"], self.scheme)

    def guide(self, settings: dict[str, Any]) -> OneStep:
        return self.objective(settings) or OneStep(self.equation, STEPS, self.scheme)

    def maximise(self, problem: Problem) -> Sequence[Solution]:
        starts = self.first_stage(problem)

        def refine(started: bool, rows: list[int]) -> list[Solution]:
            chosen = [starts[row] for row in rows]
            return from_one_step(problem.take(rows), chosen) if started else chosen

        return by_group([start.loglik is not None for start in starts], refine)

    def first_stage(self, problem: Problem) -> list[Solution]:
        """The maximum of each row's one-step likelihood."""
        found = inspect(problem, theta := starting_points(problem))

        settings = {"likelihood": "one-step", "substeps": 1, "scheme": self.scheme}

        def solve(why: str | None, rows: list[int]) -> Any:
            if why:
                return [Solution.failed(theta[row], why, bad_input=True) for row in rows]
            part, objective = problem.take(rows), OneStep(self.equation, STEPS, self.scheme)
            compile_ahead(part, objective, theta[rows], then=partial(resolutions, theta=theta[:1]))
            return maximum_likelihood(part, objective, theta[rows], settings)

        return by_group([outside_domain(problem, found, row) for row in range(len(problem))], solve)

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        pieces, draws = self.options.substeps, self.options.n_paths or BRIDGES
        if pieces == 1 or (pieces is None and key is None):
            how = program(one_step_loglik, 0, 3, 4)
            value = how(self.equation, params, series, STEPS, self.scheme)
        elif pieces is None or key is None:
            raise InputError(
                "Bridges need both key and substeps. Give neither for the one-step form."
            )
        else:
            check_array(series.values.size * pieces * 8, "loglik", FEWER)
            how = program(bridge_loglik, 0, 4, 5, 6)
            value = how(self.equation, params, series, key, draws, pieces, self.scheme)
        if is_concrete(value) and np.isfinite(value):
            self._doubt(params, series, pieces or 1)
        return value

    def as_fitted(self, settings: dict[str, Any]) -> Bound:
        if (objective := self.objective(settings)) is not None:
            return Bound(_one_step, objective)
        counts = (settings[name] for name in ("substeps", "n_paths", "integration_steps"))
        return Bound(_bridged, make_sampler(self.equation, self.scheme, *counts))

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        series, pieces = observations.pack(), self.options.substeps
        if pieces is not None:
            self._doubt(params, series, pieces)
        if pieces == 1:
            return one_step_score(self.equation, params, series, self.scheme)
        counts = self.options.n_paths, pieces
        return bridge_score(self.equation, params, series, key, *counts, self.scheme)

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        def whitened(params: Params, series: Series) -> Any:
            if self.equation.noise_dim != self.equation.dim:
                return np.full(series.values.shape, np.nan)
            return recovered(self.equation, params, series).residuals

        return row_by_row(problem, estimates, whitened)

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        static = self.equation, problem.layout, self.scheme
        return fitted_to(problem, problem.map(_scores, static, estimates.column("theta")))

    def forecast(
        self, params: dict[str, Any], whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        paths = continue_nonlinear(key, self.equation, params, whole, known, count)
        return Law(paths.mean(axis=0), None, paths)

    def draw(
        self, key: PRNGKeyArray, params: Params, series: Series, y0: Array, count: int
    ) -> tuple[Float[Array, "rows m count"], None]:
        rows = len(series.times)
        steps = self.options.substeps or default_substeps(rows)
        check_array(50 * rows * steps, f"A path of {rows * steps:,} steps", FEWER)
        drawing = Drawing(self.equation, self.scheme, steps, count)
        series = replace(series, values=jnp.broadcast_to(y0, (rows, len(y0))))
        if self.options.substeps is None:
            return resolved_paths(drawing, key, params, series), None
        return even_paths(drawing, key, params, series)[0], None

    def _doubt(self, params: Params, series: Series, pieces: int) -> None:
        """Warn if so few pieces of noise in an interval give a likelihood that is plainly wrong."""
        need = resolution_at(self.equation, params, series)
        if need.loses_noise(pieces):
            template = (
                "The model forgets its state within an interval, so the likelihood with {pieces} "
                "piece(s) of noise in each is biased. Give a key and {option} or more."
            )
            enough = next((k for k in (4, 16, 64, 256) if not need.loses_noise(k // 2)), 1024)
            why = Fault("coarse_pieces", template, pieces=pieces, option=Option("substeps", enough))
            warn(why, ConvergenceWarning)


def _one_step(form: OneStep, params: Params, series: Series, key: PRNGKeyArray) -> Array:
    return one_step_loglik(form.equation, params, series, form.substeps, form.scheme)


def _bridged(sampler: Sampler, params: Params, series: Series, key: PRNGKeyArray) -> Array:
    return sample(sampler, params, series, key).value.mean()


def _scores(
    static: tuple[Equation, Layout, str], series: Series, fixed: Params, theta: Array
) -> Array:
    """Each row's gradient under the one-step form."""
    equation, layout, scheme = static

    def terms(point: Array) -> Float[Array, " rows"]:
        errors, variances = one_step_innovations(
            equation, layout.unpack(point, fixed), series, STEPS, scheme
        )
        return -jnp.sum(errors**2 / variances + jnp.log(variances), axis=1) / 2

    return value_and_jacobian(terms, theta)[1].T
