"""The tables by regime and by path of a `Fit`, and the picture of a population."""

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from fracjax._core.arrays import as_real
from fracjax._core.errors import InputError
from fracjax._core.runtime import precision
from fracjax._fitting.problem import Problem
from fracjax._inference.confidence import Confidence
from fracjax._likelihoods.population import draws
from fracjax._likelihoods.population.effects import Effects
from fracjax._likelihoods.population.estimator import PopulationEstimator
from fracjax._likelihoods.population.posterior import Drawn
from fracjax._likelihoods.regimes.estimator import RegimeEstimator
from fracjax._likelihoods.regimes.shares import ByRegime
from fracjax._likelihoods.regimes.units import names_by_regime
from fracjax._model.constraints import constrain, unconstrain
from fracjax._model.layout import labels
from fracjax._results.fit_base import FitBase
from fracjax._results.source import Single

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fracjax._plots.population import Spread

REPLICATED_ROWS, REPLICATES = 4000, 16
"""About how many rows of the data are simulated anew for the picture, and how often."""

FAR = 700.0
"""Stands for the unconstrained value of a parameter that is fixed on its bound."""


class RegimeMethods(FitBase):
    """The methods of a fit whose model has regimes, or parameters that vary by path."""

    def by_regime(self, focal_depth: float | None = None) -> pd.DataFrame:
        """Each regime's parameters and its share of the data, with standard errors.

        Report the share of the `steps`. Fast tracks tend to be shorter, which biases the share of
        the `paths`, since the likelihood takes their lengths as given.

        Args:
            focal_depth: The depth of a microscope's focal slice, in the unit of the positions. It
                adds the share of the `molecules`, which allows for fast ones leaving the slice.

        Returns:
            A row for each regime, with the parameters in `by_regime`, the shares `paths` and
            `steps`, and for a switching model the mean `dwell` time. Each column has a companion
            whose name ends in `_stderr`. `dwell_lower` and `dwell_upper` end a 95% interval.

        Example:
            >>> import numpy as np
            >>> import fracjax as fj
            >>> steps = np.random.default_rng(0).normal(size=(40, 20))
            >>> paths = list(np.repeat([0.1, 1.0], [10, 30])[:, None] * steps.cumsum(axis=1))
            >>> model = fj.population(fj.models.fbm(), regimes=2, by_regime=["sigma"])
            >>> fj.fit(model, paths, dt=1.0).by_regime()["steps"].round(2).tolist()
            [0.25, 0.75]
        """
        source = self._require("by_regime")
        estimator, variation = source.request.estimator, source.request.equation.variation
        if not isinstance(estimator, RegimeEstimator):
            raise InputError(
                "This model has no regimes. Fit one from fracjax.population or fracjax.switching."
            )
        self._doubt("The table by regime")
        columns: dict[str, np.ndarray] = {}
        for name in names_by_regime(variation):
            values, errors = (
                np.reshape(named[name], (variation.regimes, -1)).T
                for named in (self.params, self.stderr)
            )
            entries = labels(name, np.shape(self.params[name])[1:])
            for label, value, error in zip(entries, values, errors, strict=True):
                columns |= {label: value, f"{label}_stderr": error}
        with precision(source.request.dtype):
            problem = _packed(source)
            shares = estimator.by_regime(problem, source.estimate)
            if focal_depth is not None:
                shares["molecules"] = _molecules(source, problem, shares["steps"], focal_depth)
        for name, share in shares.items():
            columns |= {name: share.value, f"{name}_stderr": share.stderr(source.estimate.cov)}
        if "dwell" in columns:
            reach = Confidence.at(0.95).normal * columns["dwell_stderr"] / columns["dwell"]
            columns["dwell_lower"] = columns["dwell"] * np.exp(-reach)
            columns["dwell_upper"] = columns["dwell"] * np.exp(reach)
        return pd.DataFrame(columns, pd.RangeIndex(variation.regimes, name="regime"))

    def by_path(self, level: float = 0.95) -> pd.DataFrame:
        """Each path's regime and its own parameters, given its data and the fitted population.

        Args:
            level: The probability inside each interval. The error of the population's own
                estimates is not included.

        Returns:
            A row for each path that was fitted, under its label: the likeliest `regime`, the
            probabilities `p0`, `p1` and so on, and for each entry of `by_path` its posterior median
            and the ends of its interval, whose names end in `_lower` and `_upper`.

        Example:
            >>> import numpy as np
            >>> import fracjax as fj
            >>> steps = np.random.default_rng(0).normal(size=(40, 20))
            >>> paths = list(np.repeat([0.1, 1.0], [10, 30])[:, None] * steps.cumsum(axis=1))
            >>> model = fj.population(fj.models.fbm(), regimes=2, by_regime=["sigma"])
            >>> fj.fit(model, paths, dt=1.0).by_path()["regime"].value_counts().to_dict()
            {1: 30, 0: 10}
        """
        source = self._require("by_path")
        estimator, tail = _population(source), Confidence.at(level).tail / 2
        self._doubt("The table by path")
        effects = estimator.effects
        with precision(source.request.dtype):
            posterior = estimator.posterior(_packed(source), source.estimate)
            medians, spreads = _unconstrained(effects, source.params)
        chances = posterior.probabilities()
        columns = {"regime": chances.argmax(axis=1)}
        columns |= {f"p{regime}": chance for regime, chance in enumerate(chances.T)}
        quantiles = posterior.quantiles(medians, spreads, (0.5, tail, 1 - tail))
        for name in effects.variation.random:
            constraint = effects.variation.base.constraints[name]
            for place, label in enumerate(labels(name, constraint.start.shape)):
                own = quantiles[..., effects.random.index((name, place))]
                median, lower, upper = constrain(own, constraint.low, constraint.high)
                columns |= {label: median, f"{label}_lower": lower, f"{label}_upper": upper}
        data = source.data
        positions = data.recording.path[0, data.source[data.first]]
        return pd.DataFrame(columns, data.recording.path_labels()[positions])


