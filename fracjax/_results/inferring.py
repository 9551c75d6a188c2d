"""The methods of a `Fit` that say how well the data determine the parameters."""

from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from fracjax._core.errors import InputError, unknown
from fracjax._core.runtime import Key
from fracjax._inference import hypothesis
from fracjax._inference.confidence import Confidence
from fracjax._inference.derived import Quantity
from fracjax._model.constraints import Constraint, as_numbers
from fracjax._model.equation import check_value
from fracjax._model.layout import labels
from fracjax._results import quantities
from fracjax._results.fit_base import FitBase
from fracjax._results.posterior import Posterior
from fracjax._results.report import plain
from fracjax._results.request import Request
from fracjax._results.source import Lacking, require
from fracjax._results.uncertainty import Intervals, inference_on, named_intervals, searching

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class InferringMethods(FitBase):
    """After `apply`, all of these still refer to the data from which the estimates came."""

    def conf_int(self, level: float = 0.95) -> Intervals:
        """Confidence intervals of the parameters.

        They come from the profile likelihood, scaled to the errors if those are robust. A fit that
        has failed, or has no likelihood to profile, takes them from the standard errors on the
        unconstrained scale. They span any `rivals`. If a profile finds a higher likelihood than the
        estimate's, the fit fails, and its `message` gives that point.

        Args:
            level: The probability that an interval holds the true value.

        Returns:
            `(low, high)` by name. An end that the data do not bound is the end of the parameter's
            range. A fixed parameter has its value at both ends.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> low, high = fit.conf_int()["hurst"]
            >>> bool(low < fit.params["hurst"] < high)
            True
        """
        confidence = Confidence.at(level)
        if isinstance(self._origin, Lacking) and level == 0.95 and "conf_int" in self._facts:
            return deepcopy(self._facts["conf_int"])
        source = require(self._origin, "conf_int")
        with searching(source):
            every = list(range(source.request.layout.size))
            ends = inference_on(source, self._known_ends).ends(confidence, every)
            named = named_intervals(source, ends[None], confidence)
        return {name: (plain(low[0]), plain(high[0])) for name, (low, high) in named.items()}

    def derived(self, function: quantities.Function, level: float = 0.95) -> pd.DataFrame:
        """Estimates, errors and intervals of functions of the parameters.

        The intervals come from the profile likelihood as those of `conf_int` do, so they are skewed
        where the likelihood is.

        Args:
            function: Takes a dict like `params`, and gives a number, an array or a dict of these.
                It may use NumPy and SciPy, and should be smooth.
            level: The probability that an interval holds the true value.

        Returns:
            A row for each number, with its `value`, `stderr`, the `lower` and `upper` ends of its
            interval, and the `p_value` of the hypothesis that it is 0.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> list(fit.derived(lambda p: {"D": p["sigma"] ** 2 / 2}).loc["D"].index)
            ['value', 'stderr', 'lower', 'upper', 'p_value']
        """
        confidence, source = Confidence.at(level), require(self._origin, "derived")
        self._doubt("The derived quantity")
        with searching(source):
            return quantities.table(self._quantities(function), confidence)

    def p_value(self, values: Mapping[str, ArrayLike]) -> float:
        """The p-value of the hypothesis that some parameters have these values.

        It is that of the likelihood-ratio test. It allows for a value at the end of its range, such
        as `{"noise": 0}`, and is robust if the fit's errors are. With a free velocity it uses the
        restricted likelihood (REML), which `conf_int` does not. Near the end of an interval the two
        can then disagree, and the test is the more accurate.

        Args:
            values: By name, or for one entry by a label such as `"rate[0,1]"`.

        Returns:
            The probability, under the hypothesis, of a likelihood ratio at least as large.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.8).cumsum(), dt=1.0)
            >>> fit.p_value({"hurst": 0.5}) < 0.01
            True
        """
        source = require(self._origin, "p_value")
        request, _, estimate = source
        if estimate.loglik is None:
            raise InputError(
                "A likelihood-ratio test needs a full likelihood, which this fit lacks. derived "
                "gives a p-value from the standard errors."
            )
        places, held = _hypothesis(request, values)
        self._doubt("The p-value")
        with searching(source):
            return hypothesis.p_value(request.estimator, source.problem(), estimate, places, held)

    def posterior(
        self, prior: "Mapping[str, Distribution] | None" = None, *, draws: int = 4000, key: Key = 0
    ) -> Posterior:
        """The law of the free parameters given the data, and the evidence for the model.

        Args:
            prior: numpyro distributions on the parameters' own scale, by name or by the label of
                one entry. One left out gets a weak default that follows the units of the data:
                uniform between two bounds, as for H, half-Cauchy with one and Cauchy with none.
            draws: How many equally weighted draws to return.
            key: A JAX key or an integer.

        Returns:
            A `Posterior`, with the `draws`, their summaries, and `converged`.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> fit.posterior().draws["hurst"].shape
            (4000,)
        """
        from fracjax._results.sampling import posterior

        source = require(self._origin, "posterior")
        return posterior(source, [self._facts["message"]], None, prior, draws, key)

    def _quantities(self, function: quantities.Function) -> dict[str, Quantity]:
        """The numbers that a function of the parameters gives. Use them inside `searching`."""
        source = require(self._origin, "A derived quantity")
        inference = inference_on(source, self._known_ends)
        return quantities.quantities(source.request, inference, function)


def _hypothesis(
    request: Request, given: Mapping[str, ArrayLike]
) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """The positions in θ that a hypothesis names, and their values on their own scale."""
    if not isinstance(given, Mapping) or not given:
        raise InputError("p_value takes values by parameter name, such as {'hurst': 0.5}.")
    named: dict[str, tuple[Constraint, list[str]]] = {}
    for name, whole in request.constraints.items():
        own = labels(name, whole.start.shape)
        entry = Constraint(np.zeros(()), whole.low, whole.high)
        named |= {label: (entry, [label]) for label in own} | {name: (whole, own)}
    free = request.layout.labels
    held: dict[int, float] = {}
    for label, value in given.items():
        if (name := str(label).replace(" ", "")) not in named and (name := label) not in named:
            raise unknown("parameter in the hypothesis:", label, free)
        constraint, own = named[name]
        value = as_numbers(f"The value of {label!r}", value)
        value = value if value.shape else np.broadcast_to(value, constraint.start.shape)
        check_value(label, value, constraint, closed=name.partition("[")[0] != "hurst")
        entries = {free.index(e): v for e, v in zip(own, value.ravel(), strict=True) if e in free}
        if not entries:
            raise InputError(
                f"{label!r} is not among the free parameters, which are {', '.join(free)}. Only "
                "those can be tested."
            )
        held |= entries
    return np.array(list(held)), np.array(list(held.values()))
