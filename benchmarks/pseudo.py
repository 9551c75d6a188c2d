"""The pseudo-likelihoods against exact answers: densities, scores, fits and intervals."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import _common
import _exact_marginals as exact
import _numpy_score
import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from scipy import stats

import fracjax as fj

HURST, TIMES = 0.6, np.arange(51.0)
FIXED = {"mean": 0.0, "sigma": 1.0, "hurst": HURST}
DEVIATIONS = np.array([-6.0, -3.0, 0.0, 1.0, 2.0, 4.0, 6.0])
METHODS = ("malliavin", "conditional")

Checks = dict[str, bool]


def draw(key: int, rate: float, sets: int) -> Float[np.ndarray, "sets rows"]:
    """Data in the paper's fOU setting, on a grid finer than any fit's."""
    return np.asarray(
        fj.simulate(key, fj.models.ou(), {"rate": rate, **FIXED}, 0.0, TIMES, sets, substeps=64)
    )


def density_cases() -> list[tuple[str, Any, np.ndarray, float]]:
    """A name, the arguments of `density`, the exact values and the error allowed."""
    z, cases = DEVIATIONS, []
    for rate, t in [(0.5, 1.0), (4.0, 5.0)]:
        params, spread = {"rate": rate, "hurst": HURST}, exact.ou_variance(rate, HURST, t) ** 0.5
        x, values, where = z * spread, stats.norm.pdf(z) / spread, f"rate {rate:g}, t = {t:g}"
        cases.append((f"fOU, {where}", (fj.models.ou(), params | FIXED, 0.0, t, x), values, 0.1))
        given = exact.SINH_OU, params, 0.0, t, np.sinh(x)
        cases.append((f"sinh(fOU), {where}", given, values / np.cosh(x), 0.1))
    params, cov = (
        {"alpha": 2.0, "beta": 4.0, "hurst": HURST},
        exact.coupled_covariance(2, 4, HURST, 0.25),
    )
    angles = 2.0 * np.arange(4)
    ring = np.linspace(0, 2, 4)[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    x = ring @ np.linalg.cholesky(cov).T
    values = stats.multivariate_normal(cov=cov).pdf(x)
    cases.append(("2-D system", (fj.models.coupled_ou(), params, [0, 0], 0.25, x), values, 0.15))
    given = exact.BENT_COUPLED, params, [0, 0], 0.25, exact.bend(x)
    return [*cases, ("bent 2-D system", given, values, 0.15)]


def densities(args: Any) -> Checks:
    """40,000 paths against the exact density, and errors against the spread over keys."""
    rows, keys, figure = [], 20, Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, given, values, allowed in density_cases()[: 1 if args.quick else None]:
        for method in METHODS[: 1 if args.quick else None]:
            found = fj.density(*given, method=method, n_paths=40_000)
            few = [fj.density(*given, method=method, n_paths=512, key=k + 1) for k in range(keys)]
            spread = np.var([each.value / values for each in few], axis=0, ddof=1).mean() ** 0.5
            claimed = np.mean([(each.stderr / values) ** 2 for each in few]) ** 0.5
            errors = found.value / values - 1
            rows.append(
                {"model": name, "method": method, "largest error": abs(errors).max()}
                | {"allowed": allowed, "largest stderr": (found.stderr / values).max()}
                | {"spread/stderr": spread / claimed if claimed > 1e-9 else np.nan}
            )
            if given[0].dim == 1 and method == "malliavin":
                axes.plot(DEVIATIONS, errors, label=name)
    _common.table("Densities: relative errors", rows)
    axes.set(xlabel="standard deviations", ylabel="relative error", title='"malliavin" density')
    axes.legend()
    _common.save(figure, args.figures, "pseudo-density")
    ratios = np.log([row["spread/stderr"] for row in rows])
    return {
        "densities are within the error allowed": all(
            row["largest error"] < row["allowed"] for row in rows
        ),
        "their errors match the spread over keys": np.nanmax(abs(ratios)) < 3 / np.sqrt(2 * keys),
    }


def _timed(function: Callable[[int], float], keys: int) -> tuple[np.ndarray, float]:
    function(keys)
    start = time.process_time()
    return np.array([function(key) for key in range(keys)]), (time.process_time() - start) / keys


def _printed_score(rate: float, y: np.ndarray, key: int) -> float:
    return _numpy_score.score(np.random.default_rng(key), rate, y)


def _default_score(rate: float, y: np.ndarray, key: int) -> float:
    params = {"rate": rate, **FIXED}
    return fj.score(fj.models.ou(), params, y, dt=1.0, method="malliavin", key=key).value["rate"]


def scores(args: Any) -> Checks:
    """The default score and the printed one in NumPy against the exact score, at the true rate."""
    rows, gains = [], []
    for rate in [0.5] if args.quick else [0.5, 4.0]:
        data, costs = draw(1, rate, 20)[: 4 if args.quick else None], []
        truths = [[exact.ou_score(rate, HURST, TIMES, y)] for y in data]
        for name, function in [("printed, NumPy", _printed_score), ("malliavin", _default_score)]:
            values, seconds = zip(
                *(_timed(partial(function, rate, y), 5) for y in data), strict=True
            )
            error = np.median(abs(np.array(values) - truths))
            costs.append(error**2 * np.mean(seconds))
            rows.append(
                {"rate": rate, "score": name, "median error": error, "ms": 1e3 * np.mean(seconds)}
                | {"gain in error² × time": costs[0] / costs[-1]}
            )
        gains.append(costs[0] / costs[1])
    _common.table("Scores", rows)
    return {"error² × time is 1,000 times below the printed score's": min(gains) >= 1000}


def far_starts(args: Any) -> Checks:
    """Fits from ten times and from a tenth of the true rate, in turn, against the exact maximum."""
    rows = []
    models = [("fOU", fj.models.ou(), FIXED, np.asarray)]
    models += [] if args.quick else [("sinh(fOU)", exact.SINH_OU, {"hurst": HURST}, np.sinh)]
    for name, model, fixed, transform in models:
        for rate in [0.5] if args.quick else [0.5, 4.0]:
            gaps, converged = [], 0
            for index, y in enumerate(draw(2, rate, 20)[: 4 if args.quick else None]):
                init = {"rate": rate * (0.1 if index % 2 else 10.0)}
                found = fj.fit(
                    model, transform(y), dt=1.0, method="malliavin", fixed=fixed, init=init
                )
                best = exact.ou_maximum(HURST, TIMES, y)
                gaps.append(abs(found.params["rate"] - best) / found.stderr["rate"])
                converged += found.converged
            rows.append(
                {"model": name, "rate": rate, "sets": len(gaps), "converged": converged}
                | {"median gap": np.median(gaps), "largest gap": max(gaps)}
            )
    _common.table("Distance from the exact maximum, in statistical standard errors", rows)
    close = all(row["largest gap"] < 0.2 and row["converged"] == row["sets"] for row in rows)
    return {"every fit converges within 0.2 standard errors of the maximum": close}


def coverage(args: Any) -> Checks:
    """How often the nominal 95% interval of "malliavin" holds the true rate."""
    rows, sets = [], 40 if args.quick else 300
    for rate in [0.5] if args.quick else [0.5, 4.0]:
        given = {"dt": 1.0, "method": "malliavin", "fixed": FIXED}
        fits = [fj.fit(fj.models.ou(), y, **given) for y in draw(3, rate, sets)]
        low, high = np.transpose([found.conf_int()["rate"] for found in fits])
        rows.append(
            {"rate": rate, "sets": sets, "flagged": sum(not found.converged for found in fits)}
            | {"spread": np.std([found.params["rate"] for found in fits], ddof=1)}
            | {"mean stderr": np.mean([found.stderr["rate"] for found in fits])}
            | {"coverage": np.mean((low <= rate) & (rate <= high))}
        )
    _common.table("Coverage of 95% intervals", rows)
    # A quick run has too few sets, and gets four standard errors.
    least, most = (0.95 - 4 * np.sqrt(0.95 * 0.05 / sets), 1.0) if args.quick else (0.9, 0.98)
    return {"intervals cover as they should": all(least <= r["coverage"] <= most for r in rows)}


def double_well(args: Any) -> Checks:
    """Both methods on a model with no exact answer, on independent paths."""
    model, truth = fj.models.double_well(), {"a": 1.0, "b": 1.0, "sigma": 0.7, "hurst": HURST}
    y, rows = np.asarray(fj.simulate(4, model, truth, 1.0, TIMES, substeps=64)), []
    fixed = {"b": 1.0, "hurst": HURST}
    for what, error, call in [
        ("score", "stderr", partial(fj.score, model, truth, n_paths=2048)),
        ("fit", "mc_stderr", partial(fj.fit, model, fixed=fixed)),
    ]:
        found = [call(y, dt=1.0, method=method, key=key) for key, method in enumerate(METHODS)]
        for name in ["a", "b", "sigma"] if what == "score" else ["a", "sigma"]:
            values = [(each.value if what == "score" else each.params)[name] for each in found]
            errors = [getattr(each, error)[name] for each in found]
            rows.append(
                {"of": f"{what}, {name}", "malliavin": values[0], "±": errors[0]}
                | {"conditional": values[1], "± ": errors[1]}
                | {"gap/error": (values[0] - values[1]) / np.hypot(*errors)}
            )
    _common.table("Double well, with Monte Carlo errors", rows)
    agree = all(abs(row["gap/error"]) < 3 for row in rows)
    return {"the methods agree on the double well": agree and all(f.converged for f in found)}


STUDIES = {
    "densities": densities,
    "scores": scores,
    "starts": far_starts,
    "coverage": coverage,
    "well": double_well,
}


def main() -> None:
    flags = _common.parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=STUDIES, help="run these studies")
    args = flags.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fj.ConvergenceWarning)
    checks: Checks = {}
    for name in args.only or (["densities", "scores", "coverage"] if args.quick else STUDIES):
        checks |= STUDIES[name](args)
    _common.finish(checks)


if __name__ == "__main__":
    main()
