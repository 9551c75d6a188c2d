"""A model means what it meant when it was built."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.signal
import scipy.stats

import fracjax as fj
from fracjax._model.model import equation_of

SETTINGS = {"level": 0.0}


def unit(t, y, p):
    return 1.0


def towards_the_level(t, y, p):
    return SETTINGS["level"] - y


def drift_at(model, y):
    return equation_of(model).drift(0.0, jnp.reshape(y, 1), {"hurst": 0.5})[0]


def with_slope(table):
    function = jax.custom_jvp(lambda y: 2 * y)
    function.defjvp(lambda at, dots: (2 * at[0], float(table[0]) * dots[0]))
    return function


USES = {
    "number": lambda table: lambda y: float(table[0]) * y,
    "array": lambda table: lambda y: (table * y)[0],
    "loop": lambda table: lambda y: jax.lax.fori_loop(0, 1, lambda _, x: (table * x)[0], y),
    "branch": lambda table: lambda y: y + y if table[0] == 2 else y**3,
    "own rule": with_slope,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("built_in_64_bits", [False, True])
def test_a_later_change_reaches_neither_precision(use, built_in_64_bits):
    table = np.array([2.0, 1.0])
    function = USES[use](table)
    with jax.enable_x64(built_in_64_bits):
        model = fj.Model(lambda t, y, p: function(y), unit, {})
    table[0] = 7.0
    for x64 in (False, True):
        with jax.enable_x64(x64):
            value, slope = jax.jit(jax.value_and_grad(lambda y: drift_at(model, y)))(3.0)
        assert (value, slope, value.dtype.itemsize) == (6, 2, 8 if x64 else 4)


@pytest.mark.parametrize("level", [0.0, 5.0])
def test_on_a_mesh(level, monkeypatch):
    model = fj.Model(lambda t, y, p: jnp.where(y > 0, towards_the_level(t, y, p), 1.0), unit, {})
    monkeypatch.setitem(SETTINGS, "level", level)
    mesh, rows = jax.make_mesh((1,), ("rows",)), jax.P("rows")
    slopes = jax.vmap(jax.value_and_grad(lambda y: drift_at(model, y)))
    with jax.set_mesh(mesh):
        states = jax.device_put(np.array([2.0, -2.0]), rows)
        found = jax.jit(jax.shard_map(slopes, out_specs=rows))(states)
    assert np.array(found).tolist() == [[-2, 1], [-1, 0]]


def test_a_pickle_keeps_the_meaning_whatever_its_function_reads_on_arrival(monkeypatch):
    model = fj.Model(towards_the_level, unit, {})
    before = pickle.dumps(model)
    monkeypatch.setitem(SETTINGS, "level", 5.0)
    for pickled in (before, pickle.dumps(model)):
        for x64 in (False, True):
            with jax.enable_x64(x64):
                assert drift_at(pickle.loads(pickled), 2.0) == -2


def test_a_pickle_that_cannot_keep_the_meaning_is_refused():
    power = 2
    model = fj.Model(lambda t, y, p: y**power, unit, {})
    power = 3
    with pytest.raises(fj.InputError, match="drift does other operations"):
        cloudpickle.dumps(model)
    assert drift_at(model, 3.0) == 9


def test_a_law_keeps_its_numbers_and_its_own_attributes():
    class Shifted(dist.Normal):
        def __init__(self, loc, scale, shift):
            super().__init__(loc, scale)
            self.shift = shift

        def log_prob(self, value):
            return super().log_prob(value - self.shift)

    scale = 2.0
    model = fj.Model(towards_the_level, unit, {}, observe=lambda t, y, p: Shifted(y, scale, 3 * y))
    scale = 9.0
    for carried in (model, pickle.loads(cloudpickle.dumps(model))):
        law = equation_of(carried).observe(0.0, jnp.ones(1), {"hurst": 0.5})
        assert law.log_prob(0.5) == pytest.approx(scipy.stats.norm.logpdf(0.5, 4, 2), rel=1e-12)


def test_the_declarations_are_copied():
    start = np.ones(2)
    params = {"a": start}
    model = fj.Model(lambda t, y, p: p["a"].sum(), unit, params)
    start[0], params["b"], model.params["a"][1] = 5.0, 1.0, 5.0
    assert list(model.params) == ["a"]
    assert (
        model.params["a"].tolist() == equation_of(model).constraints["a"].start.tolist() == [1, 1]
    )


def test_a_tuple_of_laws_is_named():
    with pytest.raises(fj.InputError, match="tuple of laws"):
        fj.Model(
            towards_the_level, unit, {}, observe=lambda t, y, p: (dist.Normal(y), dist.Poisson(1.0))
        )


@pytest.mark.slow
def test_a_fit_made_in_a_loop_keeps_its_own_level(tmp_path):
    y = scipy.signal.lfilter([0.3], [1, -0.9], np.random.default_rng(0).normal(size=400))
    start, models = {"rate": fj.positive(1.0), "sigma": fj.positive(1.0)}, []
    for level in (0.0, 5.0):
        drift = lambda t, y, p: p["rate"] * (level - y)  # noqa: B023, E731
        models.append(fj.Model(drift, lambda t, y, p: p["sigma"], start))
    fit = fj.fit(models[0], y, dt=0.1, fixed={"hurst": 0.5})
    # At H = 1/2 the estimate is that of an autoregression through the origin.
    rate = -np.log(y[1:] @ y[:-1] / (y[:-1] @ y[:-1])) / 0.1
    assert fit.params["rate"] == pytest.approx(rate, abs=0.02 * fit.stderr["rate"])
    fit.save(tmp_path / "fit.json")
    with pytest.raises(fj.InputError, match="model"):
        fj.load(tmp_path / "fit.json", model=models[1])
    loaded = fj.load(tmp_path / "fit.json", model=models[0])
    for carried in (fit, loaded, pickle.loads(cloudpickle.dumps(fit))):
        assert carried.forecast([60.0]).mean[0] == pytest.approx(0, abs=1e-6)
    draws = fit.posterior().draws["rate"]
    assert np.median(draws) == pytest.approx(rate, abs=fit.stderr["rate"])
