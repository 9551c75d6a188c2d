"""Inference on a function g of the parameters, and on its difference between two fits.

The standard error is the delta method's. The interval holds the values that g takes on the
confidence region, so it follows the skew of the likelihood and is the same however g is written.
The p-value of g = 0 is the tail probability at which that interval just reaches 0.

For a difference g₂ − g₁ of independent fits, each side's distance to its own end is found at
Welch's degrees of freedom, and the two are added in squares:

    upper − value = √((upper₂ − g₂)² + (g₁ − lower₁)²),   and likewise for the lower end.

The function is a black box, which may use NumPy or SciPy. Its slopes are finite differences.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solution
from fracjax._inference.confidence import (
    NORMAL_FREEDOM,
    Confidence,
    Matrix,
    covariance,
    model_cov,
    total_cov,
)
from fracjax._inference.intervals import (
    Ends,
    are_from_errors,
    fail_if_higher,
    guide_peaks,
    intervals,
    peaks,
    profiled,
)
from fracjax._inference.region import Deviance, Region
from fracjax._likelihoods.estimator import Estimator
from fracjax._model.layout import Vector

KnownEnds = dict[tuple[Confidence, bool], Ends]
"""Intervals by confidence, and by whether the fit had failed. NaN is an end that is not known."""

STEP = 1e-3
"""The step of the finite differences, in standard errors. A shorter one would show the rounding of
a function that finds a root or works in float32."""

GRID = 17
"""Points on each side at which a function of one parameter is read, in case it is not monotonic."""

SMALLEST_TAIL, LARGEST_T = 1e-15, 40.0
"""How far an interval is widened in search of 0. Further out, profiles are slow and fragile."""


class Estimated(ABC):
    """A number that has an error and intervals."""

    @property
    @abstractmethod
    def value(self) -> float:
        """Its estimate."""

    @property
    @abstractmethod
    def stderr(self) -> float:
        """Its standard error."""

    @property
    @abstractmethod
    def freedom(self) -> float:
        """The degrees of freedom of that error."""

    @abstractmethod
    def end(self, confidence: Confidence, side: int) -> float:
        """The lower end of its interval for the side −1, and the upper for +1."""

    def ends(self, confidence: Confidence) -> tuple[float, float]:
        """Its interval."""
        return self.end(confidence, -1), self.end(confidence, 1)


@dataclass(frozen=True)
class Inference:
    """One fit, with the intervals of its parameters kept as they are found."""

    estimator: Estimator
    problem: Problem
    estimate: Solution
    known: KnownEnds

    @cached_property
    def packed(self) -> Problem:
        """The problem as the likelihood takes it."""
        [(_, packed)] = self.estimator.packing.groups(self.problem)
        return packed

    def are_profiled(self, confidence: Confidence) -> bool:
        """Whether the intervals of the parameters come from profiles, and not standard errors."""
        layout = self.problem.layout
        ends = self.ends(confidence, list(range(layout.size)))
        return not are_from_errors(layout, self.estimate, confidence, ends)

    def ends(self, confidence: Confidence, coordinates: list[int]) -> Ends:
        """The intervals of these coordinates on their own scale. The others' may be NaN."""
        failed, blank = bool(self.estimate.faults), np.full((2, self.problem.layout.size), np.nan)
        ends = self.known.setdefault((confidence, failed), blank)
        if lacking := [j for j in coordinates if np.isnan(ends[0, j])]:
            found = intervals(self.estimator, self.problem, [self.estimate], confidence, lacking)
            if self.estimate.faults and not failed:
                return self.ends(confidence, coordinates)
            ends[:, lacking] = found[0][:, lacking]
        return ends

    def regions(self, reach: float) -> Iterator[Region]:
        """The confidence region about each maximum that this reach spans."""
        estimate, problem = self.estimate, self.problem
        cov = np.nan_to_num(model_cov(estimate), posinf=0.0)
        own = peaks(estimate, reach)
        if (objective := profiled(self.estimator, estimate)) is not None:
            packed = self.packed
            if estimate.exact:
                top = max(peak.loglik for peak in own)
                for peak in own:
                    deviance = Deviance(packed, objective, peak, top)
                    yield Region(problem, peak.theta, cov, deviance)
                return
            if near := guide_peaks(packed, objective, [estimate])[0]:
                deviance = Deviance(packed, objective, near, near.loglik)
                shift = near.theta - estimate.theta
                yield Region(problem, estimate.theta, near.cov, deviance, shift)
                own = own[1:]
        for peak in own:
            spread = cov if peak.theta is estimate.theta else np.nan_to_num(peak.cov, posinf=0.0)
            yield Region(problem, peak.theta, spread, None)


