"""`Posterior`: the result of `fit.posterior`."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError, check_count
from fracjax._core.faults import joined
from fracjax._core.runtime import as_key, precision
from fracjax._fitting.problem import take
from fracjax._inference.confidence import Confidence
from fracjax._results.copies import Copied
from fracjax._results.fields import CONVERGED, Named, with_remainders
from fracjax._results.report import Report, number
from fracjax._results.request import Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fracjax._inference.posterior.given import Given
    from fracjax._inference.posterior.prior import Prior
    from fracjax._inference.posterior.rows import Found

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

    draws = Copied[Named]()
    log_evidence = Copied[float | np.ndarray | None]()
    log_evidence_stderr = Copied[float | np.ndarray | None]()
    ess = Copied[float | np.ndarray]()
    converged = Copied[bool | np.ndarray]()
    message = Copied[str | np.ndarray]()

    def __init__(
        self,
        request: Request,
        found: "Found",
        given: "list[Given]",
        priors: "list[tuple[np.ndarray, Prior]]",
        index: pd.Index | None,
    ) -> None:
        self._free, self._fixed = request.layout, request.fixed
        self._layout, self._priors, self._index = with_remainders(request.layout), priors, index
        self._found = found = found._replace(draws=self._completed(found.draws, self._fixed))
        named = {place for each in given for place in each.places}
        self._defaults = [name for at, name in enumerate(self._free.labels) if at not in named]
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

    @property
    def median(self) -> Named:
        """The medians by name."""
        return self._by_name(self._medians.copy())

    @property
    def mean(self) -> Named:
        """The means by name."""
        return self._by_name(self._means.copy())

    @property
    def std(self) -> Named:
        """The standard deviations by name."""
        return self._by_name(self._stds.copy(), spread=True)

    def interval(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Credible intervals with equal tails.

        Args:
            level: The posterior probability inside each.

        Returns:
            `(low, high)` by name.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> low, high = fit.posterior().interval(0.9)["hurst"]
        """
        low, high = map(self._by_name, self._ends(level))
        return {name: (low[name], high[name]) for name in low}

    def summary(self) -> str:
        """The parameters, with the evidence and the checks.

        Returns:
            A table and some sentences, as text to print.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> "Converged." in fit.posterior().summary()
            True
        """
        if self._index is None:
            return self._report().text()
        table = self.to_frame().drop(columns="message")
        notes = dict.fromkeys(note for own in self._found.notes for note in own)
        count = f"{table['converged'].sum()} of {len(table)} posteriors converged"
        return "\n".join([count, repr(table), *notes])

    def to_frame(self) -> pd.DataFrame:
        """The posterior as a table.

        Returns:
            A line for each row of a batch, or else one line. It has the medians, their `_mean`,
            `_std` and 95% `_low` and `_high`, and the checks.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> len(fit.posterior().to_frame())
            1
        """
        found, tables = self._found, self._table()
        columns = [
            (label + suffix, values)
            for suffix, table in zip(("", "_mean", "_std", "_low", "_high"), tables, strict=True)
            for label, values in zip(self._layout.labels, table.T, strict=True)
        ]
        names = ["log_evidence", "log_evidence_stderr"] * (not self._defaults)
        columns += [(n, np.atleast_1d(getattr(self, n))) for n in [*names, "ess", "converged"]]
        columns.append(("message", np.array(list(map(str, self._messages)), object)))
        index = pd.RangeIndex(len(found.ess)) if self._index is None else self._index.copy()
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)), index=index)
        return frame.set_axis([name for name, _ in columns], axis=1)

    def plot(self, figure: "Figure | None" = None, *, row: int | None = None) -> "Figure":
        """Draw each parameter's marginal with its prior, and each pair.

        Args:
            figure: An empty matplotlib figure to draw on, by default a new one.
            row: Which row of a batch, by its position.

        Returns:
            The figure.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> figure = fit.posterior().plot()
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
            drawn = prior.take(np.flatnonzero(rows == row)).draw(as_key(0), PRIOR_DRAWS)
        [before] = self._completed(drawn.swapaxes(1, 2), take(self._fixed, [row]))
        fault = str(self._messages[row]) if found.faults[row] else None
        return plot_posterior(self._layout.labels, found.draws[row], before, fault, figure)

    def to_arviz(self) -> Any:
        """The draws as one chain for ArviZ, whose own `ess` does not see the repeats.

        Returns:
            What `arviz.from_dict` gives. The rows of a batch are the dimension `"row"`.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> data = fit.posterior().to_arviz()  # doctest: +SKIP
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'fracjax[arviz]'.") from None
        batch = self._index is not None
        draws = {name: np.moveaxis(own, int(batch), 0)[None] for name, own in self.draws.items()}
        named: dict[str, Mapping[str, object]] = {}
        if self._index is not None:
            named = {"coords": {"row": self._index.to_flat_index().rename("row")}}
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

    def _facts(self) -> dict[str, object]:
        """The fields for JSON, which are all but the draws."""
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

    def _table(self) -> list[Float[np.ndarray, "rows p"]]:
        return [self._medians, self._means, self._stds, *self._ends(0.95)]

    @cached_property
    def _medians(self) -> Float[np.ndarray, "rows p"]:
        return np.median(self._found.draws, axis=1)

    @cached_property
    def _means(self) -> Float[np.ndarray, "rows p"]:
        return self._found.draws.mean(axis=1)

    @cached_property
    def _stds(self) -> Float[np.ndarray, "rows p"]:
        return self._found.draws.std(axis=1)

    def _ends(self, level: float) -> np.ndarray:
        Confidence.at(level)
        return np.quantile(self._found.draws, [(1 - level) / 2, (1 + level) / 2], axis=1)

    def _completed(self, draws: Float[np.ndarray, "rows n p"], fixed: Named) -> np.ndarray:
        """Draws of the free parameters, with the remainder of each simplex after its entries."""
        if self._layout == self._free:
            return draws
        named = self._free.split(draws, {name: held[:, None] for name, held in fixed.items()})
        named, flat = self._free.completed(named), (*draws.shape[:2], -1)
        parts = [named[e.name].reshape(flat)[..., e.free] for e in self._layout.entries]
        return np.concatenate(parts, axis=-1)

    def _by_name(self, values: np.ndarray, spread: bool = False) -> Named:
        """Values `(rows, ..., p)` by name. Fixed entries are filled in, as 0 for a `spread`."""
        rest = {
            name: np.expand_dims(0 * held if spread else held, tuple(range(1, values.ndim - 1)))
            for name, held in self._fixed.items()
        }
        named = self._layout.split(values, rest)
        return {name: own[0] if self._index is None else own for name, own in named.items()}

    def _own(self, values: np.ndarray) -> Any:
        """The values of a batch's rows, or the only one as a Python value."""
        return values.tolist()[0] if self._index is None else values
