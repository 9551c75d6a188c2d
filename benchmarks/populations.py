"""Paths that differ: bias and coverage, fractions of tracks, speed, and two public data sets.

A quick run fits a few data sets of one study, and checks only that the estimates are near.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import _common
import _populations
import numpy as np
import pandas as pd
from _populations import FRAME

import fracjax as fj

Checks = dict[str, bool]

LOGISTIC = fj.Model(
    lambda t, y, p: p["rate"] * y * (1 - y / p["asymptote"]),
    lambda t, y, p: p["sigma"] * y,
    {"rate": fj.positive(0.5), "asymptote": fj.positive(8.0), "sigma": fj.positive(0.1)},
)


class Study(NamedTuple):
    """Paths of which one parameter varies, unless `simulate` is given a spread of 0."""

    simulate: Callable[[np.random.Generator, float], list[np.ndarray]]
    model: fj.Model
    name: str
    how: dict[str, Any]


STUDIES = {
    "growth": Study(_populations.growth, fj.models.ou(), "mean", {"dt": 0.25, "start": "first"}),
    "logistic": Study(_populations.logistic, LOGISTIC, "asymptote", {"dt": 0.15, "substeps": 1}),
    "velocity": Study(_populations.velocities, fj.models.fbm(dim=2), "velocity", {"dt": 1.0}),
    "traps": Study(_populations.traps, fj.models.ou(), "mean", {"dt": 1.0, "start": "stationary"}),
}

MIXTURES = [([0.05, 3.0], [0.4, 0.6]), ([0.02, 0.5, 5.0], [0.3, 0.3, 0.4])]


def quietly(model: fj.Model, data: Any, **how: Any) -> tuple[fj.Fit, bool]:
    """A fit, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fj.fit(model, data, progress=False, **how), bool(caught)


def random_effects(label: str, sets: int) -> Checks:
    """H of the population's fit and of the pooled one, whose true value is 1/2."""
    study, rows = STUDIES[label], []
    model = fj.population(study.model, by_path=[study.name])
    for seed in range(sets):
        data = study.simulate(np.random.default_rng(seed), 1.0)
        fit, (pooled, warned) = (
            quietly(model, data, **study.how)[0],
            quietly(study.model, data, **study.how),
        )
        # The profile interval holds 1/2 if and only if the likelihood-ratio test accepts it.
        covers = fit.p_value({"hurst": 0.5}) > 0.05
        rows.append((fit.params["hurst"], covers, fit.converged, pooled.params["hurst"], warned))
    hurst, covers, converged, pooled_hurst, warns = np.array(rows).T
    bias, spread = hurst.mean() - 0.5, hurst.std(ddof=1)
    row = {"study": label, "H": hurst.mean(), "spread": spread, "covers %": 100 * covers.mean()}
    row |= {"converged %": 100 * converged.mean(), "pooled H": pooled_hurst.mean()}
    _common.table(f"{sets} data sets", [row | {"pooled warns %": 100 * warns.mean()}])
    checks = {f"{label}: every pooled fit warns": bool(warns.all())}
    if sets < 100:
        return checks | {f"{label}: H is near 1/2": abs(bias) < 0.05}
    return checks | {
        f"{label}: the bias of H is under a third of its spread": abs(bias) < spread / 3,
        f"{label}: coverage is 91 to 98%": 0.91 <= covers.mean() <= 0.98,
    }


def level_of_test(sets: int) -> Checks:
    """How often the test that paths are alike rejects paths that are."""
    rows = []
    for label in ("growth", "velocity", "traps"):
        study, values = STUDIES[label], []
        for seed in range(sets):
            data = study.simulate(np.random.default_rng(seed), 0.0)
            values.append(quietly(study.model, data, **study.how)[0].tests["paths alike"][1])
        levels = {f"at {100 * p:g}%": 100 * np.mean(np.array(values) < p) for p in (0.05, 0.001)}
        rows.append({"study": label, **levels})
    _common.table(f"Rejections of {sets} alike data sets, in %", rows)
    return {f"{r['study']}: the test rejects 3 to 7%": 3 <= r["at 5%"] <= 7 for r in rows}