def plot(source: Single, title: str, failure: str | None, figure: "Figure | None") -> "Figure":
    """The picture of a population's fit."""
    from fracjax._plots.population import PopulationPicture, plot_population

    estimator, data, params = _population(source), source.data, source.params
    random, path = np.random.default_rng(0), np.cumsum(data.first) - 1
    chosen = random.random(data.path_count) < REPLICATED_ROWS / len(path)
    chosen[random.integers(len(chosen))] = True
    sample = data.rows(chosen[path])
    with precision(source.request.dtype):
        posterior = estimator.posterior(problem := _packed(source), source.estimate)
        drawn = posterior.draw(random)
        own = Drawn(drawn.regimes[chosen], drawn.effects[chosen])
        signals = draws.replicates(
            estimator.effects, estimator.base, REPLICATES, problem.key, as_real(params), sample, own
        )
        variance = np.asarray(source.request.equation.noise_variance(as_real(params)))
        spreads = _spreads(source, estimator.effects, drawn)
    variance = variance + (0.0 if sample.errors is None else sample.errors**2)
    noise = np.sqrt(variance)[..., None] * random.standard_normal(signals.shape)
    replicates = np.where(np.isnan(sample.values)[..., None], np.nan, signals + noise)
    picture = PopulationPicture(
        title=title,
        fault=failure,
        data=data,
        names=[name if isinstance(name, str) else None for name in data.recording.column_names()],
        probabilities=posterior.probabilities(),
        replicates=replicates,
        replicated_first=sample.first,
        replicated_regimes=own.regimes[np.cumsum(sample.first) - 1],
        spreads=spreads,
    )
    return plot_population(picture, figure)


def _population(source: Single) -> PopulationEstimator:
    if not isinstance(estimator := source.request.estimator, PopulationEstimator):
        raise InputError(
            "A switching model's paths have no one regime. Use segments or regime_probabilities."
            if isinstance(estimator, RegimeEstimator)
            else "This fit takes all paths to be alike. Fit a model from fracjax.population."
        )
    return estimator


def _packed(source: Single) -> Problem:
    [(_, problem)] = source.request.estimator.packing.groups(source.problem())
    return problem


