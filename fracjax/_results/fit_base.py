"""The fields of a `Fit`, and what its groups of methods share."""

from typing import Any

import numpy as np
from jaxtyping import Float

from fracjax._core.errors import ConvergenceWarning, warn
from fracjax._core.faults import joined
from fracjax._inference.derived import KnownEnds
from fracjax._results import fields
from fracjax._results.copies import Copied
from fracjax._results.fields import Facts, Named
from fracjax._results.source import Lacking, Single, require


class FitBase:
    """The estimates of one fit, with the data and the model that they came from.

    `source` has the data that the fit describes. If these are new data, to which it was applied,
    `origin` has those from which the estimates came.
    """

    params = Copied[Named]()
    stderr = Copied[Named]()
    mc_stderr = Copied[Named]()
    free = Copied[list[str]]()
    cov = Copied[Float[np.ndarray, "p p"]]()
    loglik = Copied[float | None]()
    aic = Copied[float | None]()
    bic = Copied[float | None]()
    rivals = Copied[list[dict[str, Any]]]()
    history = Copied[Named]()
    settings = Copied[dict[str, Any]]()

    def __init__(
        self, source: Single | Lacking, facts: Facts | None = None, origin: Single | None = None
    ) -> None:
        self._source, self._origin = source, origin or source
        self._stored = facts = facts or fields.single_facts(require(source, "A fit"))
        self._known_ends: KnownEnds = {}
        self.params, self.stderr = facts["params"], facts["stderr"]
        self.mc_stderr, self.free, self.cov = facts["mc_stderr"], facts["free"], facts["cov"]
        self.loglik, self.aic, self.bic = facts["loglik"], facts["aic"], facts["bic"]
        self.rivals, self.settings = facts.get("rivals", []), facts["settings"]
        if isinstance(source, Single):
            self.history = fields.history(source.request, 0, source.estimate)
        else:
            self.history = {}

    @property
    def converged(self) -> bool:
        """Whether the result can be trusted."""
        return self._facts["converged"]

    @property
    def message(self) -> str:
        """Why not, if it cannot."""
        return str(self._facts["message"])

    @property
    def _facts(self) -> Facts:
        """The stored form with the faults of the estimate now, since a profile can add one."""
        if isinstance(self._origin, Lacking):
            return self._stored
        estimate = self._origin.estimate
        return self._stored | {
            "converged": not estimate.faults,
            "message": fields.message(estimate),
        }

    def _require(self, what: str) -> Single:
        """The model, the estimate and the data, or an error that says why `what` cannot be had."""
        return require(self._source, what)

    def _doubt(self, what: str) -> None:
        """Warn if `what` is computed from estimates that cannot be trusted."""
        if not self.converged:
            text = joined([f"{what} rests on a fit that failed.", self._facts["message"]])
            warn(text, ConvergenceWarning)
        elif self.rivals:
            warn(f"{what} rests on the first of two maxima that the data cannot tell apart.")
