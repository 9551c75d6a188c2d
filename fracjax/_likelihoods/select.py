"""Choosing the estimator of a model, and refusing measurements that it cannot take."""

from collections.abc import Mapping

from fracjax._core.errors import InputError, unknown
from fracjax._core.faults import Fault, Option
from fracjax._data.measurement import Measurement
from fracjax._fitting.options import Options
from fracjax._likelihoods.bridges.estimator import BridgeEstimator, OneStepEstimator
from fracjax._likelihoods.estimator import Estimator, Simulator
from fracjax._likelihoods.hidden.linear_state.estimator import PropagationEstimator
from fracjax._likelihoods.hidden.nonlinear_state.estimator import ImportanceEstimator
from fracjax._likelihoods.linear.estimator import KalmanEstimator
from fracjax._likelihoods.population.estimator import PopulationEstimator
from fracjax._likelihoods.pseudo.estimator import PseudoEstimator
from fracjax._likelihoods.pseudo.plan import METHODS as PSEUDO_METHODS
from fracjax._likelihoods.switching.estimator import SwitchingEstimator
from fracjax._model.equation import Equation

METHODS = ("full", *PSEUDO_METHODS)

_BY_UNIT: dict[str | None, type[PopulationEstimator] | type[SwitchingEstimator]] = {
    "path": PopulationEstimator,
    "segment": SwitchingEstimator,
}


def select(
    equation: Equation,
    method: str,
    measurement: Measurement,
    given: Mapping[str, object],
    without: tuple[str, ...] = (),
) -> Estimator:
    """The likelihood of a call, with the options `given` checked. It takes none of `without`."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)
    if method != "full" and not equation.variation.is_pooled:
        template = "A model whose parameters vary between paths or segments needs {full}."
        raise InputError(Fault("not_honoured", template, full=Option("method", "full")))
    if method == "full":
        kind = full_estimator(equation, measurement)
        estimator = kind(equation, method, Options.of(given, (*kind.refuses, *without)))
    else:
        joint = KalmanEstimator if equation.linear else OneStepEstimator
        options = Options.of(given, without)
        estimator = PseudoEstimator(equation, method, options, joint(equation, "full", Options()))
    check_measurement(estimator, measurement)
    _check_noise(equation, measurement)
    estimator.check()
    return estimator


def simulator(equation: Equation, measurement: Measurement, options: Options) -> Simulator:
    """What draws the states: the exact law where there is one, unless a scheme is asked for."""
    if varying := _BY_UNIT.get(equation.variation.unit):
        own = varying(equation, "full", Options.of(options.given, varying.refuses))
        check_measurement(own, measurement)
        own.check()
        return own
    exact = equation.linear and not options.given
    seen = equation if exact and equation.observation_kind == "affine" else equation.unobserved
    chosen = (KalmanEstimator if exact else OneStepEstimator)(seen, "full", options)
    check_measurement(chosen, Measurement(None, measurement.stationary, measurement.exposure))
    if measurement.exposure is not None and seen is not equation:
        raise InputError("An exposure needs an observe function that is affine in the state.")
    return chosen


def check_measurement(estimator: Estimator, measurement: Measurement) -> None:
    """Refuse what the likelihood cannot honour."""
    equation = estimator.equation
    wanted: dict[str, Option | str] = {feature.name: feature for feature in measurement.features}
    if equation.observation_kind != "state":
        wanted = {"observe": "A model with observe", **wanted}
    if equation.constraints["hurst"].start.ndim:
        wanted["hurst"] = "An array of 'hurst'"
    if equation.covariates:
        wanted["covariates"] = Option("covariates")
    for name, feature in wanted.items():
        if name not in estimator.supports:
            template, full = _unsupported(estimator, name), Option("method", "full")
            raise InputError(Fault("not_honoured", template, feature=feature, full=full))


def _unsupported(estimator: Estimator, name: str) -> str:
    """The sentence that refuses a feature, and says what would take it."""
    if isinstance(estimator, SwitchingEstimator):
        return "{feature} cannot be combined with regimes that switch."
    if estimator.method == "full":
        return (
            "{feature} needs a linear model and its exact law. Transform the data so that a "
            "linear model describes them, or leave it out."
        )
    if name in ("covariates", "observe", "measurement_noise", "errors"):
        return "{feature} needs {full}."
    return "{feature} needs a linear model and {full}."


def full_estimator(equation: Equation, measurement: Measurement) -> type[Estimator]:
    """The estimator of a model's full likelihood."""
    if varying := _BY_UNIT.get(equation.variation.unit):
        return varying
    if equation.linear:
        return (
            KalmanEstimator
            if equation.observation_kind in ("state", "affine")
            else PropagationEstimator
        )
    noisy = measurement.noise or measurement.errors is not None
    return ImportanceEstimator if noisy or equation.observation_kind != "state" else BridgeEstimator


def _check_noise(equation: Equation, measurement: Measurement) -> None:
    """Refuse an observation with no density given the state, or with two."""
    noisy = measurement.noise or measurement.errors is not None
    options = {"noise": Option("measurement_noise", True), "errors": Option("errors")}
    if equation.observation_kind == "law" and noisy:
        template = (
            "The law that observe returns is the whole noise. Leave out {noise} and {errors}."
        )
        raise InputError(Fault("not_honoured", template, **options))
    gaussian = equation.linear and equation.observation_kind == "affine"
    if equation.observation_kind in ("affine", "nonlinear") and not (noisy or gaussian):
        template = (
            "Unless the state is linear and observe is affine, what observe returns needs an "
            "error: give {noise} or {errors}, or return a law."
        )
        raise InputError(Fault("needs_noise", template, **options))
