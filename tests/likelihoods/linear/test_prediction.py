"""The filter's predictive laws, against dense Gaussian conditioning."""

import dense
import jax
import numpy as np
import pytest
from likelihoods.linear.test_measurement import CASES, answer
from scipy import stats

from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._data.screening import keep
from fracjax._fitting.options import Options
from fracjax._likelihoods.linear.estimator import KalmanEstimator


def estimator_and_rows(case, params, paths):
    """The case's estimator, and every row of these paths, those with no value included."""
    equation = case.model._equation
    how = Measurement.of(equation, **case.keywords, noise="noise" in params and "each")
    times = [case.times[: len(path)] for path in paths]
    given = (paths, None, times) if len(paths) > 1 else (paths[0], None, times[0])
    recording = record(equation, *given, how)
    return KalmanEstimator(equation, "full", Options()), keep(recording, recording.path >= 0, 0)[0]


def dense_law(values, variances, law, row, steps):
    """The mean and deviation of a row's values given the rows up to `steps` before it."""
    past = np.where(np.arange(len(values))[:, None] <= row - steps, values, np.nan)
    _, means, spreads = dense.conditioned(past, variances, *law)
    mean, spread = (part[: values.size].reshape(values.shape)[row] for part in (means, spreads))
    return mean, np.sqrt(spread + variances[row])


@pytest.mark.parametrize(
    "name",
    [
        "noise for each",
        "hidden velocity",
        pytest.param("covariates", marks=pytest.mark.slow),
        pytest.param("everything", marks=pytest.mark.slow),
    ],
)
def test_predictions_are_the_dense_ones(name):
    params, values, variances, law = answer(name, 0.1)
    estimator, rows = estimator_and_rows(CASES[name], params, [values])
    for steps in (1, 5, 20):
        found = estimator.predict(params, rows, steps, None)
        for row in (23, 31, 35, 41, 59):
            expected = dense_law(values, variances, law, row, steps)
            np.testing.assert_allclose([found.mean[row], found.std[row]], expected, atol=1e-4)
        # A diffuse prior gives no law until the data have fixed the whole state.
        lawless = {"everything": 0, "hidden velocity": steps + 1}.get(name, steps)
        for moment in np.asarray(found):
            assert np.isnan(moment[:lawless]).all()
            assert np.isfinite(moment[lawless : len(values)]).all()


def test_a_prediction_sees_no_other_path():
    case, (params, values, variances, law) = CASES["stationary"], answer("stationary", 0.9)
    estimator, rows = estimator_and_rows(case, params, [values[30:], values[:30]])
    found = np.asarray(estimator.predict(params, rows, 5, None))[:, 30:60]
    np.testing.assert_allclose(found[:, 12], dense_law(values, variances, law, 12, 5), atol=1e-4)
    stationary = [[law[0][0]] * 5, [law[1][0, 0] ** 0.5] * 5]
    np.testing.assert_allclose(found[:, :5, 0], stationary, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["noise for each", pytest.param("full shutter", marks=pytest.mark.slow)]
)
def test_the_filter_gives_each_rows_density_law_and_residual(name):
    params, values, variances, law = answer(name, 0.1)
    estimator, rows = estimator_and_rows(CASES[name], params, [values])
    found = jax.jit(estimator.likelihood.filter)(params, rows.pack())
    mean, std = dense_law(values, variances, law, 40, 1)
    np.testing.assert_allclose(np.asarray(found.predictive)[:, 40], [mean, std], atol=1e-4)
    np.testing.assert_allclose(found.residuals[40], (values[40] - mean) / std, atol=1e-4)
    density = stats.norm.logpdf(values[40], mean, std).sum()
    assert found.log_density[40] == pytest.approx(density, abs=1e-4)
    total = dense.conditioned(values, variances, *law)[0]
    assert found.log_density.sum() == pytest.approx(total, abs=1e-4)
    assert np.isnan([found.predictive.mean[0], found.residuals[0]]).all()
    last = dense.conditioned(values, variances, *law)[1][-values.shape[1] :]
    np.testing.assert_allclose(values[0] + found.state.state[:, 0, 0], last, atol=1e-4)
