"""Hidden states: against dense importance sampling and a grid filter, and their bias and coverage.

Fits use the defaults. Every path counts in the bias and the coverage, converged or not.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import _common
import _hidden_references as references
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import fracjax as fj

STUDIES = ["dense", "volatility", "leverage", "grid", "well", "exact"]
DAY = 1 / 252
OU, VOLATILITY, WELL = fj.models.ou(), fj.models.rough_volatility(), fj.models.double_well()
COUNTS = fj.Model(
    OU.drift, OU.diffusion, OU.params, observe=lambda t, y, p: dist.Poisson(jnp.exp(y))
)
WELL_TRUTH = {"a": 1.0, "b": 1.0, "sigma": 0.7, "noise": 0.3}

Checks = dict[str, bool]


def draw(model: fj.Model, truth: Any, y0: Any, dt: float, rows: int, paths: int) -> Any:
    """Observations and states. The first paths are the same however many are asked for."""
    times, options = dt * np.arange(rows), {"substeps": 64} if model is WELL else {}
    seed = round(1000 * truth["hurst"] + 100 * dt)
    for path in range(paths):
        key = jax.random.fold_in(jax.random.key(seed), path)
        found = fj.simulate(key, model, truth, y0, times, return_states=True, **options)
        yield tuple(map(np.asarray, found))


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def outcome(fit: fj.Fit, truth: dict[str, float], flags: Any) -> dict[str, Any]:
    """The estimates, and whether each 95% interval covers the truth.

    The likelihood-ratio test that `conf_int` inverts needs one point of a profile, where an
    interval needs a search for both of its ends.
    """
    if flags.intervals or not fit.converged:
        ends = fit.conf_int()
        covered = [ends[name][0] <= truth[name] <= ends[name][1] for name in fit.free]
    else:
        covered = [fit.p_value({name: truth[name]}) > 0.05 for name in fit.free]
    row: dict[str, Any] = {"converged": fit.converged}
    for name, inside in zip(fit.free, covered, strict=True):
        row |= {name: float(fit.params[name]), f"{name} covered": inside}
    return row


def logged(row: dict[str, Any]) -> dict[str, Any]:
    """A long study shows each path on standard error as it goes."""
    print({name: round(float(value), 4) for name, value in row.items()}, file=sys.stderr)
    return row


def summary(found: pd.DataFrame, truth: dict[str, float]) -> list[dict[str, Any]]:
    return [
        {
            "parameter": name,
            "truth": value,
            "bias": found[name].mean() - value,
            "spread": found[name].std(),
            "bias/spread": (found[name].mean() - value) / found[name].std(),
            "coverage": found[f"{name} covered"].mean(),
        }
        for name, value in truth.items()
    ]


def dense(flags: Any) -> Checks:
    def of_returns(values: np.ndarray, states: np.ndarray) -> np.ndarray:
        return -states - (values**2 * np.exp(-2 * states) + np.log(2 * np.pi)) / 2

    def of_counts(values: np.ndarray, states: np.ndarray) -> np.ndarray:
        return values * states - np.exp(states) - special.gammaln(values + 1)

    cases = [("returns", VOLATILITY, of_returns, -4.6), ("counts", COUNTS, of_counts, 1.5)]
    normals = np.random.default_rng(0).standard_normal((500 if flags.quick else 4000, 400))
    rows = []
    for name, model, law, mean in cases[: 1 if flags.quick else 2]:
        for hurst in (0.3,) if flags.quick else (0.1, 0.3, 0.7):
            truth = {"rate": 0.5, "mean": mean, "sigma": 0.6, "hurst": hurst}
            for values, _ in draw(model, truth, "stationary", 0.1, 400, flags.paths or 1):
                fit, density = fj.fit(model, values, dt=0.1), partial(law, values)
                prior = references.ou_covariance(400, 0.1, fit.params)
                sites = references.dense_sites(density, fit.params["mean"], prior)

                def sampled(p: Any, density: Any = density, sites: Any = sites) -> Any:
                    prior = references.ou_covariance(400, 0.1, p)
                    return references.dense_loglik(density, p["mean"], prior, sites, normals)

                (value, error), settings = sampled(fit.params), fit.settings
                apart = references.distance(lambda p, f=sampled: f(p)[0], fit)
                rows.append(
                    {"data": name, "H": hurst, "converged": fit.converged}
                    | {"loglik - dense": fit.loglik - value, "dense's error": error}
                    | {"own estimate": settings["loglik_error"], "stderrs off": abs(apart).max()}
                    | {"own estimate of it": settings["approximation_error"]}
                )
    _common.table("Against dense importance sampling, n = 400, all parameters free", rows)
    found = pd.DataFrame(rows)
    return {
        "the log-likelihood is within 0.3": (found["loglik - dense"].abs() < 0.3).all(),
        "the estimates are within 0.2 standard errors": (found["stderrs off"] < 0.2).all(),
    }


def volatility(flags: Any) -> Checks:
    checks = {}
    for hurst in flags.hurst or (0.1, 0.3):
        truth, rows = {"rate": 2.0, "mean": -4.6, "sigma": 0.6 + 2 * hurst, "hurst": hurst}, []
        for returns, states in draw(VOLATILITY, truth, "stationary", DAY, 5000, flags.paths or 100):
            fit, seconds = timed(partial(fj.fit, VOLATILITY, returns, dt=DAY))
            seen = timed(partial(fj.fit, OU, states, dt=DAY))[1]
            # Half the log squared return is the state plus noise of variance π²/8.
            how = {"start": "stationary", "errors": np.pi / 8**0.5}
            other = fj.fit(OU, np.log(abs(returns)), dt=DAY, **how).params["hurst"]
            more = {"gaussian": other, "seconds": seconds, "ou seconds": seen}
            rows.append(logged(outcome(fit, truth, flags) | more))
        found = pd.DataFrame(rows)
        table = summary(found, truth)
        _common.table(f"Rough volatility, n = 5000, {len(found)} paths", table)
        ours, theirs = (np.sqrt(np.mean((found[c] - hurst) ** 2)) for c in ("hurst", "gaussian"))
        seconds, seen = found[["seconds", "ou seconds"]].median()
        print(
            f"Converged: {found.converged.mean():.0%}. RMSE of H: {ours:.4f}, and {theirs:.4f} "
            f"from log squared returns."
        )
        print(f"Median CPU seconds: {seconds:.2f}, and {seen:.3f} for ou().")
        checks |= {
            f"H = {hurst}: coverage of 90%": min(row["coverage"] for row in table) >= 0.9,
            f"H = {hurst}: a lower RMSE than from log squared returns": ours < theirs,
            f"H = {hurst}: at most 30 times the time of ou()": seconds <= 30 * seen,
        }
    return checks


def leverage(flags: Any) -> Checks:
    """Daily returns in percent, with about the parameters that fit the S&P 500."""
    model = fj.models.rough_volatility(leverage=True, drift=True, tails="t")
    truth = {"rate": 0.005, "mean": 0.05, "sigma": 0.02, "hurst": 0.6}
    truth |= {"leverage": -0.09, "leverage_rate": 0.035, "drift": 0.02, "df": 15.0}
    held, rows = {"leverage": truth["leverage"]}, []
    for returns, _ in draw(model, truth, "stationary", 1.0, 3000, flags.paths or 200):
        fit = fj.fit(model, returns, dt=1.0)
        start = {name: value for name, value in fit.params.items() if name not in held}
        ratio = 2 * (fit.loglik - fj.fit(model, returns, dt=1.0, fixed=held, init=start).loglik)
        row = {"converged": fit.converged, "leverage": float(fit.params["leverage"])}
        row["leverage covered"] = ratio < stats.chi2.ppf(0.95, 1)
        row["normal"] = abs(row["leverage"] - held["leverage"]) < 1.96 * fit.stderr["leverage"]
        rows.append(logged(row))
    table = summary(found := pd.DataFrame(rows), held)
    _common.table(f"Leverage, n = 3000, {len(found)} paths", table)
    print(f"Converged: {found.converged.mean():.0%}. ±1.96 errors cover {found.normal.mean():.1%}.")
    return {"the leverage's coverage is 90 to 98%": 0.9 <= table[0]["coverage"] <= 0.98}


def grid(flags: Any) -> Checks:
    rows, truth = [], WELL_TRUTH | {"hurst": 0.5}
    for dt in flags.dt or (0.1, 0.25):
        found = []
        for values, _ in draw(WELL, truth, 1.0, dt, 601, flags.paths or 10):
            fit = fj.fit(WELL, values, dt=dt, measurement_noise=True, fixed={"hurst": 0.5})
            apart = references.distance(partial(references.grid_loglik, values, dt), fit)
            noise = max(fit.mc_stderr[name] / fit.stderr[name] for name in fit.free)
            found.append([fit.converged, apart[0], abs(apart).max(), noise])
        means, worst = np.mean(found, axis=0), np.max(found, axis=0)[2]
        names = "converged", "mean for a", "mean of the largest", "Monte Carlo error"
        rows.append({"dt": dt, **dict(zip(names, means, strict=True)), "largest": worst})
    _common.table(f"Double well, standard errors from a grid filter, {len(found)} paths", rows)
    return {"within 0.3 standard errors of the grid": all(row["largest"] < 0.3 for row in rows)}


def well(flags: Any) -> Checks:
    checks = {}
    for dt in flags.dt or (0.1, 0.25):
        for hurst in flags.hurst or (0.3, 0.7):
            truth, rows = WELL_TRUTH | {"hurst": hurst}, []
            for values, _ in draw(WELL, truth, 1.0, dt, 601, flags.paths or 50):
                fit, seconds = timed(partial(fj.fit, WELL, values, dt=dt, measurement_noise=True))
                more = {"seconds": seconds, "substeps": fit.settings["substeps"]}
                rows.append(logged(outcome(fit, truth, flags) | more))
            table = summary(found := pd.DataFrame(rows), truth)
            _common.table(f"Double well with noise, dt = {dt}, {len(found)} paths", table)
            seconds = found.seconds.median()
            print(f"Converged: {found.converged.mean():.0%}. Median CPU seconds: {seconds:.1f}.")
            bias, coverage = (pd.DataFrame(table)[c].abs() for c in ("bias/spread", "coverage"))
            checks |= {
                f"dt = {dt}, H = {hurst}: bias under a third of the spread": bias.max() < 1 / 3,
                f"dt = {dt}, H = {hurst}: coverage of 88%": coverage.min() >= 0.88,
            }
    return checks


def exact(flags: Any) -> Checks:
    """What an exact likelihood makes of the double well's noise, on ou() with a like pull."""
    rows, paths = [], flags.paths or 400
    for dt in flags.dt or (0.1, 0.25):
        for hurst in flags.hurst or (0.3, 0.7):
            truth = {"rate": 1.0, "mean": 0.0, "sigma": 0.7, "noise": 0.3, "hurst": hurst}
            values = np.asarray(fj.simulate(5, OU, truth, 0.0, dt * np.arange(601), paths))
            noise = fj.fit_batch(OU, values, dt=dt, measurement_noise=True).params["noise"]
            bias = (noise.mean() - truth["noise"]) / noise.std()
            rows.append({"dt": dt, "H": hurst, "bias/spread": bias, "at 0": np.mean(noise == 0)})
    _common.table(f"The noise of ou() by its exact likelihood, {paths} paths", rows)
    return {}


if __name__ == "__main__":
    parser = _common.parser(__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {STUDIES}")
    parser.add_argument("--paths", type=int, help="how many in each setting")
    parser.add_argument("--hurst", type=float, nargs="+", help="in the studies of coverage")
    parser.add_argument("--dt", type=float, nargs="+", help="for the double well")
    parser.add_argument(
        "--intervals", action="store_true", help="judge coverage by conf_int itself"
    )
    flags = parser.parse_args()
    if unknown := set(flags.studies) - set(STUDIES):
        parser.error(f"unknown studies: {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fj.ConvergenceWarning)
    warnings.simplefilter("ignore", fj.DataWarning)
    if flags.quick:
        flags.paths, flags.dt = flags.paths or 1, flags.dt or [0.1]
    results: Checks = {}
    for study in flags.studies or (["dense"] if flags.quick else STUDIES):
        results |= globals()[study](flags)
    _common.finish(results)
