"""`Posterior`: the result of `fit.posterior`."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fracjax._core.errors import InputError, check_count
from fracjax._core.faults import joined
from fracjax._core.runtime import as_key, precision
from fracjax._inference.intervals import normal_quantile
from fracjax._results.fields import CONVERGED
from fracjax._results.report import Report, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fracjax._inference.posterior.given import Given
    from fracjax._inference.posterior.prior import Prior
    from fracjax._inference.posterior.rows import Found
    from fracjax._results.request import Request

PRIOR_DRAWS = 200_000
"""For the picture, in which little of a weak prior is in view."""


class Posterior:
    """The law of the free parameters given the data. Read `converged` before anything else.

    That of a batch has a leading axis over the rows in every field.

    Attributes:
        draws: Equally weighted draws by name, each `(draws, *shape)`. Some are repeats.
        log_evidence: The natural logarithm of the data's density under the model and the prior.
            It is None unless every free parameter was given a prior.
        log_evidence_stderr: Its Monte Carlo error.
        ess: The number of independent draws that `draws` are worth.
        converged: Whether the result can be trusted.
        message: Why not, if it cannot, and whether the likelihood is approximate or simulated.
    """

    def __init__(
        self,
        request: "Request",
        found: "Found",
        given: "list[Given]",
        priors: "list[tuple[np.ndarray, Prior]]",
        index: pd.Index | None,
    ) -> None:
        self._layout, self._fixed = request.layout, request.fixed
        self._found, self._priors, self._index = found, priors, index
        named = {place for each in given for place in each.places}
        self._defaults = [name for at, name in enumerate(self._layout.labels) if at not in named]
        self._messages = [
            joined([*(faults or [CONVERGED]), *notes])
            for faults, notes in zip(found.faults, found.notes, strict=True)
        ]
        self.draws = self._by_name(found.draws)
        self.ess = self._own(found.ess)
        self.log_evidence = None if self._defaults else self._own(found.log_evidence)
        self.log_evidence_stderr = None if self._defaults else self._own(found.stderr)
        self.converged = self._own(np.array([not faults for faults in found.faults]))
        self.message = self._own(np.array(list(map(str, self._messages)), object))

    @cached_property
    def mean(self) -> dict[str, Any]:
        """The means by name."""
        return self._by_name(self._each(np.mean))

    @cached_property
    def std(self) -> dict[str, Any]:
        """The standard deviations by name."""
        return self._by_name(self._each(np.std), spread=True)

    @cached_property
    def median(self) -> dict[str, Any]:
        """The medians by name."""
        return self._by_name(self._each(np.median))

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Credible intervals `(low, high)` by name, with equal tails."""
        low, high = map(self._by_name, self._ends(level))
        return {name: (low[name], high[name]) for name in low}

    def summary(self) -> str:
        """A table of the parameters, with the evidence and the checks."""
        if self._index is None:
            return self._report().text()
        table = self.to_frame().drop(columns="message")
        notes = dict.fromkeys(note for own in self._found.notes for note in own)
        count = f"{self.converged.sum()} of {len(table)} posteriors converged"
        return "\n".join([count, repr(table), *notes])

    def to_frame(self) -> pd.DataFrame:
        """A line for each row: the medians, their `_mean`, `_std` and 95% `_low` and `_high`."""
        found, tables = self._found, self._table()
        columns = [
            (label + suffix, values)
            for suffix, table in zip(("", "_mean", "_std", "_low", "_high"), tables, strict=True)
            for label, values in zip(self._layout.labels, table.T, strict=True)
        ]
        names = ["log_evidence", "log_evidence_stderr"] * (not self._defaults)
        columns += [(n, np.atleast_1d(getattr(self, n))) for n in [*names, "ess", "converged"]]
        columns.append(("message", np.array(list(map(str, self._messages)), object)))
        index = pd.RangeIndex(len(found.ess)) if self._index is None else self._index
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)), index=index)
        return frame.set_axis([name for name, _ in columns], axis=1)

    def plot(self, figure: "Figure | None" = None, *, row: int | None = None) -> "Figure":
        """Draw each parameter's marginal with its prior, and each pair.

        Args:
            figure: An empty matplotlib figure to draw on, by default a new one.
            row: Which row of a batch, by its position.
        """
        from fracjax._plots import plot_posterior

        if row is None and self._index is not None:
            raise InputError("This is the posterior of a batch. Choose a row with row=.")
        row, found = check_count("row", row or 0, 0), self._found
        if row >= len(found.ess):
            raise InputError(f"There is no row {row} among {len(found.ess)}.")
        if np.isnan(found.draws[row]).any():
            raise InputError(f"There are no draws to plot. {self._messages[row]}")
        rows, prior = next(group for group in self._priors if row in group[0])
        with precision(None), np.errstate(all="ignore"):
            before = prior.take(np.flatnonzero(rows == row)).draw(as_key(0), PRIOR_DRAWS)[0].T
        fault = str(self._messages[row]) if found.faults[row] else None
        return plot_posterior(self._layout.labels, found.draws[row], before, fault, figure)

    def to_arviz(self) -> Any:
        """The draws as one chain for ArviZ, whose own `ess` does not see the repeats."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'fracjax[arviz]'.") from None
        batch = self._index is not None
        draws = {name: np.moveaxis(own, int(batch), 0)[None] for name, own in self.draws.items()}
        named: dict[str, Any] = {}
        if self._index is not None:
            named = {"coords": {"row": self._index.to_flat_index()}}
            named["dims"] = {name: ["row"] for name in draws}
        if int(arviz.__version__.split(".")[0]) < 1:
            return arviz.from_dict(posterior=draws, **named)
        return arviz.from_dict({"posterior": draws}, **named)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        if self._index is None:
            return self._report().html()
        return str(self.to_frame().to_html(max_rows=20, escape=True))

    def _facts(self) -> dict[str, Any]:
        """All but the draws."""
        names = "mean", "std", "median", "log_evidence", "log_evidence_stderr", "ess"
        facts = {name: getattr(self, name) for name in (*names, "converged", "message")}
        return facts | {"interval": self.interval()}

    def _report(self) -> Report:
        table = [["", "median", "mean", "std", "95% interval"]]
        for label, (median, mean, std, *ends) in zip(
            self._layout.labels, np.concatenate(self._table()).T, strict=True
        ):
            interval = " to ".join(number(end, std) for end in ends)
            table.append([label, number(median, std), number(mean, std), f"{std:.3g}", interval])
        lines: list[str] = [joined(["NOT CONVERGED."] * (not self.converged) + self._messages)]
        if self._defaults:
            lines.append(f"Default priors on {', '.join(self._defaults)}, so there is no evidence.")
        else:
            lines.append(f"Log-evidence {self.log_evidence:.3f} ± {self.log_evidence_stderr:.2g}.")
        title = f"fracjax posterior of {self._found.draws.shape[1]} draws, worth {self.ess:.0f}"
        return Report(title, table, lines)

    def _table(self) -> list[np.ndarray]:
        return [self._each(np.median), self._each(np.mean), self._each(np.std), *self._ends(0.95)]

    def _each(self, statistic: Callable[..., np.ndarray]) -> np.ndarray:
        return statistic(self._found.draws, axis=1)

    def _ends(self, level: float) -> np.ndarray:
        normal_quantile(level)
        return self._each(partial(np.quantile, q=[(1 - level) / 2, (1 + level) / 2]))

    def _by_name(self, values: np.ndarray, spread: bool = False) -> dict[str, Any]:
        """From `(rows, ..., p)`. A partly fixed parameter has its fixed entries, with no spread."""
        rest = {
            name: np.expand_dims(0 * held if spread else held, tuple(range(1, values.ndim - 1)))
            for name, held in self._fixed.items()
        }
        named = self._layout.split(values, rest)
        return {name: own[0] if self._index is None else own for name, own in named.items()}

    def _own(self, values: np.ndarray) -> Any:
        return values.tolist()[0] if self._index is None else values