@dataclass(frozen=True)
class Quantity(Estimated):
    """A function of one fit's free parameters, which it takes as a vector on their own scale.

    The function gives NaN where it is undefined.
    """

    inference: Inference
    function: Callable[[Vector], float]

    @cached_property
    def value(self) -> float:
        """g at the estimate."""
        return self.function(self._centre)

    @cached_property
    def stderr(self) -> float:
        """By the delta method. It is infinite if g depends on an unidentified parameter."""
        return float(np.sqrt(self._variance(self.inference.estimate.cov)))

    @property
    def freedom(self) -> float:
        """The fit's."""
        return self.inference.estimate.freedom

    @cached_property
    def coordinates(self) -> list[int]:
        """Those on which g depends, at the estimate or at another point near it."""
        layout, estimate = self.inference.problem.layout, self.inference.estimate
        errors = np.minimum(np.sqrt(np.diag(total_cov(estimate))), 1 + abs(estimate.theta))
        other = layout.natural(np.clip(estimate.theta + errors / 3, *self.inference.problem.box))

        def matters(j: int) -> bool:
            here, there = self._centre.copy(), other.copy()
            here[j], there[j] = other[j], self._centre[j]
            changes = self.function(here) - self.value, self.function(there) - self.function(other)
            return bool(self._gradient[j] or np.nan_to_num(changes).any())

        return [j for j in range(layout.size) if matters(j)]

    def end(self, confidence: Confidence, side: int) -> float:
        """The extreme of g over the confidence region."""
        if not self.coordinates:
            return self.value
        box = self.inference.ends(confidence, self.coordinates)
        if len(self.coordinates) == 1:
            values = self._along(self.coordinates[0], box)
        elif 0 < self.stderr < np.inf:
            values = self._over_regions(confidence, box, side)
        else:
            values = [self._corner(box, side)]
        return side * float(np.nanmax(side * np.array([self.value, *values])))

    def _along(self, j: int, box: Ends) -> list[float]:
        """g over the interval of its one parameter. An infinite end is approached by decades."""
        centre, points = self._centre[j], []
        for end in box[:, j]:
            if np.isfinite(end):
                points += np.linspace(centre, end, GRID).tolist()
            else:
                steps = np.sign(end) * (abs(centre) or 1.0) * np.logspace(-3, 12, GRID)
                points += [*(centre + steps).tolist(), end]
        return [self._with(self._centre, j, point) for point in points]

    def _over_regions(self, confidence: Confidence, box: Ends, side: int) -> list[float]:
        """Values of g that the interval must hold, among them its extreme about each maximum."""
        inference, estimate = self.inference, self.inference.estimate
        layout, in_model = inference.problem.layout, self._variance(model_cov(estimate))
        reach = float(confidence.reach(estimate, self._variance(total_cov(estimate)), in_model))
        # No search reaches the end of a parameter's range, though the data may not rule it out.
        limits = np.array(layout.limits())
        unreached = (box == limits) & (layout.logarithmic | np.isinf(limits))
        values = []
        for region in inference.regions(reach):
            start = self.function(layout.natural(region.centre))

            def score(theta: Vector, start: float = start) -> float:
                return side * (self.function(layout.natural(theta)) - start) / in_model**0.5

            theta, converged = region.furthest(score, reach)
            if region.deviance is not None and estimate.exact:
                least, where = region.deviance.least
                if fail_if_higher(
                    inference.estimator, inference.packed, estimate, where, -least / 2
                ):
                    return [self.end(confidence, side)]
            point = layout.natural(theta)
            values += [start, self.function(point)]
            values += [self._with(point, j, limits[end, j]) for end, j in np.argwhere(unreached)]
            if not converged:
                values.append(self._corner(box, side))
        return values

    def _corner(self, box: Ends, side: int) -> float:
        """A bound on the interval: g with each parameter at the end that moves it to this side."""
        point = self._centre.copy()
        for j in self.coordinates:
            point[j] = box[int(side * self._gradient[j] > 0), j]
        value = self.function(point)
        return side * np.inf if np.isnan(value) else value

    def _with(self, point: Vector, j: int, value: float) -> float:
        return self.function(np.where(np.arange(len(point)) == j, value, point))

    @cached_property
    def _centre(self) -> Vector:
        return self.inference.problem.layout.natural(self.inference.estimate.theta)

    @cached_property
    def _gradient(self) -> Vector:
        """On the parameters' own scale, by central differences that stay within their ranges."""
        layout, estimate = self.inference.problem.layout, self.inference.estimate
        errors = np.sqrt(np.diag(covariance(layout, estimate.theta, model_cov(estimate))))
        steps = STEP * np.minimum(errors, np.where(self._centre == 0, 1.0, abs(self._centre) * 100))
        lows, highs = np.clip(self._centre + np.multiply.outer([-1, 1], steps), *layout.limits())
        rises = [
            self._with(self._centre, j, high) - self._with(self._centre, j, low)
            for j, (low, high) in enumerate(zip(lows, highs, strict=True))
        ]
        return np.divide(rises, highs - lows, out=np.zeros(layout.size), where=highs > lows)

    def _variance(self, cov: Matrix) -> float:
        """g's, from a covariance of θ."""
        layout, estimate = self.inference.problem.layout, self.inference.estimate
        natural = covariance(layout, estimate.theta, cov, estimate.cov)
        if np.isinf(np.diag(natural)[self.coordinates]).any():
            return np.inf
        return max(float(self._gradient @ np.nan_to_num(natural, posinf=0.0) @ self._gradient), 0.0)


