"""`Fit`: the result of `fit`."""

import os
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from fracjax._core.runtime import Key, precision
from fracjax._inference.intervals import intervals, profiled
from fracjax._inference.residual_tests import Test, residual_tests
from fracjax._model.equation import Equation
from fracjax._results import diagnostics, fields, storage, summary
from fracjax._results.applied import applied, recorded_like
from fracjax._results.fields import Facts
from fracjax._results.posterior import Posterior
from fracjax._results.predicting import PredictingMethods
from fracjax._results.report import Report, jsonable
from fracjax._results.rows import squeezed
from fracjax._results.source import Lacking, Single, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(PredictingMethods):
    """Estimates and their uncertainty. Read `converged` before anything else.

    Attributes:
        params: Every parameter by name, fixed ones too, so it can go back into `simulate`.
        stderr: Statistical standard errors by name: 0 if fixed, infinite if not identified.
        mc_stderr: The Monte Carlo errors of the estimates, 0 where nothing was simulated.
        free: The labels of the estimated numbers, such as `"sigma"` or `"rate[0,1]"`.
        cov: Their statistical covariance, in that order.
        loglik: The log-likelihood. Like `aic` and `bic`, it is None for a pseudo-likelihood.
        converged: Whether the result can be trusted.
        message: Why not, if it cannot.
        rivals: Other maxima that a 95% likelihood-ratio test cannot reject, best first, as dicts
            with `"params"` and `"loglik"`. The intervals span them all.
        history: The free parameters and the `"objective"` at each iteration, by name.
        settings: The method and every choice made for it.
    """

    def __init__(
        self, source: Single | Lacking, facts: Facts | None = None, origin: Single | None = None
    ) -> None:
        super().__init__(source, facts, origin)
        facts = self._facts
        self._intervals: dict[float, dict[str, tuple[Any, Any]]] = {}
        if "conf_int" in facts:
            self._intervals[0.95] = facts["conf_int"]

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Confidence intervals `(low, high)` by name.

        They come from the profile likelihood, or where it is not at hand from the standard errors
        on the unconstrained scale. They span any `rivals`. An end that the
        data do not bound is the end of the parameter's range. A fixed parameter has its value at
        both ends.
        """
        if not isinstance(level, float) or level not in self._intervals:
            request, _, estimate = source = require(self._origin, "conf_int")
            with precision(request.dtype):
                ends = intervals(request.estimator, source.problem(), [estimate], level)
            low, high = (
                fields.first_row(
                    fields.by_name(request, ends[:, side], request.fixed, estimate.theta[None])
                )
                for side in (0, 1)
            )
            self._intervals[level] = {name: (low[name], high[name]) for name in low}
        return deepcopy(self._intervals[level])

    @property
    def residuals(self) -> Float[np.ndarray, "n *m"]:
        """Prediction errors over their standard deviations: independent N(0, 1) if the model holds.

        There is one row for each observation after the first of its path, and for the first too
        under a stationary start. Paths are end to end, and missing rows are left out.
        """
        data = require(self._source, "residuals").data
        return squeezed(self._whitened[fields.predicted(data)])

    @property
    def tests(self) -> dict[str, tuple[float, float]]:
        """The residual tests of the summary, as `(statistic, p_value)` by name."""
        return {test.name: (test.statistic, test.pvalue) for test in self._tests}

    def summary(self) -> str:
        """The estimates, their intervals and the residual tests, as a table."""
        return self._report(full=True).text()

    def apply(
        self,
        data: ArrayLike | pd.DataFrame,
        *,
        dt: float | None = None,
        times: ArrayLike | None = None,
        errors: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | pd.DataFrame | None = None,
    ) -> "Fit":
        """The same estimates on other data, without fitting again.

        The fit's `start` and `exposure` carry over, and so does its `dt` unless a clock is given.

        Args:
            data: The new data, in any form that `fit` takes. To continue a series, pass the whole
                of it, since a fractional model remembers the past.
            dt: The time between rows, in the fit's unit of time.
            times: The time of each row, likewise.
            errors: The known errors of the new data, as for `fit`.
            covariates: Their covariates, likewise.

        Returns:
            A `Fit` whose `loglik`, `residuals`, `tests`, `smooth`, `predict` and `forecast` are
            those of the new data. Its estimates, errors, intervals and posterior are this fit's.

        Example:
            >>> import fracjax as fj
            >>> path = fj.fgn(0, 220, hurst=0.7).cumsum()
            >>> fit = fj.fit(fj.models.fbm(), path[:200], dt=1.0)
            >>> fit.apply(path).predict().logpdf[200:].shape
            (20,)
        """
        origin = require(self._origin, "apply")
        recording = recorded_like(origin, data, dt, times, errors, covariates)
        source = applied(origin, recording)
        facts = fields.facts(source.request, source.data, source.estimate)
        return Fit(source, facts | {"rivals": self.rivals}, origin)

    def posterior(self, prior: Any = None, *, draws: int = 4000, key: Key = 0) -> Posterior:
        """The law of the free parameters given the data, and the evidence for the model.

        Args:
            prior: numpyro distributions on the parameters' own scale, by name or by the label of
                one entry. One left out gets a weak default that follows the units of the data:
                uniform between two bounds, as for H, half-Cauchy with one and Cauchy with none.
            draws: How many equally weighted draws to return.
            key: A JAX key or an integer.
        """
        from fracjax._results.sampling import posterior

        source = require(self._origin, "posterior")
        return posterior(source, [self._facts["message"]], None, prior, draws, key)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the data with the model's band, the optimiser's trace and the residuals.

        Tracks also show their mean squared displacement against the fitted one.

        Args:
            figure: An empty matplotlib figure to draw on, by default a new one.
        """
        source = self._require("plot")
        title, failure = self._report(full=False).title, None if self.converged else self.message
        return _plot_for(source.request.equation)(source, title, failure, figure)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values for `json.dump`. Infinite numbers become None."""
        return jsonable(self._facts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its data to one JSON file, which `fracjax.load` reads."""
        storage.write(path, self.to_dict(), self._source)

    def __repr__(self) -> str:
        return self._report(full=False).text()

    def _repr_html_(self) -> str:
        return self._report(full=False).html()

    @cached_property
    def _whitened(self) -> Float[np.ndarray, "rows m"]:
        return diagnostics.whitened(self._require("A residual"))

    @cached_property
    def _tests(self) -> list[Test]:
        return residual_tests(self._whitened, require(self._source, "tests").data.first)

    def _report(self, full: bool) -> Report:
        """The `full` report needs the intervals and residuals, which take time to compute."""
        if not full:
            return summary.report(self, self._facts, None, [])
        if isinstance(self._source, Lacking):
            lacks = f"Residual tests are left out. {self._source.why}"
            return summary.report(self, self._facts, self._intervals.get(0.95), [lacks])
        objective = profiled(self._source.request.estimator, self._source.estimate)
        settings = summary.settings_line(self.settings, objective is not None)
        lines = [*summary.verdict(self._tests, self.settings), settings]
        return summary.report(self, self._facts, self.conf_int(), lines)


def _plot_for(equation: Equation) -> "Callable[[Single, str, str | None, Figure | None], Figure]":
    """The function that draws a fit of this model, from its source, title and failure."""
    return diagnostics.plot
