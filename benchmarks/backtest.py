"""Forecasts out of sample: realized variance beside log-HAR, and returns beside `arch`'s models.

`variance` forecasts log realized variance 1, 5 and 20 days ahead from each of 2,000 origins.
`ou()` is fitted again every 250 days and log-HAR every day, to all data so far. Give a file with
`--variance`, such as the S&P 500's from the Oxford-Man Institute's Realized Library. Without one, a
series is simulated.

`returns` fits each model once, to the first 3,030 daily percent log returns of an index, and scores
its one-day predictions of the next 2,000. The prices are those that come with the `arch` package.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import _common
import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import nasdaq, sp500

import fracjax as fj

STUDIES = ["variance", "returns"]
HORIZONS = 1, 5, 20
REFIT_DAYS = 250
FITTED_RETURNS = 3030
LEVELS = 0.01, 0.05
MARKETS = {"S&P 500": sp500, "NASDAQ": nasdaq}
FULL = 'rough_volatility(True, True, "t")'
PEERS = {
    "GARCH": {"dist": "normal"},
    "GJR-GARCH-t": {"o": 1, "dist": "t"},
    "EGARCH-t": {"vol": "EGARCH", "o": 1, "dist": "t"},
}

Checks = dict[str, bool]
Errors = dict[int, np.ndarray]
"""The errors of the forecasts from consecutive origins, by horizon."""
Result = TypeVar("Result")


class Scored(NamedTuple):
    """A model's one-day predictions of the returns that it was not fitted to."""

    log_scores: np.ndarray
    value_at_risk: np.ndarray
    """The quantiles at `LEVELS`, one row for each."""


def compiled_time(function: Callable[[], Result]) -> tuple[Result, float]:
    """The result, and the CPU seconds of a second call."""
    function()
    start = time.process_time()
    return function(), time.process_time() - start


def diebold_mariano(differences: np.ndarray, horizon: int) -> float:
    """The mean of a difference of losses over its standard error, which is Newey and West's."""
    count, centred = len(differences), differences - differences.mean()
    lags = max(horizon, int(4 * (count / 100) ** (2 / 9)))
    variance = centred @ centred + 2 * sum(
        (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag]) for lag in range(1, lags + 1)
    )
    return differences.sum() / np.sqrt(variance)


def fou_errors(log_rv: np.ndarray, refits: range) -> Errors:
    """Those of the fractional Ornstein-Uhlenbeck process with measurement noise."""
    errors: dict[int, list[np.ndarray]] = {horizon: [] for horizon in HORIZONS}
    for origin in refits:
        known = log_rv[: origin + 1]
        fit = fj.fit(fj.models.ou(), known, dt=1.0, measurement_noise=True, start="stationary")
        fit = fit.apply(log_rv)
        for horizon, found in errors.items():
            found.append((log_rv - fit.predict(horizon).mean)[origin + horizon :][:REFIT_DAYS])
    return {horizon: np.concatenate(found) for horizon, found in errors.items()}


def har_errors(log_rv: np.ndarray, origins: range) -> Errors:
    """Those of a regression for each horizon on the means of the last 1, 5 and 22 values."""
    means = [pd.Series(log_rv).rolling(days).mean() for days in (1, 5, 22)]
    design = np.column_stack([np.ones(len(log_rv)), *means])

    def error(origin: int, horizon: int) -> float:
        past, targets = design[21 : origin + 1 - horizon], log_rv[21 + horizon : origin + 1]
        slopes = np.linalg.solve(past.T @ past, past.T @ targets)
        return log_rv[origin + horizon] - design[origin] @ slopes

    return {h: np.array([error(origin, h) for origin in origins]) for h in HORIZONS}


def log_variances(file: Path | None, days: int) -> np.ndarray:
    if file is not None:
        return np.log(fj.read_series(file).dropna().to_numpy())
    params = {"rate": 0.003, "mean": -9.5, "sigma": 0.35, "hurst": 0.25, "noise": 0.4}
    return np.asarray(fj.simulate(0, fj.models.ou(), params, -9.5, np.arange(float(days))), float)


