"""`BatchFit`: the result of `fit_batch`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fracjax._core.devices import over_devices
from fracjax._core.errors import InputError
from fracjax._core.runtime import precision
from fracjax._fitting.problem import Problem
from fracjax._fitting.request import Request
from fracjax._inference.intervals import intervals
from fracjax._model.layout import labels
from fracjax._results.fit import Fit
from fracjax._results.report import FORMAT, jsonable


class BatchFit:
    """One fit for each row: the fields of a `Fit`, with a leading axis over the rows.

    A row that was not fitted has NaN estimates, `converged` False and the reason in `message`.
    `batch[i]` is the `Fit` of row i, with its summary, plots and forecasts.
    """

    def __init__(
        self,
        request: Request,
        rows: Sequence[Fit | str],
        groups: Sequence[tuple[list[int], Problem]],
        index: pd.Index,
    ) -> None:
        self._request, self._rows, self._groups, self._index = request, rows, groups, index
        self.params = self._by_name(lambda fit: fit.params)
        self.stderr = self._by_name(lambda fit: fit.stderr)
        self.mc_stderr = self._by_name(lambda fit: fit.mc_stderr)
        self.free = request.layout.labels
        self.cov = self._stacked(lambda fit: fit.cov, (len(self.free),) * 2)
        full = request.method == "full"
        self.loglik = self._stacked(lambda fit: fit.loglik) if full else None
        self.aic = self._stacked(lambda fit: fit.aic) if full else None
        self.bic = self._stacked(lambda fit: fit.bic) if full else None
        self.converged = np.array([isinstance(row, Fit) and row.converged for row in rows])
        self.message = np.array([getattr(row, "message", row) for row in rows], dtype=object)
        self.history = [getattr(row, "history", {}) for row in rows]
        self.settings = [getattr(row, "settings", {}) for row in rows]

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, row: int) -> Fit:
        found = self._rows[row]
        if isinstance(found, str):
            raise InputError(f"Row {row} has no fit. {found}")
        return found

    @property
    def residuals(self) -> np.ndarray:
        """Each row's whitened residuals, padded with NaN to one length."""
        found = {i: row.residuals for i, row in enumerate(self._rows) if isinstance(row, Fit)}
        shape = max((residuals.shape for residuals in found.values()), default=(0,))
        stacked = np.full((len(self), *shape), np.nan)
        for row, residuals in found.items():
            stacked[row, : len(residuals)] = residuals
        return stacked

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Confidence intervals `(low, high)` by name, as `Fit.conf_int` finds them."""
        with precision(self._request.dtype), over_devices("rows"):
            for rows, problem in self._groups:
                fits = [self._rows[row] for row in rows]
                pending = {
                    place: fit
                    for place, fit in enumerate(fits)
                    if isinstance(fit, Fit) and level not in fit._intervals
                }
                if pending:
                    estimates = [fit._estimate for fit in pending.values()]
                    found = intervals(problem.take(list(pending)), estimates, level)
                    for fit, ends in zip(pending.values(), found, strict=True):
                        fit._intervals[level] = ends
        low = self._by_name(lambda fit: {k: v[0] for k, v in fit.conf_int(level).items()})
        high = self._by_name(lambda fit: {k: v[1] for k, v in fit.conf_int(level).items()})
        return {name: (low[name], high[name]) for name in low}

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
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)), index=self._index)
        return frame.set_axis([name for name, _ in columns], axis=1)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values for `json.dump`, with lists over the rows."""
        names = ["params", "stderr", "mc_stderr", "free", "cov", "loglik", "aic", "bic"]
        values = {
            name: getattr(self, name) for name in [*names, "converged", "message", "settings"]
        }
        return jsonable({"format": FORMAT, "method": self._request.method, **values})

    def __repr__(self) -> str:
        table = self.to_frame().drop(columns="message")
        return f"{self.converged.sum()} of {len(self)} fits converged\n{table!r}"

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html(max_rows=20, escape=True))

    def _stacked(self, field: Callable[[Fit], Any], shape: tuple[int, ...] = ()) -> np.ndarray:
        absent = np.full(shape, np.nan)
        return np.array([field(r) if isinstance(r, Fit) else absent for r in self._rows], float)

    def _by_name(self, field: Callable[[Fit], dict[str, Any]]) -> dict[str, np.ndarray]:
        found = [field(row) if isinstance(row, Fit) else {} for row in self._rows]
        absent = {name: c.start * np.nan for name, c in self._request.constraints.items()}
        return {name: np.array([row.get(name, absent[name]) for row in found]) for name in absent}
