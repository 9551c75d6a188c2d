"""The full likelihood of nonlinear models: against exact maxima, and its bias and coverage.

The data are integrated on a grid 64 times finer than the observations. Fits use the defaults.
"""

import warnings
from collections.abc import Callable
from typing import Any

import _common
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import fracjax as fj
from fracjax._data.series import Series, make_grid
from fracjax._likelihoods.bridges.forecast import recovered
from fracjax._model.model import equation_of

STUDIES = ["exact", "double_well", "cir", "rough", "residuals", "units", "maxima"]
TRUTHS = {
    "double_well": {"a": 1.0, "b": 1.0, "sigma": 0.7, "hurst": 0.7},
    "cir": {"rate": 1.0, "mean": 1.0, "sigma": 0.3, "hurst": 0.7},
    "geometric": {"mu": 0.01, "sigma": 0.05, "hurst": 0.7},
}
POWERS = {"a": (0, 1), "b": (-2, 1), "rate": (0, 1), "mu": (0, 1), "mean": (1, 0), "hurst": (0, 0)}
"""The powers of the state's unit and of 1/time in each parameter."""

SIGMA_POWER = {"double_well": 1.0, "cir": 0.5, "geometric": 0.0}
DT, N = 0.4, 1000
AHEAD = np.array([1, 5, 20])
TURN = np.array([[1.0, -0.6], [0.3, 0.8]])

TWO_MAXIMA = [29, 108, 149, 397, 603]
"""The first seeds at which the exact linear fit of `maxima_study` reports a rival."""

Checks = dict[str, bool]
Map = Callable[[Any], Any]


def draw(key: int, model: fj.Model, truth: Any, dt: float, n: int, sets: int) -> np.ndarray:
    return np.asarray(fj.simulate(key, model, truth, 1.0, dt * np.arange(n + 1), sets, substeps=64))


def transformed(pull: Map, forward: Map, inverse: Map, dim: int) -> tuple[fj.Model, fj.Model, Map]:
    """The model of X, dX = -rate pull(X) dt + sigma dB, that of Y = forward(X), and the map."""
    params = {"rate": fj.positive(0.5), "sigma": fj.positive(1.0)}

    def drift(t: Any, y: Any, p: Any) -> Any:
        return -p["rate"] * jax.jvp(forward, (inverse(y),), (pull(inverse(y)),))[1]

    def diffusion(t: Any, y: Any, p: Any) -> Any:
        return p["sigma"] * jax.jacfwd(forward)(inverse(y))

    linear = fj.Model(lambda t, x, p: -p["rate"] * pull(x), lambda t, x, p: p["sigma"], params, dim)
    return linear, fj.Model(drift, diffusion, params, dim), forward


def bend(x: Any, sign: float = 1.0) -> Any:
    return jnp.stack([x[0], x[1] + sign * jnp.sin(2 * x[0])])


def exact_study(dims: list[int], steps: list[float], n: int, sets: int) -> Checks:
    """Y = g(X) with X linear has the maximum of the exact likelihood of X."""
    pairs = {
        1: transformed(lambda x: x, jnp.exp, jnp.log, 1),
        2: transformed(lambda x: (TURN * x[None]).sum(axis=1), bend, lambda y: bend(y, -1.0), 2),
    }
    rows: list[dict[str, Any]] = []
    for dim, hurst, dt in [(m, h, dt) for m in dims for h in (0.7, 0.3) for dt in steps]:
        linear, model, forward = pairs[dim]
        paths = draw(len(rows), linear, {"rate": 1.0, "sigma": 0.5, "hurst": hurst}, dt, n, sets)
        fits = [
            (fj.fit(model, jax.vmap(forward)(x), dt=dt), fj.fit(linear, x, dt=dt)) for x in paths
        ]
        names = ["rate", "sigma", "hurst"]
        gaps = [abs(a.params[k] - b.params[k]) / b.stderr[k] for a, b in fits for k in names]
        ratios = [a.stderr[k] / b.stderr[k] for a, b in fits for k in names]
        row = {"dim": dim, "H": hurst, "rate x dt": dt, "largest gap / stderr": max(gaps)}
        row |= {"stderr / exact": f"{min(ratios):.2f} to {max(ratios):.2f}"}
        row |= {"substeps": sorted({a.settings["substeps"] for a, _ in fits})}
        rows.append({**row, "flagged": sum(not a.converged for a, _ in fits)})
    _common.table(f"Y = g(X) against the exact maximum, n = {n}, {sets} data set(s) a row", rows)
    return {
        "g(X): every fit converges": not any(row["flagged"] for row in rows),
        "g(X): within 0.25 standard errors": all(r["largest gap / stderr"] < 0.25 for r in rows),
    }


