"""Fitting a linear state under any observation law, and checking the approximation."""

from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.ahead import has_spare_core
from fracjax._core.arrays import as_real, real_type
from fracjax._core.compile import program
from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option
from fracjax._core.runtime import is_tracing, numpy_generator
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations
from fracjax._data.series import Series, bucket
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.search import compile_ahead
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._fitting.start import starting_points
from fracjax._fitting.task import Task
from fracjax._likelihoods.estimator import (
    Estimator,
    Gradient,
    Law,
    Settings,
    for_each_set,
    unpacked_rows,
)
from fracjax._likelihoods.hidden.compound import Compound
from fracjax._likelihoods.hidden.laws import impossible_row, unstarted
from fracjax._likelihoods.hidden.linear_state.accuracy import accuracy_at
from fracjax._likelihoods.hidden.linear_state.forecast import forecast
from fracjax._likelihoods.hidden.linear_state.likelihood import PropagationLikelihood
from fracjax._likelihoods.hidden.linear_state.objective import PropagationObjective
from fracjax._likelihoods.hidden.linear_state.prior import state_system
from fracjax._likelihoods.hidden.linear_state.propagation import Approximation
from fracjax._likelihoods.hidden.predictive import quantile_residuals
from fracjax._likelihoods.hidden.tilting import NODES
from fracjax._likelihoods.linear.refusals import refusal
from fracjax._likelihoods.linear.transitions import SUBSTEPS
from fracjax._likelihoods.packing import Packing
from fracjax._model.equation import Params, ParamValues
from fracjax._model.layout import Layout

NAME = "expectation propagation"

NOT_CONVERGED = (
    "Expectation propagation does not settle at these parameters. They may be far from the data, "
    "or the law of the observations far from log-concave in the state, or the data may leave a "
    "first state with a flat prior unbounded."
)

SPACING = 0.05
"""The step, in standard errors, of the differences that give the observed information. A shorter
one would magnify the tolerance of the sites."""