def fit_tracks(tracks: pd.DataFrame, regimes: int, hurst: float | None, **how: Any) -> fj.Fit:
    """Regimes that differ in sigma, as a microscopist would fit them."""
    model = fj.population(fj.models.fbm(dim=2), regimes=regimes, by_regime=["sigma"])
    fixed = {"velocity": 0.0} | ({} if hurst is None else {"hurst": hurst})
    how = {"dt": FRAME, "exposure": FRAME, "measurement_noise": True} | how
    return quietly(model, tracks, fixed=fixed, **how)[0]


def coefficients(fit: fj.Fit) -> np.ndarray:
    """Each regime's D: the variance of a step along one axis, over twice the time it takes."""
    return fit.params["sigma"] ** 2 * FRAME ** (2 * fit.params["hurst"] - 1) / 2


def fractions(sets: int) -> Checks:
    """Fractions, the fastest D and the choice of BIC, on 2,000 tracks."""
    rows = []
    for truth, shares in MIXTURES:
        data = [
            _populations.mixture(np.random.default_rng(seed), 2000, truth, shares)
            for seed in range(sets)
        ]
        for hurst in (0.5, None):
            fits = [fit_tracks(tracks, len(truth), hurst) for tracks in data]
            errors = np.array([abs(fit.params["fraction"] - shares).max() for fit in fits])
            fast = np.array([coefficients(fit)[-1] / truth[-1] - 1 for fit in fits])
            row = {"D": str(truth), "H": hurst or "free", "worst fraction": errors.mean()}
            rows.append(row | {"fast D %": 100 * abs(fast).mean(), "its bias %": 100 * fast.mean()})
            if hurst is not None:
                right = [
                    all(
                        fit_tracks(tracks, len(truth) + more, hurst).bic > fit.bic
                        for more in (-1, 1)
                    )
                    for tracks, fit in zip(data, fits, strict=True)
                ]
                rows[-1]["BIC right %"] = 100 * np.mean(right)
    _common.table(f"Mean absolute errors over {sets} data sets", rows)
    return {
        "fractions are within 0.02": all(row["worst fraction"] < 0.02 for row in rows),
        "the fast D is within 5%": all(row["fast D %"] < 5 for row in rows),
        "BIC picks the number of regimes": all(row.get("BIC right %", 100) >= 90 for row in rows),
    }


def timed(function: Callable[[], Any]) -> float:
    """CPU seconds."""
    start = time.process_time()
    function()
    return time.process_time() - start


def race(peer: str) -> Checks:
    """The compiled fit of 2,000 tracks beside saspt, if that Python has it."""
    rows = []
    for truth, shares in MIXTURES:
        tracks = _populations.mixture(np.random.default_rng(0), 2000, truth, shares)
        first, later = (timed(lambda: fit_tracks(tracks, len(truth), None)) for _ in range(2))  # noqa: B023
        rows.append({"D": str(truth), "first fit": first, "compiled": later})
        with tempfile.TemporaryDirectory() as folder:
            tracks.to_csv(file := Path(folder) / "tracks.csv")
            command = [peer, str(Path(__file__).with_name("_saspt.py")), str(file), str(FRAME)]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            print("saspt did not run:", done.stderr.strip().splitlines()[-1])
        else:
            found = json.loads(done.stdout.splitlines()[-1])
            rows[-1] |= {"saspt": found["seconds"], "its D above 1": found["fast D"]}
    _common.table("CPU seconds for 2,000 tracks, with H free", rows)
    return {
        f"D = {row['D']}: a fifth of saspt's time": row["compiled"] < row["saspt"] / 5
        for row in rows
        if "saspt" in row
    }