def bias_rows(label: str, fits: list[Any], truth: dict[str, float]) -> list[dict[str, Any]]:
    """A row for each parameter. Fits that are flagged count like the others."""
    rows = []
    for name, value in truth.items():
        found = np.array([fit.params[name] for fit in fits])
        low, high = np.array([fit.conf_int()[name] for fit in fits]).T
        spread = found.std(ddof=1)
        row = {"likelihood": label, "of": name, "mean": found.mean(), "spread": spread}
        row |= {"stderr": np.median([fit.stderr[name] for fit in fits])}
        row |= {"bias/spread": (found.mean() - value) / spread}
        row |= {"coverage": np.mean((low <= value) & (value <= high))}
        rows.append({**row, "flagged": sum(not fit.converged for fit in fits)})
    return rows


def coverage_study(name: str, sets: int, folder: Any) -> Checks:
    """Bridges beside the one-step likelihood, and the forecasts and residuals of the bridges."""
    model, truth = getattr(fj.models, name)(), TRUTHS[name]
    paths, future = np.split(draw(100, model, truth, DT, N + AHEAD[-1], sets), [N + 1], axis=1)
    fits = [fj.fit(model, y, dt=DT) for y in paths]
    coarse = [fj.fit(model, y, dt=DT, substeps=1) for y in paths]
    ours, theirs = bias_rows("bridges", fits, truth), bias_rows("one-step", coarse, truth)
    _common.table(f"{name}, H = 0.7, dt = {DT}, n = {N}, {sets} data sets", ours + theirs)

    bands = [fit.forecast(DT * (N + AHEAD), n_paths=500, key=i) for i, fit in enumerate(fits)]
    pairs = zip(bands, future[:, AHEAD - 1], strict=True)
    inside = np.mean([(band.lower <= y) & (y <= band.upper) for band, y in pairs], axis=0)
    pvalues = np.array([[test[1] for test in fit.tests.values()][:2] for fit in fits])
    labels = [f"95% band covers, {steps} ahead" for steps in AHEAD]
    labels += ["normality rejected at 5%", "no correlation rejected at 5%"]
    shares = zip(labels, [*inside, *np.mean(pvalues < 0.05, axis=0)], strict=True)
    _common.table("Forecasts and residuals", [{"event": a, "share": b} for a, b in shares])

    figure = Figure(figsize=(12, 3), layout="constrained")
    for axes, (parameter, value) in zip(figure.subplots(1, 4), truth.items(), strict=True):
        for label, group in (("one-step", coarse), ("bridges", fits)):
            axes.hist([fit.params[parameter] for fit in group], 20, alpha=0.6, label=label)
        axes.axvline(value, color="black")
        axes.set(xlabel=parameter)
    axes.legend()
    _common.save(figure, folder, name)

    def sound(rows: list[dict[str, Any]]) -> bool:
        return all(abs(row["bias/spread"]) < 0.5 and row["coverage"] >= 0.9 for row in rows)

    checks = {
        f"{name}: bias below half the spread, coverage 90% or more": sound(ours),
        f"{name}: forecast bands cover 92 to 98%": 0.92 <= inside.mean() <= 0.98,
    }
    return checks | ({"one step alone fails": not sound(theirs)} if name == "double_well" else {})


def additive(seed: int, drift: Map, x0: float, truth: Any, dt: float, sets: int) -> np.ndarray:
    """Paths by NumPy alone: the trapezoid rule at 64 knots of exact noise in each interval."""
    size, step, hurst = 64 * N, dt / 64, truth["hurst"]
    lags, rng = np.arange(size + 1.0), np.random.default_rng(seed)
    row = (abs(lags - 1) ** (2 * hurst) + (lags + 1) ** (2 * hurst)) / 2 - lags ** (2 * hurst)
    root = np.sqrt(np.fft.fft(np.append(row, row[-2:0:-1])).real / (2 * size))
    normals = (rng.standard_normal((2 * size, 2)) @ [1, 1j] for _ in range(sets))
    noise = np.array([np.fft.fft(root * own).real[:size] for own in normals])
    path = [np.full(sets, x0)]
    for change in truth["sigma"] * step**hurst * noise.T:
        early = step * drift(path[-1])
        path.append(path[-1] + change + (early + step * drift(path[-1] + change + early)) / 2)
    return np.array(path[::64]).T


def rough_study(designs: dict[float, int]) -> Checks:
    """`cir()` at H = 0.1. Twice its square root has additive noise."""
    truth, rows = {**TRUTHS["cir"], "hurst": 0.1}, []
    for dt, sets in designs.items():
        paths = additive(300, lambda x: 2 / x - x / 2, 2.0, truth, dt, sets) ** 2 / 4
        fits = [fj.fit(fj.models.cir(), y, dt=dt) for y in paths]
        used = "/".join(sorted({fit.settings["likelihood"] for fit in fits}))
        rows += (own := bias_rows(used, fits, truth))
        _common.table(f"cir, H = 0.1, dt = {dt}, n = {N}, {sets} data sets", own)
    return {"rough cir: coverage 90% or more": all(row["coverage"] >= 0.9 for row in rows)}


