"""Measured rates of convergence beside the predicted ones, and the best split of a budget."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _common import finish, parser, save, table
from jax.scipy.stats import norm
from matplotlib.figure import Figure

import fracjax as fj
from fracjax import explicit, malliavin

Row = dict[str, Any]
HURSTS = 0.6, 0.75, 0.9
SCHEMES = ["euler", "heun", "rk4"]
BUDGET = 5_000_000
SINH_OF_OU = fj.Model(
    lambda t, y, p: -p["rate"] * jnp.arcsinh(y) * jnp.sqrt(1 + y**2),
    lambda t, y, p: p["sigma"] * jnp.sqrt(1 + y**2),
    {"rate": 1.0, "sigma": 1.0},
)
SIGMA, POINT = 0.3, 1.6
"""W and V are taken at time 1 and y = POINT, from Y = 1, with θ = σ."""
WIDTH = 0.1
"""For the bias they are averaged over y near POINT, or the indicator's noise would hide it."""


def rate(sizes: list[int], errors: Any) -> float:
    """Minus the slope on logarithmic axes."""
    return float(-np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0])


def coarsen(noise: np.ndarray, steps: int) -> np.ndarray:
    """The same paths on a grid of fewer steps."""
    return noise.reshape(len(noise), steps, -1).sum(axis=2)


@partial(jax.jit, static_argnames="scheme")
def state_and_derivative(params: Row, noise: jax.Array, scheme: str) -> tuple[jax.Array, jax.Array]:
    """Y and DY at time 1 for Y = sinh(fOU), from sinh(1)."""
    given = SINH_OF_OU, params, np.sinh(1.0), jnp.linspace(0, 1, noise.shape[1] + 1), noise
    state = malliavin.path(*given, scheme=scheme)[:, -1, 0]
    return state, malliavin.derivative(*given, scheme=scheme)[:, :, 0, 0]


def strong_errors(hurst: float, grids: list[int], schemes: list[str], n_paths: int) -> list[Row]:
    """Root mean square errors against the closed forms on a grid 8 times finer than any."""
    params, fine = {"rate": 0.5, "sigma": 0.5, "hurst": hurst}, 8 * grids[-1]
    noise = np.asarray(fj.fgn(0, fine, hurst, 1 / fine, n_paths))
    ou = explicit.ou({**params, "mean": 0.0}, 1.0, np.linspace(0, 1, fine + 1), noise)
    exact = np.sinh(ou.state.value[:, 0])
    exact_derivative = np.cosh(ou.state.value) * ou.derivative.value[:, :, 0, 0]
    rows = []
    for scheme in schemes:
        errors: dict[str, list[float]] = {"Y": [], "DY": []}
        for steps in grids:
            state, derivative = state_and_derivative(params, coarsen(noise, steps), scheme)
            averaged = coarsen(exact_derivative, steps) * steps / fine
            errors["Y"].append(np.sqrt(np.mean((state - exact) ** 2)))
            errors["DY"].append(np.sqrt(np.mean((derivative - averaged) ** 2)))
        # Beyond Euler, what is left is the error of joining the noise by straight lines.
        predicted = 2 * hurst - 1 if scheme == "euler" else hurst + 0.5
        rows.append(
            {"H": hurst, "scheme": scheme, "predicted": predicted, "errors": errors["Y"]}
            | {f"rate of {name}": rate(grids, values) for name, values in errors.items()}
            | {f"error of Y at M={grids[-1]}": errors["Y"][-1]}
        )
    return rows