def variance(flags: argparse.Namespace) -> Checks:
    origins = REFIT_DAYS if flags.quick else 8 * REFIT_DAYS
    log_rv = log_variances(flags.variance, days=origins + 1459)
    end = len(log_rv) - max(HORIZONS)
    if end - origins < REFIT_DAYS:
        raise SystemExit(f"The file needs {origins + REFIT_DAYS + max(HORIZONS):,} days or more.")
    refits = range(end - origins, end, REFIT_DAYS)
    ours, seconds = compiled_time(lambda: fou_errors(log_rv, refits))
    theirs = har_errors(log_rv, range(end - origins, end))
    figures = {
        "log-HAR": [np.mean(theirs[h] ** 2) for h in HORIZONS],
        "ou() with noise": [np.mean(ours[h] ** 2) for h in HORIZONS],
        "Diebold-Mariano": [diebold_mariano(ours[h] ** 2 - theirs[h] ** 2, h) for h in HORIZONS],
    }
    columns = [f"{horizon} day(s)" for horizon in HORIZONS]
    source = "simulated" if flags.variance is None else flags.variance.name
    _common.table(
        f"Mean squared error of log RV, origins {end - origins} to {end - 1}, {source}",
        [{"": name, **dict(zip(columns, row, strict=True))} for name, row in figures.items()],
    )
    print(f"The whole backtest of ou(), compiled: {seconds:.1f} CPU seconds.")
    return {"log-HAR is not significantly better": max(figures["Diebold-Mariano"]) < 1.96}


def predicted(fit: fj.Fit, returns: np.ndarray) -> Scored:
    prediction = fit.apply(returns).predict()
    later = slice(FITTED_RETURNS, None)
    return Scored(prediction.logpdf[later], prediction.quantile(LEVELS)[:, later])


def predicted_by_arch(returns: np.ndarray, options: dict[str, str | int]) -> Scored:
    model = arch_model(returns, **options)
    fit = model.fit(last_obs=FITTED_RETURNS, disp="off")
    # Each forecast is stored in the row of its origin.
    forecast = fit.forecast(horizon=1, start=FITTED_RETURNS - 1)
    mean, variance = (part.to_numpy()[:-1, 0] for part in (forecast.mean, forecast.variance))
    law = model.distribution
    shape = fit.params[law.parameter_names()].to_numpy()
    scores = law.loglikelihood(shape, returns[FITTED_RETURNS:] - mean, variance, individual=True)
    return Scored(scores, mean + np.outer(law.ppf(np.array(LEVELS), shape), np.sqrt(variance)))


def returns(flags: argparse.Namespace) -> Checks:
    models = {FULL: fj.models.rough_volatility(leverage=True, drift=True, tails="t")}
    if not flags.quick:
        models["rough_volatility(True)"] = fj.models.rough_volatility(leverage=True)
        models["rough_volatility()"] = fj.models.rough_volatility()
    checks = {}
    for market, data in MARKETS.items():
        values = 100 * np.diff(np.log(data.load()["Close"].to_numpy()))
        scored = {name: predicted_by_arch(values, options) for name, options in PEERS.items()}
        fits, seconds = {}, {}
        for name, model in models.items():
            fit = fits[name] = fj.fit(model, values[:FITTED_RETURNS], dt=1.0)
            scored[name], seconds[name] = compiled_time(partial(predicted, fit, values))
        peer, rows = scored["GJR-GARCH-t"].log_scores, []
        for name, (scores, value_at_risk) in scored.items():
            breaches = np.sum(values[FITTED_RETURNS:] < value_at_risk, axis=1)
            row = {"model": name, "log score": f"{scores.mean():.4f}"}
            row["t beside GJR"] = np.nan if scores is peer else diebold_mariano(scores - peer, 1)
            row |= {f"below {level:.0%}": n for level, n in zip(LEVELS, breaches, strict=True)}
            rows.append(row | {"CPU seconds": seconds.get(name, np.nan)})
        _common.table(f"{market}: {len(peer)} one-day predictions of percent log returns", rows)
        print({name: round(float(value), 4) for name, value in fits[FULL].params.items()})
        checks[f"{market}: every fit converged"] = all(fit.converged for fit in fits.values())
        lead = scored[FULL].log_scores.mean() - peer.mean()
        checks[f"{market}: the full model's log score is at least GJR-GARCH-t's"] = lead >= 0
    return checks


if __name__ == "__main__":
    parser = _common.parser(__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {STUDIES}")
    parser.add_argument("--variance", type=Path, metavar="FILE", help="daily realized variances")
    flags = parser.parse_args()
    if unknown := set(flags.studies) - set(STUDIES):
        parser.error(f"unknown studies: {sorted(unknown)}")
    results: Checks = {}
    for study in flags.studies or STUDIES:
        results |= {"variance": variance, "returns": returns}[study](flags)
    _common.finish(results)