@dataclass(frozen=True)
class PropagationEstimator(Estimator):
    """The estimator of a `PropagationLikelihood`."""

    supports = ("start", "measurement_noise", "errors", "observe", "hurst", "covariates")
    takes_incomplete_rows = True
    is_sequential = True

    @property
    def likelihood(self) -> PropagationLikelihood:
        return PropagationLikelihood(self.equation, self.options.substeps or SUBSTEPS)

    @property
    def packing(self) -> Packing:
        dim = self.equation.dim
        return Packing(0, numbers_per_derivative=600 * dim + 4 * NODES[dim] ** dim)

    def check(self) -> None:
        idle = ["n_paths", "scheme"] + ["substeps"] * self.equation.autonomous
        for name in set(idle) & set(self.options.given):
            template = "This model's likelihood simulates nothing, and takes no {option}."
            raise InputError(Fault("not_honoured", template, option=Option(name)))
        if self.equation.dim not in NODES:
            raise InputError(
                "A state that is seen through a law or a nonlinear function may have "
                f"{max(NODES)} coordinates at most, not {self.equation.dim}."
            )

    def objective(self, settings: Settings) -> PropagationObjective:
        return PropagationObjective(self.likelihood)

    def maximise(self, problem: Problem) -> Solutions:
        substeps = None if self.equation.autonomous else self.likelihood.substeps
        settings, theta = {"likelihood": NAME, "substeps": substeps}, starting_points(problem)
        self._compile_ahead(problem, theta)
        found = maximum_likelihood(
            problem, self.objective({}), theta, settings, exact=True, final=True, spacing=SPACING
        )
        started = np.isfinite(found.column("loglik"))
        for row in np.flatnonzero(~started).tolist():
            why = self._refusal(problem.params(row, theta[row]), problem.observations[row])
            found[row] = unstarted(theta[row], why, NOT_CONVERGED)
        if len(rows := np.flatnonzero(started)) and not problem.deadline.passed():
            self._check_accuracy(problem.take(rows), [found[row] for row in rows.tolist()])
        return found

    def estimate(self, task: Task) -> Outcome:
        """The fit that `maximise` makes, with its check of the approximation and its defaults."""
        found = task.maximise(self.objective({}), spacing=SPACING)
        static, series = (self.likelihood, task.layout), task.series
        theta, cov = jnp.asarray(found.theta), jnp.asarray(found.cov)
        accuracy = accuracy_at(static, series, task.fixed, theta, cov, task.box)
        return found.unless(~accuracy.is_trusted(series.observed.sum()))

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        if is_tracing(params, series):
            return super().loglik(params, series, key)
        return self._approximate(params, series)[1]

    def why_undefined(self, params: ParamValues, observations: Observations) -> str:
        return self._refusal(params, observations) or NOT_CONVERGED

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        return super().score(params, observations, key)._replace(settings={"likelihood": NAME})

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        run = program(_residuals, 0, workload=Workload.LIGHT_LOOP)

        def of_one(params: ParamValues, series: Series) -> Float[Array, "rows k"]:
            return run(self.likelihood, as_real(params), series, problem.key)

        return for_each_set(problem, estimates, of_one)

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        theta = estimates.column("theta").astype(real_type())
        return unpacked_rows(
            problem, problem.map(_scores, (self.objective({}), problem.layout), theta)
        )

    def predict(
        self, params: ParamValues, observations: Observations, steps: int, key: PRNGKeyArray
    ) -> Compound:
        series = replace(observations.pack(), complete=False)
        arguments = self.likelihood, as_real(params), series, np.int32(steps)
        if self.equation.feedback is None or steps == 1:
            return program(PropagationLikelihood.predict, 0, workload=Workload.LIGHT_LOOP)(
                *arguments
            )
        simulate = PropagationLikelihood.predict_by_simulation
        return program(simulate, 0, workload=Workload.HEAVY_LOOP)(*arguments, key)

    def forecast(
        self, params: ParamValues, whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        ahead, whole = len(whole.values) - known, whole.missing_from(known)
        approximation = self._converged(params, whole)
        random = numpy_generator(key)
        normals = random.standard_normal((bucket(ahead), self.equation.dim, count))
        found = program(forecast, 0, workload=Workload.LIGHT_LOOP)(
            self.likelihood,
            as_real(params),
            whole.pack(),
            approximation,
            np.int32(known),
            normals,
            key,
        )
        mean, paths = (np.asarray(part, np.float64)[:ahead] for part in (found.mean, found.paths))
        return Law(mean, None, paths.swapaxes(0, 1), found.marginals)

    def smooth(self, params: ParamValues, observations: Observations) -> Law:
        run = program(PropagationLikelihood.smooth, 0, workload=Workload.TINY_LOOP)
        approximation, rows = self._converged(params, observations), len(observations.values)
        states = run(self.likelihood, as_real(params), observations.pack(), approximation)
        mean, variance = (np.array(part, np.float64)[:rows] for part in states)
        std = np.sqrt(np.einsum("rii->ri", variance))
        if not observations.recording.stationary:
            alone = observations.first & np.roll(observations.first, -1)
            mean[alone], std[alone] = np.nan, np.inf
        return Law(mean, std)

    def _compile_ahead(self, problem: Problem, theta: Float[np.ndarray, "sets p"]) -> None:
        """Let a spare core compile the search and the check of its accuracy side by side."""
        compile_ahead(problem, self.objective({}), theta)
        if has_spare_core():
            size, static = problem.layout.size, (self.likelihood, problem.layout)
            sets, live = next(problem.blocks(np.arange(1)))
            shapes = (size,), (size, size), (2, size)
            blanks = [np.zeros((len(sets), *shape), real_type()) for shape in shapes]
            data = take((problem.series, problem.fixed), sets)
            problem.compile_ahead(live, accuracy_at, static, *data, *blanks)

    def _check_accuracy(self, problem: Problem, solutions: list[Solution]) -> None:
        """Record the error of each fit's likelihood, and fail a fit whose error is too large."""
        theta = np.array([each.theta for each in solutions], real_type())
        cov = np.array([each.cov for each in solutions], real_type())
        box = np.tile(problem.box.astype(real_type()), (len(problem), 1, 1))
        found = problem.map(accuracy_at, (self.likelihood, problem.layout), theta, cov, box)
        trusted = found.is_trusted(problem.observations.count)
        for solution, error, bias, stands in zip(solutions, *found, trusted, strict=True):
            _report_accuracy(solution, float(error), float(bias), stands)

    def _approximate(
        self, params: ParamValues, series: Series
    ) -> tuple[Approximation, Float[Array, ""]]:
        """The sites and the log-likelihood, from one program for all that needs either."""
        run = program(_approximate, 0, workload=Workload.LIGHT_LOOP)
        return run(self.likelihood, as_real(params), replace(series, complete=False))

    def _converged(self, params: ParamValues, observations: Observations) -> Approximation:
        approximation, _ = self._approximate(params, observations.pack())
        if not approximation.converged:
            raise InputError(self._refusal(params, observations) or NOT_CONVERGED)
        return approximation

    def _refusal(self, params: ParamValues, observations: Observations) -> str | None:
        """Why the model cannot describe the data, if it is for their start or their values."""
        equation, series = self.equation, observations.pack()
        system = program(state_system, 0, workload=Workload.TINY)(equation, as_real(params), series)
        return refusal(equation, system, series) or impossible_row(equation, params, observations)


def _report_accuracy(solution: Solution, error: float, bias: float, trusted: bool) -> None:
    solution.settings |= {"loglik_error": -error, "approximation_error": bias}
    sizes = (
        f"about {abs(error):.2g} in the log-likelihood, and {bias:.2g} standard errors in the "
        "estimates."
    )
    if trusted:
        solution.notes.append(f"The likelihood is approximate. Its error is {sizes}")
        return
    solution.faults.append(
        "Given the data, the state is too far from Gaussian for expectation propagation"
        + (f": its error is {sizes}" if np.isfinite(bias + error) else " to settle.")
        + " That happens when two different states explain a value equally well, or when the "
        "values only give a bound on the state."
    )


def _approximate(
    likelihood: PropagationLikelihood, params: Params, series: Series
) -> tuple[Approximation, Float[Array, ""]]:
    approximation = likelihood.approximate(params, series)
    return approximation, jnp.sum(likelihood.terms(params, series, approximation))


def _residuals(
    likelihood: PropagationLikelihood, params: Params, series: Series, key: PRNGKeyArray
) -> Float[Array, "rows k"]:
    return quantile_residuals(likelihood.predict(params, series), series, key)


def _scores(
    static: tuple[PropagationObjective, Layout],
    series: Series,
    fixed: Params,
    theta: Float[Array, " p"],
) -> Float[Array, "rows p"]:
    objective, layout = static
    unpack = partial(layout.unpack, fixed=fixed)
    return objective.scores(theta, unpack, series, objective.start(series))[1].T
