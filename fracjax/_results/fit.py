"""`Fit`: the result of `fit`."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from fracjax._inference.confidence import Confidence
from fracjax._inference.heterogeneity import paths_alike
from fracjax._inference.residual_tests import (
    CLUSTERING,
    Test,
    residual_tests,
    sizes_cluster_within_paths,
)
from fracjax._results import diagnostics, fields, regimes, segments, storage, summary
from fracjax._results.applied import applied, recorded_like
from fracjax._results.inferring import InferringMethods
from fracjax._results.predicting import PredictingMethods
from fracjax._results.regimes import RegimeMethods
from fracjax._results.remarks import remarks
from fracjax._results.report import Report, jsonable
from fracjax._results.rows import squeezed
from fracjax._results.segments import SegmentMethods
from fracjax._results.source import Lacking, Single, computing, require
from fracjax._results.summary import Row
from fracjax._results.uncertainty import inference_on, searching

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTS = {None: diagnostics.plot, "path": regimes.plot, "segment": segments.plot}
"""The function that draws a fit, by the unit between which its parameters differ."""


class Fit(InferringMethods, PredictingMethods, RegimeMethods, SegmentMethods):
    """Estimates and their uncertainty. Read `converged` before anything else.

    Each attribute is a copy, so editing one changes nothing in the fit.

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
        """The estimates, their intervals and the residual tests.

        Returns:
            A table and some sentences, as text to print.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> fit.summary().splitlines()[0]
            "fracjax fit of 199 values, method 'full'"
        """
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
        result = Fit(source, fields.single_facts(source) | {"rivals": self.rivals}, origin)
        result._known_ends = self._known_ends
        return result

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the data with the model's band, the optimiser's trace and the residuals.

        Tracks also show their mean squared displacement against the fitted one.

        Args:
            figure: An empty matplotlib figure to draw on, by default a new one.

        Returns:
            The figure.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> figure = fit.plot()
        """
        source = self._require("plot")
        title, failure = summary.title(self._facts), None if self.converged else self.message
        return _PLOTS[source.request.equation.variation.unit](source, title, failure, figure)

    def to_dict(self) -> dict[str, Any]:
        """The result without its data.

        Returns:
            Plain values for `json.dump`, in which an infinite number is None.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> fit.to_dict()["free"]
            ['velocity', 'sigma', 'hurst']
        """
        return jsonable(self._facts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its data to one JSON file, which `fracjax.load` reads.

        Args:
            path: The file. If writing fails, an older one is left as it was.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> fit.save("fit.json")
        """
        applied_to = None if self._source is self._origin else require(self._source, "save")
        storage.write(path, self.to_dict(), self._origin, applied_to=applied_to)

    def __repr__(self) -> str:
        return self._report(full=False).text()

    def _repr_html_(self) -> str:
        return self._report(full=False).html()

    @cached_property
    def _whitened(self) -> Float[np.ndarray, "rows m"]:
        return diagnostics.whitened(self._require("A residual"))

    @cached_property
    def _tests(self) -> list[Test]:
        request, data, estimate = source = require(self._source, "tests")
        with computing(request):
            alike = paths_alike(request.estimator, source.problem(), estimate)
        return residual_tests(self._whitened, data.first) + ([alike.test] if alike else [])

    def _report(self, full: bool) -> Report:
        """The `full` report needs the intervals and residuals, which take time to compute."""
        if not full:
            return summary.report(self._facts)
        if isinstance(self._origin, Lacking):
            lacks = f"Residual tests are left out. {self._origin.why}"
            return summary.report(self._facts, self._facts.get("conf_int"), lines=[lacks])
        request = self._origin.request
        # Any profile can fail the fit, which changes its intervals. So all run before any is read.
        self.conf_int()
        (derived, meaning), intervals = self._built_in_quantities(self._origin), self.conf_int()
        lines = [*meaning, *remarks(self._origin), *summary.verdict(self._tests, self.settings)]
        if self._may_switch():
            lines.append(summary.switching_advice(request.equation))
        with searching(self._origin):
            inference = inference_on(self._origin, self._known_ends)
            is_profiled = inference.are_profiled(Confidence.at(0.95))
        lines.append(summary.settings_line(self.settings, is_profiled))
        return summary.report(self._facts, intervals, derived, lines)

    def _built_in_quantities(self, source: Single) -> tuple[list[Row], list[str]]:
        """The rows of what the model derives from its free parameters, and their definition."""
        if (derived := source.request.equation.derived) is None:
            return [], []
        with searching(source):
            rows = [
                Row(label, own.value, own.stderr, ends=own.ends(Confidence.at(0.95)))
                for label, own in self._quantities(derived.function).items()
                if own.coordinates
            ]
        return rows, [derived.meaning] * bool(rows)

    def _may_switch(self) -> bool:
        """Whether the model could be given regimes, and the residuals call for them."""
        request, data, _ = self._require("summary")
        equation = request.equation
        plain = equation.linear and equation.observation_kind == "state"
        plain &= equation.variation.is_pooled
        failed = any(t.name == CLUSTERING and t.pvalue < summary.REJECTED for t in self._tests)
        return plain and failed and sizes_cluster_within_paths(self._whitened, data.first)
