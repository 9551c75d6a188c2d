"""A model that is thrown away is freed, with all that was traced and compiled for it."""

import gc
import weakref

import jax
import numpy as np
import pytest
import scipy.signal

import fracjax as fj
from fracjax._core.compile import program
from fracjax._core.lifetimes import OwnedCache
from fracjax._model.model import equation_of

DATA = scipy.signal.lfilter([0.3], [1, -0.9], np.random.default_rng(0).normal(size=200))
PARAMS = {"rate": 1.0, "sigma": 1.0, "hurst": 0.6}


def new_model(cubic=False):
    return fj.Model(
        lambda t, y, p: -p["rate"] * (y + y**3 if cubic else y),
        lambda t, y, p: p["sigma"],
        {"rate": fj.positive(1.0), "sigma": fj.positive(1.0)},
    )


def drift(equation, y):
    return equation.drift(0.0, y, PARAMS)


def is_freed_after(use, cubic=False):
    model = new_model(cubic)
    alive = weakref.ref(equation_of(model))
    use(model)
    del model
    for _ in range(3):  # JAX's caches let go of a trace only once its function has been collected.
        gc.collect()
    return alive() is None


def test_after_a_call_and_after_a_trace():
    def use(model):
        assert program(drift, 0)(equation_of(model), np.ones(1)) == -1
        jax.make_jaxpr(lambda y: program(drift, 0)(equation_of(model), y))(np.ones(1))

    assert is_freed_after(use)


def test_the_check_sees_a_model_that_is_kept():
    kept = jax.jit(drift, static_argnums=0)
    assert not is_freed_after(lambda model: kept(equation_of(model), np.ones(1)))


def test_an_entry_lasts_as_long_as_its_model_whatever_its_hash():
    made, equation = [], equation_of(new_model())
    cache = OwnedCache(lambda key: made.append(key) or key[1])
    assert hash((equation, -1)) == hash((equation, -2))
    for number in (-1, -2, -1, -2):
        assert cache[equation, number] == number
    assert len(made) == 2


def fit_and_forecast(model):
    fit = fj.fit(model, DATA, dt=0.1)
    fit.summary(), fit.forecast([21.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("use", "cubic"),
    [(fit_and_forecast, False), (lambda model: fj.simulate(0, model, PARAMS, 0.0, [0, 1]), True)],
    ids=["linear fit", "nonlinear simulation"],
)
def test_after_a_whole_job(use, cubic):
    assert is_freed_after(use, cubic)
