"""Fitting a switching model, and using the fit.

The search begins from several starts on a cheap form of the likelihood, with a short window and no
random parameters. The best maxima then go on under the full form. With random parameters a rough
quadrature finds their spreads, and the spreads choose the quadrature of the final search.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fracjax._core.arrays import real_type
from fracjax._core.compile import program
from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option
from fracjax._core.limits import check_array
from fracjax._core.runtime import is_tracing
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations, resized
from fracjax._data.series import Series, bucket
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._likelihoods.estimator import Estimator, Law, fitted_to, row_by_row
from fracjax._likelihoods.linear.transitions import SUBSTEPS
from fracjax._likelihoods.outer_product import OuterProduct, row_scores
from fracjax._likelihoods.predictive import NormalMixture
from fracjax._likelihoods.regimes.degeneracy import report_degeneracy
from fracjax._likelihoods.regimes.ordering import Values
from fracjax._likelihoods.regimes.search import Peak, climb_all, finish
from fracjax._likelihoods.regimes.shares import ByRegime
from fracjax._likelihoods.regimes.units import size_of
from fracjax._likelihoods.switching import chain, decoding, quadrature, simulation
from fracjax._likelihoods.switching.chain import Probabilities
from fracjax._likelihoods.switching.likelihood import SwitchingLikelihood
from fracjax._likelihoods.switching.quadrature import Points
from fracjax._likelihoods.switching.starts import switching_starts
from fracjax._model.equation import Params

T = TypeVar("T")
Settings = dict[str, Any]

NAME = "switching"

WINDOW = 64
"""The default. At H = 0.8 a longer segment loses about 0.0007 in log-likelihood for each step."""

SEARCH_WINDOW = 4
"""That of a search with random parameters, whose cost is proportional. H's error grows by 7%."""

COARSE_WINDOW = 3
"""The window that tells good starts from bad ones."""

DECODING_WINDOW = 24
"""That of the single passes which use a fit with random parameters."""

ROUNDS = 3
"""The most searches, each with the quadrature that the last one's spreads ask for."""

TOO_NARROW = Fault(
    "coarse_quadrature",
    "The integral over each segment's parameters is not accurate: the segments differ by far more "
    "than each one's own error. Take a name out of {random}, or add a regime.",
    random=Option("by_segment"),
)

CONTENDING = 10.0
"""How far below the best a maximum of the cheap form may be, and still be tried on the full one."""


