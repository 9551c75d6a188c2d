"""The likelihood of a linear state under any law, as the rest of the package calls it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.compile import MOMENTARY, program
from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option
from fracjax._data.observations import Observations
from fracjax._data.series import Series, bucket
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import real_type
from fracjax._fitting.search import compile_ahead
from fracjax._fitting.solutions import Solutions
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.estimator import Estimator, Gradient, Law, fitted_to, row_by_row
from fracjax._likelihoods.hidden import predictive
from fracjax._likelihoods.hidden.laws import impossible_row, real, unstarted
from fracjax._likelihoods.hidden.linear_state import accuracy, propagation
from fracjax._likelihoods.hidden.linear_state.prior import onward, state_system
from fracjax._likelihoods.hidden.linear_state.propagation import Propagated, Settled
from fracjax._likelihoods.hidden.linear_state.tilting import NODES
from fracjax._likelihoods.linear.refusals import refusal
from fracjax._likelihoods.linear.transitions import CELLS
from fracjax._likelihoods.packing import Packing
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

NAME = "expectation propagation"

UNSETTLED = (
    "Expectation propagation does not settle at these parameters. They may be far from the data, "
    "or the law of the observations far from log-concave in the state, or the data may leave a "
    "first state with a flat prior unbounded."
)


class Approximation(NamedTuple):
    """The likelihood at given parameters, and each row's state given the rows before it."""

    value: Float[Array, ""]
    settled: Settled
    mean: Float[Array, "rows m 1"]
    variance: Float[Array, "rows m m"]


@dataclass(frozen=True)
class PropagationEstimator(Estimator):
    """A linear state that is seen through a law, or through a curved function with noise."""

    supports = ("start", "measurement_noise", "errors", "observe", "hurst", "covariates")
    takes_incomplete_rows = True

    @property
    def propagated(self) -> Propagated:
        """Its objective."""
        return Propagated(self.equation, self.options.substeps or CELLS)

    def check(self) -> None:
        idle = ["n_paths", "scheme"] + ["substeps"] * self.equation.autonomous
        for name in set(idle) & set(self.options.given):
            template = "This model's likelihood simulates nothing, and takes no {option}."
            raise InputError(Fault("not_honoured", template, option=Option(name)))
        if self.equation.dim not in NODES:
            raise InputError(
                f"A state that is seen through a law or a curved function may have {max(NODES)} "
                f"coordinates at most, not {self.equation.dim}."
            )

    def objective(self, settings: dict[str, Any]) -> Propagated:
        return self.propagated

    @property
    def packing(self) -> Packing:
        dim = self.equation.dim
        return Packing(0, numbers_per_derivative=600 * dim + 4 * NODES[dim] ** dim)

    def maximise(self, problem: Problem) -> Solutions:
        theta, objective = starting_points(problem), self.propagated
        substeps = None if self.equation.autonomous else objective.cells
        settings = {"likelihood": NAME, "substeps": substeps}
        check = partial(accuracy.errors_at, objective=objective, theta=theta[:1])
        compile_ahead(problem, objective, theta, then=check)
        found = maximum_likelihood(
            problem, objective, theta, settings, exact=True, final=True, spacing=0.05
        )
        started = np.isfinite(found.column("loglik"))
        for row in np.flatnonzero(~started).tolist():
            why = self._refusal(problem.params(row, theta[row]), problem.observations[row])
            found[row] = unstarted(theta[row], why, UNSETTLED)
        if len(rows := np.flatnonzero(started)):
            accuracy.check(problem.take(rows), objective, [found[row] for row in rows.tolist()])
        return found

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((params, series))):
            return program(propagation.loglik, 0)(self.propagated, params, series)
        return self._approximation(params, series).value

    def why_undefined(self, params: Params, observations: Observations) -> str:
        return self._refusal(params, observations) or UNSETTLED

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        value = program(_score, 0, brief=True, fused=True)(
            self.propagated, params, observations.pack()
        )
        return Gradient(value, jax.tree.map(np.zeros_like, value), {"likelihood": NAME})

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        def ranked(params: Params, series: Series) -> Any:
            found = self._approximation(params, series)
            moments = np.asarray(found.mean)[..., 0] + 0 * np.asarray(found.value), found.variance
            return predictive.residuals(self.equation, params, series, *moments, problem.key)

        return row_by_row(problem, estimates, ranked)

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        theta = estimates.column("theta").astype(real_type())
        return fitted_to(problem, problem.map(_scores, (self.propagated, problem.layout), theta))

    def forecast(
        self, params: dict[str, Any], whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        ahead, past = len(whole.values) - known, np.arange(len(whole.values))[:, None] < known
        whole = replace(whole, values=np.where(past, whole.values, np.nan))
        series, sites = whole.pack(), self._settled(params, whole).sites
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        normals = random.standard_normal((bucket(ahead), self.equation.dim, count))
        found = program(onward, 0, 1, brief=True, fused=True)(
            self.equation,
            self.propagated.cells,
            real(params),
            series,
            sites,
            np.int32(known),
            normals,
            key,
        )
        paths, means = (np.asarray(part, np.float64)[:ahead] for part in found)
        return Law(means.mean(axis=1), None, paths.swapaxes(0, 1))

    def smooth(self, params: dict[str, Any], observations: Observations) -> Law:
        settled, rows = self._settled(params, observations), len(observations.values)
        mean, variance = (
            np.array(a, np.float64)[:rows] for a in (settled.sites.centre, settled.variance)
        )
        std = np.sqrt(np.einsum("rii->ri", variance))
        if not observations.recording.stationary:
            alone = observations.first & np.roll(observations.first, -1)
            mean[alone], std[alone] = np.nan, np.inf
        return Law(mean, std)

    def _approximation(self, params: Any, series: Series) -> Approximation:
        run = program(_approximation, 0, brief=True, fused=True)
        return run(self.propagated, real(params), replace(series, complete=False))

    def _settled(self, params: Any, observations: Observations) -> Settled:
        settled = self._approximation(params, observations.pack()).settled
        if not settled.sound:
            raise InputError(self.why_undefined(params, observations))
        return settled

    def _refusal(self, params: Any, observations: Observations) -> str | None:
        """Why the model cannot describe the data, if it is for their start or their values."""
        equation, series = self.equation, observations.pack()
        system = program(state_system, 0, brief=MOMENTARY)(equation, real(params), series)
        return refusal(equation, system, series) or impossible_row(equation, params, observations)


def _approximation(objective: Propagated, params: Params, series: Series) -> Approximation:
    prior, settled = objective.settled(params, series)
    value = objective.value(params, prior, settled)
    return Approximation(value, settled, *prior.filtered(settled.sites)[:2])


def _score(objective: Propagated, params: Params, series: Series) -> Params:
    return jax.grad(propagation.loglik, 1)(objective, params, series)


def _scores(
    static: tuple[Propagated, Layout], series: Series, fixed: Params, theta: Array
) -> Array:
    objective, unpack = static[0], partial(static[1].unpack, fixed=fixed)
    return objective.scores(theta, unpack, series, objective.start(series))[1].T
