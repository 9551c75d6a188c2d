"""Batches with the programs that a GPU would get, run on the device at hand."""

import re

import jax
import numpy as np
import pytest

import fracjax as fj
from fracjax._core.compile import Program, launches
from fracjax._fitting import blocks

FBM = fj.models.fbm()
WALKS = np.cumsum(np.random.default_rng(0).normal(0.3, 2.0, size=(512, 23)), axis=1)
STEPS = np.diff(WALKS, axis=1)
# Starting values that are far off for a few rows make those slow.
HOW = {"dt": 1.0, "fixed": {"hurst": 0.5}, "init": {"sigma": np.where(np.arange(512) % 50, 2, 1e9)}}

pytestmark = pytest.mark.filterwarnings("ignore::fracjax.DataWarning")


@pytest.fixture
def as_for_gpu(monkeypatch):
    monkeypatch.setenv("FRACJAX_DEVICE_KIND", "gpu")


@pytest.fixture
def calls(monkeypatch):
    """Each launch's program and arguments."""
    real, seen = Program.__call__, []

    def noted(self, *arguments):
        seen.append((self, arguments))
        return real(self, *arguments)

    monkeypatch.setattr(Program, "__call__", noted)
    return seen


def rounds(calls):
    return [call for call in calls if getattr(call[1][0], "__name__", "") == "_advance"]


def assert_closed_form(batch):
    assert batch.converged.all()
    np.testing.assert_allclose(batch.params["velocity"], STEPS.mean(axis=1), atol=2e-3)
    np.testing.assert_allclose(batch.params["sigma"], STEPS.std(axis=1), rtol=1e-3)
    np.testing.assert_allclose(batch.stderr["velocity"], STEPS.std(axis=1) / 22**0.5, rtol=0.01)


def test_a_block_takes_few_launches_and_gathers_its_slow_rows(as_for_gpu, calls):
    with launches() as names:
        batch = fj.fit_batch(FBM, WALKS, **HOW)
    assert_closed_form(batch)
    assert len(names) <= 10
    assert [len(arguments[3]) for _, arguments in rounds(calls)][:2] == [512, 64]
    for row in (0, 1):
        history = batch[row].history
        assert history["sigma"][0] == pytest.approx(HOW["init"]["sigma"][row])
        assert history["objective"][-1] == pytest.approx(batch.loglik[row], abs=1e-3)

    # Only the loop over the driver's steps has an unknown length. One over the rows has 24.
    with jax.default_matmul_precision("highest"):
        program, arguments = rounds(calls)[0]
        loops = re.findall(r" while\(.*", program.compiled(*arguments).as_text())
    lengths = [re.search(r'known_trip_count":\{"n":"(\d+)', loop) for loop in loops]
    assert lengths.count(None) == 1 and "24" in [length[1] for length in lengths if length]


@pytest.mark.slow
def test_a_block_is_halved_when_a_device_runs_out_of_memory(as_for_gpu, monkeypatch):
    real, refused = Program.__call__, []

    def cramped(self, *arguments):
        if rounds([(self, arguments)]) and len(arguments[3]) > 256:
            refused.append(len(arguments[3]))
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(self, *arguments)

    monkeypatch.setattr(Program, "__call__", cramped)
    assert_closed_form(fj.fit_batch(FBM, WALKS, **HOW))
    assert refused == [512]


@pytest.mark.slow
def test_blocks_are_sized_by_what_their_program_needs(as_for_gpu, calls, monkeypatch):
    real = Program.memory_bytes
    # Programs that need far more than any estimate could know.
    monkeypatch.setattr(Program, "memory_bytes", lambda self, *given: 1000 * real(self, *given))
    assert_closed_form(fj.fit_batch(FBM, WALKS, **HOW))
    with jax.default_matmul_precision("highest"):
        assert all(program.memory_bytes(*arguments) < 1e9 for program, arguments in rounds(calls))
    assert len(rounds(calls)[0][1][3]) < 512


@pytest.mark.slow
def test_a_cpu_runs_whole_fits_of_a_large_batch_in_one_program():
    truth = {"rate": 2.0, "mean": 0.0, "sigma": 0.5, "hurst": 0.6}
    paths = np.array(fj.simulate(0, fj.models.ou(), truth, 0.0, 0.1 * np.arange(128), 300))
    paths[7] = 1.0
    with launches() as names, pytest.warns(fj.ConvergenceWarning, match="constant"):
        batch = fj.fit_batch(fj.models.ou(), paths, dt=0.1)
    assert len(names) < 40
    for row in np.flatnonzero(batch.converged)[:3]:
        single = fj.fit(fj.models.ou(), paths[row], dt=0.1)
        assert batch[row].params == pytest.approx(single.params, rel=1e-5)
        assert batch[row].stderr == pytest.approx(single.stderr, rel=1e-3)
        assert batch[row].history["objective"] == pytest.approx(single.history["objective"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "times", [np.arange(128.0), np.arange(128.0) ** 1.2], ids=["even", "uneven"]
)
def test_a_large_batch_is_checked_and_started_as_a_small_one_is(times, monkeypatch):
    """Its statistics and starting values come from programs, and a small one's from NumPy."""
    steps = np.random.default_rng(1).normal(size=(300, 128))
    paths = np.cumsum(steps, axis=1)
    paths[:4] = np.ones(128), times, steps[2], np.exp(paths[3] / 3)
    monkeypatch.setattr(blocks, "WORTH_COMPILING", 10**6)
    found = []
    for count in (300, 6):
        with pytest.warns(fj.ConvergenceWarning), pytest.warns(fj.DataWarning, match="log"):
            found.append(fj.fit_batch(FBM, paths[:count], times=times, iterations=1))
    large, small = found
    assert list(large.message[:6]) == list(small.message)
    assert "constant" in large.message[0] and "straight" in large.message[1]
    for row in range(2, 6):
        assert large[row].to_dict()["notes"] == small[row].to_dict()["notes"]
        assert large.history[row]["sigma"] == pytest.approx(small.history[row]["sigma"])
