"""A fit whose time is up returns the best values so far, and says so."""

import numpy as np
import pytest

import fracjax as fj

PATHS = np.cumsum(np.random.default_rng(0).normal(size=(3, 200)), axis=1)


def test_a_fit_that_runs_out_of_time_can_be_continued():
    with pytest.warns(fj.ConvergenceWarning, match="time ran out.*max_seconds"):
        early = fj.fit(fj.models.fbm(), PATHS[0], dt=1.0, init={"hurst": 0.9}, max_seconds=1e-9)
    done = fj.fit(fj.models.fbm(), PATHS[0], dt=1.0, init=early.params, max_seconds=1e6)
    assert not early.converged and early.params["hurst"] == pytest.approx(0.9)
    assert done.converged and -np.inf < early.loglik < done.loglik


def test_a_batch_that_runs_out_of_time_flags_every_unfinished_row():
    with pytest.warns(fj.ConvergenceWarning, match="3 of 3"):
        batch = fj.fit_batch(fj.models.fbm(), PATHS, dt=1.0, max_seconds=1e-9)
    assert all("time ran out" in message for message in batch.message)


@pytest.mark.parametrize("limit", [0, -1.0, np.nan, "5", True])
def test_the_limit_must_be_a_positive_number(limit):
    with pytest.raises(fj.InputError, match="max_seconds must be a positive number"):
        fj.fit(fj.models.fbm(), PATHS[0], dt=1.0, max_seconds=limit)
