"""`fracjax demo`: the paper's S&P 500 study."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from itertools import cycle

import numpy as np
import pandas as pd

from fracjax import models
from fracjax._api.fit import fit
from fracjax._cli.output import say
from fracjax._core.workers import work_through, worker_count
from fracjax._data import sp500
from fracjax._hurst import estimate_hurst
from fracjax._results.fit import Fit

LABEL, CELL = 20, 19
"""The widths of the columns."""

_OPENING = """\
The S&P 500 study of Chronopoulou and Tindel

dS = mu S dt + sigma S dB, where B is fractional Brownian motion with Hurst index H.
Three groups of 50 trading days in 2010; time in years; standard errors in brackets.
The first run takes longer, because it compiles the estimators.
"""

_CLOSING = """
How to read it
- H above 1/2 means that moves persist. Fifty days fix H only to about 0.1, and
  neither R/S nor the full likelihood tells these groups from H = 1/2.
- The paper's estimator takes each close on its own, without the moves between
  closes. Its sigma is rough, and its errors shrink with a sigma that is too low.
- The full likelihood uses those moves, and is the default of fracjax fit. At the
  paper's H it is close to the published sigma in groups 1 and 2, but not in 3.
- A day's volatility is sigma / 252^H, so compare values of sigma only at equal H.

Data: S&P 500 daily closes, from the Python package arch by Kevin Sheppard.
Next: fracjax fit prices.csv --value Close --dt 1/252 --model geometric"""


def run(args: Namespace) -> int:
    """Print the study. The status is 1 if a fit did not converge."""
    groups, papers = sp500.groups(), sp500.PUBLISHED
    say(_OPENING)
    _row("", [f"group {number}" for number in range(1, len(groups) + 1)])
    _row("", [f"{closes.index[0]:%b %d} - {closes.index[-1]:%b %d}" for closes in groups])

    say("Hurst index by rescaled range (R/S)")
    ranges = [estimate_hurst(np.log(closes), method="rs") for closes in groups]
    _row("  H, published", [_cell(paper.hurst, digits=2) for paper in papers])
    _row("  H, computed here", [_cell(found.value, found.stderr, 2) for found in ranges])

    say("\nPublished estimates")
    _row("  mu", [_cell(paper.mu, paper.mu_stderr) for paper in papers])
    _row("  sigma", [_cell(paper.sigma, paper.sigma_stderr) for paper in papers])

    # The logarithm has the same estimates, and a linear model compiles in a third of the time.
    logs = [np.log(closes) for closes in groups]
    malliavin, full = _fits(logs, [{"hurst": paper.hurst} for paper in papers])
    _block("The paper's estimator (method malliavin), at the published H", malliavin)
    _block("Full likelihood, at the published H", full[: len(groups)])
    _block("Full likelihood, with H estimated too", full[len(groups) :])
    say(_CLOSING)
    return 0 if all(result.converged for result in malliavin + full) else 1


def _fits(logs: list[pd.Series], held: list[dict[str, float]]) -> tuple[list[Fit], list[Fit]]:
    """Fit each group by the paper's estimator, and by the full likelihood with H held and free.

    The two methods run on separate threads, so that they compile at the same time.
    """
    fixed = {"malliavin": held, "full": held + [{}] * len(held)}
    found: dict[str, list[Fit]] = {method: [] for method in fixed}

    def work(method: str, checkpoint: Callable[[], None]) -> None:
        for data, values in zip(cycle(logs), fixed[method]):
            checkpoint()
            found[method].append(fit(models.fbm(), data, dt=sp500.DT, method=method, fixed=values))

    work_through(list(fixed), work, worker_count())
    return found["malliavin"], found["full"]


def _block(title: str, fits: list[Fit]) -> None:
    say(f"\n{title}")
    for name in fits[0].free:
        label, digits = {"velocity": ("mu", 3), "sigma": ("sigma", 3), "hurst": ("H", 2)}[name]
        cells = [_cell(float(f.params[name]), float(f.stderr[name]), digits) for f in fits]
        _row(f"  {label}", cells)
    if not all(result.converged for result in fits):
        _row("", ["" if result.converged else "NOT CONVERGED" for result in fits])


def _cell(value: float, stderr: float | None = None, digits: int = 3) -> str:
    """An estimate and its error, padded so that decimal points and brackets line up."""
    error = "" if stderr is None else f"({stderr:.{digits}f})"
    return f"{value: .{digits}f}".ljust(7) + error


def _row(label: str, cells: Iterable[str]) -> None:
    signed = (cell if cell.startswith(("-", " ")) else f" {cell}" for cell in cells)
    say((label.ljust(LABEL) + "".join(cell.ljust(CELL) for cell in signed)).rstrip())
