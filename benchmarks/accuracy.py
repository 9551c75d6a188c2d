"""Bias, error over the Cramér-Rao bound and coverage of each method, on linear models.

The data are integrated on a grid 32 times finer than the observations, so they share no
approximation with the fits.
"""

import warnings
from typing import Any

import _common
import jax
import numpy as np
from _ou_references import information, moment_estimates
from jaxtyping import Float
from matplotlib.figure import Figure

import fracjax as fj

SETTINGS = [(0.7, 0.1), (0.3, 0.1), (0.7, 0.5)]
"""Pairs of H and dt."""

NAMES = ["hurst", "rate", "sigma"]
AHEAD = np.array([1, 5, 20])
STUDIES = ["full", "methods", "tracks"]

Checks = dict[str, bool]
Paths = Float[np.ndarray, "sets rows"]


def truth_of(hurst: float) -> dict[str, float]:
    return {"rate": 1.0, "mean": 0.0, "sigma": 0.5, "hurst": hurst}


def draw(key: int, truth: dict[str, float], dt: float, n: int, sets: int) -> Paths:
    times = dt * np.arange(n + 1)
    return np.asarray(fj.simulate(key, fj.models.ou(), truth, 0.0, times, sets, substeps=32))


def bounds(truth: dict[str, float], fisher: np.ndarray, fixed: Any = ()) -> dict[str, float]:
    """The Cramér-Rao bound of each parameter when those in `fixed` are known."""
    free = np.array([name not in fixed for name in truth])
    variances = np.diag(np.linalg.inv(fisher[np.ix_(free, free)]))
    return dict(zip(np.array(list(truth))[free], np.sqrt(variances), strict=True))


def measures(errors: np.ndarray, bound: float) -> dict[str, float]:
    return {
        "bound": bound,
        "bias": np.mean(errors),
        "median/bound": np.median(abs(errors)) / 0.6745 / bound,
        "RMSE/bound": np.sqrt(np.mean(errors**2)) / bound,
    }


def batch_rows(
    label: str, batch: Any, truth: dict[str, float], bound: dict[str, float]
) -> list[dict[str, Any]]:
    """A row for each estimated parameter. Fits that are flagged count like the others."""
    ends, rows = batch.conf_int(), []
    for name in (name for name in bound if name in batch.free):
        covered = (ends[name][0] <= truth[name]) & (truth[name] <= ends[name][1])
        found = measures(batch.params[name] - truth[name], bound[name])
        flagged = int(np.sum(~batch.converged))
        row = {"method": label, "of": name, **found, "coverage": np.mean(covered)}
        far = abs(batch.params[name] - truth[name]) > 6 * batch.stderr[name]
        rows.append({**row, "flagged": flagged, "far misses": int(np.sum(far & ~covered))})
    return rows


def covers(rows: list[dict[str, Any]], sets: int, quick: bool) -> bool:
    """Coverage of 92 to 98%. A quick run has too few sets, and gets four standard errors."""
    margin = 4 * np.sqrt(0.95 * 0.05 / sets) if quick else 0.03
    return all(abs(row["coverage"] - 0.95) <= margin + 1e-9 for row in rows)


def forecast_rows(batch: Any, future: Paths, times: np.ndarray) -> list[dict[str, Any]]:
    bands = [batch[row].forecast(times, n_paths=1) for row in range(len(batch))]
    inside = [(b.lower <= y) & (y <= b.upper) for b, y in zip(bands, future, strict=True)]
    shares = zip(AHEAD, np.mean(inside, axis=0), strict=True)
    return [{"steps ahead": steps, "coverage": share} for steps, share in shares]


def full_study(key: int, sets: int, n: int, quick: bool, axes: Any) -> Checks:
    """The full likelihood with every parameter free, the moment estimator and a Brownian fit."""
    (hurst, dt), model = SETTINGS[key], fj.models.ou()
    truth, where = truth_of(hurst), f"H = {hurst}, dt = {dt}"
    paths, future = np.split(draw(key, truth, dt, n + AHEAD[-1], sets), [n + 1], axis=1)
    every = bounds(truth, information(truth, dt, n))
    bound = {name: every[name] for name in NAMES}
    full = fj.fit_batch(model, paths, dt=dt)
    ours, moments = batch_rows("full", full, truth, bound), moment_estimates(paths, dt)
    rows = [
        {"method": "moments", "of": name, **measures(moments[name] - truth[name], bound[name])}
        for name in NAMES
    ]
    if not quick:
        brownian = fj.fit_batch(model, paths, dt=dt, fixed={"hurst": 0.5})
        rows += batch_rows("Brownian", brownian, truth, bound)
    _common.table(f"fOU, {where}, n = {n}, {sets} data sets", ours + rows)
    print(f"{full.to_frame()['rivals'].astype(bool).sum()} fits have a rival maximum.")
    forecasts = forecast_rows(full, future[:, AHEAD - 1], dt * (n + AHEAD))
    _common.table("95% forecast bands out of sample", forecasts)
    for label, values in (("moments", moments["hurst"]), ("full", full.params["hurst"])):
        axes.hist(values, 30, alpha=0.6, label=label)
    axes.set(title=where, xlabel="estimate of H")
    axes.legend()
    # The median's relative standard error is 1.17 / sqrt(sets).
    limit = 1.2 + quick * 4 * 1.17 / np.sqrt(sets)
    # At rate × dt = 0.5 the errors are too skewed for a standard error to measure a miss.
    near = {f"{where}: none misses by 6 stderr": not any(row["far misses"] for row in ours)}
    return (near if dt < 0.5 else {}) | {
        f"{where}: every fit converges or is on a boundary": all(
            "boundary" in message for message in full.message[~full.converged]
        ),
        f"{where}: median error within {limit:.2f} bounds": all(
            row["median/bound"] <= limit for row in ours
        ),
        f"{where}: intervals cover": covers(ours, sets, quick),
        f"{where}: forecast bands cover": covers(forecasts, sets, quick),
    }