@dataclass(frozen=True)
class SwitchingEstimator(Estimator):
    """The estimator of a linear model whose regime switches."""

    refuses = ("n_paths", "scheme", "variance_reduction")
    supports = ("exposure", "measurement_noise", "errors", "hurst", "covariates")

    @property
    def likelihood(self) -> SwitchingLikelihood:
        return self._at(self._in_every_regime(quadrature.default_points(self._random_entries)))

    def check(self) -> None:
        equation = self.equation
        if not equation.linear:
            raise InputError(
                "Regimes can switch only in a linear model. Transform the data so that one "
                "describes them, such as by taking logarithms of prices."
            )
        if equation.autonomous and self.options.substeps:
            template = "Nothing in this model depends on time, so it takes no {option}."
            raise InputError(Fault("not_honoured", template, option=Option("substeps")))
        if self._random_entries > quadrature.MOST_AXES:
            raise InputError(
                f"At most {quadrature.MOST_AXES} numbers can vary by segment, not "
                f"{self._random_entries}."
            )

    def why_undefined(self, params: Params, observations: Observations) -> str:
        if not np.isfinite(_shares(params)).all():
            return "The regimes have no single stationary law: too many of 'switch_rate' are 0."
        return (
            "The likelihood is not finite at these parameters: a regime has neither diffusion nor "
            "measurement noise, or its solution overflows within a step."
        )

    def maximise(self, problem: Problem) -> list[Solution]:
        each = (replace(problem.take([number]), width=1) for number in range(len(problem)))
        return [self._maximise_one(one) for one in each]

    def objective(self, settings: Settings) -> OuterProduct:
        if not self._random_entries:
            return OuterProduct(self.likelihood)
        points = tuple(map(tuple, settings.get("quadrature_points") or self.likelihood.points))
        return OuterProduct(self._at(points, SEARCH_WINDOW))

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        """A concrete call refines the quadrature where the data need more than the default."""
        likelihood = replace(self.likelihood, reversible=True)
        if not is_tracing(params, series):
            pairs = zip(self._points(params, series), likelihood.points, strict=True)
            likelihood = self._at(tuple(tuple(map(max, *pair)) for pair in pairs))
            params = _real(params)
        run = program(SwitchingLikelihood.loglik, 0, workload=Workload.LIGHT_LOOP)
        return run(likelihood, params, series)

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        objective = self.objective(estimates[0].settings)
        theta = estimates.column("theta").astype(real_type())
        static = objective.likelihood, problem.layout
        return fitted_to(problem, problem.map(row_scores, static, theta))

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        def whitened(params: Values, series: Series) -> Array:
            return _launched(_residuals, self._decoder(params, series), params, series)

        return row_by_row(problem, estimates, whitened)

    def predict(
        self, params: Values, observations: Observations, steps: int, key: PRNGKeyArray
    ) -> NormalMixture:
        if steps > 1:
            raise InputError(
                "A switching model predicts its rows one step ahead only. Use forecast(steps=) to "
                "look further from the end of the data."
            )
        whole = np.flatnonzero(~np.isnan(observations.values).any(axis=1))
        path = np.cumsum(observations.first)[whole]
        series = replace(observations.rows(whole), first=np.diff(path, prepend=0) > 0).pack()
        likelihood = self._decoder(params, series)
        components = len(likelihood.nodes.regime) * likelihood.sizes(len(series.times))[0]
        check_array(3 * components * series.values.size, "This prediction", "Choose one path")
        law = _launched(_predictive, likelihood, params, series)
        # A row with a missing value takes the law of row 0, which has none.
        places = np.zeros(len(observations.values), int)
        places[whole] = np.arange(len(whole))
        return NormalMixture(*(np.asarray(part)[:, places] for part in law))

    def forecast(
        self, params: Values, whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        past = whole.rows(slice(known)).pack()
        likelihood = self._decoder(params, past)
        filtered = _launched(_last_state, likelihood, params, past)
        # No hypothesis looks further back than the window.
        skipped = max(known - len(filtered), 0)
        recent = whole.rows(slice(skipped, None))
        recent = replace(recent, first=np.arange(len(recent.first)) == 0)
        series, observed = recent.pack(bucket(len(recent.first))), np.int32(known - skipped)
        signals = program(simulation.continue_path, 0, 1, workload=Workload.LIGHT_LOOP)(
            likelihood, count, key, _real(params), series, observed, filtered
        )
        signals = np.asarray(signals, np.float64)[:, observed : len(recent.first)]
        noise = np.sqrt(np.asarray(self.equation.noise_variance(_real(params)), np.float64))
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return Law(signals.mean(axis=0), None, signals + noise * random.normal(size=signals.shape))

    def smooth(self, params: Values, observations: Observations) -> Law:
        raise InputError(
            "The state of a switching model is not smoothed. regime_probabilities() and segments() "
            "say what all of the data show of its regimes."
        )

    def draw(
        self, key: PRNGKeyArray, params: Params, series: Series, y0: Array, count: int
    ) -> tuple[Float[Array, "rows m count"], Float[Array, "rows k count"]]:
        run = program(simulation.simulate, 0, 1, workload=Workload.LIGHT_LOOP)
        return run(self.likelihood, count, key, params, series, y0)

    def by_regime(self, problem: Problem, solution: Solution) -> dict[str, ByRegime]:
        """Each regime's share of the steps in the long run, and its mean dwell time."""

        def dwell(params: Values) -> Float[np.ndarray, " regimes"]:
            return 1 / params["switch_rate"].sum(axis=1)

        share = ByRegime.of(_shares, problem, solution)
        return {"paths": share, "steps": share, "dwell": ByRegime.of(dwell, problem, solution)}

    def step_probabilities(
        self, params: Values, observations: Observations
    ) -> Float[np.ndarray, "rows 2 regimes"]:
        """For the step into each row, the chances of going on in a regime and beginning in it."""
        likelihood = self._decoder(params, series := observations.pack())
        found = _launched(decoding.step_probabilities, likelihood, params, series)
        return np.asarray(found, np.float64)[: len(observations.values)]

    def segment_normals(
        self, params: Values, observations: Observations, segments: decoding.Segments
    ) -> Float[np.ndarray, "segments q"]:
        """The posterior medians of the standard normal draws of segments that cover all steps."""
        if not self._random_entries:
            return np.zeros((len(segments.first), 0))
        series, rows = observations.pack(), np.arange(len(observations.values))
        owner = np.minimum(np.searchsorted(segments.last, rows), len(segments.last) - 1)
        # Under an exposure, a shock that follows a switch predicts no later one.
        blurred = (series.exposure is not None) & ~observations.first[segments.first]
        ages = np.maximum(rows - (segments.first + 1 + blurred)[owner], 0)
        counts = ~observations.first & (rows > (segments.first + blurred)[owner])
        points = tuple(map(quadrature.finer, self._points(params, series)))
        likelihood = self._at(points, DECODING_WINDOW)
        ages = resized(ages.astype(np.int32), len(series.times), 0, 0)
        terms = _launched(decoding.node_log_densities, likelihood, params, series, ages)
        logliks = np.zeros((len(segments.first), terms.shape[1]))
        np.add.at(logliks, owner[counts], np.asarray(terms)[rows[counts]])
        normals = np.zeros((len(logliks), self._random_entries))
        for regime, axes in enumerate(points):
            own = np.ix_(segments.regime == regime, likelihood.nodes.regime == regime)
            normals[own[0][:, 0]] = decoding.median_normals(quadrature.rule_of(axes), logliks[own])
        return normals

    @property
    def _random_entries(self) -> int:
        assert self.equation.variation is not None
        return size_of(self.equation.variation, self.equation.variation.random)

    def _in_every_regime(self, axes: quadrature.Axes) -> Points:
        assert self.equation.variation is not None
        return (axes,) * self.equation.variation.regimes

    def _at(self, points: Points, window: int = WINDOW) -> SwitchingLikelihood:
        """The likelihood with these quadrature points, and with the user's window if any."""
        window = int(np.ceil(min(self.options.window or window, 2**30)))
        return SwitchingLikelihood(self.equation, window, points, self.options.substeps or SUBSTEPS)

    def _coarse(self, points: int) -> SwitchingLikelihood:
        axes = (points,) * self._random_entries
        return replace(self._at(self._in_every_regime(axes)), window=COARSE_WINDOW)

    def _decoder(self, params: Values, series: Series) -> SwitchingLikelihood:
        window = DECODING_WINDOW if self._random_entries else WINDOW
        return self._at(self._points(params, series), window)

    def _points(self, params: Values, series: Series) -> Points:
        """The quadrature that these parameters need on these data."""
        return tuple(map(quadrature.points_for, self._peak_widths(params, series)))

    def _peak_widths(self, params: Values, series: Series) -> Float[np.ndarray, "regimes q"]:
        rates = _real(params)["switch_rate"]
        if not self._random_entries:
            return np.zeros((len(rates), 0))
        information = _launched(decoding.segment_information, self._coarse(1), params, series)
        return quadrature.peak_widths(np.asarray(information), rates, _shares(params), series)

    def _maximise_one(self, problem: Problem) -> Solution:
        series = take(problem.series, 0)
        peaks = climb_all(problem, OuterProduct(self._coarse(1)), switching_starts(problem))
        if self._random_entries:
            peaks = climb_all(problem, OuterProduct(self._coarse(3)), _contenders(peaks))
        points: Points = ()
        for _ in range(ROUNDS):
            widths = self._peak_widths(problem.params(0, peaks[0].theta), series)
            needed = tuple(map(quadrature.points_for, widths))
            if points and (needed == points or all(map(quadrature.resolves, points, widths))):
                break
            points, starts = needed, _contenders(peaks)
            objective = self.objective(settings := self._settings(points))
            _check_size(
                self._at(points, SEARCH_WINDOW if self._random_entries else WINDOW),
                series,
                problem.layout.size,
            )
            peaks = climb_all(problem, objective, starts)
        solution = finish(problem, objective, peaks, settings)
        if solution.loglik is None:
            return solution
        params = problem.params(0, solution.theta)
        steps = np.sum(~problem.observations.first)
        report_degeneracy(problem, objective, solution, steps * _shares(params))
        if self._random_entries:
            if not all(map(quadrature.resolves, points, self._peak_widths(params, series))):
                solution.faults.append(TOO_NARROW)
            # A comparison with other models needs the log-likelihood under their window.
            value = float(_launched(SwitchingLikelihood.loglik, self._at(points), params, series))
            gain = value - solution.loglik
            solution.rivals = [r._replace(loglik=r.loglik + gain) for r in solution.rivals]
            solution.loglik, solution.exact = value, False
        return solution

    def _settings(self, points: Points) -> Settings:
        window = "all" if self.options.window == np.inf else self.likelihood.window
        own = {"quadrature_points": list(map(list, points))} if self._random_entries else {}
        return {"likelihood": NAME, "window": window, **own}


def _shares(params: Values) -> Float[np.ndarray, " regimes"]:
    """The share of its time that a path spends in each regime."""
    return np.asarray(chain.stationary_law(np.asarray(params["switch_rate"])))


def _contenders(peaks: list[Peak]) -> list[Float[np.ndarray, " p"]]:
    """The highest of some maxima, and those others that are distinct and not far below it."""
    kept = peaks[:1]
    for peak in peaks[1:]:
        if peak.converged and peaks[0].value - CONTENDING < peak.value < kept[-1].value - 0.1:
            kept.append(peak)
    return [peak.theta for peak in kept]


def _check_size(likelihood: SwitchingLikelihood, series: Series, parameters: int) -> None:
    """Refuse a search whose tables of steps, or whose stretch of rows, would exhaust the memory."""
    equation, (window, size) = likelihood.equation, likelihood.sizes(len(series.times))
    nodes = len(likelihood.nodes.regime)
    kinds = len(series.grid.lengths) if equation.steady else len(series.times)
    check_array(
        nodes * (parameters + 1) * equation.dim * (100 * kinds + 4 * window * size),
        "This switching fit",
        "Round the times to a few step lengths, lower window, or vary less by segment",
    )


def _real(params: Values) -> Values:
    return {name: np.asarray(value, real_type()) for name, value in params.items()}


def _launched(
    function: Callable[..., T], likelihood: SwitchingLikelihood, params: Values, *arrays: PyTree
) -> T:
    return program(function, 0, workload=Workload.LIGHT_LOOP)(likelihood, _real(params), *arrays)


def _predictive(likelihood: SwitchingLikelihood, params: Params, series: Series) -> NormalMixture:
    law = likelihood.filter(params, series).predictive
    assert isinstance(law, NormalMixture)
    return law


def _residuals(likelihood: SwitchingLikelihood, params: Params, series: Series) -> Array:
    return likelihood.filter(params, series).residuals


def _last_state(likelihood: SwitchingLikelihood, params: Params, series: Series) -> Probabilities:
    return likelihood.sweep(likelihood.tables(params, series), series, lambda _: None)[0]
