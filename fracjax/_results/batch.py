"""`BatchFit`: the result of `fit_batch`."""

import os
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from fracjax._core.errors import InputError
from fracjax._core.runtime import Key
from fracjax._fitting.solutions import Solution
from fracjax._inference.confidence import Confidence
from fracjax._model.layout import labels
from fracjax._results import diagnostics, fields, storage
from fracjax._results.copies import Copied
from fracjax._results.fields import Facts, Named
from fracjax._results.fit import Fit
from fracjax._results.posterior import Posterior
from fracjax._results.report import jsonable
from fracjax._results.request import Request
from fracjax._results.rows import squeezed
from fracjax._results.source import Lacking, Many, require
from fracjax._results.uncertainty import Intervals, batch_ends, named_intervals, searching

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class BatchFit:
    """One fit for each row: the fields of a `Fit`, with a leading axis over the rows.

    A row that was not fitted has NaN estimates, `converged` False and the reason in `message`.
    `batch[i]` is the `Fit` of row i, with its summary, plots and forecasts. Each attribute is a
    copy, so editing one changes nothing in the fits.
    """

    params = Copied[Named]()
    stderr = Copied[Named]()
    mc_stderr = Copied[Named]()
    free = Copied[list[str]]()
    cov = Copied[Float[np.ndarray, "rows p p"]]()
    loglik = Copied[Float[np.ndarray, " rows"] | None]()
    aic = Copied[Float[np.ndarray, " rows"] | None]()
    bic = Copied[Float[np.ndarray, " rows"] | None]()

    def __init__(self, source: Many | Lacking, facts: Facts, index: pd.Index) -> None:
        self._source, self._facts, self._index = source, facts, index.copy()
        self.params, self.stderr = facts["params"], facts["stderr"]
        self.mc_stderr, self.free, self.cov = facts["mc_stderr"], facts["free"], facts["cov"]
        self.loglik, self.aic, self.bic = facts["loglik"], facts["aic"], facts["bic"]
        self._fitted = ~np.isnan(facts["cov"][:, 0, 0])
        self._fits: dict[int, Fit] = {}
        self._ends: dict[Confidence, Float[np.ndarray, "rows 2 p"]] = {}

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, row: int) -> Fit:
        if not isinstance(row, Integral):
            raise TypeError(f"A batch takes a row's position, not {row!r}. to_frame() has labels.")
        row = range(len(self))[row]
        if not self._fitted[row]:
            raise InputError(f"Row {row} has no fit. {self._facts['message'][row]}")
        if row not in self._fits:
            self._fits[row] = self._row(row)
        return self._fits[row]

    @property
    def converged(self) -> Bool[np.ndarray, " rows"]:
        """Whether each row's result can be trusted."""
        return self._current["converged"].copy()

    @property
    def message(self) -> np.ndarray:
        """Why not, for each row."""
        return self._current["message"].copy()

    # A list over the rows takes long to build, so each is kept. The batch never reads them again.

    @cached_property
    def rivals(self) -> list[list[dict[str, Any]]]:
        """Each row's `Fit.rivals`."""
        return self._each_rivals()

    @cached_property
    def history(self) -> list[Named]:
        """Each row's `Fit.history`."""
        return self._by_row(fields.history)

    @cached_property
    def settings(self) -> list[dict[str, Any]]:
        """Each row's `Fit.settings`."""
        return deepcopy(self._each_settings())

    @property
    def tests(self) -> list[dict[str, tuple[float, float]]]:
        """Each row's `Fit.tests`."""
        return [self[row].tests if fitted else {} for row, fitted in enumerate(self._fitted)]

    @property
    def residuals(self) -> Float[np.ndarray, "rows n *m"]:
        """Each row's whitened residuals, padded with NaN to one length."""
        return self._residuals.copy()

    def conf_int(self, level: float = 0.95) -> Intervals:
        """Confidence intervals of each row's parameters, as `Fit.conf_int` finds them.

        Args:
            level: The probability that an interval holds the true value.

        Returns:
            `(low, high)` by name, each with a leading axis over the rows.

        Example:
            >>> import fracjax as fj
            >>> paths = fj.fgn(0, 200, hurst=0.7, n_paths=3).cumsum(axis=1)
            >>> fj.fit_batch(fj.models.fbm(), paths, dt=1.0).conf_int()["hurst"][0].shape
            (3,)
        """
        confidence, source = Confidence.at(level), require(self._source, "conf_int")
        with searching(source):
            if confidence not in self._ends:
                self._ends[confidence] = batch_ends(source, confidence)
            return named_intervals(source, self._ends[confidence], confidence)

    def posterior(
        self, prior: "Mapping[str, Distribution] | None" = None, *, draws: int = 4000, key: Key = 0
    ) -> Posterior:
        """Each row's `Fit.posterior`, under one prior.

        Args:
            prior: numpyro distributions by name, as for `Fit.posterior`.
            draws: How many draws to return for each row.
            key: A JAX key or an integer.

        Returns:
            A `Posterior` with a leading axis over the rows in every field.

        Example:
            >>> import fracjax as fj
            >>> paths = fj.fgn(0, 200, hurst=0.7, n_paths=3).cumsum(axis=1)
            >>> fj.fit_batch(fj.models.fbm(), paths, dt=1.0).posterior().median["hurst"].shape
            (3,)
        """
        from fracjax._results.sampling import posterior

        source = require(self._source, "posterior")
        return posterior(source, self.message, self._index, prior, draws, key)

    def to_frame(self) -> pd.DataFrame:
        """The results as a table, with the index of the data.

        Returns:
            A line for each row: every estimate, its `_stderr`, and how the fit ended.

        Example:
            >>> import fracjax as fj
            >>> paths = fj.fgn(0, 200, hurst=0.7, n_paths=3).cumsum(axis=1)
            >>> fj.fit_batch(fj.models.fbm(), paths, dt=1.0).to_frame()["hurst"].shape
            (3,)
        """
        columns: list[tuple[str, np.ndarray]] = []
        for suffix, field in (("", self.params), ("_stderr", self.stderr)):
            for name, values in field.items():
                names = [label + suffix for label in labels(name, values.shape[1:])]
                columns += zip(names, values.reshape(len(self), -1).T, strict=True)
        facts, names = self._current, ["loglik", "aic", "bic", "converged", "message"]
        columns += [(name, facts[name]) for name in names if facts[name] is not None]
        columns.append(("rivals", counts := np.zeros(len(self), int)))
        counts[list(self._rivals)] = [len(rivals) for rivals in self._rivals.values()]
        frame = pd.DataFrame(
            dict(enumerate(values for _, values in columns)), index=self._index.copy()
        )
        return frame.set_axis([name for name, _ in columns], axis=1)

    def to_dict(self) -> dict[str, Any]:
        """The results without their data.

        Returns:
            Plain values for `json.dump`, with lists over the rows.

        Example:
            >>> import fracjax as fj
            >>> paths = fj.fgn(0, 200, hurst=0.7, n_paths=3).cumsum(axis=1)
            >>> len(fj.fit_batch(fj.models.fbm(), paths, dt=1.0).to_dict()["loglik"])
            3
        """
        if isinstance(self._source, Lacking):
            return jsonable(self._facts)
        by_row = {"settings": self._each_settings(), "rivals": self._each_rivals()}
        return jsonable(self._current | by_row)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results and their data to one JSON file, which `fracjax.load` reads.

        Args:
            path: The file. If writing fails, an older one is left as it was.

        Example:
            >>> import fracjax as fj
            >>> paths = fj.fgn(0, 200, hurst=0.7, n_paths=3).cumsum(axis=1)
            >>> fj.fit_batch(fj.models.fbm(), paths, dt=1.0).save("batch.json")
        """
        storage.write(path, self.to_dict(), self._source, index=self._index)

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
        return {row: fields.rivals(request, row, estimates[row]) for row in estimates.contested()}

    @property
    def _current(self) -> Facts:
        if isinstance(self._source, Lacking):
            return self._facts
        return fields.with_faults(self._facts, self._source.estimates)

    @cached_property
    def _residuals(self) -> Float[np.ndarray, "rows n *m"]:
        every = diagnostics.whitened_rows(require(self._source, "residuals"))
        found = {row: squeezed(residuals[predicted]) for row, residuals, predicted in every}
        shape = max((residuals.shape for residuals in found.values()), default=(0,))
        stacked = np.full((len(self), *shape), np.nan)
        for row, residuals in found.items():
            stacked[row, : len(residuals)] = residuals
        return stacked

    def _each_rivals(self) -> list[list[dict[str, Any]]]:
        rivals = deepcopy(self._rivals)
        return [rivals.get(row, []) for row in range(len(self))]

    def _each_settings(self) -> list[dict[str, Any]]:
        return self._facts.get("settings") or self._by_row(fields.settings)

    def _by_row(self, field: Callable[[Request, int, Solution], dict[str, Any]]) -> list[dict]:
        if isinstance(self._source, Lacking):
            return [{} for _ in range(len(self))]
        request, _, estimates = self._source
        fitted = enumerate(self._fitted)
        return [field(request, row, estimates.peek(row)) if ok else {} for row, ok in fitted]

    def _row(self, row: int) -> Fit:
        if isinstance(self._source, Lacking):
            by_row = {"settings": self._each_settings()[row], "rivals": self._rivals.get(row, [])}
            return Fit(Lacking(self._source.why), fields.row_of(self._facts, row) | by_row)
        fit = Fit(self._source.single(row))
        for confidence, ends in self._ends.items():
            fit._known_ends[confidence, not fit.converged] = ends[row]
        return fit


def collected(
    source: Many, counts: Int[np.ndarray, " rows"], refused: dict[int, str], index: pd.Index
) -> BatchFit:
    """The batch of these estimates. `counts` are of each row's values."""
    facts = fields.batch_facts(source.request, source.estimates, counts, refused)
    return BatchFit(source, facts, index)
