"""The likelihood of a hidden nonlinear state, as the rest of the package calls it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._core.runtime import as_key, is_concrete
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import real_type
from fracjax._fitting.solutions import Solution, Solutions, by_group
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.estimator import Estimator, Gradient, Law, fitted_to, row_by_row
from fracjax._likelihoods.hidden import predictive
from fracjax._likelihoods.hidden.laws import impossible_row, real, unstarted
from fracjax._likelihoods.hidden.nonlinear_state import averaging, fitting, guide, paths
from fracjax._likelihoods.hidden.nonlinear_state.guide import Guide
from fracjax._likelihoods.hidden.nonlinear_state.weighted import Weighted
from fracjax._likelihoods.packing import Packing
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.schemes import DEFAULT_SCHEME, check_hurst, lowest_hurst

OVERFLOWS = (
    "The likelihood is not finite at these parameters: the hidden state overflows or leaves the "
    "model's domain within an interval. If the model is stiff, raise substeps."
)


@dataclass(frozen=True)
class ImportanceEstimator(Estimator):
    """A nonlinear state that is seen with noise, or through a law."""

    supports = ("measurement_noise", "errors", "observe", "hurst", "covariates")
    takes_incomplete_rows = True

    def check(self) -> None:
        if self.options.scheme not in (None, DEFAULT_SCHEME):
            template = "A hidden state is integrated by {scheme} only."
            raise InputError(Fault("not_honoured", template, scheme=Option("scheme", "rk4")))

    def lowest_hurst(self, params: dict[str, Any], observations: Observations) -> float:
        held = {name: values[0] for name, values in observations.covariates.items()}
        own = params | held | {"hurst": np.min(params["hurst"])}
        states = np.ones((1, self.equation.dim))
        where = self.equation, DEFAULT_SCHEME, own, float(observations.times[0]), states
        check_hurst(*where, adaptive=True)
        return lowest_hurst(*where, adaptive=True)

    def objective(self, settings: dict[str, Any]) -> Weighted | None:
        if settings.get("likelihood") != fitting.NAME:
            return None
        return Weighted(self.equation, settings["substeps"], settings["n_paths"], settings["free"])

    @property
    def packing(self) -> Packing:
        return Packing(0, numbers_per_derivative=2000 * self.equation.dim**2)

    def maximise(self, problem: Problem) -> list[Solution]:
        theta = starting_points(problem)
        first = Guide(self.equation, max(self.options.substeps or 0, paths.PIECES))
        starts = maximum_likelihood(problem, first, theta, {"likelihood": "Gaussian"})

        def solve(started: bool, rows: list[int]) -> list[Solution]:
            if started:
                return fitting.from_guide(problem.take(rows), first, [starts[row] for row in rows])
            why = (
                impossible_row(self.equation, problem.params(row, theta[row]), data)
                for row in rows
                for data in [problem.observations[row]]
            )
            return [
                unstarted(theta[row], own, OVERFLOWS) for row, own in zip(rows, why, strict=True)
            ]

        return by_group(np.isfinite(starts.column("loglik")).tolist(), solve)

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        objective, key = self._weighted(params, series), as_key(0) if key is None else key
        concrete = is_concrete(params, series, key)
        run = program(Weighted.mean, 0, brief=True, fused=True)
        found = run(objective, real(params) if concrete else params, series, key)
        if is_concrete(found) and np.isfinite(found.value):
            self._doubt(params, series, objective, float(found.degenerate))
        return found.value

    def why_undefined(self, params: Params, observations: Observations) -> str:
        return impossible_row(self.equation, params, observations) or OVERFLOWS

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        objective = self._weighted(params, series := observations.pack())
        found, slopes = program(_score, 0, brief=True, fused=True)(
            objective, real(params), series, key
        )
        if np.isfinite(found.value):
            self._doubt(params, series, objective, float(found.degenerate))
        value = {name: each + 0 * np.asarray(found.value) for name, each in slopes.value.items()}
        stderr = {name: np.linalg.norm(each, axis=0) for name, each in slopes.errors.items()}
        counts = {"substeps": objective.pieces, "n_paths": objective.draws}
        return Gradient(value, stderr, {"likelihood": fitting.NAME, **counts})

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        def ranked(params: Params, series: Series) -> Any:
            pieces = self._pieces(params, series)
            mean, variance = paths.survey(self.equation, params, series, pieces).predicted
            return predictive.residuals(self.equation, params, series, mean, variance, problem.key)

        return row_by_row(problem, estimates, ranked)

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        theta = estimates.column("theta").astype(real_type())
        pieces = np.array([each.settings["substeps"] for each in estimates], np.int32)
        static = self.equation, problem.layout
        return fitted_to(problem, problem.map(_scores, static, theta, pieces))

    def forecast(
        self, params: dict[str, Any], whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        past, ahead = np.arange(len(whole.values))[:, None] < known, slice(known, len(whole.values))
        series = replace(whole, values=np.where(past, whole.values, np.nan)).pack()
        pieces = paths.pieces_for(self.equation, params, series)
        drawn, means = paths.onward(self.equation, params, series, pieces, ahead, count, key)
        return Law(means.mean(axis=1), None, drawn.swapaxes(0, 1))

    def smooth(self, params: dict[str, Any], observations: Observations) -> Law:
        """The state is left unknown before the row at which the likelihood's path begins."""
        seen, first = ~np.isnan(observations.values), observations.first
        begins = seen.all(axis=1) if self.equation.observation_kind == "state" else seen.any(axis=1)
        kept = np.zeros(len(first), bool)
        for rows in observations.paths():
            own = np.cumsum(begins[rows]) > 0
            kept[rows] = own & (own.sum() > 1)
        mean = np.full((len(first), self.equation.dim), np.nan)
        if not kept.any():
            return Law(mean, mean + np.inf)
        path = np.cumsum(first)[kept]
        series = replace(observations.rows(kept), first=np.diff(path, prepend=0) > 0).pack()
        pieces = max(self.options.substeps or 0, paths.pieces_for(self.equation, params, series))
        centres, drawn = paths.smoothed(self.equation, params, series, pieces, as_key(0))
        if not np.isfinite(centres[: kept.sum()]).all():
            raise InputError(self.why_undefined(params, observations))
        every = np.tile(mean, (len(drawn), 1, 1))
        mean[kept], every[:, kept] = centres[: kept.sum()], drawn[:, : kept.sum()]
        return Law(mean, None, every)

    def _pieces(self, params: Any, series: Series) -> int:
        """The user's, or else as many as are needed. A trace cannot tell, and takes the usual."""
        if self.options.substeps or not _is_eager(params, series):
            return self.options.substeps or paths.PIECES
        return paths.pieces_for(self.equation, params, series)

    def _weighted(self, params: Any, series: Series) -> Weighted:
        pieces, draws = self._pieces(params, series), self.options.n_paths or 2 * fitting.DRAWS
        paths.check_size(self.equation, len(series.times), pieces, draws)
        return Weighted(self.equation, pieces, fitting.in_fours(draws))

    def _doubt(self, params: Params, series: Series, objective: Weighted, rows: float) -> None:
        why, serious = averaging.degeneracy(rows, int(np.sum(series.observed)))
        if why and serious:
            warn(why, ConvergenceWarning)
        if paths.survey(self.equation, params, series, objective.pieces).coarseness > paths.COARSE:
            template = "The model forgets its state within a piece of noise. Raise {option}."
            warn(Fault("coarse_pieces", template, option=Option("substeps")), ConvergenceWarning)


def _is_eager(*values: Any) -> bool:
    """Under `jit` every operation is staged, even on concrete values."""
    return is_concrete(*values, jnp.zeros(()) + 0)


def _score(objective: Weighted, params: Params, series: Series, key: PRNGKeyArray) -> Any:
    slopes, found = jax.jacfwd(lambda at: (objective.mean(at, series, key),) * 2, has_aux=True)(
        params
    )
    return found, slopes


def _scores(
    static: tuple[Equation, Layout], series: Series, fixed: Params, theta: Array, pieces: Array
) -> Array:
    """Each row's gradient under the guide."""
    equation, unpack = static[0], partial(static[1].unpack, fixed=fixed)
    starts = guide.starts_of(equation, unpack(theta), series)
    return guide.scores(equation, theta, unpack, series, starts, pieces)[1].T
