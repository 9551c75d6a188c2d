"""The cases of `_waiting.py`, beside a checkout of the release 51b350a."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import _waiting
import numpy as np

import fracjax as fj

OU = {"rate": 1.0, "mean": 0.0, "sigma": 0.5, "hurst": 0.7}
WELL = {"a": 1.0, "b": 1.0, "sigma": 0.7, "hurst": 0.7}
CASES = ("notebook", "well", "tracks", "series")
BARS = {
    "fit, summary, forecast; fOU, n = 1000": (1.25, 1.25),
    "then n = 3000": (np.inf,),
    "then H fixed": (np.inf,),
    "then the user's own linear model": (np.inf,),
    "double well, n = 1000": (1.25, 1.25),
    "50,000 fBm tracks of 20, compiled": (1 / 3,),
    "2048 fOU series of 500, compiled": (0.6,),
}
"""The most that each step may take of the release's time, in a first process and in a second."""

SIMULATED = "double well, n = 1000"
"""Its estimates have a Monte Carlo error, so they may move further than the others."""

Steps = dict[str, dict[str, Any]]


def data_for(case: str) -> Any:
    if case == "well":
        return fj.simulate(0, fj.models.double_well(), WELL, 1.0, 0.4 * np.arange(1001))
    if case == "tracks":
        return np.cumsum(np.asarray(fj.fgn(0, 20, 0.7, n_paths=50_000)), axis=1)
    rows, n = (2048, 500) if case == "series" else (None, 3000)
    return fj.simulate(0, fj.models.ou(), OU, 0.0, 0.1 * np.arange(n + 1), rows)


def processes(source: Path, case: str, data: np.ndarray, count: int) -> list[Steps]:
    """The steps of `count` processes in turn, of which the first finds an empty cache."""
    caches = ("JAX_COMPILATION_CACHE_DIR", "FRACJAX_CACHE_DIR", "PYTHONPATH")
    plain = {name: value for name, value in os.environ.items() if name not in caches}
    plain["PYTHONPATH"] = str(source.resolve())
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "data.npy"), data)
        command = [sys.executable, "-W", "ignore", _waiting.__file__, case, file]
        how: Any = {"env": plain | {"XDG_CACHE_HOME": folder}, "stdout": subprocess.PIPE}
        runs = [subprocess.run(command, check=True, **how) for _ in range(count)]
    return [json.loads(run.stdout.splitlines()[-1]) for run in runs]


def moved(now: dict[str, Any], then: dict[str, Any]) -> np.ndarray:
    """How far each fit that converged in both has moved, in standard errors."""
    gaps = abs(np.array(now["params"]) - then["params"]) / np.array(then["stderr"])
    return np.atleast_1d(gaps.max(axis=0))[np.atleast_1d(now["converged"]) & then["converged"]]


def compare(case: str, release: Path, repeats: int) -> tuple[list[dict[str, Any]], dict[str, bool]]:
    """The table's rows for one case, and its checks."""
    data, count = np.asarray(data_for(case)), 2 if case in ("notebook", "well") else 1
    ours, theirs, rows, checks = [], [], [], {}
    for _ in range(repeats):
        ours.append(processes(Path(fj.__file__).parents[1], case, data, count))
        theirs.append(processes(release, case, data, count))
    for step, last in ours[-1][0].items():
        for turn, bar in enumerate(BARS[step]):
            (now, cpu_now), (then, cpu_then) = (
                np.median([[run[turn][step][clock] for clock in ("s", "cpu")] for run in runs], 0)
                for runs in (ours, theirs)
            )
            row = {"work": step, "process": turn + 1, "s": now, "release s": then}
            rows.append({**row, "ratio": now / then, "bar": bar, "CPU ratio": cpu_now / cpu_then})
            if bar < np.inf:
                checks[f"{step}, process {turn + 1}: ratio at most {bar:.3g}"] = now / then <= bar
            if not turn:
                gap, most = moved(last, theirs[-1][0][step]).max(), 0.02 + 0.2 * (step == SIMULATED)
                rows[-1]["most moved"] = gap
                checks[f"{step}: estimates move under {most:.2g} stderr"] = gap < most
    return rows, checks
