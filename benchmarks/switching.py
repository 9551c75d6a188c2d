"""Switching models: the AnDi challenge's scores, coverage, the approximations, and the cost.

The challenge's tracks and scores need the package `andi-datasets`: see --peers. Every other data
set is drawn in NumPy, without fracjax.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import _andi_challenge
import _common
import jax
import numpy as np
import pandas as pd
from scipy import linalg, stats

import fracjax as fj

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import switching_reference as reference

PARTS = ("challenge", "coverage", "null", "shared-row", "cost")

SCORES = ("Jaccard", "position", "alpha", "K")

WINNER = {
    1: (0.256, 2.45, 0.073, 0.0208),
    2: (0.688, 1.85, 0.289, 0.0032),
    3: (0.986, 0.32, 0.049, 0.0038),
    4: (0.958, 0.32, 0.098, 0.0053),
    5: (0.891, 1.17, 0.111, 0.0059),
    6: (0.610, 2.23, 0.115, 0.0097),
    7: (0.529, 1.65, 0.142, 0.0126),
    8: (np.nan, np.nan, 0.130, 0.0378),
    9: (0.907, 0.73, 0.061, 0.0306),
}
"""The team UCL SAM on the organisers' leaderboard: Jaccard index, and errors of position, α and K.
They are from other draws of the same generator, and the team was not told the number of regimes."""

NOISE = 0.12
"""That of the challenge's positions."""

TRUTH = {
    "sigma": np.array([0.5, 1.0]),
    "hurst": np.array([0.35, 0.65]),
    "switch_rate": np.array([[0.0, 0.02], [0.03, 0.0]]),
}
MODEL = fj.switching(fj.models.fbm(dim=2), by_regime=["sigma", "hurst"])
GIVEN = {"dt": 1.0, "measurement_noise": True, "fixed": {"velocity": 0.0}}

Checks = dict[str, bool]


def predicted_segments(tracks: pd.DataFrame, regimes: int) -> tuple[pd.DataFrame, fj.Fit]:
    """One call serves all experiments. Where there is one regime, a segment is a whole track."""
    base, names = fj.models.fbm(dim=2), ["sigma", "hurst"]
    data = tracks.set_index(["track", "frame"])[["x", "y"]]
    how = GIVEN | {"fixed": {"velocity": 0.0, "noise": NOISE}}
    if regimes == 1:
        fit = fj.fit(fj.population(base, by_path=names), data, **how)
        table = fit.by_path().assign(end=tracks.groupby("track").size(), regime=0).reset_index()
    else:
        model = fj.switching(base, regimes=regimes, by_regime=names, by_segment=names)
        fit = fj.fit(model, data, **how)
        table = fit.segments().rename(columns={"path": "track"}).eval("end = last + 1")
    # The challenge gives an immobile particle α = 0. Its motion is lost in the noise.
    alpha = np.where(table["sigma"] < NOISE / 4, 0.0, 2 * table["hurst"])
    return table[["track", "end", "regime"]].assign(alpha=alpha, K=table["sigma"] ** 2 / 2), fit


def challenge(experiments: list[int], folder: Path | None, peers: str) -> Checks:
    rows = []
    for number in experiments:
        with tempfile.TemporaryDirectory() as scratch:
            given = [] if folder is None else sorted(folder.glob(f"andi2_{number}.csv*"))
            file = given[0] if given else Path(scratch, "tracks.csv")
            script = [peers, _andi_challenge.__file__]
            if not given:
                done = subprocess.run([*script, "generate", str(number), file], check=False)
                if done.returncode == _andi_challenge.MISSING:
                    print("Left out the challenge: andi-datasets is not installed. See --peers.")
                    return {}
            start = time.process_time()
            table, fit = predicted_segments(pd.read_csv(file), {1: 3, 8: 1}.get(number, 2))
            seconds = time.process_time() - start
            table.to_csv(found := Path(scratch, "segments.csv"), index=False)
            scores = json.loads(subprocess.check_output([*script, "score", file, found]))
        theirs = {f"winner's {name}": x for name, x in zip(SCORES, WINNER[number], strict=True)}
        rows.append({"experiment": number, **scores, **theirs})
        rows[-1] |= {"converged": fit.converged, "CPU seconds": seconds}
    _common.table("The second AnDi challenge. The winner's tracks are other draws.", rows)
    bars = {1: (0.50, 0.080), 7: (0.68, 0.130), 3: (0.95, np.inf)}
    return {
        f"experiment {number}: Jaccard index from {least}, error of α up to {most}": (
            row["Jaccard"] >= least and row["alpha"] <= most
        )
        for number, row in zip(experiments, rows, strict=True)
        if number in bars
        for least, most in [bars[number]]
    }


def drawn(seed: int, paths: int, rows: int, **changes: np.ndarray) -> tuple[list, np.ndarray]:
    """Noisy tracks in the plane, and the regime of each step."""
    random, own = np.random.default_rng(seed), TRUTH | changes
    laws = own["switch_rate"], own["sigma"], own["hurst"]
    each = [reference.draw_fbm(random, rows, *laws, dim=2, noise=0.15) for _ in range(paths)]
    return [path for path, _ in each], np.concatenate([regimes for _, regimes in each])