def _unconstrained(
    effects: Effects, params: dict[str, np.ndarray]
) -> tuple[Float[np.ndarray, "regimes q"], Float[np.ndarray, "regimes q"]]:
    """The median and the spread of every random entry, on the scale on which it is normal."""
    variation = effects.variation
    medians = np.zeros((variation.regimes, len(effects.random)))
    for number, (name, place) in enumerate(effects.random):
        constraint = variation.base.constraints[name]
        values = np.reshape(params[name], (-1, constraint.start.size))[:, place]
        with np.errstate(divide="ignore"):
            own = unconstrain(values, constraint.low, constraint.high)
        medians[:, number] = np.nan_to_num(own, posinf=FAR, neginf=-FAR)
    return medians, np.asarray(effects.regimes(as_real(params)).spreads, dtype=np.float64)


def _spreads(source: Single, effects: Effects, drawn: Drawn) -> "list[Spread]":
    """How each entry that varies is spread over the paths."""
    from fracjax._plots.population import Spread

    variation, params, found = effects.variation, source.params, []
    medians, spreads = _unconstrained(effects, params)
    fractions = np.exp(effects.log_fractions(as_real(params)))
    for name in dict.fromkeys(variation.by_regime + variation.random):
        constraint = variation.base.constraints[name]
        for place, label in enumerate(labels(name, constraint.start.shape)):
            values = np.reshape(params[name], (-1, constraint.start.size))[:, place]
            spread = Spread(label, constraint, np.broadcast_to(values, fractions.shape), fractions)
            if name in variation.random:
                number = effects.random.index((name, place))
                own = (medians[drawn.regimes] + spreads[drawn.regimes] * drawn.effects)[:, number]
                spread = spread._replace(
                    deviations=spreads[:, number], draws=own[abs(own) < FAR / 2]
                )
            found.append(spread)
    return found


def _molecules(source: Single, problem: Problem, steps: ByRegime, depth: float) -> ByRegime:
    """The shares of the steps, each divided by the chance that such a step is seen.

    A molecule lies uniformly in a slice of depth L, and its step along the optical axis has the
    standard deviation s of a step along any other. With z = L / s, it is still in the slice a step
    later with the probability erf(z / √2) − √(2 / π) (1 − exp(−z² / 2)) / z.
    """
    if isinstance(depth, bool) or not isinstance(depth, Real) or not 0 < float(depth) < np.inf:
        raise InputError(f"focal_depth must be a positive number, not {depth!r}.")
    data, variation = source.data, source.request.equation.variation
    if variation.base.observation_kind != "state":
        raise InputError("focal_depth needs a model whose state is the position, with no observe.")
    step, state = np.median(data.steps[~data.first]), np.nanmean(data.values, axis=0)
    covariates = {name: np.mean(values) for name, values in data.covariates.items()}

    def log_chances(params: dict[str, np.ndarray]) -> Float[np.ndarray, " regimes"]:
        deviations = []
        for regime in range(variation.regimes):
            median = variation.medians(as_real(params), regime) | covariates
            diffusion = np.asarray(variation.base.diffusion(data.times[0], state, median))
            squares = (diffusion * step ** np.asarray(median["hurst"])) ** 2
            deviations.append(np.sqrt(squares.sum(axis=1).mean()))
        z = float(depth) / np.maximum(np.array(deviations, dtype=np.float64), 1e-12 * depth)
        return np.log(special.erf(z / np.sqrt(2)) + np.sqrt(2 / np.pi) * np.expm1(-(z**2) / 2) / z)

    with precision("float64"):
        seen = ByRegime.of(log_chances, problem, source.estimate)
    factors = np.exp(-seen.value) / np.sum(steps.value * np.exp(-seen.value))
    share = factors * steps.value
    of_steps = (np.eye(len(share)) - share[:, None]) * factors
    slopes = of_steps @ (steps.slopes - steps.value[:, None] * seen.slopes)
    own = np.broadcast_to(steps.own_cov, of_steps.shape)
    return ByRegime(share, slopes, of_steps @ own @ of_steps.T)
