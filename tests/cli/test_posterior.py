"""`fracjax fit --posterior`."""

import pytest
from posterior.tracks import fitted, from_the_prior

LINE = "fit - --model fbm --dt 0.5 --measurement-noise --fix velocity=0 --posterior"
TEXT = "\n".join(["x", *map(str, from_the_prior(0)[0])])


def test_it_follows_the_fit_as_text_and_as_json(run):
    expected = fitted(0).posterior(key=3)
    assert expected.summary() in run(f"{LINE} --seed 3", TEXT).out
    found = run(f"{LINE} --seed 3 --json", TEXT).json()["posterior"]
    assert found["median"] == pytest.approx(expected.median)
    assert found["interval"]["hurst"] == pytest.approx(expected.interval()["hurst"])
    assert found["converged"] and found["log_evidence"] is None


def test_a_pseudo_likelihood_is_refused_before_the_fit(run):
    assert "needs --method full" in run(f"{LINE} --method pairwise", TEXT).refusal()
