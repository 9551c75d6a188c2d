"""A traced `loglik` equals the concrete one, and is NaN where that is an error."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fracjax as fj

OU, PARAMS = fj.models.ou(), {"rate": 1.0, "mean": 0.2, "sigma": 0.5, "hurst": 0.3}
Y = np.random.default_rng(0).standard_normal(21).cumsum() / 4
TIMES = np.cumsum(np.random.default_rng(1).uniform(0.1, 0.3, 10))


def loglik(params, values, **keywords):
    return fj.loglik(OU, params, values, **keywords)


traced = jax.jit(loglik)


def assert_agree(params, values, **keywords):
    try:
        expected = float(loglik(params, values, **keywords))
    except fj.InputError:
        expected = np.nan
    np.testing.assert_allclose(traced(params, values, **keywords), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fracjax.DataWarning")
@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([0.0, 0.0, np.nan]), min_size=21, max_size=21)
    | st.sampled_from([[np.nan] * 21, [0.0] * 21, [np.inf] + [0.0] * 20]),
    st.sampled_from([0.1, 0.1, 2.0, -0.1]),
    st.sampled_from([0.5, 0.5, 0.5, -0.5]),
)
def test_paths_with_any_gaps(holes, dt, sigma):
    assert_agree(PARAMS | {"sigma": sigma}, np.split(Y + holes, [10, 11]), dt=dt)


@pytest.mark.parametrize("times", [TIMES, TIMES[::-1]], ids=["rising", "falling"])
def test_paths_that_share_a_list_of_times(times):
    assert_agree(PARAMS, [Y[:10], Y[10:20]], times=times.tolist())


def test_a_traced_step_keeps_indexed_paths_apart():
    tracks = pd.Series(Y[:20], [np.tile([7, 3], 10), np.repeat(range(10), 2)])
    found = jax.jit(lambda dt: loglik(PARAMS, tracks, dt=dt))(0.1)
    assert found == pytest.approx(float(loglik(PARAMS, [Y[:20:2], Y[1:20:2]], dt=0.1)), abs=1e-5)
