"""Calls leave no trace in global state, and a second call of one shape compiles nothing."""

import warnings
from contextlib import contextmanager

import jax
import matplotlib
import numpy as np
import pytest
import scipy.signal
import threadpoolctl

import fracjax as fj
from fracjax._core.compile import Program

OU = {"rate": 1.0, "mean": 0.0, "sigma": 0.5, "hurst": 0.7}
KNOWN = {"mean": 0.0, "sigma": 0.5, "hurst": 0.7}
TIMES = 0.25 * np.arange(121)


def data(seed):
    return np.asarray(fj.simulate(seed, fj.models.ou(), OU, 0.0, TIMES))


def fit_and_report(seed):
    result = fj.fit(fj.models.ou(), data(seed), dt=0.25)
    return result.summary(), result.forecast([31.0], key=seed), result.plot()


CALLS = {
    "fgn": lambda seed: fj.fgn(seed, 100, 0.6 + seed / 10),
    "estimate_hurst": lambda seed: fj.estimate_hurst(np.cumsum(fj.fgn(seed, 100, 0.6))),
    "loglik": lambda seed: fj.loglik(fj.models.ou(), OU, data(seed), dt=0.25),
    "density": lambda seed: fj.density(fj.models.ou(), OU, 0.0, 1.0, [0.1], key=seed),
    "fit": fit_and_report,
    "fit_batch": lambda seed: fj.fit_batch(fj.models.ou(), [data(seed)], dt=0.25),
    "malliavin": lambda seed: fj.fit(
        fj.models.ou(), data(0)[:25], dt=0.25, method="malliavin", fixed=KNOWN, key=seed
    ),
}


def global_state():
    random = np.random.get_state()  # noqa: NPY002
    return (
        (random[1].tobytes(), random[2], np.geterr(), np.get_printoptions()),
        (dict(jax.config.values), jax.sharding.get_abstract_mesh()),
        dict(matplotlib.rcParams),
        [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        (list(warnings.filters), warnings.showwarning),
    )


@contextmanager
def traces():
    seen = []

    def listen(event, duration, **details):
        if event.endswith(("jaxpr_trace_duration", "jaxpr_to_mlir_module_duration")):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_changes_no_global_state_and_is_compiled_once(name):
    for public in fj.__all__:  # NumPy, SciPy and pandas add warning filters when imported.
        getattr(fj, public)
    with jax.enable_x64(False):
        before = global_state()
        CALLS[name](0)
        with traces() as seen:
            CALLS[name](1)
        assert global_state() == before
    assert not seen


def test_the_listener_sees_a_new_program():
    with traces() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert seen


def test_one_filter_serves_other_lengths_fixed_parameters_and_models(monkeypatch):
    ou, y = fj.models.ou(), np.random.default_rng(0).normal(size=3000)
    y = scipy.signal.lfilter([1], [1, -0.9], y)
    first, prepare, prepared = fj.fit(ou, y[:1000], dt=0.1), Program._lower, []

    def counted(self, signature, *rest):
        prepared.append(signature.static[0].__name__)
        return prepare(self, signature, *rest)

    monkeypatch.setattr(Program, "_lower", counted)
    first.summary()
    fj.fit(ou, y, dt=0.1)
    assert prepared == []
    fj.fit(ou, y[:1000], dt=0.1, fixed={"hurst": 0.7})
    own = fj.Model(lambda t, y, p: -p["a"] * y, lambda t, y, p: p["b"] ** 2, {"a": 1.0, "b": 1.0})
    fj.fit(own, y[:1000], dt=0.1)
    assert prepared in (["_blocks"], ["_blocks"] * 2)
