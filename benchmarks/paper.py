"""The three studies of Chronopoulou and Tindel, beside their published figures.

The settings are the paper's: H = 0.6, n = 50, and for the estimator as printed M = N = 500 and
K = 50. The paper gives no horizon and no initial state. Here paths start at 0, and the horizon
is 50 for the fOU process and 1 for the system, which explodes.
"""

import runpy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import _common
import jax
import numpy as np
from _exact_marginals import geometric_maximum
from matplotlib.figure import Figure

import fracjax as fj
from fracjax._data import sp500

dense = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "dense.py"))

HURST, N, SETS = 0.6, 50, 200
PRINTED, DEFAULTS, FULL = "as printed", "defaults", "full likelihood"
ESTIMATORS: dict[str, dict[str, Any]] = {
    PRINTED: {"method": "malliavin", "variance_reduction": False}
    | {"n_paths": 500, "substeps": 10, "iterations": 50},
    DEFAULTS: {"method": "malliavin"},
    FULL: {"method": "full"},
}

Checks = dict[str, bool]
Solutions = dict[str, dict[str, np.ndarray]]
"""By estimator and parameter."""


class Study(NamedTuple):
    """One simulated study."""

    title: str
    model: fj.Model
    truth: dict[str, float]
    fixed: dict[str, float]
    horizon: float
    published: dict[str, tuple[float, float]]
    """The paper's estimate and standard error."""
    covariance: Callable[..., np.ndarray]
    """Of all observations, from the times and the parameters."""


def _ou_covariance(times: np.ndarray, rate: float) -> np.ndarray:
    return dense["ou_covariance"](times[1:], rate, HURST)


