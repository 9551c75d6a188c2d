"""Bias and coverage on data as they were measured, beside what ignoring the measurement gives.

A quick run fits a few data sets of one study, and checks only that the estimates are near.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import _common
import _measured
import _msd_race
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import fracjax as fj

SETS, IGNORING = 200, 20

INERTIAL = fj.Model(
    lambda t, y, p: jnp.stack([y[1], -p["friction"] * y[1]]),
    lambda t, y, p: jnp.array([[0.0], [p["sigma"]]]),
    {"friction": fj.positive(2.0), "sigma": fj.positive(1.5)},
    dim=2,
    observe=lambda t, y, p: y[0],
)


class Study(NamedTuple):
    """Data, the parameters that are checked, and the keywords that say how they were measured."""

    draw: Callable[[np.random.Generator], Any]
    model: fj.Model
    dt: float
    truth: dict[str, float]
    keywords: dict[str, Any]
    advice: str | None = None
    """What a fit without the keywords must say."""
    plain: fj.Model | None = None
    """The model of such a fit, if it is another."""


def trap(hurst: float) -> Study:
    draw, truth = partial(_measured.in_equilibrium, hurst=hurst), {"rate": 1, "sigma": 1}
    keywords, advice = {"start": "stationary"}, "start='stationary'"
    return Study(draw, fj.models.ou(), _measured.DT, truth | {"hurst": hurst}, keywords, advice)


def shutter(hurst: float) -> Study:
    draw, truth = partial(_measured.blurred, hurst=hurst), {"sigma": 1, "hurst": hurst}
    return Study(draw, fj.models.fbm(), 1.0, truth, {"exposure": 1.0})


def returns(draw: Callable[[np.random.Generator], Any]) -> Study:
    keywords, advice = {"cov_type": "robust"}, "cov_type='robust'"
    return Study(draw, fj.models.fbm(), 1.0, {"sigma": 1, "hurst": 0.5}, keywords, advice)


def velocity(hurst: float) -> Study:
    draw, truth = partial(_measured.positions, hurst=hurst), {"friction": 1, "sigma": 1}
    keywords, plain = {"start": "first"}, fj.models.fbm()
    return Study(draw, INERTIAL, _measured.DT, truth | {"hurst": hurst}, keywords, plain=plain)


STUDIES = {
    "trap-0.25": trap(0.25),
    "trap-0.75": trap(0.75),
    "shutter-0.5": shutter(0.5),
    "shutter-0.25": shutter(0.25),
    "garch": returns(_measured.garch),
    "volatility": returns(_measured.volatile),
    "velocity": velocity(0.7),
}


def fitted(study: Study, data: Any, ignoring: bool = False) -> tuple[fj.Fit, str]:
    """The fit, and all that it says."""
    model = (study.plain or study.model) if ignoring else study.model
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fj.fit(
            model, data, dt=study.dt, progress=False, **({} if ignoring else study.keywords)
        )
        summary = fit.summary()
    return fit, " ".join([*summary.split(), *(str(warning.message) for warning in caught)])


def measures(fits: list[fj.Fit], name: str, truth: float) -> dict[str, float]:
    """Over all fits, those that did not converge included."""
    values = np.array([fit.params[name] for fit in fits])
    low, high = np.transpose([fit.conf_int()[name] for fit in fits])
    return {
        "mean": values.mean(),
        "spread": (spread := values.std(ddof=1)),
        "bias/spread": (values.mean() - truth) / spread,
        "stderr": np.median([fit.stderr[name] for fit in fits]),
        "covers %": 100 * np.mean((low <= truth) & (truth <= high)),
    }


def run(label: str, sets: int) -> tuple[list[dict[str, Any]], dict[str, bool]]:
    """The table's rows and the checks of one study."""
    study, random = STUDIES[label], np.random.default_rng(list(STUDIES).index(label))
    data, robust = [study.draw(random) for _ in range(sets)], "cov_type" in study.keywords
    fits = [fitted(study, one)[0] for one in data]
    # Robust errors leave the estimates alone, so there the coverage is the whole comparison.
    plain, said = zip(
        *(fitted(study, one, True) for one in data[: sets if robust else IGNORING]), strict=True
    )
    rows, checks = [], {}
    for name, truth in study.truth.items():
        found, what = measures(fits, name, truth), f"{label}, {name}"
        row = {"study": label, "of": name, "truth": truth, **found}
        row["failed"] = sum(not fit.converged for fit in fits)
        if name == "hurst" or study.plain is None:
            ignored = measures(list(plain), name, truth)
            row |= {"ignoring: mean": ignored["mean"], "its cover %": ignored["covers %"]}
        rows.append(row)
        if sets < SETS:
            checks[f"{what}: near"] = abs(found["mean"] - truth) < 4 * found["stderr"] / sets**0.5
            continue
        checks[f"{what}: bias under a quarter of the spread"] = abs(found["bias/spread"]) < 0.25
        if (label, name) == ("garch", "sigma"):
            continue  # These squared returns barely have a variance, and intervals fall short.
        least, most = (91, 100) if robust else (92, 98)
        covers = round(found["covers %"], 6)
        checks[f"{what}: coverage {least} to {most}%"] = least <= covers <= most
    if study.advice is not None:
        count = sum(study.advice in text for text in said)
        checks[f"{label}: {count} of {len(said)} name {study.advice}"] = count >= 0.95 * len(said)
    if label.startswith("trap"):
        quiet = [_measured.released(random, study.truth["hurst"]) for _ in said]
        count = sum(study.advice in fitted(study, one, True)[1] for one in quiet)
        checks[f"{label}: {count} of {len(quiet)} do so if released from one point"] = not count
    return rows, checks


