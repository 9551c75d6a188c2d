"""`Fit`: the result of `fit`."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from fracjax._core.errors import ConvergenceWarning, InputError, check_count, warn
from fracjax._core.faults import joined
from fracjax._core.runtime import Key, as_key, precision
from fracjax._fitting.solutions import Solutions
from fracjax._inference.intervals import intervals, profiled
from fracjax._inference.residual_tests import Test, autocorrelation, residual_tests
from fracjax._likelihoods.estimator import PATHS
from fracjax._results import fields, storage, summary
from fracjax._results.band import outlook
from fracjax._results.displacement import displacement
from fracjax._results.forecast import Forecast, forecast, squeezed
from fracjax._results.posterior import Posterior
from fracjax._results.report import Report, jsonable
from fracjax._results.smoothed import Smoothed, smooth
from fracjax._results.source import Lacking, Single, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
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

    def __init__(self, source: Single | Lacking, facts: dict[str, Any] | None = None) -> None:
        self._source, self.history = source, {}
        if isinstance(source, Single):
            facts = facts or fields.facts(source.request, source.data, source.estimate)
            self.history = fields.history(source.request, 0, source.estimate)
        assert facts is not None
        self._facts = facts
        self.params = facts["params"]
        self.stderr = facts["stderr"]
        self.mc_stderr = facts["mc_stderr"]
        self.free, self.cov = facts["free"], facts["cov"]
        self.loglik, self.aic, self.bic = facts["loglik"], facts["aic"], facts["bic"]
        self.converged, self.message = facts["converged"], str(facts["message"])
        self.rivals, self.settings = facts.get("rivals", []), facts["settings"]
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
            request, _, estimate = source = require(self._source, "conf_int")
            with precision(request.dtype):
                ends = intervals(request.estimator, source.problem(), [estimate], level)
            low, high = (
                fields.first_row(
                    fields.by_name(request, ends[:, side], request.fixed, estimate.theta[None])
                )
                for side in (0, 1)
            )
            self._intervals[level] = {name: (low[name], high[name]) for name in low}
        return dict(self._intervals[level])

    @cached_property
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

    def forecast(
        self,
        times: Any,
        *,
        level: float = 0.95,
        n_paths: int = PATHS,
        key: Key = 0,
        path: int | None = None,
        covariates: Any = None,
    ) -> Forecast:
        """The law of observations at later `times`, given the whole past.

        Args:
            times: On the clock of the data: dates if they had dates, in their time zone unless
                one is given. With `dt=`, row i is at i·dt.
            level: The probability inside the band. The parameters' own error is not included,
                nor are known `errors`.
            n_paths: How many paths to draw.
            key: A JAX key or an integer.
            path: Which of several fitted paths to continue, by its position in the data.
            covariates: The model's known inputs by name, one value for each of `times`.
        """
        request, data, _ = require(self._source, "forecast")
        self._doubt("The forecast")
        if path is None and data.path_count > 1:
            raise InputError("The fit has several paths. Choose one with path=, counting from 0.")
        past = data if path is None else data.rows(data.path(check_count("path", path, 0)))
        if not len(past.values):
            raise InputError(
                f"Path {path} was skipped, or is not among the {data.recording.paths[0]}."
            )
        count = check_count("n_paths", n_paths)
        with precision(request.dtype):
            return forecast(
                request.estimator, self.params, past, times, covariates, level, count, as_key(key)
            )

    def smooth(self, level: float = 0.95, path: int | None = None) -> Smoothed:
        """The state at every row of the data, missing rows included, given all of the data.

        Args:
            level: The probability inside the band. The parameters' own error is not included.
            path: One of several paths, by its position in the data. By default all, end to end.
        """
        request, data, _ = require(self._source, "smooth")
        self._doubt("The smoothed state")
        number = None if path is None else check_count("path", path, 0)
        with precision(request.dtype):
            return smooth(request.estimator, self.params, data, level, number)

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

        source = require(self._source, "posterior")
        return posterior(source, [self._facts["message"]], None, prior, draws, key)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the data with the model's band, the optimiser's trace and the residuals.

        Tracks also show their mean squared displacement against the fitted one.

        Args:
            figure: An empty matplotlib figure to draw on, by default a new one.
        """
        from fracjax._plots import FitPicture, plot_fit

        request, data, estimate = require(self._source, "plot")
        with precision(request.dtype):
            expected = outlook(request.estimator, self.params, data)
        layout, history = request.layout, estimate.history
        steps = np.empty((0, layout.size)) if history is None else history[:, :-1]
        picture = FitPicture(
            self._report(full=False).title,
            None if self.converged else self.message,
            data,
            expected.elapsed,
            expected.band,
            self.free,
            layout.natural(steps) - layout.natural(estimate.theta),
            np.sqrt(np.diag(self.cov)),
            self._whitened,
            *autocorrelation(self._whitened, data.first, min(20, max(1, data.count // 4))),
            displacement(request.equation, data, expected),
            [rival["params"]["hurst"] for rival in self.rivals],
        )
        return plot_fit(picture, figure)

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
        request, _, estimate = source = require(self._source, "A residual")
        with precision(request.dtype):
            [(_, problem)] = request.estimator.packing.groups(source.problem())
            return request.estimator.residuals(problem, Solutions.of([estimate]))[0]

    @cached_property
    def _tests(self) -> list[Test]:
        return residual_tests(self._whitened, require(self._source, "tests").data.first)

    def _doubt(self, what: str) -> None:
        if not self.converged:
            warn(
                joined([f"{what} rests on a fit that failed.", self._facts["message"]]),
                ConvergenceWarning,
            )
        elif self.rivals:
            warn(f"{what} rests on the first of two maxima that the data cannot tell apart.")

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