def _system_covariance(times: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    slope, noise = -np.array([[0, alpha], [beta, 0]]), beta * np.eye(2)
    given = lambda t: slope, lambda t: np.zeros(2), lambda t: noise
    return dense["linear_moments"](times, np.zeros(2), *given, HURST, 8)[1]


def ou_study(rate: float, published: tuple[float, float]) -> Study:
    fixed = {"mean": 0.0, "sigma": 1.0, "hurst": HURST}
    given = fj.models.ou(), {"rate": rate}, fixed, 50.0, {"rate": published}, _ou_covariance
    return Study(f"fOU, rate {rate:g}", *given)


STUDIES = {
    "slow": ou_study(0.5, (0.497, 0.00369)),
    "fast": ou_study(4.0, (3.861, 0.00127)),
    "system": Study(
        "2-D system",
        fj.models.coupled_ou(),
        {"alpha": 2.0, "beta": 4.0},
        {"hurst": HURST},
        1.0,
        {"alpha": (2.003, 0.0518), "beta": (3.987, 0.0157)},
        _system_covariance,
    ),
}


def bounds(study: Study, times: np.ndarray) -> dict[str, float]:
    """The Cramér-Rao bounds of centred Gaussian observations, by dense algebra."""
    base, slopes = study.covariance(times, **study.truth), []
    for name, value in study.truth.items():
        up, down = (
            study.covariance(times, **study.truth | {name: value + e}) for e in (1e-3, -1e-3)
        )
        slopes.append(np.linalg.solve(base, up - down) / 2e-3)
    fisher = np.array([[np.sum(a * b.T) / 2 for a in slopes] for b in slopes])
    return dict(zip(study.truth, np.diag(np.linalg.inv(fisher)) ** 0.5, strict=True))


def summary(fits: list[Any], name: str, truth: float) -> dict[str, Any]:
    """Fits that are flagged count like the others."""
    values = np.array([found.params[name] for found in fits])
    low, high = np.transpose([found.conf_int()[name] for found in fits])
    return {
        "sets": len(values),
        "mean": values.mean(),
        "median": np.median(values),
        "spread": values.std(ddof=1),
        "RMSE": np.mean((values - truth) ** 2) ** 0.5,
        "coverage": np.mean((low <= truth) & (truth <= high)),
        "converged": np.mean([found.converged for found in fits]),
    }


def simulated(study: Study, sets: int, printed: int) -> tuple[Solutions, Checks]:
    """Fit `sets` data sets, the first `printed` of them also as printed, which is slow."""
    times, start = np.linspace(0, study.horizon, N + 1), np.zeros(study.model.dim).squeeze()
    data = fj.simulate(0, study.model, study.truth | study.fixed, start, times, sets, substeps=64)
    given, limits = {"times": times, "fixed": study.fixed}, bounds(study, times)
    fits = {
        label: [
            fj.fit(study.model, y, key=key + 1, **given, **ESTIMATORS[label])
            for key, y in enumerate(np.asarray(data)[: printed if label == PRINTED else sets])
        ]
        for label in ESTIMATORS
    }
    rows, checks = [], {}
    for name, truth in study.truth.items():
        own = {label: summary(found, name, truth) for label, found in fits.items()}
        mean, stderr = study.published[name]
        own = {"paper": {"mean": mean, "spread": stderr}, **own}
        own["Cramér-Rao bound"] = {"spread": limits[name]}
        rows += [{"of": name, "estimator": label, **row} for label, row in own.items()]
        covers = abs(own[FULL]["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / sets)
        checks[f"{study.title}: the full likelihood's intervals for {name} cover"] = covers
        # In a system that explodes the information is random, and the bound is out of reach.
        if study.model.dim == 1:
            most = 1.25 * (1 + 3 / np.sqrt(2 * sets)) * limits[name]
            near = max(own[FULL]["RMSE"], own[DEFAULTS]["RMSE"]) < most
            checks[f"{study.title}: it and the defaults come near the bound"] = near
    _common.table(f"{study.title}, horizon {study.horizon:g}", rows)
    estimates = {
        label: {name: np.array([each.params[name] for each in found]) for name in study.truth}
        for label, found in fits.items()
    }
    return estimates, checks


def histograms(study: Study, estimates: Solutions) -> Figure:
    """The paper's figure: the estimates of each parameter. The end bins hold those beyond."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, (name, truth) in zip(figure.subplots(1, 2), study.truth.items(), strict=True):
        pooled = np.concatenate([found[name] for found in estimates.values()])
        edges = np.linspace(*np.quantile(pooled, [0.01, 0.99]), 31)
        for label, found in estimates.items():
            values = np.clip(found[name], edges[0], edges[-1])
            axes.hist(values, edges, density=True, histtype="step", linewidth=1.6, label=label)
        axes.axvline(truth, color="black", linestyle=":", label="true value")
        axes.set(xlabel=name, ylabel="density")
    axes.legend()
    return figure


def index_study(estimators: list[str]) -> Checks:
    """The S&P 500 table, at the paper's H."""
    rows, gaps, noted = [], [], []
    for group, (closes, paper) in enumerate(zip(sp500.groups(), sp500.PUBLISHED, strict=True), 1):
        levels, times = closes.to_numpy(), sp500.DT * np.arange(N + 1)
        mu, sigma = geometric_maximum(paper.hurst, times, levels)
        precision = np.linalg.inv(dense["fbm_covariance"](times[1:], paper.hurst))
        limits = paper.sigma / np.sqrt([times[1:] @ precision @ times[1:], 2 * N])
        own = {
            "paper": (*paper[1:], None),
            "bound at the paper's sigma": (None, limits[0], None, limits[1], None),
            "exact maximum": (mu, None, sigma, None, None),
        }
        # The logarithm of the geometric model is linear, which spares weights that cost O(M²).
        runs = [
            ("as printed, additive", PRINTED, fj.models.linear_growth(), levels),
            ("as printed, logarithms", PRINTED, fj.models.fbm(), np.log(levels)),
            (DEFAULTS, DEFAULTS, fj.models.geometric(), levels),
            (FULL, FULL, fj.models.geometric(), levels),
        ]
        for label, estimator, model, data in (run for run in runs if run[1] in estimators):
            given = {"dt": sp500.DT, "fixed": {"hurst": paper.hurst}, **ESTIMATORS[estimator]}
            found = fj.fit(model, data, **given)
            cells = [part[name] for name in found.free for part in (found.params, found.stderr)]
            own[label] = (*cells, found.converged)
            gaps += [abs(found.params["sigma"] / sigma - 1)] * (label == DEFAULTS)
            noted += ["independent ones" in repr(found)] * (label == DEFAULTS)
        for label, cells in own.items():
            named = zip(["mu", "±", "sigma", "± ", "converged"], cells, strict=True)
            present = {name: cell for name, cell in named if cell is not None}
            rows.append({"group": group, "H": paper.hurst, "estimator": label, **present})
    _common.table("S&P 500", rows)
    return {
        "S&P 500: sigma is within 3% of the exact maximum": max(gaps) < 0.03,
        "S&P 500: the summaries say that the terms are too dependent": all(noted),
    }


def main() -> None:
    flags = _common.parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=[*STUDIES, "index"], help="run these studies")
    flags.add_argument("--printed", type=int, default=SETS, help="data sets fitted as printed")
    args = flags.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    checks: Checks = {}
    for name in args.only or (["slow", "index"] if args.quick else [*STUDIES, "index"]):
        if name == "index":
            checks |= index_study([DEFAULTS] if args.quick else list(ESTIMATORS))
            continue
        estimates, found = simulated(
            STUDIES[name], *((6, 2) if args.quick else (SETS, args.printed))
        )
        checks |= found
        if name == "system":
            _common.save(histograms(STUDIES[name], estimates), args.figures, "paper-system")
    _common.finish(checks)


if __name__ == "__main__":
    main()
