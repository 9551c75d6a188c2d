"""The flags that say how the data were measured."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from likelihoods.linear.test_measurement import ERRORS, EVEN, INPUT, answer

import fracjax as fj

MODELS = """\
import jax.numpy as jnp
import fracjax as fj

driven = fj.Model(
    lambda t, y, p: p["gain"] * p["u"] - 2 * y, lambda t, y, p: 0.5, {"gain": 0.7}, covariates=["u"]
)
inertial = fj.Model(
    lambda t, y, p: jnp.stack([y[1], -p["friction"] * y[1]]),
    lambda t, y, p: jnp.array([[0.0], [p["sigma"]]]),
    {"friction": fj.positive(2.0), "sigma": fj.positive(1.5)},
    dim=2,
    observe=lambda t, y, p: y[0],
)
"""


def table(**columns):
    """Newest first, so that what stands beside the values must be sorted with them."""
    return pd.DataFrame({"t": EVEN, **columns})[::-1].to_csv(index=False)


@pytest.fixture(autouse=True)
def _models(run):
    Path("mine.py").write_text(MODELS)


def test_the_flags_are_the_keywords_and_the_saved_fit_loads(run):
    y, sd = answer("stationary", 0.5)[1][:, 0], ERRORS[:, 0] / 4
    flags = "--stationary --exposure 1/10 --errors SD --robust --fix hurst=0.5 --save fit.json"
    done = run(f"fit - --model ou --json {flags}", table(sd=sd, y=y))
    how = {"start": "stationary", "exposure": 0.1, "errors": sd, "cov_type": "robust"}
    found, expected = done.json(), fj.fit(fj.models.ou(), y, dt=0.2, fixed={"hurst": 0.5}, **how)
    assert found["params"] == pytest.approx(expected.params, rel=1e-4)
    assert found["stderr"] == pytest.approx(expected.stderr, rel=1e-3)
    assert (found["input"]["value"], found["input"]["errors"]) == (["y"], ["sd"])
    assert "Errors     column 'sd'" in done.err
    assert fj.load("fit.json").tests["normality"] == pytest.approx(
        expected.tests["normality"], 1e-3
    )


def test_a_covariate_by_another_name(run):
    """At H = 1/2 the estimate is least squares of what the decay leaves of each step."""
    y, decay = answer("stationary", 0.5)[1][:, 0], np.exp(-0.4)
    line, text = "fit - --model mine.py:driven --fix hurst=0.5 --json", table(y=y, Rain=INPUT)
    assert "--covariate 'u=Rain'" in run(f"{line} --covariate rain", text).refusal()
    found, push = run(f"{line} --covariate 'u=Rain'", text).json(), INPUT[:-1] * (1 - decay) / 2
    expected = (y[1:] - decay * y[:-1]) @ push / (push @ push)
    assert found["params"]["gain"] == pytest.approx(expected, abs=0.01 * found["stderr"]["gain"])


@pytest.mark.slow
def test_a_position_without_its_velocity_by_following_the_advice(run):
    line = "fit - --model mine.py:inertial --fix hurst=0.5"
    text = table(x=answer("hidden velocity", 0.5)[1][:, 0])
    assert "Use --no-stationary." in run(line, text).refusal()
    found = run(f"{line} --no-stationary --json", text).json()
    assert abs(found["params"]["sigma"] - 1.5) < 3 * found["stderr"]["sigma"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--model ou --errors sd", "negative, infinite or missing at time 0.2 of id b"),
        ("--model ou --errors sdd", "Did you mean 'sd'"),
        ("--model ou --errors y", "named twice"),
        ("--model ou --errors sd --errors sd", "once for all of them"),
        ("--model ou --errors sd --log", "cannot go with --log"),
        ("--model ou --exposure 0.3", "step of 0.2 that ends at time 0.2 of id a. Give --exposure"),
        ("--model ou --exposure -1", "exposure must"),
        ("--model ou --covariate sd", "Leave out --covariate"),
        ("--model mine.py:driven", "with --covariate"),
        ("--model mine.py:driven --covariate v=sd", "Unknown covariate 'v'"),
        ("--model mine.py:inertial --value sd", "observes 1 coordinate"),
        ("--model ou --value sd --fix rate[0,2]=0", r"in --fix: 'rate\[0,2\]'"),
        ("--model ou --stationary --no-stationary", "not allowed with"),
        ("--model ou --robust --method pairwise", "--robust needs --method full"),
        ("--model ou --save absent/fit.json", "folder does not exist"),
        ("--model ou --save ./tracks.csv", "would replace the data"),
    ],
)
def test_refusals(run, flags, cause):
    rows = {"id": np.repeat(["a", "b"], 30), "t": np.tile(EVEN[:30], 2), "y": np.exp(INPUT)}
    pd.DataFrame(rows | {"sd": np.where(np.arange(60) == 31, -1, 0.1)}).to_csv("tracks.csv")
    assert re.search(cause, run(f"fit tracks.csv --id id --value y {flags}").refusal())