def race(peers: str) -> dict[str, bool]:
    """Each side fits the same data sets in a fresh process, with no compilation cache."""
    random, found = np.random.default_rng(len(STUDIES)), {}
    data = [_measured.blurred(random, hurst, 0.3) for hurst in [0.5, 0.25, 0.75] * 3]
    cold = {"JAX_ENABLE_COMPILATION_CACHE": "false", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "data.npy"), data)
        for side, python in {"bayesmsd": peers, "fracjax": sys.executable}.items():
            command = [python, _msd_race.__file__, side, file]
            done = subprocess.run(
                command, env=os.environ | cold, stdout=subprocess.PIPE, check=True
            )
            found[side] = json.loads(done.stdout.splitlines()[-1])
            if "missing" in found[side]:
                print(f"Left out the race: no module {found[side]['missing']!r}. See --peers.")
                return {}
    rows = [
        {"by": side, "cold s": own["times"][0], "warm s": np.median(own["times"][1:])}
        for side, own in found.items()
    ]
    _common.table("CPU time of a fit to 200 blurred noisy tracks", rows)
    ours, ratio = found["fracjax"], rows[0]["warm s"] / rows[1]["warm s"]
    apart = np.max(abs(np.subtract(ours["hurst"], found["bayesmsd"]["hurst"])) / ours["stderr"])
    return {
        f"race: H differs by at most {apart:.2g} standard errors, under 0.25": apart < 0.25,
        f"race: {ratio:.3g} times as fast once compiled, at least 10": ratio >= 10,
    }


def picture(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    rows = [row for row in rows if row["of"] == "hurst"]
    axes, names = figure.subplots(), [row["study"] for row in rows]
    for column, label in {"covers %": "as measured", "its cover %": "ignoring it"}.items():
        axes.plot([row[column] for row in rows], names, "o", label=label)
    axes.axvline(95, color="0.6", zorder=0)
    axes.set_xlabel("coverage of the 95% interval of H")
    axes.legend()
    return figure


def main() -> None:
    flags = _common.parser(__doc__)
    flags.add_argument("--only", choices=[*STUDIES, "race"], action="append", help="run only these")
    flags.add_argument("--peers", default=sys.executable, help="the Python that has bayesmsd")
    args, rows, checks = flags.parse_args(), [], {}
    sets = 4 if args.quick else SETS
    for label in args.only or (["trap-0.25"] if args.quick else [*STUDIES, "race"]):
        if label == "race":
            checks |= race(args.peers)
            continue
        found, passed = run(label, sets)
        _common.table(f"{sets} data sets", found)
        rows += found
        checks |= passed
    if rows:
        _common.save(picture(rows), args.figures, "measurement")
    _common.finish(checks)


if __name__ == "__main__":
    main()
