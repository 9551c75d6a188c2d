"""What a user waits for, in one process: `python _waiting.py CASE DATA.npy`.

It prints a line of JSON with the seconds and the estimates of each step. It calls only what the
release had, so that it runs there too. All of fracjax is imported before the clock starts.
"""

import contextlib
import importlib
import io
import json
import pkgutil
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fracjax as fj

Values = NDArray[np.float64]
Steps = Iterator[tuple[str, Any]]
"""The name of each step as it ends, and its fit or batch."""


def notebook(values: Values) -> Steps:
    ou, short = fj.models.ou(), values[:1001]
    fit = fj.fit(ou, short, dt=0.1)
    fit.summary()
    fit.forecast(100 + 0.1 * np.arange(1, 21))
    yield "fit, summary, forecast; fOU, n = 1000", fit
    yield "then n = 3000", fj.fit(ou, values, dt=0.1)
    yield "then H fixed", fj.fit(ou, short, dt=0.1, fixed={"hurst": 0.7})
    own = fj.Model(
        lambda t, y, p: p["source"] - p["decay"] * y,
        lambda t, y, p: p["kick"],
        {"source": 0.0, "decay": fj.positive(1.0), "kick": fj.positive(1.0)},
    )
    yield "then the user's own linear model", fj.fit(own, short, dt=0.1)


def well(values: Values) -> Steps:
    yield "double well, n = 1000", fj.fit(fj.models.double_well(), values, dt=0.4)


def tracks(values: Values) -> Steps:
    for name in ("", "50,000 fBm tracks of 20, compiled"):
        batch = fj.fit_batch(fj.models.fbm(), values, dt=1.0)
        batch.to_frame()
        yield name, batch


def series(values: Values) -> Steps:
    for name in ("", "2048 fOU series of 500, compiled"):
        batch = fj.fit_batch(fj.models.ou(), values, dt=0.1)
        batch.to_frame()
        yield name, batch


def measure(steps: Steps) -> dict[str, Any]:
    found, wall, cpu = {}, time.perf_counter(), time.process_time()
    for name, result in steps:
        step: dict[str, Any] = {"s": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
        if result is not None:
            free = [name for name in result.params if name in result.free]
            for field in ("params", "stderr"):
                step[field] = np.array([getattr(result, field)[name] for name in free]).tolist()
            step["converged"] = np.asarray(result.converged).tolist()
        if name:
            found[name] = step
        wall, cpu = time.perf_counter(), time.process_time()
    return found


if __name__ == "__main__":
    for module in pkgutil.walk_packages(fj.__path__, "fracjax."):
        if module.name != "fracjax.__main__":
            importlib.import_module(module.name)
    case, data = sys.argv[1:]
    with contextlib.redirect_stdout(io.StringIO()):
        measured = measure(globals()[case](np.load(data)))
    print(json.dumps(measured))