def terms(parts: Any, width: float = 0.0, count: int = 2) -> jax.Array:
    """The paper's w and v on each path, from a function of σ that gives Y, H(1) and H(1,1)."""

    def both(sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
        state, single, double = parts(sigma)
        excess = state - POINT
        if not width:
            return jnp.maximum(excess, 0) * double, (excess > 0) * single
        above = norm.cdf(excess / width)
        return (excess * above + width * norm.pdf(excess / width)) * double, above * single

    _, v, w = jax.jvp(both, (SIGMA,), (1.0,), has_aux=True)
    return jnp.stack([w, v][:count])


@partial(jax.jit, static_argnames="count")
def euler_terms(hurst: float, noise: jax.Array, count: int) -> jax.Array:
    """w and v from the kernels. With `count=1`, w alone, which compiles much faster."""

    def parts(sigma: jax.Array) -> tuple[jax.Array, ...]:
        params = {"mu": 0.0, "sigma": sigma, "hurst": hurst}
        given = fj.models.geometric(), params, 1.0, jnp.linspace(0, 1, noise.shape[1] + 1), noise
        weights = (malliavin.weight(*given, index, scheme="euler") for index in [(0,), (0, 0)])
        return malliavin.path(*given, scheme="euler")[:, -1, 0], *weights

    return terms(parts, WIDTH, count)


@jax.jit
def exact_terms(end: jax.Array) -> jax.Array:
    """w and v for the solution Y = exp(σ B) itself, given B at time 1."""

    def parts(sigma: jax.Array) -> tuple[jax.Array, ...]:
        state, tilt = jnp.exp(sigma * end), end / sigma + 1
        return state, tilt / state, (tilt**2 + tilt - 1 / sigma**2) / state**2

    return terms(parts, WIDTH)


def biases(hurst: float, grids: list[int], n_paths: int, names: str) -> list[Row]:
    """Euler's W and V less the exact ones on the same noise, which cancels most of the noise."""
    noise = np.asarray(fj.fgn(1, grids[-1], hurst, 1 / grids[-1], n_paths))
    exact = np.asarray(exact_terms(noise.sum(axis=1)))[: len(names)]
    found = np.array([euler_terms(hurst, coarsen(noise, steps), len(names)) for steps in grids])
    bias, stderr = (found - exact).mean(axis=2), (found - exact).std(axis=2) / n_paths**0.5
    # A second term of order 1/M is not small beside M^(1 - 2H). Differences of M × bias lack it.
    sizes = np.array(grids)[:, None]
    leading = np.diff(sizes * bias, axis=0) / sizes[1:]
    return [
        {"H": hurst, "of": name, "predicted": 2 * hurst - 1, "raw rate": rate(grids, bias[:, k])}
        | {"rate without the 1/M term": rate(grids[1:], leading[:, k])}
        | {f"bias at M={grids[-1]}": bias[-1, k], "stderr": stderr[-1, k]}
        | {"errors": abs(bias[:, k]), "spreads": found[:, k].std(axis=1)}
        for k, name in enumerate(names)
    ]


def sampling_errors(hurst: float, sizes: list[int], repeats: int) -> Row:
    """The root mean square error of W and V for fOU, against its Gaussian density."""
    times = np.linspace(0, 1, 17)
    params = {"rate": 0.5, "mean": 2.0, "sigma": SIGMA, "hurst": hurst}
    noise = malliavin.draw(2, times, hurst, sizes[-1] * repeats)

    def parts(sigma: jax.Array) -> tuple[jax.Array, ...]:
        given = fj.models.ou(), {**params, "sigma": sigma}, 1.0, times, noise
        weights = (malliavin.weight(*given, index) for index in [(0,), (0, 0)])
        return malliavin.path(*given)[:, -1, 0], *weights

    at_rest = explicit.ou(params, 1.0, [0, 1], [[0.0]])
    scale = at_rest.matrix.value.item() ** 0.5
    z = (POINT - at_rest.state.value.item()) / scale
    exact = float(norm.pdf(z)) / scale * np.array([1, (z**2 - 1) / SIGMA])
    gaps = np.asarray(terms(parts)) - exact[:, None]
    errors = np.array([np.sqrt((gaps.reshape(2, -1, n).mean(2) ** 2).mean(1)) for n in sizes])
    rates = {f"rate of {name}": rate(sizes, errors[:, k]) for k, name in enumerate("WV")}
    return {"H": hurst, "predicted": 0.5, **rates, "errors": errors[:, 0]}


def best_split(row: Row, grids: list[int], budget: int) -> Row:
    """`split_budget`, calibrated on the middle grid, against a search over the measured grids."""
    order, errors, spreads = row["predicted"], row["errors"], row["spreads"]
    bias = errors[1] * grids[1] ** order
    split = malliavin.split_budget(budget, order, bias=bias, spread=spreads[1])
    measured = np.hypot(errors, spreads * np.sqrt(np.array(grids) / budget))
    there = np.exp(np.interp(np.log(split.steps), np.log(grids), np.log(measured)))
    return {
        "H": row["H"],
        "N M": budget,
        "N": split.n_paths,
        "M": split.steps,
        "predicted error": split.error,
        "measured there": there,
        "best measured M": grids[measured.argmin()],
        "its error": measured.min(),
    }


def plot(panels: dict[str, tuple[list[int], list[Row]]], folder: Path | None) -> None:
    """Each measured error, with its predicted rate dotted."""
    figure = Figure(figsize=(15, 4), layout="constrained")
    for axes, (title, (sizes, rows)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for row in rows:
            label = f"H = {row['H']} {row.get('scheme', row.get('of', ''))}"
            (line,) = axes.loglog(sizes, row["errors"], "o-", label=label)
            guide = row["errors"][0] * (np.array(sizes) / sizes[0]) ** -row["predicted"]
            axes.loglog(sizes, guide, ":", color=line.get_color())
        axes.set_title(title)
        axes.set_xticks(sizes, [str(size) for size in sizes])
        axes.set_xticks([], minor=True)
        axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, folder, "convergence")


def show(title: str, rows: list[Row]) -> None:
    """Print the rows without their curves."""
    table(title, [{k: v for k, v in row.items() if np.ndim(v) == 0} for row in rows])


def main() -> None:
    """Print the four tables and check them."""
    flags = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    quick = flags.quick
    grids, schemes = (
        ([512, 4096], ["euler", "rk4"]) if quick else ([512, 1024, 2048, 4096], SCHEMES)
    )
    strong = [row for h in HURSTS for row in strong_errors(h, grids, schemes, 20 if quick else 120)]
    show(f"Strong error at time 1 for Y = sinh(fOU), M = {grids}", strong)
    coarse, hursts = [32, 128, 512], HURSTS[1:2] if quick else HURSTS
    n_paths, names = (1000, "W") if quick else (4000, "WV")
    weak = [row for h in hursts for row in biases(h, coarse, n_paths, names)]
    show(f"Bias of Euler's W and V for dY = σ Y dB, M = {coarse}", weak)
    sizes = [16, 64, 256, 1024]
    sampling = [sampling_errors(h, sizes, 100 if quick else 400) for h in hursts]
    show(f"Monte Carlo error of W and V for fOU, N = {sizes}", sampling)
    splits = [best_split(row, coarse, BUDGET) for row in weak if row["of"] == "W"]
    show("The split of a budget for Euler's W", splits)
    panels = {"Strong error of Y in M": (grids, strong), "Bias in M": (coarse, weak)}
    plot(panels | {"Monte Carlo error of W in N": (sizes, sampling)}, flags.figures)

    def off(rows: list[Row]) -> float:
        return np.max([abs(r[k] - r["predicted"]) for r in rows for k in r if k.startswith("rate")])

    euler, default = ([row for row in strong if row["scheme"] == s] for s in ("euler", "rk4"))
    pairs = zip(euler, default, strict=True)
    gains = [b[k] - a[k] for a, b in pairs for k in ("rate of Y", "rate of DY")]
    finish(
        {
            "Euler's strong rates are within 0.1 of 2H - 1": off(euler) < 0.1,
            "the default scheme's are better": min(gains) > 0,
            "the bias's leading term falls at a rate within 0.1 of 2H - 1": off(weak) < 0.1,
            "the Monte Carlo error falls at a rate within 0.1 of 1/2": off(sampling) < 0.1,
            "the split is within 10% of the best measured": all(
                row["measured there"] < 1.1 * row["its error"] for row in splits
            ),
        }
    )


if __name__ == "__main__":
    main()