def residual_study(sets: int) -> Checks:
    """The test of normality at the double well's true parameters, and on data of other models."""
    truth, equation = TRUTHS["double_well"], equation_of(fj.models.double_well())
    paths = additive(400, lambda y: y - y**3, 1.0, truth, DT, sets)
    times = DT * np.arange(N + 1)
    grid: Any = make_grid(np.full(N + 1, DT), times == 0)
    rows: list[dict[str, Any]] = []
    for label, data in (("the model's", paths), ("their sinh", np.sinh(paths[:20]))):
        found = [recovered(equation, truth, Series(y[:, None], times, grid, True)) for y in data]  # type: ignore[arg-type]
        pvalues = [stats.jarque_bera(np.asarray(one.residuals)[1:, 0]).pvalue for one in found]
        rows.append({"data": label, "sets": len(data), "rejected": np.mean(np.less(pvalues, 0.05))})
    _common.table("Normality of the residuals at the 5% level", rows)
    right, wrong = (row["rejected"] for row in rows)
    return {"residuals: the model passes, another fails": 0.02 <= right <= 0.08 and wrong > 0.9}


def units_study() -> Checks:
    """The same data in other units, with the estimates converted back."""
    rows = []
    for name, truth in TRUTHS.items():
        model = getattr(fj.models, name)()
        [y] = draw(200, model, truth, DT, N, 1)
        plain = fj.fit(model, y, dt=DT)
        for change, scale, clock in (("data x 1e-6", 1e-6, 1.0), ("time x 86400", 1.0, 86400.0)):
            fit, gaps = fj.fit(model, scale * y, dt=clock * DT), []
            powers = {**POWERS, "sigma": (SIGMA_POWER[name], fit.params["hurst"])}
            for parameter, value in fit.params.items():
                back = value / scale ** powers[parameter][0] * clock ** powers[parameter][1]
                gaps.append(abs(back - plain.params[parameter]) / plain.stderr[parameter])
            row = {"model": name, "change": change, "largest gap / stderr": max(gaps)}
            rows.append({**row, "converged": fit.converged})
    _common.table("Other units", rows)
    same = all(row["converged"] and row["largest gap / stderr"] < 0.1 for row in rows)
    return {"units change the estimates only as they should": same}


def maxima_study(seeds: list[int]) -> Checks:
    """A noisy `ou()` in disguise, against its exact likelihood."""
    linear, logit = fj.models.ou(), jax.scipy.special.logit
    logistic = fj.Model(
        lambda t, y, p: y * (1 - y) * p["rate"] * (p["mean"] - logit(y)),
        lambda t, y, p: p["sigma"] * y * (1 - y),
        {"rate": fj.positive(0.5), "mean": 0.0, "sigma": fj.positive(1.0)},
        observe=lambda t, y, p: logit(y),
    )
    truth, times = {"rate": 1.0, "mean": 0.0, "sigma": 1.0, "hurst": 0.7}, 0.1 * np.arange(601)
    rows: list[dict[str, Any]] = []
    for seed in seeds:
        errors = 0.1 * np.random.default_rng(seed).standard_normal(len(times))
        x = np.asarray(fj.simulate(seed, linear, truth, 0.0, times)) + errors
        exact = fj.fit(linear, x, dt=0.1, measurement_noise=True, start="first")
        ours = fj.fit(logistic, x, dt=0.1, measurement_noise=True, start="first")
        row = {"seed": seed, "exact H": exact.params["hurst"], "H": ours.params["hurst"]}
        at_ours = fj.loglik(linear, ours.params, x, dt=0.1, start="first")
        row |= {"exact loglik lost": exact.loglik - float(at_ours), "rivals": len(ours.rivals)}
        rows.append({**row, "converged": ours.converged})
    _common.table("A hidden nonlinear state with two maxima", rows)
    highest = all(row["exact loglik lost"] < 0.3 for row in rows)
    return {"two maxima: the fit is within 0.3 of the highest": highest}


def main() -> None:
    flags = _common.parser(__doc__)
    flags.add_argument("--only", choices=STUDIES, nargs="+", help="run these studies")
    flags.add_argument("--sets", type=int, default=100, help="data sets for bias and coverage")
    args = flags.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # The tables count the flagged fits.
    if args.quick:
        _common.finish(exact_study([1], [0.5], 200, 1))
    checks: Checks = {}
    for study in args.only or STUDIES:
        if study == "exact":
            checks |= exact_study([1, 2], [0.1, 0.5], 500, 2)
        elif study == "rough":
            checks |= rough_study({0.01: 200, 0.1: 40})
        elif study == "residuals":
            checks |= residual_study(400)
        elif study == "maxima":
            checks |= maxima_study(TWO_MAXIMA)
        elif study == "units":
            checks |= units_study()
        else:
            checks |= coverage_study(study, args.sets, args.figures)
    _common.finish(checks)


if __name__ == "__main__":
    main()
