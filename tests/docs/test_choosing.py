"""The manual's table of what combines with what is what the code accepts."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions

import fracjax as fj
from fracjax._fitting.task import Task

PAGE = (Path(__file__).parents[2] / "docs" / "choosing.md").read_text("utf-8")
HEADER, _, *ROWS = (
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in re.findall(r"^\|.*\|$", PAGE.split("## What combines")[1], re.M)
)
VALUES = 1.0 + 0.1 * np.sin(np.arange(30.0) ** 2)


def model(kind, covariates=()):
    def drift(t, y, p):
        return -p["rate"] * (y**3 if "nonlinear model" in kind or kind.startswith("non") else y)

    observe = None
    if "affine" in kind:
        observe = lambda t, y, p: 2 * y + 1  # noqa: E731
    if "nonlinear `observe`" in kind:
        observe = lambda t, y, p: jnp.exp(y)  # noqa: E731
    if "law" in kind:
        observe = lambda t, y, p: distributions.Normal(0.0, jnp.exp(y))  # noqa: E731
    params = {"rate": fj.positive(1.0), "sigma": fj.positive(1.0)}
    one = fj.Model(
        drift, lambda t, y, p: p["sigma"], params, observe=observe, covariates=covariates
    )
    if kind.startswith("`"):
        return getattr(fj, kind.split("`")[1])(one, regimes=2, by_regime=["sigma"])
    return one


class Accepted(Exception):
    """The arguments passed every check, and the search would begin."""


def begin(*arguments, **keywords):
    raise Accepted


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_the_table_says_what_is_accepted(row, monkeypatch):
    monkeypatch.setattr("fracjax._api.fit.solve", begin)
    for name in ("start", "maximise"):
        monkeypatch.setattr(Task, name, begin)
    kind, own = row[0], model(row[0])
    needed = {"dt": 1.0, "errors": 0.1 if "nonlinear `observe`" in kind else None}

    def fit(model=own, **keywords):
        return fj.fit(model, VALUES, **needed | keywords)

    calls = {
        "`measurement_noise`": lambda: fit(measurement_noise=True),
        "`errors`": lambda: fit(errors=0.1),
        "`exposure`": lambda: fit(exposure=0.5),
        '`start="stationary"`': lambda: fit(start="stationary"),
        "`covariates`": lambda: fit(model(kind, ["input"]), covariates={"input": VALUES}),
        '`method="malliavin"`': lambda: fit(method="malliavin", fixed={"hurst": 0.7}),
        "`fj.estimate`": lambda: jax.eval_shape(lambda y: fj.estimate(own, y, **needed), VALUES),
    }
    found = []
    for column in HEADER[1:]:
        with pytest.raises((Accepted, fj.InputError)) as outcome:
            calls[column]()
        found.append("yes" if outcome.type is Accepted else "no")
    assert found == row[1:]
