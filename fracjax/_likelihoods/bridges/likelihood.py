"""The full likelihood of a nonlinear model, as the rest of the package calls it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.limits import check_array
from fracjax._core.runtime import is_concrete
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.estimates import Estimate, Estimates, by_group
from fracjax._fitting.inspection import inspect, outside_domain
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.objective import pushed
from fracjax._fitting.problem import Problem
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.base import Gradient, Law, Likelihood, fitted_to, row_by_row
from fracjax._likelihoods.bridges.bridges import bridge_loglik
from fracjax._likelihoods.bridges.continuation import continue_nonlinear
from fracjax._likelihoods.bridges.fitting import fit_bridges
from fracjax._likelihoods.bridges.one_step import OneStep, one_step_innovations, one_step_loglik
from fracjax._likelihoods.bridges.resolution import recovery_steps
from fracjax._likelihoods.bridges.score import bridge_score
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.integrate import draw_paths, stiffness
from fracjax._sde.schemes import DEFAULT_SCHEME, check_hurst, check_scheme, lowest_hurst

INTEGRATION_STEPS = 8
"""Steps across one interval in the one-step form of `loglik`."""

BRIDGES = 64
"""Draws in `loglik` when `n_paths` is left out."""


@dataclass(frozen=True)
class Nonlinear(Likelihood):
    """The one-step likelihood, or bridges where that is too coarse. The state is seen exactly."""

    honours = ("covariates",)

    @property
    def scheme(self) -> str:
        """The user's, or the default."""
        return check_scheme(self.options.scheme)

    def check(self) -> None:
        equation = self.equation
        if equation.noise_dim != equation.dim:
            raise InputError(
                f"The likelihood of a nonlinear model needs an invertible diffusion, but this one "
                f"has shape ({equation.dim}, {equation.noise_dim}) and is singular or not square."
                + " Fix hurst and use method='conditional'."
                * (equation.noise_dim > equation.dim)
            )

    def lowest_hurst(self, params: dict[str, Any], observations: Observations) -> float:
        held = {name: values[0] for name, values in observations.covariates.items()}
        where = (
            self.equation,
            self.scheme,
            params | held,
            float(observations.times[0]),
            observations.values[:8],
        )
        check_hurst(*where)
        return lowest_hurst(*where)

    def objective(self, settings: dict[str, Any]) -> OneStep | None:
        if settings.get("likelihood") not in ("exact", "one-step"):
            return None
        return OneStep(self.equation, settings["integration_steps"], self.scheme)

    def maximise(self, problem: Problem) -> Sequence[Estimate]:
        starts = self.first_stage(problem)

        def refine(started: bool, rows: list[int]) -> list[Estimate]:
            chosen = [starts[row] for row in rows]
            return fit_bridges(problem.take(rows), chosen) if started else chosen

        return by_group([start.loglik is not None for start in starts], refine)

    def first_stage(self, problem: Problem) -> list[Estimate]:
        """The maximum of each row's one-step likelihood."""
        found = inspect(problem, theta := starting_points(problem))

        def solve(key: str | int, rows: list[int]) -> Any:
            if isinstance(key, str):
                return [Estimate.failed(theta[row], key, bad_input=True) for row in rows]
            settings = {"likelihood": "one-step", "substeps": 1, "scheme": self.scheme}
            objective = OneStep(self.equation, key, self.scheme)
            return maximum_likelihood(problem.take(rows), objective, theta[rows], settings)

        def integration_steps(row: int) -> int:
            coarsest = np.nanmax(found.coarseness[row])
            return 4 if coarsest <= 4 else 16 if coarsest <= 16 else 64

        rows = range(len(problem))
        return by_group(
            [outside_domain(problem, found, r) or integration_steps(r) for r in rows], solve
        )

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        pieces = self.options.substeps
        if pieces == 1 or (pieces is None and key is None):
            return one_step_loglik(self.equation, params, series, INTEGRATION_STEPS, self.scheme)
        if pieces is None or key is None:
            raise InputError(
                "Bridges need both key and substeps. Give neither for the one-step form."
            )
        check_array(series.values.size * pieces * 8, "loglik", "Use fewer substeps")
        draws = self.options.n_paths or BRIDGES
        return bridge_loglik(self.equation, params, series, key, draws, pieces, self.scheme)

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        counts = self.options.n_paths, self.options.substeps
        *found, fault = bridge_score(
            self.equation, params, observations.pack(), key, *counts, self.scheme
        )
        if fault:
            warn(fault, ConvergenceWarning)
        return Gradient(*found)

    def residuals(self, problem: Problem, estimates: Estimates) -> Float[np.ndarray, "sets rows k"]:
        def whitened(params: Params, series: Series) -> Any:
            if self.equation.noise_dim != self.equation.dim:
                return np.full(series.values.shape, np.nan)
            steps = recovery_steps(self.equation, params, series)
            errors, variances = one_step_innovations(
                self.equation, params, series, steps, DEFAULT_SCHEME
            )
            return np.where(series.observed, np.asarray(errors) / np.sqrt(variances), np.nan)

        return row_by_row(problem, estimates, whitened)

    def scores(self, problem: Problem, estimates: Estimates) -> Float[np.ndarray, "sets rows p"]:
        static = self.equation, problem.layout, self.scheme
        return fitted_to(problem, problem.map(_scores, static, estimates.column("theta")))

    def forecast(
        self, params: dict[str, Any], whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        if known == 1:
            series = whole.pack(len(whole.values))
            drawn = self.draw(key, params, series, series.values[0], count)[0]
            paths = np.moveaxis(np.asarray(drawn, np.float64)[1:], 2, 0)
        else:
            past, future = whole.rows(slice(known)), whole.times[known:]
            paths = continue_nonlinear(key, self.equation, params, past, future, count)
        return Law(paths.mean(axis=0), None, paths)

    def draw(
        self, key: PRNGKeyArray, params: Params, series: Series, y0: Array, count: int
    ) -> tuple[Float[Array, "rows m count"], None]:
        rows = len(series.times)
        steps = self.options.substeps or max(16, -(-1024 // max(rows - 1, 1)))
        check_array(50 * rows * steps, f"A path of {rows * steps:,} steps", "Use fewer substeps")
        paths, coarseness = _draw(key, self.equation, self.scheme, params, series, steps, count)
        if is_concrete(coarseness) and self.options.substeps is None and 0.5 < coarseness < np.inf:
            warn(
                f"The integration step times the drift's rate is {coarseness:.2g}, so the paths "
                "are biased. Raise substeps.",
                ConvergenceWarning,
            )
        return paths, None


def _scores(
    static: tuple[Equation, Layout, str], series: Series, fixed: Params, theta: Array
) -> Array:
    """Each row's gradient under the one-step form."""
    equation, layout, scheme = static

    def terms(point: Array) -> Float[Array, " rows"]:
        errors, variances = one_step_innovations(
            equation, layout.unpack(point, fixed), series, 16, scheme
        )
        return -jnp.sum(errors**2 / variances + jnp.log(variances), axis=1) / 2

    return pushed(terms, theta)[1].T


@partial(jax.jit, static_argnames=("equation", "scheme", "substeps", "count"))
def _draw(
    key: PRNGKeyArray,
    equation: Equation,
    scheme: str,
    params: Params,
    series: Series,
    substeps: int,
    count: int,
) -> tuple[Float[Array, "rows m count"], Float[Array, ""]]:
    """The paths, and the drift's typical rate times the integration step."""
    paths = draw_paths(key, equation, scheme, params, series, substeps, count)
    rates = stiffness(equation, params, series.times, paths[..., 0])
    return paths, jax.lax.stop_gradient(jnp.mean(rates * series.grid.steps) / substeps)
