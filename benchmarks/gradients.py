"""Autodiff through the kernels against the paper's explicit equations, path by path."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from _common import finish, parser, save, table
from matplotlib.figure import Figure

import fracjax as fj
from fracjax import explicit, malliavin

TOLERANCE = 1e-9
HURST = 0.6
OU = {"rate": 0.5, "mean": 0.2, "sigma": 1.0}


class Case(NamedTuple):
    """A model, where it starts, and the longest multi-index to check."""

    model: fj.Model
    params: dict[str, float]
    y0: list[float]
    index: tuple[int, ...]


CASES = {
    "fOU": Case(fj.models.ou(), OU, [0.3], (0, 0)),
    "2-D system": Case(fj.models.coupled_ou(), {"alpha": 2.0, "beta": 4.0}, [0.3, 0], (0, 1, 0, 1)),
    "state-dependent": Case(
        fj.Model(
            lambda t, y, p: -p["a"] * jnp.sin(y + t),
            lambda t, y, p: p["s"] * jnp.sqrt(1 + y**2),
            {"a": 1.0, "s": 1.0},
        ),
        {"a": 0.8, "s": 0.5},
        [0.3],
        (0, 0),
    ),
    "nonlinear 2-D": Case(
        fj.Model(
            lambda t, y, p: jnp.stack([-p["a"] * y[0] * y[1], jnp.sin(y[0])]),
            lambda t, y, p: jnp.array([[1 + 0.2 * y[1] ** 2, 0.3], [0.1 * y[0], p["s"]]]),
            {"a": 1.0, "s": 1.0},
            dim=2,
        ),
        {"a": 0.8, "s": 0.5},
        [0.3, -0.2],
        (0, 1),
    ),
}


def quantities(
    case: Case, times: np.ndarray, noise: jax.Array
) -> Iterator[tuple[str, str, tuple[int, ...], Callable[[dict[str, Any]], jax.Array]]]:
    """Each quantity's label, its field and index in the explicit equations, and its kernel."""

    def kernel(function: Callable[..., jax.Array], *extra: Any) -> Callable[..., jax.Array]:
        return lambda theta, b=noise: function(
            case.model, {**theta, "hurst": HURST}, case.y0, times, b, *extra, scheme="euler"
        )

    first, inverse = kernel(malliavin.derivative), kernel(malliavin.inverse_matrix)

    def second(theta: dict[str, Any]) -> jax.Array:
        return jax.vmap(jax.jacfwd(lambda b: first(theta, b[None])[0]))(noise)

    yield "Y", "state", (0,), lambda theta: kernel(malliavin.path)(theta)[:, -1]
    yield "DY", "derivative", (0,), first
    yield "D²Y", "second_derivative", (0,), second
    yield "γ⁻¹", "inverse_matrix", (0,), inverse
    yield "Q", "integrand", (0,), lambda theta: inverse(theta)[:, None] @ first(theta)
    for index in [*((p,) for p in range(case.model.dim)), case.index]:
        label = f"H({','.join(str(p + 1) for p in index)})"
        yield label, "weight", index, kernel(malliavin.weight, index)


