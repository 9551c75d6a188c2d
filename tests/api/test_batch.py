import json
import signal
import threading
import time

import jax
import numpy as np
import pytest

import fracjax as fj
from fracjax._api import batch as _batch

PATHS = np.cumsum(np.asarray(fj.fgn(0, 121, 0.7, n_paths=6)), axis=1)


def test_rows_match_single_fits_and_a_bad_row_spoils_no_other():
    values = PATHS.copy()
    values[1], values[2, 7], values[3, 90:] = 1.0, np.inf, np.nan
    values[4] = np.cumsum(values[4])
    with pytest.warns(fj.ConvergenceWarning, match="3 of 6"), pytest.warns(fj.DataWarning):
        batch = fj.fit_batch(fj.models.fbm(), values, dt=0.5)
    assert batch.converged.tolist() == [True, False, False, True, False, True]
    for row, cause in ((1, "constant"), (2, "infinite"), (4, "boundary")):
        assert cause in batch.message[row]
    low, high = batch.conf_int()["hurst"]
    for row in (0, 3, 5):
        single = fj.fit(fj.models.fbm(), values[row], dt=0.5)
        assert batch[row].params == pytest.approx(single.params, rel=1e-5)
        errors = np.sqrt(np.diag(single.cov))
        assert (abs(batch.cov[row] - single.cov) < 1e-3 * np.outer(errors, errors)).all()
        assert (low[row], high[row]) == pytest.approx(single.conf_int()["hurst"], abs=1e-4)
    frame = batch.to_frame()
    assert frame["hurst_stderr"][5] == batch.stderr["hurst"][5] and np.isnan(frame["sigma"][1])
    assert batch.residuals.shape == (6, 120) and np.isnan(batch.residuals[3, 89:]).all()
    assert json.loads(json.dumps(batch.to_dict(), allow_nan=False))["loglik"][1] is None


def test_fixed_values_may_differ_by_row():
    hurst = np.array([0.5, 0.7])
    batch = fj.fit_batch(fj.models.fbm(), PATHS[:2], dt=1.0, fixed={"hurst": hurst})
    np.testing.assert_array_equal(batch.params["hurst"], hurst)
    assert batch.params["sigma"][0] == pytest.approx(np.diff(PATHS[0]).std(), rel=1e-3)
    assert batch.params["sigma"][1] != pytest.approx(np.diff(PATHS[1]).std(), rel=1e-3)


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("workers", [1, 2])
def test_an_interrupt_keeps_the_finished_rows(monkeypatch, interruptible, workers):
    real, finished = _batch._fit_chunk, threading.Event()

    def interrupted(request, rows, recording, checkpoint, deadline):
        if rows[0] < 2:
            found = real(request, rows, recording, checkpoint, deadline)
            finished.set()
            return found
        finished.wait(120)
        if rows[0] == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        for _ in range(1000):
            checkpoint()
            time.sleep(0.01)
        return real(request, rows, recording, checkpoint, deadline)

    monkeypatch.setattr(_batch, "_fit_chunk", interrupted)
    monkeypatch.setattr(_batch, "BLOCKS", 2)
    monkeypatch.setattr(_batch, "worker_count", lambda: workers)
    with pytest.warns(fj.ConvergenceWarning, match="interrupted"):
        batch = fj.fit_batch(fj.models.fbm(), PATHS, dt=0.5, memory_gb=1e-9, progress=False)
    assert batch.converged.tolist() == [True] * 2 + [False] * 4
    low, high = batch[1].conf_int()["hurst"]
    assert low < batch.params["hurst"][1] < high
    assert not [t for t in threading.enumerate() if t.name.startswith("ThreadPoolExecutor")]


def test_every_worker_runs_on_the_default_device(monkeypatch):
    real, chosen = _batch._fit_chunk, []

    def noted(*arguments):
        chosen.append(jax.config.jax_default_device)
        return real(*arguments)

    monkeypatch.setattr(_batch, "_fit_chunk", noted)
    monkeypatch.setattr(_batch, "worker_count", lambda: 2)
    with jax.default_device(device := jax.devices()[0]):
        fj.fit_batch(fj.models.fbm(), PATHS, dt=0.5)
    assert chosen == [device, device]


def test_results_do_not_depend_on_the_number_of_workers(monkeypatch):
    found = []
    for workers in (1, 3):
        monkeypatch.setattr(_batch, "worker_count", lambda workers=workers: workers)
        with jax.enable_x64(False):
            found.append(fj.fit_batch(fj.models.fbm(), PATHS, dt=0.5, memory_gb=1e-9))
    np.testing.assert_array_equal(found[0].loglik, found[1].loglik)
    np.testing.assert_array_equal(found[0].cov, found[1].cov)
