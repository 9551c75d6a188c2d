"""`Fit`: the result of `fit`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from fracjax._core.errors import ConvergenceWarning, InputError, check_count, warn
from fracjax._core.runtime import Key, as_key, precision
from fracjax._fitting.problem import Estimate, Problem, take
from fracjax._fitting.request import Request
from fracjax._inference.intervals import covariance, intervals, plain
from fracjax._inference.residuals import Test, autocorrelation, residual_tests, whitened
from fracjax._model.layout import labels
from fracjax._results.band import model_band
from fracjax._results.forecast import Forecast, forecast
from fracjax._results.report import FORMAT, Report, jsonable, number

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
        history: The free parameters and the `"objective"` at each iteration, by name.
        settings: The method and every choice made for it.
    """

    def __init__(self, request: Request, problem: Problem, estimate: Estimate) -> None:
        self._request, self._problem, self._estimate = request, problem, estimate
        self._data = problem.observations[0]
        layout, theta = problem.layout, estimate.theta
        self.params = self._ordered(problem.params(0, theta))
        self.free = layout.labels
        self.cov = covariance(layout, theta, estimate.cov)
        self.stderr = self._errors(self.cov)
        self.mc_stderr = self._errors(covariance(layout, theta, estimate.mc_cov))
        self.loglik = estimate.loglik if request.method == "full" else None
        self.aic = self.bic = None
        if self.loglik is not None:
            self.aic = 2 * layout.size - 2 * self.loglik
            self.bic = float(layout.size * np.log(self._data.count) - 2 * self.loglik)
        self.converged = not estimate.faults
        self.message = " ".join(estimate.faults) or "Converged."
        trace = np.empty((0, layout.size + 1)) if estimate.history is None else estimate.history
        self.history = {"objective": trace[:, -1], **layout.split(layout.natural(trace[:, :-1]))}
        unused = dict.fromkeys(["n_paths", "substeps", "scheme", "window", "iterations"])
        self.settings = {
            "method": request.method,
            **unused,
            **request.settings,
            **estimate.settings,
        }
        self._intervals: dict[float, Float[np.ndarray, "2 p"]] = {}

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Confidence intervals `(low, high)` by name.

        They come from the profile likelihood where the likelihood is exact, and otherwise from
        the standard errors on the unconstrained scale. An end that the data do not bound is the
        end of the parameter's range. A fixed parameter has its value at both ends.
        """
        if level not in self._intervals:
            with precision(self._request.dtype):
                self._intervals[level] = intervals(self._problem, [self._estimate], level)[0]
        split = self._problem.layout.split
        low, high = (self._ordered(self.params | split(end)) for end in self._intervals[level])
        return {name: (low[name], high[name]) for name in self.params}

    @cached_property
    def residuals(self) -> Float[np.ndarray, "n *m"]:
        """Prediction errors over their standard deviations: independent N(0, 1) if the model holds.

        There is one row for each observation after the first of its path, paths end to end and
        missing rows left out. Those of a nonlinear model come from the one-step likelihood.
        """
        rows = self._whitened[~self._data.first]
        return rows[:, 0] if rows.shape[1] == 1 else rows

    def summary(self) -> str:
        """The estimates, their intervals and the residual tests, as a table."""
        return self._report(full=True).text()

    def forecast(
        self,
        times: Any,
        *,
        level: float = 0.95,
        n_paths: int = 2000,
        key: Key = 0,
        path: int | None = None,
    ) -> Forecast:
        """The law of observations at later `times`, given the whole past.

        Args:
            times: On the clock of the data: dates if they had dates. With `dt=`, row i is at i·dt.
            level: The probability inside the band. The parameters' own error is not included.
            n_paths: How many paths to draw.
            key: A JAX key or an integer.
            path: Which of several fitted paths to continue, by its position in the data.
        """
        if not self.converged:
            warn(f"The forecast rests on a fit that failed. {self.message}", ConvergenceWarning)
        if path is None and self._data.first.sum() > 1:
            raise InputError("The fit has several paths. Choose one with path=, counting from 0.")
        past = self._data if path is None else self._data.path(check_count("path", path, 0))
        count = check_count("n_paths", n_paths)
        with precision(self._request.dtype):
            equation = self._request.equation
            return forecast(equation, self.params, past, times, level, count, as_key(key))

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the data with the model's band, the optimiser's trace and the residuals.

        Args:
            figure: An empty matplotlib figure to draw on, by default a new one.
        """
        from fracjax._plots import FitPicture, plot_fit

        with precision(self._request.dtype):
            band = model_band(self._request.equation, self.params, self._data)
        layout, history = self._problem.layout, self._estimate.history
        steps = np.empty((0, layout.size)) if history is None else history[:, :-1]
        trace = layout.natural(steps) - layout.natural(self._estimate.theta)
        lags = min(20, max(1, self._data.count // 4))
        picture = FitPicture(
            self._report(full=False).title,
            None if self.converged else self.message,
            self._data,
            *band,
            self.free,
            trace,
            np.sqrt(np.diag(self.cov)),
            self._whitened,
            *autocorrelation(self._whitened, self._data.first, lags),
        )
        return plot_fit(picture, figure)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values for `json.dump`. Infinite numbers become None."""
        names = ["params", "stderr", "mc_stderr", "free", "cov", "loglik", "aic", "bic"]
        values = {name: getattr(self, name) for name in [*names, "converged", "message"]}
        data = {
            "observations": self._data.count,
            "paths": self._data.first.sum(),
            "skipped_paths": self._data.skipped,
        }
        rest = {
            "loglik_stderr": None if self.loglik is None else self._estimate.loglik_stderr,
            "notes": self._estimate.notes,
            "data": data,
            "settings": self.settings,
        }
        return jsonable({"format": FORMAT, "method": self._request.method, **values, **rest})

    def __repr__(self) -> str:
        return self._report(full=False).text()

    def _repr_html_(self) -> str:
        return self._report(full=False).html()

    @cached_property
    def _whitened(self) -> Float[np.ndarray, "rows m"]:
        equation, rows = self._request.equation, len(self._data.values)
        if not equation.linear and equation.noise_dim != equation.dim:
            return np.full(self._data.values.shape, np.nan)
        with precision(self._request.dtype):
            found = whitened(equation, self.params, take(self._problem.series, 0))
            return np.asarray(found, dtype=np.float64)[:rows]

    def _ordered(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: plain(values[name]) for name in self._request.constraints}

    def _errors(self, cov: Float[np.ndarray, "p p"]) -> dict[str, Any]:
        zeros = {name: np.zeros_like(value) for name, value in self.params.items()}
        return self._ordered(zeros | self._problem.layout.split(np.sqrt(np.diag(cov))))

    def _report(self, full: bool) -> Report:
        """The `full` report needs the intervals and residuals, which take time to compute."""
        simulated = any(np.any(error) for error in self.mc_stderr.values())
        header = ["", "estimate", "stderr", *["Monte Carlo"] * simulated, *["95% interval"] * full]
        table, ends = [header], self.conf_int() if full else {}
        for name, values in self.params.items():
            for at, label in zip(np.ndindex(values.shape), labels(name, values.shape), strict=True):
                error = self.stderr[name][at]
                cells = [label, number(values[at], error)]
                if name in self._problem.fixed:
                    cells.append("fixed")
                else:
                    cells += [f"{error:.3g}", *[f"{self.mc_stderr[name][at]:.2g}"] * simulated]
                    if full:
                        cells.append(" to ".join(number(end[at], error) for end in ends[name]))
                table.append(cells + [""] * (len(header) - len(cells)))
        paths = int(self._data.first.sum())
        title = f"fracjax fit of {self._data.count} values" + f" in {paths} paths" * (paths > 1)
        report = Report(f"{title}, method {self._request.method!r}", table, self._status())
        if not full:
            return report
        tests = residual_tests(self._whitened, self._data.first)
        return replace(report, lines=[*report.lines, *_verdict(tests), self._settings_line()])

    def _status(self) -> list[str]:
        lines = [self.message if self.converged else f"NOT CONVERGED. {self.message}"]
        if self.loglik is not None:
            error = self._estimate.loglik_stderr
            value = f"{self.loglik:.3f}" + f" ± {error:.2g}" * (error > 0)
            lines.append(f"Log-likelihood {value}, AIC {self.aic:.2f}, BIC {self.bic:.2f}.")
        if self._data.skipped:
            lines.append(f"Skipped {self._data.skipped} path(s) with fewer than two observations.")
        return lines + self._estimate.notes

    def _settings_line(self) -> str:
        names = ["likelihood", "n_paths", "substeps", "scheme", "window", "iterations", "dtype"]
        used = [f"{name}={self.settings[name]}" for name in names if self.settings.get(name)]
        kind = (
            "profile likelihood" if self._estimate.exact and self.converged else "standard errors"
        )
        return f"Intervals from {kind}. Settings: {', '.join(used)}."


def _verdict(tests: list[Test]) -> list[str]:
    shown = [f"= {test.pvalue:.3g}" if test.pvalue > 1e-300 else "< 1e-300" for test in tests]
    lines = [f"Residual test of {test.name}: p {p}." for test, p in zip(tests, shown, strict=True)]
    if any(test.pvalue < 0.01 for test in tests):
        lines.append("The residuals reject the model, so its standard errors may be too small.")
    return lines or ["There are too few residuals to test."]