def largest_error(found: Any, exact: Any) -> float:
    """The largest error on any path, relative to that path's largest entry."""
    found, exact = (
        np.concatenate([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(tree)], axis=1)
        for tree in (found, exact)
    )
    scale = abs(exact).max(axis=1)
    return float((abs(found - exact).max(axis=1) / np.where(scale > 0, scale, 1)).max())


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the CPU milliseconds of a call that has nothing left to compile."""
    jax.block_until_ready(function(*arguments))
    start = time.process_time()
    result = jax.block_until_ready(function(*arguments))
    return result, 1e3 * (time.process_time() - start)


def compare(name: str, steps: int, n_paths: int, quick: bool) -> Iterator[dict[str, Any]]:
    """One row for each quantity of one model."""
    case, times = CASES[name], np.linspace(0, 1, steps + 1)
    noise = malliavin.draw(0, times, HURST, n_paths, case.model.dim)
    given = case.model, {**case.params, "hurst": HURST}, case.y0, times, noise
    solutions = {}
    for label, field, index, kernel in quantities(case, times, noise):
        if quick and label not in ("Y", "H(1)"):
            continue
        if index not in solutions:
            solutions[index] = timed(explicit.solve, *given, index)
        solution, explicit_time = solutions[index]
        both = jax.jacfwd(lambda theta, kernel=kernel: (kernel(theta),) * 2, has_aux=True)
        (gradient, value), autodiff_time = timed(jax.jit(both), case.params)
        exact = getattr(solution, field)
        yield {
            "model": name,
            "quantity": label,
            "error": largest_error(value, exact.value),
            "error of ∇": largest_error(gradient, exact.gradient),
            "autodiff ms": autodiff_time,
            "explicit ms": explicit_time,
        }


def closed_forms(grids: list[int]) -> list[dict[str, Any]]:
    """Euler's quantities against the fOU closed forms, on one noise seen on finer grids."""
    params, fine = {**OU, "hurst": HURST}, np.linspace(0, 1, 4097)
    noise = np.asarray(fj.fgn(0, 4096, HURST, fine[1], n_paths=8))
    exact = explicit.ou(params, 0.3, fine, noise, (0, 0))
    rows = []
    for steps in grids:
        times, coarse = fine[:: 4096 // steps], noise.reshape(8, steps, -1).sum(axis=2)

        def kernels(theta: dict[str, Any], times: Any = times, coarse: Any = coarse) -> Any:
            given = fj.models.ou(), {**theta, "hurst": HURST}, 0.3, times, coarse
            return {
                "state": malliavin.path(*given, scheme="euler")[:, -1],
                "inverse_matrix": malliavin.inverse_matrix(*given, scheme="euler"),
                "weight": malliavin.weight(*given, (0, 0), scheme="euler"),
            }

        found = jax.jit(jax.jacfwd(kernels))(OU)
        labels = {"∇Y": "state", "∇γ⁻¹": "inverse_matrix", "∇H(1,1)": "weight"}
        errors = {k: largest_error(found[f], getattr(exact, f).gradient) for k, f in labels.items()}
        rows.append({"M": steps, **errors})
    return rows


def plot(rows: list[dict[str, Any]], folder: Path | None) -> None:
    """The errors of the gradients, beside the tolerance."""
    figure = Figure(figsize=(7, 1 + 0.22 * len(rows)), layout="constrained")
    axes = figure.subplots()
    labels = [f"{row['model']}: ∇{row['quantity']}" for row in rows]
    axes.semilogx([max(row["error of ∇"], 1e-17) for row in rows], labels, "o")
    axes.axvline(TOLERANCE, color="black", linestyle="--")
    axes.set_xlabel("largest relative error (dashed: tolerance)")
    axes.invert_yaxis()
    save(figure, folder, "gradients")


def main() -> None:
    """Print both tables and check them."""
    flags = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    steps, n_paths = (6, 2) if flags.quick else (20, 8)
    rows = [row for name in CASES for row in compare(name, steps, n_paths, flags.quick)]
    title = f"Autodiff against the explicit equations: {n_paths} paths of {steps} Euler steps"
    table(f"{title}\n(one explicit run yields every quantity up to its weight)", rows)
    limits = closed_forms([16, 256] if flags.quick else [16, 128, 1024])
    table("Relative error of Euler's scheme against the fOU closed forms", limits)
    plot(rows, flags.figures)
    errors = [row[column] for row in rows for column in ("error", "error of ∇")]
    shrinking = [limits[-1][name] < limits[0][name] / 4 for name in limits[0] if name != "M"]
    finish(
        {
            f"autodiff and the equations agree to {TOLERANCE:g}": np.max(errors) < TOLERANCE,
            "the discrete quantities approach the closed forms": all(shrinking),
        }
    )


if __name__ == "__main__":
    main()