def large() -> Checks:
    """100,000 tracks. The peak memory is the whole process's, so run this by itself."""
    truth, shares = MIXTURES[1]
    tracks, fits = _populations.mixture(np.random.default_rng(0), 100_000, truth, shares), []
    seconds = timed(lambda: fits.append(fit_tracks(tracks, 3, None)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    _common.table("100,000 tracks, first fit", [{"CPU seconds": seconds, "peak GB": peak}])
    return {
        "100,000 tracks give their fractions": np.allclose(
            fits[0].params["fraction"], shares, atol=0.01
        )
    }


def halotag(file: Path) -> Checks:
    """saspt's sample of HaloTag-NLS, whose positions are in pixels of 0.16 µm."""
    tracks = 0.16 * pd.read_csv(file).set_index(["trajectory", "frame"])[["x", "y"]]
    rows = []
    for hurst, exposure in ((0.5, None), (None, None)):
        fit = fit_tracks(tracks, 3, hurst, exposure=exposure)
        table = fit.by_regime(focal_depth=0.7)
        row = {"D": str(coefficients(fit).round(3))}
        row |= {name: str(table[name].to_numpy().round(3)) for name in ("steps", "molecules")}
        row |= {name: fit.params[name] for name in ("noise", "hurst")}
        rows.append(row | {"loglik": f"{fit.loglik:.2f}", "converged": fit.converged})
    _common.table("HaloTag-NLS in three regimes", rows)
    return {"HaloTag-NLS converges": all(row["converged"] for row in rows)}


def andi(file: Path) -> Checks:
    """Tracks of the second AnDi challenge's experiment 8, each with its own α and K."""
    table = pd.read_csv(file).set_index(["track", "frame"])
    model = fj.population(fj.models.fbm(dim=2), by_path=["sigma", "hurst"])
    how = {"dt": 1.0, "measurement_noise": True, "fixed": {"velocity": 0.0, "noise": 0.12}}
    fits: list[fj.Fit] = []
    seconds = timed(lambda: fits.append(quietly(model, table[["x", "y"]], **how)[0]))
    found, truth = fits[0].by_path(), table.groupby("track")[["alpha", "K"]].first()
    error = abs(2 * found["hurst"] - truth["alpha"]).mean()
    covers = (truth["alpha"] / 2).between(found["hurst_lower"], found["hurst_upper"]).mean()
    of_k = ((np.log1p(found["sigma"] ** 2 / 2) - np.log1p(truth["K"])) ** 2).mean()
    row = {"error of α": error, "covers %": 100 * covers, "squared log error of K": of_k}
    _common.table("AnDi 2, experiment 8", [row | {"CPU seconds": seconds}])
    return {"the mean error of α is at most 0.105": fits[0].converged and error <= 0.105}


def main() -> None:
    flags = _common.parser(__doc__)
    names = ["large", *STUDIES, "level", "fractions", "race"]
    flags.add_argument("--only", choices=[*names, "files"], action="append", help="run only these")
    flags.add_argument("--sets", type=int, default=100, help="data sets in each study of H")
    flags.add_argument("--peers", default=sys.executable, help="the Python that has saspt")
    flags.add_argument("--halotag", type=Path, help="a CSV of trajectory, frame, x and y")
    flags.add_argument("--andi", type=Path, help="a CSV of track, frame, x, y, alpha and K")
    args, checks = flags.parse_args(), {}
    warnings.simplefilter("ignore")  # Those that matter are counted by `quietly`.
    sets = 3 if args.quick else args.sets
    runs: dict[str, Callable[[], Checks]] = {
        "large": large,
        "level": lambda: level_of_test(5 * sets),
        "fractions": lambda: fractions(10),
        "race": lambda: race(args.peers),
        "files": dict,
    }
    for name in args.only or (["velocity"] if args.quick else names):
        checks |= random_effects(name, sets) if name in STUDIES else runs[name]()
    if args.halotag:
        checks |= halotag(args.halotag)
    if args.andi:
        checks |= andi(args.andi)
    _common.finish(checks)


if __name__ == "__main__":
    main()
