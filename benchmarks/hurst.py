"""Bias, spread and standard errors of estimate_hurst, and how often its warnings are right."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from _common import finish, parser, save, table
from jaxtyping import Float
from matplotlib.figure import Figure
from scipy.signal import lfilter

import fracjax as fj
from fracjax._hurst import METHODS, mixup

Row = dict[str, Any]
Paths = Float[np.ndarray, "count rows"]
HURSTS = (0.1, 0.3, 0.5, 0.7, 0.9)


def noise(seed: int, n: int, hurst: float, count: int) -> Paths:
    """Rows of fGn, independent from one H to the next."""
    return np.asarray(fj.fgn(1000 * seed + round(100 * hurst), n, hurst, n_paths=count))


def motion(seed: int, n: int, hurst: float, count: int) -> Paths:
    """Rows of fBm with `n` increments."""
    return noise(seed, n + 1, hurst, count).cumsum(axis=1)


def estimate(data: Any, **options: str) -> tuple[float, float, str]:
    """The value, the standard error and the text of any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fj.estimate_hurst(data, **options)
    return result.value, result.stderr, " ".join(str(warning.message) for warning in caught)


def accuracy(design: str, hurst: float, method: str, sets: Sequence[Any]) -> Row:
    """One method on data sets of one design."""
    values, errors, texts = zip(*(estimate(data, method=method) for data in sets), strict=True)
    miss, stderr = np.array(values) - hurst, np.array(errors)
    return {
        "design": design,
        "method": method,
        "H": hurst,
        "bias": round(miss.mean(), 4),
        "spread": round(miss.std(ddof=1), 4),
        "stderr": round(stderr.mean(), 4),
        "coverage": np.mean(np.abs(miss) < 1.96 * stderr),
        "warned": np.mean([bool(text) for text in texts]),
    }


def designs(hurst: float, count: int) -> dict[str, Sequence[Any]]:
    """Single paths, a path with gaps, and many short tracks."""
    gappy = motion(3, 500, hurst, count)
    gappy[np.random.default_rng(0).random(gappy.shape) < 0.1] = np.nan
    tracks = motion(4, 25, hurst, 40 * count).reshape(count, 40, 26)
    return {
        "n = 100": list(motion(1, 100, hurst, count)),
        "n = 1000": list(motion(2, 1000, hurst, count)),
        "n = 500, 10% NaN": list(gappy),
        "40 tracks of 25": [list(group) for group in tracks],
    }


def one_gap(method: str, count: int) -> Row:
    """The largest change in H when one of 2000 points goes missing."""
    generator, row = np.random.default_rng(1), dict[str, Any](method=method)
    for kind, draw in (("path", motion), ("increments", noise)):
        shifts = []
        for hurst in HURSTS:
            for whole in draw(5, 2000, hurst, count)[:, :2000]:
                gappy = np.where(np.arange(2000) == generator.integers(2000), np.nan, whole)
                before, after = (estimate(x, method=method, kind=kind)[0] for x in (whole, gappy))
                shifts.append(abs(after - before))
        row[kind] = max(shifts)
    return row


def alarms(n: int, hurst: float, count: int) -> Row:
    """The share of data sets that draw a warning, when they should not and when they should."""
    steps = noise(6, n, hurst, count)
    paths = steps.cumsum(axis=1)
    reverting = lfilter([1], [1, -0.9], steps)
    scaled = paths / paths.std(axis=1, keepdims=True)
    positive = scaled - scaled.min(axis=1, keepdims=True) + 1

    def share(sets: Paths, kind: str, words: str = "") -> float:
        texts = [estimate(data, method="whittle", kind=kind)[2] for data in sets]
        return float(np.mean([bool(text) and words in text for text in texts]))

    return {
        "n": n,
        "H": hurst,
        "false: path": share(paths, "path"),
        "false: increments": share(steps, "increments"),
        "false: in fit": np.mean([bool(mixup([y[:, None]])) for y in paths]),
        "false: logarithm": share(positive, "path", "numpy.log"),
        "raw prices": share(np.exp(0.3 * scaled), "path", "numpy.log"),
        "noise as path": share(steps, "path", "look like increments"),
        "path as noise": share(paths, "increments", "look like a path"),
        "reversion": share(reverting, "path", "fracjax.fit"),
    }


def figure(rows: list[Row]) -> Figure:
    """Each method's bias and spread at n = 1000."""
    picture = Figure(figsize=(6, 4), layout="constrained")
    axes = picture.subplots()
    for number, method in enumerate(METHODS):
        chosen = [row for row in rows if (row["design"], row["method"]) == ("n = 1000", method)]
        hurst, bias, spread = np.array([[r["H"], r["bias"], r["spread"]] for r in chosen]).T
        axes.errorbar(hurst + 0.01 * (number - 1.5), bias, spread, fmt="o", label=method)
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(xlabel="true H", ylabel="error: mean and standard deviation", title="n = 1000")
    axes.legend()
    return picture


def main() -> None:
    """Print the tables and check them."""
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    count, hursts = (30, (0.2, 0.8)) if options.quick else (200, HURSTS)
    rows = [
        accuracy(design, hurst, method, sets)
        for hurst in hursts
        for design, sets in designs(hurst, count).items()
        for method in METHODS
    ]
    rows.sort(key=lambda row: (row["design"], row["method"]))
    table(f"Accuracy over {count} data sets; coverage of value ± 1.96 stderr", rows)
    gaps = [one_gap(method, count // 15) for method in METHODS]
    table("Largest change in H from one NaN in 2000 points", gaps)
    warned = [alarms(n, hurst, count) for n in (100, 1000) for hurst in hursts]
    table("Share of data sets with a warning; reversion is 10% of the level each step", warned)
    save(figure(rows), options.figures, "hurst")

    checks = {
        f"{method}: intervals cover at least 90% over all designs": bool(
            np.mean([row["coverage"] for row in rows if row["method"] == method]) >= 0.9
        )
        for method in METHODS
    }
    checks["one NaN moves H by less than 0.005"] = all(
        max(row["path"], row["increments"]) < 0.005 for row in gaps
    )
    false = [share for row in warned for name, share in row.items() if name.startswith("false")]
    checks["false alarms average under 2%"] = bool(np.mean(false) < 0.02)
    checks["mix-ups are named in 95% of series of 1000"] = all(
        min(row["noise as path"], row["path as noise"]) >= 0.95 for row in warned[len(hursts) :]
    )
    finish(checks)


if __name__ == "__main__":
    main()
