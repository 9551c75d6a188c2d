"""The log-likelihood with its score, on each kind of device, in any units and at any size."""

import re

import dense
import jax
import numpy as np
import pytest
from likelihoods.linear.test_measurement import CASES, Case, answer, source_at

import fracjax as fj
from fracjax._fitting.objective import Point, directly
from fracjax._fitting.problem import take

TRACK = CASES["noise for each"]


def evaluation(case, params, values):
    """The objective as a function of θ and of the packed data, and those two."""
    source = source_at(case, params, values)
    estimator, layout = source.request.estimator, source.request.layout
    [(_, problem)] = estimator.packing.groups(source.problem())

    def evaluate(theta, series):
        return estimator.objective({}).evaluate(
            directly, layout, Point(theta, {}, None), series, None
        )

    return evaluate, layout.pack(params), take(problem.series, 0)


@pytest.mark.parametrize("missing", [[], pytest.param([5, 6, 30], marks=pytest.mark.slow)])
def test_an_accelerator_gets_the_dense_value_and_score_from_loops_of_known_length(
    monkeypatch, missing
):
    monkeypatch.setenv("FRACJAX_DEVICE_KIND", "gpu")
    params, values, variances, law = answer("noise for each", 0.1)
    values = values.copy()
    values[missing] = np.nan
    evaluate, theta, series = evaluation(TRACK, params, values)
    traced = jax.jit(evaluate).trace(theta, series)
    assert not re.search(r"\bwhile\[", str(traced.jaxpr))
    compiled = traced.lower().compile()
    found = compiled(theta, series)
    assert found.value == pytest.approx(dense.conditioned(values, variances, *law)[0], abs=1e-4)
    steps = 1e-6 * np.eye(len(theta))
    slopes = [
        (compiled(theta + h, series).value - compiled(theta - h, series).value) for h in steps
    ]
    np.testing.assert_allclose(found.gradient, np.array(slopes) / 2e-6, rtol=1e-5, atol=1e-5)


def test_float32_holds_the_score_in_tiny_units():
    case, values = Case(), answer("stationary", 0.9)[1]
    found = []
    with jax.enable_x64(False):
        for unit in (1.0, 1e-12):
            params = case.params | {"mean": unit, "sigma": 0.5 * unit, "hurst": 0.9}
            score = fj.score(case.model, params, unit * values, dt=0.2, dtype="float32").value
            found.append(
                [score["rate"], score["hurst"], unit * score["mean"], unit * score["sigma"]]
            )
    np.testing.assert_allclose(found[1], found[0], rtol=1e-2)


def test_a_fit_that_would_take_minutes_is_refused_with_its_limit():
    values = np.random.default_rng(0).standard_normal((500, 10))
    with pytest.raises(fj.InputError, match=r"121 parameters in 10 .* 348 rows.*max_seconds="):
        fj.fit(fj.models.ou(10), values, dt=0.1)


def test_draws_in_lanes_have_the_dense_likelihoods():
    case, (params, values, variances, law) = TRACK, answer("noise for each", 0.1)
    source = source_at(case, params, values)
    estimator, layout = source.request.estimator, source.request.layout
    [(_, problem)] = estimator.packing.groups(source.problem())
    other_params, _, _, other_law = answer("noise for each", 0.9)
    thetas = np.stack([layout.pack(params), layout.pack(other_params)])
    expected = [dense.conditioned(values, variances, *each)[0] for each in (law, other_law)]
    np.testing.assert_allclose(estimator.logliks(problem, {}, thetas[None])[0], expected, atol=1e-3)
