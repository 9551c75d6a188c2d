"""How a likelihood is used on data at hand: fitted, checked and continued.

A `Likelihood` is pure and cannot look at the data. Its `Estimator` can: it chooses the numerical
resolution, runs the search, and explains a failure. The class here does all of that for any
deterministic likelihood, so a subclass needs only to name one. It overrides a method where it has
something faster, or where its likelihood is simulated. The methods fall into four groups:

- What it accepts: `check`, `lowest_hurst` and `why_undefined`.
- Fitting: `maximise` for `fit` and `fit_batch`, and `estimate` for `fracjax.estimate`. Both climb
  the `objective`, on data that the `packing` has arranged.
- Values at given parameters: `loglik` and `score` for the functions of those names. `logliks`,
  `scores`, `residuals` and `guide` serve the posterior, the errors and the intervals of a fit.
- Laws given the data: `predict`, `forecast` and `smooth`, for the methods of `Fit` of those names.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fracjax._core.arrays import real_type
from fracjax._core.compile import program
from fracjax._core.errors import InputError
from fracjax._data.observations import Observations, resized
from fracjax._data.series import Series
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.objective import Objective
from fracjax._fitting.options import Options
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution, Solutions, merged
from fracjax._fitting.start import starting_points
from fracjax._fitting.task import Task
from fracjax._likelihoods.base import Likelihood, predictive_of, residuals_of
from fracjax._likelihoods.draws import Thetas, by_function
from fracjax._likelihoods.outer_product import OuterProduct, row_scores
from fracjax._likelihoods.packing import Packing
from fracjax._likelihoods.predictive import Predictive
from fracjax._model.equation import Equation, NumpyParams, Params, ParamValues

Settings = Mapping[str, Any]
"""What a fit records of its method and its numerical resolution, as plain values for JSON."""

PATHS = 2000
"""The paths that a forecast draws, unless `n_paths` is given."""

UNDEFINED = (
    "The likelihood is not finite at these parameters: the diffusion is singular, the data are "
    "outside the model's domain, or the solution overflows within a step."
)


class Gradient(NamedTuple):
    """A score by parameter, its Monte Carlo standard error, and the settings used."""

    value: ParamValues
    stderr: ParamValues
    settings: Settings

    @classmethod
    def exact(cls, value: Params, settings: Settings) -> "Gradient":
        """A score for which nothing was simulated."""
        return cls(value, jax.tree.map(np.zeros_like, value), settings)


class Law(NamedTuple):
    """The law of a quantity at each of some rows."""

    mean: Float[np.ndarray, "rows k"]
    std: Float[np.ndarray, "rows k"] | None
    """Given if and only if the law is taken as Gaussian."""
    paths: Float[np.ndarray, "draws rows k"] | None = None
    marginals: Predictive | None = None
    """For a law that is not Gaussian, its quantiles without the noise that `paths` have."""


@dataclass(frozen=True)
class Estimator:
    """The estimator of one model by one method, with the user's options. Static under `jit`.

    `params` are concrete unless a method says otherwise. A group is a `Problem` that the `packing`
    has arranged for one program. `estimates` are those of its data sets, with the resolution that
    each needed in its `settings`.
    """

    equation: Equation
    method: str
    options: Options

    refuses: ClassVar[tuple[str, ...]] = ("window", "variance_reduction")
    """The options that mean nothing to it."""
    supports: ClassVar[tuple[str, ...]] = ()
    """What it takes of `Measurement.features`, `"observe"`, `"covariates"` and `"hurst"` arrays."""
    takes_incomplete_rows: ClassVar[bool] = False
    """Whether it uses rows in which some values are missing."""
    is_deterministic: ClassVar[bool] = True
    """Whether `estimate` maximises `loglik` without simulation, and so has a derivative."""
    is_sequential: ClassVar[bool] = False
    """Whether a single fit is one search, a long chain of tiny steps that suits a CPU best."""

    @property
    def likelihood(self) -> Likelihood:
        """The pure likelihood, at the user's resolution or else at the default one."""
        raise InputError(f"The method {self.method!r} has no likelihood that filters the data.")

    @property
    def packing(self) -> Packing:
        """How data sets are arranged for its programs."""
        return Packing()

    def check(self) -> None:
        """Refuse a model that has no such likelihood, and warn of options that have no effect."""

    def lowest_hurst(self, params: ParamValues, observations: Observations) -> float:
        """The H above which it holds for one data set. It refuses a lower one in `params`."""
        return 0.0

    def why_undefined(self, params: ParamValues, observations: Observations) -> str:
        """Why the likelihood came out as NaN or infinite."""
        return UNDEFINED

    def maximise(self, problem: Problem) -> Sequence[Solution] | Solutions:
        """The estimate for each data set of one of the `packing`'s groups."""
        settings = {"likelihood": "exact"}
        objective, theta = self.objective(settings), starting_points(problem)
        assert objective is not None
        return maximum_likelihood(problem, objective, theta, settings, exact=True, final=True)

    def estimate(self, task: Task) -> Outcome:
        """The whole fit of one path as a pure function, for `fracjax.estimate`. It is traced."""
        objective = self.objective({})
        assert objective is not None
        return task.maximise(objective)

    def objective(self, settings: Settings) -> Objective | None:
        """The deterministic objective that a fit with these settings maximised, if any."""
        return OuterProduct(self.likelihood)

    def guide(self, settings: Settings) -> Objective | None:
        """For a fit that is not exact, a deterministic likelihood with nearly the same profiles."""
        return None

    def loglik(self, params: Params, series: Series, key: PRNGKeyArray | None) -> Float[Array, ""]:
        """The log-likelihood, or NaN. Everything may be traced; a concrete call may also warn."""
        likelihood = self.likelihood
        return program(type(likelihood).loglik, 0)(likelihood, params, series, key)

    def logliks(
        self, problem: Problem, settings: Settings, theta: Thetas
    ) -> Float[np.ndarray, "sets draws"]:
        """`loglik` at many θ for each data set of a group, at the resolution in `settings`."""
        chosen = {name: settings[name] for name in ("n_paths", "substeps") if settings.get(name)}
        as_fitted = replace(self, options=replace(self.options, **chosen))
        return by_function(problem, type(self).loglik, as_fitted, theta)

    def score(self, params: Params, observations: Observations, key: PRNGKeyArray) -> Gradient:
        """The gradient of the objective that `maximise` climbs."""
        value = program(_score, 0)(self.likelihood, params, observations.pack())
        return Gradient.exact(value, {"likelihood": "exact"})

    def residuals(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows k"]:
        """Whitened prediction errors for a group; NaN where nothing is predicted."""
        return for_each_set(problem, estimates, partial(program(residuals_of, 0), self.likelihood))

    def scores(self, problem: Problem, estimates: Solutions) -> Float[np.ndarray, "sets rows p"]:
        """Each observation's share of the gradient in θ, for a group."""
        return scores_of(self.likelihood, problem, estimates)

    def predict(
        self, params: NumpyParams, observations: Observations, steps: int, key: PRNGKeyArray
    ) -> Predictive:
        """The law of every row given the rows of its path up to `steps` before it.

        `observations` hold every row that has a time, those with no value included. The law may
        have more rows than they do, which are padding.
        """
        if steps > 1:
            raise InputError("This model's likelihood predicts one step ahead only.")
        return program(predictive_of, 0)(self.likelihood, params, observations.pack())

    def forecast(
        self, params: NumpyParams, whole: Observations, known: int, count: int, key: PRNGKeyArray
    ) -> Law:
        """The observations of one path after its first `known` rows, with `count` draws."""
        raise InputError("This model's likelihood makes no forecasts.")

    def smooth(self, params: NumpyParams, observations: Observations) -> Law:
        """The state at every row, those with no value included."""
        raise InputError(
            "This model's state is what was observed, and only a linear model's is smoothed across "
            "missing rows. Use forecast for later times."
        )


class Simulator(Protocol):
    """An estimator that can also draw new paths of its model."""

    @property
    def equation(self) -> Equation:
        """The equation that it solves."""

    def draw(
        self, key: PRNGKeyArray, params: Params, series: Series, y0: Array, count: int
    ) -> tuple[Float[Array, "rows m count"], Float[Array, "rows k count"] | None]:
        """States at the rows of one path, and their exact signals if it has them. Traceable."""


def untraceable(likelihood: str) -> InputError:
    """The error with which an estimator refuses `fracjax.estimate`."""
    return InputError(
        f"fracjax.estimate cannot run {likelihood}, which has to look at the data as it goes. "
        "Use fit or fit_batch."
    )


def fit_all(estimator: Estimator, problem: Problem) -> Solutions:
    """The estimate for each data set of a problem."""
    groups = estimator.packing.groups(problem)
    parts = ((members, estimator.maximise(part)) for members, part in groups)
    return merged(parts, len(problem), problem.layout.size)


def scores_of(
    likelihood: Likelihood, problem: Problem, estimates: Solutions
) -> Float[np.ndarray, "sets rows p"]:
    """The gradient in θ of each row's log-density, at the estimates of a group."""
    theta = estimates.column("theta").astype(real_type())
    return unpacked_rows(problem, problem.map(row_scores, (likelihood, problem.layout), theta))


def for_each_set(
    problem: Problem, estimates: Solutions, function: Callable[[NumpyParams, Series], ArrayLike]
) -> Float[np.ndarray, "sets rows any"]:
    """`function(params, series)` of each data set, as long as the problem's observations."""
    found = [
        function(problem.params(row, theta), jax.tree.map(lambda leaf: leaf[row], problem.series))  # noqa: B023
        for row, theta in enumerate(estimates.column("theta"))
    ]
    return unpacked_rows(problem, np.array(found, dtype=np.float64))


def unpacked_rows(problem: Problem, rows: Float[np.ndarray, "sets padded any"]) -> np.ndarray:
    """Values for each packed row as values for each of the observations', NaN for padding."""
    source = problem.observations.source
    return np.where(source[..., None] < 0, np.nan, resized(rows, source.shape[1], 1, np.nan))


def _score(likelihood: Likelihood, params: Params, series: Series) -> Params:
    return jax.grad(likelihood.loglik)(params, series)
