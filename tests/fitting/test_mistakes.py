"""Each kind of mistake, in each entry point that can meet it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fracjax as fj

Y = np.cumsum(np.random.default_rng(0).standard_normal(50))
OU = {"rate": 1.0, "mean": 1.0, "sigma": 0.5, "hurst": 0.7}

ENTRIES = {
    "fit": lambda model, y, **time: fj.fit(model, y, **time),
    "pseudo": lambda model, y, **time: fj.fit(model, y, method="malliavin", **time),
    "fit_batch": lambda model, y, **time: fj.fit_batch(model, [y], **time),
    "loglik": lambda model, y, **time: fj.loglik(model, OU, y, **time),
    "score": lambda model, y, **time: fj.score(model, OU, y, **time),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("data", "time", "cause"),
    [
        (np.append(Y, np.inf), {"dt": 1}, "infinite value at row 50"),
        (Y, {}, "never assumed"),
        (pd.Series(Y), {}, "never assumed"),
        (Y, {"dt": 1, "times": np.arange(50)}, "not both"),
        (Y, {"dt": -1}, "positive"),
        (Y, {"times": np.arange(49)}, "50 rows but 49 times"),
        (Y, {"times": -np.arange(50)}, "must increase"),
        (pd.Series(Y, [f"row {i}" for i in range(50)]), {}, "numbers or dates"),
        (np.column_stack([Y, Y]), {"dt": 1}, "dim=1"),
        (Y[:1], {"dt": 1}, "two complete observations"),
        (np.full(50, np.nan), {"dt": 1}, "two complete observations"),
        (np.array(["a", "b"]), {"dt": 1}, "real numbers"),
        (np.broadcast_to(0.0, 6_000_000), {"dt": 1}, "limit of 5,000,000"),
    ],
)
def test_faulty_data(entry, data, time, cause):
    with pytest.raises(fj.InputError, match=cause):
        ENTRIES[entry](fj.models.ou(), data, **time)


@pytest.mark.parametrize("entry", ENTRIES)
def test_data_outside_the_domain(entry):
    with pytest.raises(fj.InputError, match="outside the model's domain"):
        ENTRIES[entry](fj.models.cir(), Y - Y.mean(), dt=1)


@pytest.mark.parametrize("entry", ["fit", "pseudo", "fit_batch"])
@pytest.mark.parametrize(
    ("data", "cause"), [(np.ones(50), "constant"), (Y[:2], "Too few"), (np.arange(50.0), "line")]
)
def test_data_without_information(entry, data, cause):
    with pytest.raises(fj.InputError, match=cause):
        ENTRIES[entry](fj.models.ou(), data, dt=0.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fixed": {"husrt": 0.6}}, "Did you mean 'hurst'"),
        ({"init": {"Sigma": 0.6}}, "Did you mean 'sigma'"),
        ({"init": {"sigma": -1}}, "must be positive"),
        ({"fixed": {"hurst": 1.2}}, "between 0 and 1"),
        ({"fixed": OU}, "Every parameter is fixed"),
        ({"fixed": {"noise": 0.1}}, "measurement_noise=True"),
        ({"method": "maliavin"}, "Did you mean 'malliavin'"),
        ({"substep": 3}, "Did you mean 'substeps'"),
        ({"optimizer": "adam"}, "optax"),
        ({"dtype": "int32"}, "float64"),
        ({"key": 0.5}, "key must be"),
        ({"measurement_noise": True, "method": "pairwise"}, "needs method='full'"),
    ],
)
def test_faulty_arguments(arguments, cause):
    for function, data in ((fj.fit, Y), (fj.fit_batch, [Y, -Y])):
        with pytest.raises(fj.InputError, match=cause):
            function(fj.models.ou(), data, dt=1, **arguments)


@pytest.mark.parametrize(
    ("diffusion", "cause"),
    [
        (lambda t, y, p: p["s"] * jnp.sqrt(y), "not finite at row"),
        (lambda t, y, p: p["s"] * y, "changes sign"),
        (lambda t, y, p: p["s"] * jnp.maximum(y, 0), "singular"),
    ],
)
def test_a_users_own_domain_is_checked(diffusion, cause):
    model = fj.Model(lambda t, y, p: -y, diffusion, {"s": 1.0})
    with pytest.raises(fj.InputError, match=cause):
        fj.fit(model, Y - Y.mean(), dt=1)


def test_what_a_nonlinear_likelihood_cannot_do_is_refused():
    with pytest.raises(fj.InputError, match="needs a linear model"):
        fj.fit(fj.models.double_well(), Y, dt=1, start="stationary")
    narrow = fj.Model(lambda t, y, p: -(y**3), lambda t, y, p: jnp.ones((2, 1)), {}, dim=2)
    with pytest.raises(fj.InputError, match="invertible diffusion"):
        fj.fit(narrow, np.column_stack([Y, Y**2]), dt=1)


def test_float32_that_would_blur_the_data_is_refused():
    with pytest.raises(fj.InputError, match="Subtract a constant"):
        fj.fit(fj.models.ou(), Y + 1e6, dt=1, dtype="float32")
