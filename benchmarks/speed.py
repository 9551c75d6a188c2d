"""Cold and warm times and peak memory, as ratios to peers in the same run.

Every case runs in a fresh process with no compilation cache. A peer that is not installed is left
out. With --release, first and second processes are also timed beside the release. A quick
run checks only the results, since its times would be too short to judge.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import _against_release
import _common
import _timed
import jax
import numpy as np
from _against_release import OU, WELL
from _exact_marginals import ou_score
from matplotlib.figure import Figure

import fracjax as fj

HURST = OU["hurst"]
PLANE = {"a": 1.0, "turn": 1.0, "sigma": 0.5, "hurst": HURST}
PEERS = {"pymle", "whittlehurst", "stochastic_rs", "stochastic"}
MEMORY_GB = 2.0


class Race(NamedTuple):
    """A case of `_timed`, what it is set against, and the most that their ratio may be."""

    work: str
    case: str
    rival: str | None
    bar: float | None
    n: int
    rival_n: int | None = None


RACES = {
    "score": Race("malliavin score: error² × time", "score", "numpy_score", 1e-3, 50),
    "fit": Race("fOU fit, n = 2000", "fit_ou", "pymle", 0.6, 2000),
    "whittle": Race("Whittle H, n = 16,384", "whittle", "whittlehurst", 1, 16_384),
    "fgn": Race("fgn, 4096 × 512", "fgn", "stochastic_rs", 3, 0),
    "fgn-python": Race("fgn, 4096 × 512", "fgn", "stochastic", None, 0),
    "batch": Race("1000 fOU fits, n = 500", "batch", "loop", 1 / 3, 500),
    "long": Race("fOU fit, n = 100,000", "fit_ou", "fit_ou", 15, 100_000, 10_000),
    "long-well": Race(
        "double well, n = 10,000", "fit_double_well", "fit_double_well", 15, 10_000, 1000
    ),
    "plane": Race("nonlinear 2-D fit, n = 500", "fit_plane", None, None, 500),
}
QUICK = ["score", "fit", "whittle", "fgn"]


def data_for(case: str, n: int) -> Any:
    steps = np.arange(n + 1)
    if case == "score":
        return fj.simulate(0, fj.models.ou(), _timed.PAPER, 0.0, steps, 20)
    if case in ("fit_ou", "batch"):
        count = 1000 if case == "batch" else None
        return fj.simulate(0, fj.models.ou(), OU, 0.0, _timed.DT * steps, count)
    if case == "fit_double_well":
        return fj.simulate(0, fj.models.double_well(), WELL, 1.0, 0.4 * steps)
    if case == "fit_plane":
        return fj.simulate(0, _timed.plane(), PLANE, 1.0, _timed.DT * steps)
    return fj.fgn(0, n, HURST) if n else np.zeros(0)


def timed(case: str, data: np.ndarray, args: Any) -> dict[str, Any]:
    """The measurements of one case, or under `"missing"` the module that it lacks."""
    python = args.peers if case in PEERS else sys.executable
    cold = {} if args.quick else {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "data.npy"), data)
        command = [python, _timed.__file__, case, file, "0.5" if args.quick else "5"]
        done = subprocess.run(command, env=os.environ | cold, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def score_error(results: list[float], values: np.ndarray) -> float:
    """The median distance from the exact score. The repetitions take the data sets in turn."""
    rate, hurst, times = _timed.PAPER["rate"], _timed.PAPER["hurst"], np.arange(values.shape[1])
    exact = [ou_score(rate, hurst, times, y) for y in values]
    return float(np.median(abs(results - np.resize(exact, len(results)))))


def run(race: Race, args: Any) -> tuple[list[dict[str, Any]], float | None, dict[str, bool]]:
    """The table's rows, the ratio if there is a rival, and the checks."""
    data = np.asarray(data_for(race.case, race.n))
    entrants = [(race.case, race.case, data)]
    if race.rival_n:
        entrants.append((f"n = {race.rival_n:,}", race.case, data[: race.rival_n + 1]))
    elif race.rival:
        entrants.append((race.rival, race.rival, data))
    rows, costs, checks = [], [], {}
    for label, case, values in entrants:
        found = timed(case, values, args)
        if "missing" in found and case in PEERS:
            print(f"Left out {case}: no module {found['missing']!r}. See --peers.")
            continue
        row = {"work": race.work, "by": label, "cold s": found["cold"], "warm s": found["warm"]}
        rows.append({**row, "peak GB": found["GB"], "on": found["device"]})
        costs.append(found["warm"])
        if race.case == "score":
            rows[-1]["median error"] = score_error(found["results"], values)
            costs[-1] *= rows[-1]["median error"] ** 2
        elif case not in PEERS and case != "fgn":
            checks[f"{race.work}: H is found"] = abs(found["results"][-1] - HURST) < 0.1
        if race.rival_n:
            checks[f"{race.work}, {label}: under {MEMORY_GB:g} GB"] = found["GB"] < MEMORY_GB
    ratio = costs[0] / costs[1] if len(costs) == 2 else None
    if race.case == "score":
        checks[f"{race.work}: the error is lower"] = (
            rows[0]["median error"] < rows[1]["median error"]
        )
    if ratio is not None and race.bar is not None and not args.quick:
        checks[f"{race.work}: ratio at most {race.bar:.3g}"] = ratio <= race.bar
    return rows, ratio, checks


def main() -> None:
    flags, waits = _common.parser(__doc__), _against_release.CASES
    flags.add_argument("--only", choices=[*RACES, *waits], action="append", help="only these")
    flags.add_argument("--peers", default=sys.executable, help="the Python that has the peers")
    flags.add_argument("--release", type=Path, help="a checkout of commit 51b350a")
    flags.add_argument("--repeats", type=int, default=3, help="runs beside the release")
    args = flags.parse_args()
    names = args.only or (QUICK if args.quick else [*RACES, *(waits if args.release else ())])
    if set(names) & set(waits) and not args.release:
        flags.error(f"{', '.join(waits)} need --release")
    # The data are drawn on the CPU, which leaves an accelerator to the timed processes.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    times, ratios, checks = [], [], {}
    for name in [name for name in names if name in waits]:
        rows, passed = _against_release.compare(name, args.release, args.repeats)
        _common.table("Beside the release (estimates in standard errors)", rows)
        checks |= passed
    for name in [name for name in names if name in RACES]:
        rows, ratio, passed = run(race := RACES[name], args)
        times += rows
        checks |= passed
        if ratio is not None:
            against = rows[1]["by"]
            ratios.append({"work": race.work, "against": against, "ratio": ratio, "bar": race.bar})
    if times:
        _common.table("Times and memory", times)
        _common.table("Warm cost over that of the rival", ratios)
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.barh([f"{r['work']} / {r['against']}" for r in ratios], [r["ratio"] for r in ratios])
    axes.set(xscale="log", xlabel="warm cost over that of the rival")
    _common.save(figure, args.figures, "speed")
    _common.finish(checks)


if __name__ == "__main__":
    main()
