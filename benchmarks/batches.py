"""Batches: rows a second on the default device beside the CPU's, and what limits an accelerator.

`python benchmarks/batches.py --only rate` is the command for the owner of a GPU. The other parts
need none: they count what its programs do, by running them on the device at hand.

- rate: rows a second, compiled, on the default device and on the CPU.
- python: the CPU time that one thread, taking all rows, spends outside compiled programs.
- counts: launches, reads and passes of the filter in one block, as for a GPU.
- memory: the growth of the process against `memory_gb`, as for a GPU.
- million: a million short tracks.
"""

import contextlib
import ctypes
import gc
import os
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import _common
import jax
import numpy as np
import pandas as pd
from _against_release import OU
from _timed import peak_gb
from scipy import linalg, optimize

import fracjax as fj
from fracjax._api import batch as batches
from fracjax._core.compile import Program
from fracjax._fitting import blocks, driver

Checks = dict[str, bool]

TRACKS, SERIES = "fBm, 20 points", "fOU, 500 points"
MOST_PYTHON = {TRACKS: 5, SERIES: 30}
"""Microseconds a row."""


def tracks(count: int) -> np.ndarray:
    """fBm with H = 0.7, drawn in small blocks so that the peak of memory is the fit's."""
    times = np.arange(1.0, 21.0)[:, None]
    root = np.linalg.cholesky((times**1.4 + times.T**1.4 - abs(times - times.T) ** 1.4) / 2)
    rng, values = np.random.default_rng(0), np.empty((count, 20))
    for block in np.array_split(values, -(-count // 10_000)):
        block[:] = rng.standard_normal(block.shape) @ root.T
    return values


def series(count: int, points: int = 500) -> np.ndarray:
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        times = 0.1 * np.arange(points)
        return np.asarray(fj.simulate(0, fj.models.ou(), OU, 0.0, times, count))


def fits(quick: bool) -> dict[str, tuple[int, Callable[[], fj.BatchFit]]]:
    """The two usual batches: the number of rows, and the call that fits them."""
    short = tracks(2048 if quick else 65_536)
    found = {TRACKS: (len(short), lambda: fj.fit_batch(fj.models.fbm(), short, dt=1.0))}
    if not quick:
        long = series(4096)
        found[SERIES] = len(long), lambda: fj.fit_batch(fj.models.ou(), long, dt=0.1)
    return found


def as_for_gpu() -> contextlib.AbstractContextManager[object]:
    return mock.patch.dict(os.environ, FRACJAX_DEVICE_KIND="gpu")


@contextlib.contextmanager
def watching(note: Callable[[tuple, Any, float, float], None]) -> Iterator[None]:
    """Tell `note` of each launch: arguments, result, and the process's and the thread's time."""
    call = Program.__call__

    def watched(self: Program, *arguments: Any) -> Any:
        start, own = time.process_time(), time.thread_time()
        found = jax.block_until_ready(call(self, *arguments))
        note(arguments, found, time.process_time() - start, time.thread_time() - own)
        return found

    with mock.patch.object(Program, "__call__", watched):
        yield


def rate(quick: bool) -> Checks:
    devices = {"default": None, "cpu": jax.devices("cpu")[0]}
    if jax.default_backend() == "cpu":
        del devices["default"]
    rows, checks = [], {}
    for work, (count, fit) in fits(quick).items():
        row: dict[str, Any] = {"work": work, "rows": count}
        for device in devices.values():
            name = (device or jax.devices()[0]).device_kind
            with jax.default_device(device):
                seconds, batch = zip(*(timed(fit) for _ in range(2)), strict=True)
            row |= {f"{name}: first call s": seconds[0], f"{name}: rows/s": count / seconds[1]}
            checks[f"{work}, {name}: most rows converge"] = batch[1].converged.mean() > 0.9
        rows.append(row)
    _common.table("Rows a second, once compiled", rows)
    return checks


def timed(fit: Callable[[], fj.BatchFit]) -> tuple[float, fj.BatchFit]:
    start, batch = time.perf_counter(), fit()
    return time.perf_counter() - start, batch


def python(quick: bool) -> Checks:
    rows = []
    for work, (count, fit) in fits(quick).items():
        with mock.patch.object(batches, "worker_count", return_value=1):
            runs = [shares(fit) for _ in range(2 if quick else 4)]
        rows.append({"work": work, **pd.DataFrame(runs[1:]).median() * 1e6 / count})
    _common.table("Microseconds of one core for each row", rows)
    return {
        f"{row['work']}: Python takes at most {most} µs a row": row["Python"] <= most
        for row in ([] if quick else rows)
        for most in [MOST_PYTHON[row["work"]]]
    }


def shares(fit: Callable[[], fj.BatchFit]) -> dict[str, float]:
    spent = Counter[str]()
    with watching(lambda _, __, whole, own: spent.update(compiled=whole, calling=own)):
        start = time.thread_time()
        fit().to_frame()
        own = time.thread_time() - start
    return {"Python": own - spent["calling"], "compiled": spent["compiled"]}


def counts(quick: bool) -> Checks:
    values, found = series(256, 40) if quick else series(2048), Counter[str]()

    def note(arguments: tuple, result: Any, *_: float) -> None:
        found.update(launches=1, reads=len(jax.tree.leaves(result)))
        if getattr(arguments[0], "__name__", "") == "_advance":
            # Beside each row's state is a table with the phase of every step that was run.
            table = np.asarray(result)[:, arguments[3].shape[1] :]
            phases = table.reshape(len(table), blocks.STEPS, -1)[..., 1]
            found["passes run"] += np.sum(phases >= 0)
            found["passes needed"] += np.sum((phases >= 0) & (phases != driver.DONE))
            found["passes in turn"] += np.sum(phases[0] >= 0)

    with as_for_gpu(), watching(note):
        batch = fj.fit_batch(fj.models.ou(), values, dt=0.1)
    waste = found["passes run"] / found["passes needed"]
    row = {"rows": len(values), "points": values.shape[1], **found, "run / needed": waste}
    _common.table("One block of fOU, as for a GPU", [row])
    checks = {"most rows converge": batch.converged.mean() > 0.9}
    if not quick:
        checks["at most 10 launches and 10 reads"] = max(found["launches"], found["reads"]) <= 10
        checks["at most 1.5 times the passes needed"] = waste <= 1.5
    return checks


def memory(quick: bool) -> Checks:
    """2-D tracks with a gap each, blur and noise.

    The second call compiles nothing. One iteration takes as much memory as many, and less time.
    """
    count, budget = (64, 0.02) if quick else (2048, 0.25)
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.standard_normal((count, 20, 2)), axis=1)
    values += 0.5 * rng.standard_normal(values.shape)
    values[np.arange(count), rng.integers(2, 18, count)] = np.nan
    how = {"dt": 1.0, "exposure": 0.5, "measurement_noise": True, "memory_gb": budget}
    largest = 0

    def note(arguments: tuple, *_: Any) -> None:
        nonlocal largest
        largest = max(largest, len(jax.tree.leaves(arguments[2:])[0]))

    with as_for_gpu():
        for _ in range(2):
            before = restart_peak()
            with watching(note):
                fj.fit_batch(fj.models.fbm(dim=2), values, iterations=1, **how)
    grew = peak_gb() - before
    row = {"tracks": count, "widest block": largest, "memory_gb": budget, "peak grew GB": grew}
    _common.table("Memory, as for a GPU", [row])
    return {} if quick else {"it grows by at most 1.3 times memory_gb": grew <= 1.3 * budget}


def restart_peak() -> float:
    """Return freed memory to Linux, and count the process's peak from what it holds now."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return peak_gb()


def million(quick: bool) -> Checks:
    values = tracks(2048 if quick else 1_000_000)
    before = restart_peak()
    seconds, batch = timed(lambda: fj.fit_batch(fj.models.fbm(), values, dt=1.0))
    row = {"tracks": len(values), "s": seconds, "peak grew GB": peak_gb() - before}
    sample = np.flatnonzero(batch.converged)[:: len(values) // 200]
    gaps = batch.params["hurst"][sample] - [dense_hurst(track) for track in values[sample]]
    off = np.max(abs(gaps) / batch.stderr["hurst"][sample])
    row |= {"results GB": results_gb(len(values)), "stderrs from dense H": off}
    _common.table("Many short tracks, compilation included", [row])
    return {
        "the work fits within 1 GB, beside the results": row["peak grew GB"]
        < 1 + row["results GB"],
        "a sample's H is that of a dense likelihood": off < 0.01,
    }


def dense_hurst(track: np.ndarray) -> float:
    """The H of the highest likelihood, with the velocity and sigma profiled out."""
    steps, lags = np.diff(track), np.arange(len(track) - 1.0)

    def deviance(hurst: float) -> float:
        powers = abs(lags + np.array([[-1], [0], [1]])) ** (2 * hurst)
        covariance = linalg.toeplitz([0.5, -1, 0.5] @ powers)
        weights = np.linalg.solve(covariance, np.ones_like(steps))
        errors = steps - weights @ steps / weights.sum()
        squares = errors @ np.linalg.solve(covariance, errors)
        return len(steps) * np.log(squares) + np.linalg.slogdet(covariance)[1]

    return optimize.minimize_scalar(deviance, bounds=(0, 1)).x


def results_gb(count: int) -> float:
    """What the result of so many tracks holds. Counting slows Python, so it counts a sample."""
    values = tracks(min(count, 20_000))
    tracemalloc.start()
    batch = fj.fit_batch(fj.models.fbm(), values, dt=1.0)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return kept / len(batch) * count / 1e9


PARTS = {part.__name__: part for part in (rate, python, counts, memory, million)}
QUICK = ["rate", "python", "counts", "million"]


def main() -> None:
    flags = _common.parser(__doc__)
    flags.add_argument("--only", choices=list(PARTS), action="append", help="only these parts")
    args = flags.parse_args()
    warnings.simplefilter("ignore")  # Many short tracks end on a boundary.
    checks: Checks = {}
    for name in args.only or (QUICK if args.quick else PARTS):
        checks |= PARTS[name](args.quick)
    _common.finish(checks)


if __name__ == "__main__":
    main()
