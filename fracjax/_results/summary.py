"""The words and the table of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fracjax._core.faults import Fault, Option, Phrase, joined
from fracjax._fitting.options import RECORDED
from fracjax._inference.residual_tests import CLUSTERING, CORRELATION, NORMALITY, Test
from fracjax._model.equation import Equation
from fracjax._model.layout import labels
from fracjax._results.fields import Facts
from fracjax._results.report import Report, number
from fracjax._results.uncertainty import Intervals

REJECTED = 0.01
"""The p-value below which the summary says that a test has failed. With three or four tests, 0.05
would put a false alarm into every sixth summary."""


class Row(NamedTuple):
    """One number of the table."""

    label: str
    value: float
    stderr: float | None
    """None for a fixed parameter."""
    mc_stderr: float | None = None
    ends: Sequence[float] | None = None


def report(
    facts: Facts,
    intervals: Intervals | None = None,
    derived: Sequence[Row] = (),
    lines: Sequence[str] = (),
) -> Report:
    """The table of the parameters and of `derived` numbers, the fit's status, and more `lines`."""
    rows = [*_parameter_rows(facts, intervals), *derived]
    simulated = any(row.mc_stderr for row in rows)
    header = ["", "estimate", "stderr"]
    header += ["Monte Carlo"] * simulated + ["95% interval"] * bool(intervals)
    table = [header]
    for row in rows:
        cells = _cells(row, simulated)
        table.append(cells + [""] * (len(header) - len(cells)))
    return Report(title(facts), table, [*_status(facts), *lines])


def title(facts: Facts) -> str:
    """What was fitted, and how."""
    data = facts.get("data", {})
    text = "fracjax fit" + (f" of {data['observations']} values" if data else "")
    text += f" in {data['paths']} paths" if data.get("paths", 1) > 1 else ""
    return f"{text}, method {facts['method']!r}"


def verdict(tests: Sequence[Test], settings: Mapping[str, Any]) -> list[str]:
    """A line for each test, and what follows from a failure of the residuals."""
    of_residuals = NORMALITY, CORRELATION, CLUSTERING
    lines: list[str] = [
        f"{'Residual test' if test.name in of_residuals else 'Test'} of {test.name} "
        f"({test.source}): p " + (f"= {test.pvalue:.3g}." if test.pvalue > 1e-300 else "< 1e-300.")
        for test in tests
    ]
    failed = {test.name for test in tests if test.pvalue < REJECTED and test.name in of_residuals}
    robust = settings["cov_type"] == "robust"
    if failed and robust and CORRELATION not in failed:
        lines.append("The robust errors allow for what the residuals show.")
    elif failed:
        lines.append("The residuals reject the model, so its standard errors may be too small.")
    if failed - {CORRELATION} and settings["method"] == "full" and not robust:
        template = "{robust} gives errors that survive clustered volatility and heavy tails."
        lines.append(Fault("use_robust", template, robust=Option("cov_type", "robust")))
    return lines or ["There are too few residuals to test."]


def switching_advice(equation: Equation) -> str:
    """For a plain linear model whose step sizes cluster within its paths."""
    name = "sigma" if "sigma" in equation.constraints else "..."
    call = Phrase(
        f"fracjax.switching(model, by_regime=[{name!r}])", f"--switching --by-regime {name}"
    )
    template = "The step sizes cluster within paths, so a switching model may fit: {call}."
    return Fault("try_switching", template, call=call)


def settings_line(settings: Mapping[str, Any], profiled: bool) -> str:
    """Where the intervals come from, and the settings that are not the usual ones."""
    usual = {"start": "first", "exposure": None, "cov_type": "model"}
    shown = [name for name in ("likelihood", *RECORDED, "dtype", "clusters") if settings.get(name)]
    shown += [name for name, value in usual.items() if settings[name] != value]
    used = ", ".join(f"{name}={settings[name]}" for name in shown)
    source = "profile likelihood" if profiled else "standard errors"
    if profiled and settings["cov_type"] == "robust":
        source += ", scaled to the robust errors"
    return f"Intervals from {source}. Settings: {used}."


def _parameter_rows(facts: Facts, intervals: Intervals | None) -> list[Row]:
    rows = []
    for name, values in facts["params"].items():
        for at, label in zip(np.ndindex(values.shape), labels(name, values.shape), strict=True):
            error = facts["stderr"][name][at]
            # The last entry of a simplex is not free, but it has an error.
            if label in facts["free"] or error > 0:
                ends = [float(end[at]) for end in intervals[name]] if intervals else None
                rows.append(Row(label, values[at], error, facts["mc_stderr"][name][at], ends))
            else:
                rows.append(Row(label, values[at], None))
    return rows


def _cells(row: Row, simulated: bool) -> list[str]:
    if row.stderr is None:
        return [row.label, number(row.value), "fixed"]
    cells = [row.label, number(row.value, row.stderr), f"{row.stderr:.3g}"]
    if simulated:
        cells.append("" if row.mc_stderr is None else f"{row.mc_stderr:.2g}")
    if row.ends:
        cells.append(" to ".join(number(end, row.stderr) for end in row.ends))
    return cells


def _status(facts: Facts) -> list[str]:
    message = facts["message"]
    lines = [message if facts["converged"] else joined(["NOT CONVERGED.", message])]
    if facts["loglik"] is not None:
        error = facts.get("loglik_stderr") or 0.0
        value = f"{facts['loglik']:.3f}" + f" ± {error:.2g}" * (error > 0)
        lines.append(f"Log-likelihood {value}, AIC {facts['aic']:.2f}, BIC {facts['bic']:.2f}.")
    if skipped := facts.get("data", {}).get("skipped_paths"):
        lines.append(f"Skipped {skipped} path(s) with fewer than two observations.")
    return [*lines, *facts.get("notes", [])]