@dataclass(frozen=True)
class Difference(Estimated):
    """`second` minus `first`, which come from independent data."""

    first: Quantity
    second: Quantity

    @property
    def value(self) -> float:
        """The difference of the estimates."""
        return self.second.value - self.first.value

    @property
    def stderr(self) -> float:
        """The root of the sum of their variances."""
        return float(np.hypot(self.first.stderr, self.second.stderr))

    @property
    def freedom(self) -> float:
        """Welch's degrees of freedom."""
        if not 0 < self.stderr < np.inf:
            return min(self.first.freedom, self.second.freedom)
        shares = [
            (own.stderr / self.stderr) ** 4 / own.freedom for own in (self.first, self.second)
        ]
        return 1 / sum(shares) if any(shares) else np.inf

    def end(self, confidence: Confidence, side: int) -> float:
        """Each quantity's distance to its own end, added in squares."""
        confidence = confidence._replace(freedom=self.freedom)
        first = self.first.end(confidence, -side) - self.first.value
        second = self.second.end(confidence, side) - self.second.value
        return self.value + side * float(np.hypot(first, second))


def p_value_of_zero(estimated: Estimated) -> float:
    """The tail probability at which the interval just reaches 0.

    If 0 is the end of the quantity's range, only one side can reject it, and the tail is halved.
    """
    value, freedom = estimated.value, min(estimated.freedom, NORMAL_FREEDOM)
    if value == 0 or np.isinf(estimated.stderr):
        return 1.0
    if estimated.stderr == 0:
        return 0.0

    def tail(t: float) -> float:
        return float(2 * special.stdtr(freedom, -t))

    known = {0.0: 1.0}

    def left(t: float) -> float:
        """The share of the way to 0 that lies outside the interval of t standard errors."""
        if t not in known:
            nearer = estimated.end(Confidence(tail(t)), 1 if value < 0 else -1)
            known[t] = float(np.clip(nearer / value, -1.0, 1.0))
        return known[t]

    largest = min(-special.stdtrit(freedom, SMALLEST_TAIL / 2), LARGEST_T)
    wald = abs(value) / estimated.stderr
    low, high = 0.0, min(max(1.2 * wald, 0.1), largest)
    while left(high) > 0:
        if high == largest:
            return tail(max(wald, largest))
        low, high = high, min(3 * high, largest)
    if left(high) < 0:
        return tail(optimize.brentq(left, low, high, xtol=2e-3))
    return tail(optimize.bisect(lambda t: 1 if left(t) > 0 else -1, low, high, xtol=1e-2)) / 2
