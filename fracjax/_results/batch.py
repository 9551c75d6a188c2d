"""`BatchFit`: the result of `fit_batch`."""

import os
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fracjax._core.devices import over_devices
from fracjax._core.errors import InputError
from fracjax._core.runtime import Key, precision
from fracjax._fitting.solutions import Solutions
from fracjax._inference.intervals import intervals, normal_quantile
from fracjax._model.layout import labels
from fracjax._results import fields, storage
from fracjax._results.fit import Fit
from fracjax._results.posterior import Posterior
from fracjax._results.report import FORMAT, jsonable, plain
from fracjax._results.rows import squeezed
from fracjax._results.source import Lacking, Many, require


class BatchFit:
    """One fit for each row: the fields of a `Fit`, with a leading axis over the rows.

    A row that was not fitted has NaN estimates, `converged` False and the reason in `message`.
    `batch[i]` is the `Fit` of row i, with its summary, plots and forecasts.
    """

    def __init__(self, source: Many | Lacking, facts: dict[str, Any], index: pd.Index) -> None:
        self._source, self._facts, self._index = source, facts, index
        self.params = facts["params"]
        self.stderr = facts["stderr"]
        self.mc_stderr = facts["mc_stderr"]
        self.free, self.cov = facts["free"], facts["cov"]
        self.loglik, self.aic, self.bic = facts["loglik"], facts["aic"], facts["bic"]
        self.converged, self.message = facts["converged"], facts["message"]
        self._fitted = ~np.isnan(self.cov[:, 0, 0])
        self._fits: dict[int, Fit] = {}
        self._intervals: dict[float, dict[str, tuple[np.ndarray, np.ndarray]]] = {}

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, row: int) -> Fit:
        if not isinstance(row, Integral):
            raise TypeError(f"A batch takes a row's position, not {row!r}. to_frame() has labels.")
        row = range(len(self))[row]
        if not self._fitted[row]:
            raise InputError(f"Row {row} has no fit. {self.message[row]}")
        if row not in self._fits:
            self._fits[row] = self._row(row)
        return self._fits[row]

    @cached_property
    def rivals(self) -> list[list[dict[str, Any]]]:
        """Each row's `Fit.rivals`."""
        return self._facts.get("rivals") or [self._rivals.get(row, []) for row in range(len(self))]

    @cached_property
    def history(self) -> list[dict[str, np.ndarray]]:
        """Each row's `Fit.history`."""
        return self._by_row(fields.history)

    @cached_property
    def settings(self) -> list[dict[str, Any]]:
        """Each row's `Fit.settings`."""
        return self._facts.get("settings") or self._by_row(lambda r, _, e: r.settings | e.settings)

    @property
    def tests(self) -> list[dict[str, tuple[float, float]]]:
        """Each row's `Fit.tests`."""
        return [self[row].tests if fitted else {} for row, fitted in enumerate(self._fitted)]

    @cached_property
    def residuals(self) -> np.ndarray:
        """Each row's whitened residuals, padded with NaN to one length."""
        request, _, estimates = source = require(self._source, "residuals")
        found: dict[int, np.ndarray] = {}
        with precision(request.dtype), over_devices("rows"):
            for rows, problem in source.problems():
                for places, part in request.estimator.packing.groups(problem):
                    chosen = Solutions.of([estimates.peek(row) for row in rows[places]])
                    whitened = request.estimator.residuals(part, chosen)
                    used = fields.predicted(part.observations)
                    found |= {
                        row: squeezed(w[u])
                        for row, w, u in zip(rows[places], whitened, used, strict=True)
                    }
        shape = max((residuals.shape for residuals in found.values()), default=(0,))
        stacked = np.full((len(self), *shape), np.nan)
        for row, residuals in found.items():
            stacked[row, : len(residuals)] = residuals
        return stacked

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Confidence intervals `(low, high)` by name, as `Fit.conf_int` finds them."""
        normal_quantile(level)
        if level not in self._intervals:
            request, _, estimates = source = require(self._source, "conf_int")
            ends = np.full((2, len(self), len(self.free)), np.nan)
            with precision(request.dtype), over_devices("rows"):
                for rows, problem in source.problems():
                    chosen = [estimates.peek(row) for row in rows]
                    ends[:, rows] = intervals(request.estimator, problem, chosen, level).swapaxes(
                        0, 1
                    )
            low, high = (
                fields.by_name(request, end, request.fixed, self.cov[:, 0]) for end in ends
            )
            self._intervals[level] = {name: (low[name], high[name]) for name in low}
        return dict(self._intervals[level])

    def posterior(self, prior: Any = None, *, draws: int = 4000, key: Key = 0) -> Posterior:
        """Each row's `Fit.posterior` under one prior, with a leading axis over the rows."""
        from fracjax._results.sampling import posterior

        source = require(self._source, "posterior")
        return posterior(source, self.message, self._index, prior, draws, key)

    def to_frame(self) -> pd.DataFrame:
        """A table with one line per row: each estimate, its `_stderr`, and how the fit ended."""
        columns: list[tuple[str, Any]] = []
        for suffix, field in (("", self.params), ("_stderr", self.stderr)):
            for name, values in field.items():
                names = [label + suffix for label in labels(name, values.shape[1:])]
                columns += zip(names, values.reshape(len(self), -1).T, strict=True)
        for name in ("loglik", "aic", "bic", "converged", "message"):
            if getattr(self, name) is not None:
                columns.append((name, getattr(self, name)))
        columns.append(("rivals", counts := np.zeros(len(self), int)))
        counts[list(self._rivals)] = [len(rivals) for rivals in self._rivals.values()]
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)), index=self._index)
        return frame.set_axis([name for name, _ in columns], axis=1)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values for `json.dump`, with lists over the rows."""
        if isinstance(self._source, Lacking):
            return jsonable(self._facts)
        return jsonable({**self._facts, "settings": self.settings, "rivals": self.rivals})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results and their data to one JSON file, which `fracjax.load` reads."""
        storage.write(path, self.to_dict(), self._source, self._index)

    def __repr__(self) -> str:
        table = self.to_frame().drop(columns="message")
        return f"{self.converged.sum()} of {len(self)} fits converged\n{table!r}"

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html(max_rows=20, escape=True))

    @cached_property
    def _rivals(self) -> dict[int, list[dict[str, Any]]]:
        if isinstance(self._source, Lacking):
            return dict(enumerate(self._facts.get("rivals", [])))
        request, _, estimates = self._source
        return {
            row: fields.rivals(request, row, estimates[row]) for row in estimates.having("rivals")
        }

    def _by_row(self, function: Any) -> list[Any]:
        if isinstance(self._source, Lacking):
            return [{} for _ in range(len(self))]
        request, _, estimates = self._source
        fitted = enumerate(self._fitted)
        return [function(request, row, estimates.peek(row)) if ok else {} for row, ok in fitted]

    def _row(self, row: int) -> Fit:
        if isinstance(self._source, Many):
            fit = Fit(self._source.single(row))
            for level, ends in self._intervals.items():
                fit._intervals[level] = {
                    n: (plain(a[row]), plain(b[row])) for n, (a, b) in ends.items()
                }
            return fit
        facts = {"format": FORMAT, "method": self._facts["method"], "free": self.free}
        for name in ("params", "stderr", "mc_stderr"):
            facts[name] = {key: plain(values[row]) for key, values in self._facts[name].items()}
        for name in ("loglik", "aic", "bic"):
            values = self._facts[name]
            facts[name] = None if values is None or np.isnan(values[row]) else float(values[row])
        facts |= {
            name: getattr(self, name)[row] for name in ("cov", "message", "settings", "rivals")
        }
        return Fit(Lacking(self._source.why), facts | {"converged": bool(self.converged[row])})


def collected(
    source: Many, counts: np.ndarray, refused: dict[int, str], index: pd.Index
) -> BatchFit:
    """The batch of these estimates. `counts` are of each row's values."""
    request, _, estimates = source
    theta, cov, loglik = map(estimates.column, ("theta", "cov", "loglik"))
    simulated = {row: e.mc_cov for row, e in estimates.built.items() if e.mc_cov is not None}
    mc_cov = np.zeros(cov.shape) if simulated else None
    for row, own in simulated.items():
        mc_cov[row] = own  # type: ignore[index]
    message = np.empty(len(index), object)
    message.fill(fields.CONVERGED)
    faults = refused | {row: " ".join(estimates[row].faults) for row in estimates.having("faults")}
    converged = np.ones(len(index), bool)
    converged[list(faults)] = False
    message[list(faults)] = np.fromiter(map(str, faults.values()), object)
    facts = {"format": FORMAT, "method": request.estimator.method}
    facts |= fields.numbers(request, theta, cov, mc_cov, loglik, counts)
    return BatchFit(source, facts | {"converged": converged, "message": message}, index)
