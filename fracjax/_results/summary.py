"""The words and the table of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fracjax._core.faults import Fault, Option, joined
from fracjax._fitting.options import RECORDED
from fracjax._inference.residual_tests import CORRELATION, Test
from fracjax._model.layout import labels
from fracjax._results.report import Report, number

if TYPE_CHECKING:
    from fracjax._results.fit import Fit

REJECTED = 0.01
"""The p-value below which the summary says that a test has failed."""


def report(
    fit: "Fit", facts: dict[str, Any], ends: dict[str, Any] | None, more: list[str]
) -> Report:
    """The table, with intervals if there are `ends`, the fit's status, and `more` lines."""
    simulated = any(np.any(error) for error in fit.mc_stderr.values())
    header = [
        "",
        "estimate",
        "stderr",
        *["Monte Carlo"] * simulated,
        *["95% interval"] * bool(ends),
    ]
    table = [header]
    for name, values in fit.params.items():
        for at, label in zip(np.ndindex(values.shape), labels(name, values.shape), strict=True):
            error = fit.stderr[name][at]
            cells = [label, number(values[at], error)]
            if label not in fit.free:
                cells.append("fixed")
            else:
                cells += [f"{error:.3g}", *[f"{fit.mc_stderr[name][at]:.2g}"] * simulated]
                if ends:
                    cells.append(" to ".join(number(end[at], error) for end in ends[name]))
            table.append(cells + [""] * (len(header) - len(cells)))
    data = facts.get("data", {})
    title = "fracjax fit" + (f" of {data['observations']} values" if data else "")
    title += f" in {data['paths']} paths" if data.get("paths", 1) > 1 else ""
    lines = [fit.message if fit.converged else joined(["NOT CONVERGED.", facts["message"]])]
    if fit.loglik is not None:
        error = facts.get("loglik_stderr") or 0.0
        value = f"{fit.loglik:.3f}" + f" ± {error:.2g}" * (error > 0)
        lines.append(f"Log-likelihood {value}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}.")
    if data.get("skipped_paths"):
        lines.append(f"Skipped {data['skipped_paths']} path(s) with fewer than two observations.")
    lines += [*facts.get("notes", []), *more]
    return Report(f"{title}, method {facts['method']!r}", table, lines)


def verdict(tests: list[Test], settings: dict[str, Any]) -> list[str]:
    """A line for each residual test, and what follows from a failure."""
    lines: list[str] = [
        f"Residual test of {test.name} ({test.source}): p "
        + (f"= {test.pvalue:.3g}." if test.pvalue > 1e-300 else "< 1e-300.")
        for test in tests
    ]
    failed = [test.name for test in tests if test.pvalue < REJECTED]
    if settings["cov_type"] == "robust" and CORRELATION not in failed:
        return lines + ["The robust errors allow for what the residuals show."] * bool(failed)
    if failed:
        lines.append("The residuals reject the model, so its standard errors may be too small.")
    if set(failed) - {CORRELATION} and (settings["method"], settings["cov_type"]) == (
        "full",
        "model",
    ):
        template = "{robust} gives errors that survive clustered volatility and heavy tails."
        lines.append(Fault("use_robust", template, robust=Option("cov_type", "robust")))
    return lines or ["There are too few residuals to test."]


def settings_line(settings: dict[str, Any], profiled: bool) -> str:
    """Where the intervals come from, and the settings that are not the usual ones."""
    usual = {"start": "first", "exposure": None, "cov_type": "model"}
    shown = [name for name in ("likelihood", *RECORDED, "dtype", "clusters") if settings.get(name)]
    shown += [name for name, value in usual.items() if settings[name] != value]
    used = ", ".join(f"{name}={settings[name]}" for name in shown)
    source = "profile likelihood" if profiled else "standard errors"
    return f"Intervals from {source}. Settings: {used}."