def methods_study(sets: int) -> Checks:
    """All four methods with H and the mean known. Marginals cannot separate rate from sigma."""
    truth, dt, n = truth_of(0.7), 0.5, 100
    paths, fisher, checks = draw(10, truth, dt, n, sets), information(truth, dt, n), {}
    for known, methods in (
        (["hurst", "mean"], ["full", "pairwise"]),
        (["hurst", "mean", "sigma"], ["full", "pairwise", "conditional", "malliavin"]),
    ):
        fixed, rows = {name: truth[name] for name in known}, []
        for method in methods:
            batch = fj.fit_batch(fj.models.ou(), paths, dt=dt, method=method, fixed=fixed)
            rows += batch_rows(method, batch, truth, bounds(truth, fisher, known))
        given = f"{', '.join(known)} known"
        _common.table(f"fOU, H = 0.7, dt = {dt}, n = {n}, {sets} data sets; {given}", rows)
        checks[f"{given}: every method covers 88% or more"] = all(
            row["coverage"] >= 0.88 for row in rows
        )
    return checks


def tracks_study(sets: int) -> Checks:
    """Pooled short tracks in the plane, with skipped frames and measurement noise."""
    truth = {"velocity": np.zeros(2), "sigma": 1.0, "hurst": 0.35, "noise": 0.5}
    rng, model = np.random.default_rng(20), fj.models.fbm(2)
    sizes = np.clip(3 + rng.geometric(1 / 16, 80), 4, 60)
    paths = np.array(fj.simulate(20, model, truth, 0.0, np.arange(60), sets * len(sizes)))
    paths = paths.reshape(sets, len(sizes), 60, 2)
    paths[:, (rng.random((len(sizes), 60)) < 0.06) & (np.arange(60) > 1)] = np.nan
    data = [[track[:size] for track, size in zip(one, sizes, strict=True)] for one in paths]
    batch = fj.fit_batch(model, data, dt=1.0, measurement_noise=True)
    ends, rows = batch.conf_int(), []
    for name in ("hurst", "sigma", "noise"):
        found, (low, high) = batch.params[name], ends[name]
        row = {"of": name, "truth": truth[name], "median": np.median(found), "spread": found.std()}
        covered = np.mean((low <= truth[name]) & (truth[name] <= high))
        rows.append({**row, "coverage": covered, "flagged": int(np.sum(~batch.converged))})
    _common.table(f"{len(sizes)} tracks of {sizes.sum()} frames in all, {sets} data sets", rows)
    return {"tracks: intervals cover 88% or more": all(row["coverage"] >= 0.88 for row in rows)}


def main() -> None:
    flags = _common.parser(__doc__)
    flags.add_argument("--only", choices=STUDIES, help="run one study")
    args = flags.parse_args()
    studies = [args.only] if args.only else ["full"] if args.quick else STUDIES
    jax.config.update("jax_enable_x64", True)
    for category in (fj.ConvergenceWarning, fj.DataWarning):  # The tables count both.
        warnings.simplefilter("ignore", category)
    checks: Checks = {}
    if "full" in studies:
        sets, n = (48, 500) if args.quick else (1000, 1000)
        figure = Figure(figsize=(11, 3), layout="constrained")
        for key, axes in enumerate(figure.subplots(1, 2 if args.quick else len(SETTINGS))):
            checks |= full_study(key, sets, n, args.quick, axes)
        _common.save(figure, args.figures, "accuracy")
    if "methods" in studies:
        checks |= methods_study(100)
    if "tracks" in studies:
        checks |= tracks_study(100)
    _common.finish(checks)


if __name__ == "__main__":
    main()
