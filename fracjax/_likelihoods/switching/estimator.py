"""The estimator of a switching model: its fit, and all that is done with one."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.arrays import as_real
from fracjax._core.compile import program
from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option
from fracjax._core.limits import check_array
from fracjax._core.runtime import is_tracing, numpy_generator
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations, resized
from fracjax._data.series import Series, bucket
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._likelihoods.base import predictive_of, residuals_of
from fracjax._likelihoods.estimator import Law, Settings, for_each_set, scores_of
from fracjax._likelihoods.outer_product import OuterProduct
from fracjax._likelihoods.predictive import Predictive
from fracjax._likelihoods.regimes.estimator import RegimeEstimator
from fracjax._likelihoods.regimes.shares import ByRegime
from fracjax._likelihoods.switching import decoding, quadrature, simulation
from fracjax._likelihoods.switching.chain import Probabilities
from fracjax._likelihoods.switching.fitting import fit_switching
from fracjax._likelihoods.switching.likelihood import SwitchingLikelihood
from fracjax._likelihoods.switching.quadrature import Axis
from fracjax._likelihoods.switching.resolution import Resolution, launched, time_shares
from fracjax._model.equation import NumpyParams, Params, ParamValues


@dataclass(frozen=True)
class SwitchingEstimator(RegimeEstimator):
    """The estimator of a linear model whose regime switches."""

    refuses = ("n_paths", "scheme", "variance_reduction")
    supports = ("exposure", "measurement_noise", "errors", "hurst", "covariates")

    @property
    def likelihood(self) -> SwitchingLikelihood:
        return self._resolution.default()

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
        if self._resolution.random_entries > quadrature.MOST_AXES:
            raise InputError(
                f"At most {quadrature.MOST_AXES} numbers can vary by segment, not "
                f"{self._resolution.random_entries}."
            )

    def why_undefined(self, params: ParamValues, observations: Observations) -> str:
        if not np.isfinite(time_shares(as_real(params))).all():
            return "The regimes have no single stationary law: too many of 'switch_rate' are 0."
        return (
            "The likelihood is not finite at these parameters: a regime has neither diffusion nor "
            "measurement noise, or its solution overflows within a step."
        )

    def maximise(self, problem: Problem) -> list[Solution]:
        each = (replace(problem.take([number]), width=1) for number in range(len(problem)))
        return [fit_switching(one, self._resolution) for one in each]

    def objective(self, settings: Settings) -> OuterProduct:
        stored = settings.get("quadrature") or self.likelihood.grids
        grids = tuple(tuple(Axis(*axis) for axis in axes) for axes in stored)
        return OuterProduct(self._resolution.searched(grids))

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        """A concrete call refines the quadrature where the data need more than the default."""
        if is_tracing(params, series):
            reversible = replace(self.likelihood, reversible=True)
            return program(SwitchingLikelihood.loglik, 0)(reversible, params, series)
        values = as_real(params)
        accurate = self._resolution.accurate(values, series)
        return launched(SwitchingLikelihood.loglik, accurate, values, series)

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        return scores_of(self.objective(estimates[0].settings).likelihood, problem, estimates)

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        def whitened(params: NumpyParams, series: Series) -> Array:
            return launched(residuals_of, self._resolution.decoder(params, series), params, series)

        return for_each_set(problem, estimates, whitened)

    def predict(
        self, params: NumpyParams, observations: Observations, steps: int, key: PRNGKeyArray
    ) -> Predictive:
        if steps > 1:
            raise InputError(
                "A switching model predicts its rows one step ahead only. Use forecast(steps=) to "
                "look further from the end of the data."
            )
        whole = ~np.isnan(observations.values).any(axis=1)
        series = observations.keeping(whole).pack()
        likelihood = self._resolution.decoder(params, series)
        components = (
            len(quadrature.regimes_of(likelihood.grids)) * likelihood.sizes(len(series.times))[0]
        )
        check_array(3 * components * series.values.size, "This prediction", "Choose one path")
        law = launched(predictive_of, likelihood, params, series)
        # A row with a missing value takes the law of row 0, which has none.
        places = np.zeros(len(observations.values), int)
        places[whole] = np.arange(whole.sum())
        return jax.tree.map(lambda part: np.asarray(part)[:, places], law)

    def forecast(
        self, params: NumpyParams, whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        past = whole.rows(slice(known)).pack()
        likelihood = self._resolution.decoder(params, past)
        filtered = launched(_last_state, likelihood, params, past)
        # No hypothesis looks further back than the window.
        skipped = max(known - len(filtered), 0)
        recent = whole.rows(slice(skipped, None))
        recent = replace(recent, first=np.arange(len(recent.first)) == 0)
        series, observed = recent.pack(bucket(len(recent.first))), np.int32(known - skipped)
        drawn = program(simulation.continue_path, 0, 1, workload=Workload.LIGHT_LOOP)(
            likelihood, count, key, as_real(params), series, observed, filtered
        )
        signals = np.asarray(drawn, np.float64)[:, observed : len(recent.first)]
        noise = np.sqrt(np.asarray(self.equation.noise_variance(as_real(params)), np.float64))
        random = numpy_generator(key)
        return Law(signals.mean(axis=0), None, signals + noise * random.normal(size=signals.shape))

    def smooth(self, params: NumpyParams, observations: Observations) -> Law:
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

        def dwell(params: NumpyParams) -> Float[np.ndarray, " regimes"]:
            return 1 / params["switch_rate"].sum(axis=1)

        share = ByRegime.of(time_shares, problem, solution)
        return {"paths": share, "steps": share, "dwell": ByRegime.of(dwell, problem, solution)}

    def step_probabilities(
        self, params: NumpyParams, observations: Observations
    ) -> Float[np.ndarray, "rows 2 regimes"]:
        """For the step into each row, the chances of going on in a regime and beginning in it."""
        likelihood = self._resolution.decoder(params, series := observations.pack())
        found = launched(decoding.step_probabilities, likelihood, params, series)
        return np.asarray(found, np.float64)[: len(observations.values)]

    def segment_normals(
        self, params: NumpyParams, observations: Observations, segments: decoding.Segments
    ) -> Float[np.ndarray, "segments q"]:
        """The posterior medians of the standard normal draws of segments that cover all steps."""
        if not self._resolution.random_entries:
            return np.zeros((len(segments.first), 0))
        series, rows = observations.pack(), np.arange(len(observations.values))
        owner = np.minimum(np.searchsorted(segments.last, rows), len(segments.last) - 1)
        # Under an exposure, a shock that follows a switch predicts no later one.
        blurred = (series.exposure is not None) & ~observations.first[segments.first]
        ages = np.maximum(rows - (segments.first + 1 + blurred)[owner], 0)
        counts = ~observations.first & (rows > (segments.first + blurred)[owner])
        likelihood = self._resolution.decoder(params, series, fewest=13)
        ages = resized(ages.astype(np.int32), len(series.times), 0, 0)
        terms = launched(decoding.node_log_densities, likelihood, params, series, ages)
        logliks = np.zeros((len(segments.first), terms.shape[1]))
        np.add.at(logliks, owner[counts], np.asarray(terms)[rows[counts]])
        normals = np.zeros((len(logliks), self._resolution.random_entries))
        for regime, axes in enumerate(likelihood.grids):
            own = np.ix_(
                segments.regime == regime, quadrature.regimes_of(likelihood.grids) == regime
            )
            normals[own[0][:, 0]] = decoding.median_normals(quadrature.rule_of(axes), logliks[own])
        return normals

    @property
    def _resolution(self) -> Resolution:
        return Resolution(self.equation, self.options)


def _last_state(likelihood: SwitchingLikelihood, params: Params, series: Series) -> Probabilities:
    return likelihood.sweep(likelihood.tables(params, series), series, lambda _: None)[0]
