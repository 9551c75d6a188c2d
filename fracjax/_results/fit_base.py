"""The fields of a `Fit`, and what its groups of methods share."""

from typing import Any

import numpy as np
from jaxtyping import Float

from fracjax._core.errors import ConvergenceWarning, warn
from fracjax._core.faults import joined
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
    converged = Copied[bool]()
    message = Copied[str]()
    rivals = Copied[list[dict[str, Any]]]()
    history = Copied[Named]()
    settings = Copied[dict[str, Any]]()

    def __init__(
        self, source: Single | Lacking, facts: Facts | None = None, origin: Single | None = None
    ) -> None:
        history = {}
        if isinstance(source, Single):
            facts = facts or fields.facts(source.request, source.data, source.estimate)
            history = fields.history(source.request, 0, source.estimate)
        assert facts is not None
        self._source, self._origin, self._facts = source, origin or source, facts
        self.params, self.stderr = facts["params"], facts["stderr"]
        self.mc_stderr, self.free, self.cov = facts["mc_stderr"], facts["free"], facts["cov"]
        self.loglik, self.aic, self.bic = facts["loglik"], facts["aic"], facts["bic"]
        self.converged, self.settings = facts["converged"], facts["settings"]
        self.message = str(facts["message"])
        self.rivals = facts.get("rivals", [])
        self.history = history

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