def coverage(sets: int) -> Checks:
    covered, chances, right = [], [], []
    for seed in range(sets):
        tracks, regimes = drawn(seed, 15, 200)
        fit = fj.fit(MODEL, tracks, **GIVEN)
        ends = fit.conf_int()
        covered.append(
            {
                f"{name}{list(at)}": ends[name][0][at] <= value[at] <= ends[name][1][at]
                for name, value in TRUTH.items()
                for at in np.ndindex(value.shape)
                if value[at]
            }
        )
        chances.append(fit.regime_probabilities().ravel())
        right.append(np.eye(2)[regimes].ravel())
    shares = pd.DataFrame(covered).mean()
    near = abs(np.concatenate(chances) - 0.8) < 0.025
    calibration = np.concatenate(right)[near].mean()
    title = f"Coverage of 95% intervals on {sets} sets of 15 noisy tracks of 200 frames"
    _common.table(title, [{**shares, "right at probability 0.8": calibration}])
    # A quick run has too few sets for the bars, and is held to three standard errors.
    low, high = (0.9, 0.98) if sets >= 100 else (0.95 - 3 * np.sqrt(0.05 * 0.95 / sets), 1.0)
    slack = 0.05 if sets >= 100 else 3 * np.sqrt(4 * 0.16 / near.sum())
    return {
        f"intervals cover {low:.0%} to {high:.0%}": bool(shares.between(low, high).all()),
        f"probability 0.8 is right to within {slack:.2f}": abs(calibration - 0.8) <= slack,
    }


def null(sets: int) -> Checks:
    preferred = []
    for seed in range(sets):
        alike = {
            "sigma": np.ones(2),
            "hurst": np.full(2, 0.4),
            "switch_rate": 1e-9 * (1 - np.eye(2)),
        }
        tracks = drawn(1000 + seed, 15, 200, **alike)[0]
        models = {"plain": fj.models.fbm(dim=2), "switching": MODEL}
        fits = {name: fj.fit(model, tracks, **GIVEN) for name, model in models.items()}
        preferred.append(fj.compare(fits)["bic"].idxmin() == "plain")
    _common.table(
        "Data that never switch", [{"sets": sets, "BIC prefers no switching": sum(preferred)}]
    )
    return {"BIC prefers no switching in 9 of 10": np.mean(preferred) >= 0.9}


def shared_row(paths: int) -> Checks:
    """What it costs to leave out the error that two segments share, against the exact sum."""
    model, times = fj.switching(fj.models.fbm(), by_regime=["sigma", "hurst"]), np.arange(9.0)
    params = TRUTH | {"velocity": 0.0, "switch_rate": 5 * TRUTH["switch_rate"]}
    laws = params["switch_rate"], params["sigma"], params["hurst"]
    every, priors = zip(*reference.sequences(times, laws[0]), strict=True)
    blocks = [
        [reference.fbm_steps(times[a : b + 1], laws[1][k], laws[2][k]) for a, b, k in runs]
        for runs in map(reference.runs, every)
    ]
    rows = []
    for noise in (0.1, 0.25, 0.5, 1.0):
        random = np.random.default_rng(0)
        each = [reference.draw_fbm(random, len(times), *laws, noise=noise) for _ in range(paths)]
        values = np.array([path[:, 0] for path, _ in each])
        exact = np.full(paths, -np.inf)
        for prior, own in zip(priors, blocks, strict=True):
            covariance = reference.with_errors(linalg.block_diag(*own), noise**2)
            exact = np.logaddexp(
                exact, prior + stats.multivariate_normal(cov=covariance).logpdf(np.diff(values))
            )
        with jax.enable_x64(True):
            found = fj.loglik(model, params | {"noise": noise}, list(values), dt=1.0, per_path=True)
        losses = exact - np.asarray(found)
        switches = np.mean([np.count_nonzero(np.diff(regimes)) for _, regimes in each])
        error = losses.std() / np.sqrt(paths) / switches
        rows.append({"noise": noise, "loss a switch": losses.mean() / switches, "stderr": error})
    _common.table("Log-likelihood lost at shared rows, with sigma = 0.5 and 1", rows)
    return {"the loss is under 0.1 a switch": all(row["loss a switch"] < 0.1 for row in rows)}


def cost(length: int) -> Checks:
    cases = {
        f"{length // 200} tracks of 200": drawn(0, length // 200, 200)[0],
        f"one of {length // 10}": drawn(0, 1, length // 10)[0],
        f"one of {length}": drawn(0, 1, length)[0],
    }
    rows = []
    for name, tracks in cases.items():
        fj.fit(MODEL, tracks, **GIVEN)
        start = time.perf_counter()
        fj.fit(MODEL, tracks, **GIVEN).segments()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows.append({"data": name, "seconds": time.perf_counter() - start, "peak GB so far": peak})
    _common.table("A compiled fit with its segments", rows)
    return {
        "ten times the length costs at most 15 times": rows[2]["seconds"] <= 15 * rows[1]["seconds"]
    }


def main() -> None:
    flags = _common.parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=PARTS, help="the parts to run")
    flags.add_argument("--experiments", nargs="+", type=int, default=list(WINNER))
    flags.add_argument("--tracks", type=Path, help="a folder with files andi2_N.csv to use")
    flags.add_argument("--peers", default=sys.executable, help="the Python that has andi-datasets")
    args = flags.parse_args()
    parts = {
        "challenge": lambda: challenge(args.experiments, args.tracks, args.peers),
        "coverage": lambda: coverage(3 if args.quick else 100),
        "null": lambda: null(1 if args.quick else 10),
        "shared-row": lambda: shared_row(500 if args.quick else 4000),
        "cost": lambda: cost(4000 if args.quick else 20_000),
    }
    checks: Checks = {}
    with warnings.catch_warnings(action="ignore"):
        for name in args.only or (PARTS[1:4] if args.quick else PARTS):
            checks |= parts[name]()
    _common.finish(checks)


if __name__ == "__main__":
    main()
