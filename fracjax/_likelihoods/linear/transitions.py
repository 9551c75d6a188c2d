"""A linear system in state-space form: the Gaussian step that leads to each row of a data set.

Between two rows the state moves by x ← F x + b + ε, and the row observes C x + d. The noises ε of
different steps are correlated through the memory, as the module `kalman` describes. Here F, b and
the law of ε are tabulated: once for each distinct length of step if the coefficients are constant,
and for each row if they are not.

A row with an exposure e observes the mean of C x + d over the time e before it. The state is then
augmented by that mean v, which follows dv = (C x + d) dt / e while the shutter is open and starts
from zero in each step. A step is a time with the shutter shut followed by the exposure, and the
step to a path's first row is the exposure alone.

Times are measured in units of the shortest step, exposure or time between exposures.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.scans import forward_only, get, tabulate
from fracjax._data.series import Series
from fracjax._likelihoods.linear import intervals
from fracjax._likelihoods.linear.intervals import Interval, Kernel
from fracjax._likelihoods.linear.loop import Row
from fracjax._likelihoods.linear.stationary import equilibrium
from fracjax._likelihoods.linear.system import Dynamics, ObservationModel, System
from fracjax._likelihoods.linear.varying import forced_offset, varying_interval
from fracjax._noise import memory
from fracjax._noise.steps import Step

Entry = TypeVar("Entry")

SUBSTEPS = 4
"""The fewest substeps in a step where a coefficient depends on time, unless `substeps` is given.
More find narrower features of the coefficients, at a cost in proportion."""

FASTER_RATES = 24
"""The rates that are added above the memory's fastest one while a stiff system is integrated.

A coordinate that integrates a fast one, as the mean over an exposure does, feels the noise at that
fast rate. These reach 2e8 in a unit of time, which covers the stiffest step that can be integrated.
Each adds to the cost of the tables, and none to that of the filter.
"""


class Past(NamedTuple):
    """The stationary law, from which a path that has run for ever begins."""

    mean: Float[Array, "#rows m"]
    variance: Float[Array, "m m"]
    cross: Float[Array, "m n"]
    """The covariance of the state with the memory."""


class Transitions(NamedTuple):
    """Tables with one entry for all rows, for each kind of step, or for each row."""

    steps: Step
    offsets: Float[Array, "kinds m"]
    observations: ObservationModel
    noise: Float[Array, " k"]
    """The variances of the measurement noise."""
    past: Past | None
    """None unless the paths are stationary."""


def entries(
    tables: Transitions, system: System, series: Series, row: Row
) -> tuple[Step, Float[Array, " m"], ObservationModel]:
    """The step and the offset that lead to one row, and what is observed there."""
    first, kind = get((series.grid.first, series.grid.which), row)
    if series.exposure is not None:
        kind = jnp.where(first, 0, kind + 1)
    step = get(tables.steps, kind if system.steady else row)
    offset = get(tables.offsets, kind if system.varying is None else row)
    return step, offset, get(tables.observations, row)


def transitions(
    system: System, series: Series, substeps: int = SUBSTEPS, used: Row | None = None
) -> Transitions:
    """The tables for the first `used` rows. Without `used` they have reverse-mode derivatives."""
    discretisation = _Discretisation(system, series, substeps, used)
    if system.steady:
        steps = discretisation.by_kind()
        offsets = steps.offset if system.varying is None else discretisation.offsets_by_row()
    else:
        steps = discretisation.by_row()
        offsets = steps.offset
    return Transitions(
        steps=discretisation.as_steps(steps),
        offsets=offsets,
        observations=_observation_models(system, series),
        noise=system.noise,
        past=discretisation.past(size=offsets.shape[1]) if series.stationary else None,
    )


class _Span(NamedTuple):
    """A stretch of time within the step to a row."""

    before: Float[Array, ""]
    """The time from its end to the row."""
    length: Float[Array, ""]
    averaging: Float[Array, ""] | None
    """1 / e while the shutter is open and 0 while it is shut. None if the state has no v."""


class _Discretisation:
    """One system on the grid of one series, with all times in the `unit`."""

    def __init__(self, system: System, series: Series, substeps: int, used: Row | None) -> None:
        self.system, self.series, self.substeps, self.used = system, series, substeps, used
        self.unit = memory.time_unit(series.grid, series.exposure)
        self.lengths = series.grid.lengths / self.unit
        self.exposure = None if series.exposure is None else series.exposure / self.unit
        integrates = series.exposure is not None or len(system.dynamics.slope) > 1
        self.faster = FASTER_RATES if integrates and not system.free else 0
        own = memory.rates(series.grid.octaves)
        self.rates = np.append(own[0] * np.exp(memory.SPACING * np.arange(self.faster, 0, -1)), own)
        weights = memory.weights(system.hurst, self.rates)
        self.kernel = Kernel(jnp.asarray(self.rates, dtype=float), weights)

    def by_kind(self) -> Interval:
        """The steps of constant coefficients. With an exposure, that to a first row comes first."""
        lengths, exposure, kinds = self.lengths, self.exposure, self.series.grid.which.max() + 1
        if exposure is None:
            return self._table(
                lambda kind: self._constant(get(lengths, kind), None), len(lengths), kinds
            )
        spans = jnp.append(exposure, _time_shut(lengths, exposure))

        def part(index: Row) -> Interval:
            """The exposure, and then the time before it in each kind of step."""
            span = get(spans, index)
            interval = self._constant(jnp.where(span > 0, span, 1.0), (index == 0) / exposure)
            return _only_if(span > 0, interval)

        parts = self._table(part, len(spans), kinds + 1)

        def step(index: Row) -> Interval:
            shut = _only_if(index > 0, get(parts, index))
            return intervals.join(shut, get(parts, 0), self.kernel)

        return self._table(step, len(spans), kinds + 1)

    def by_row(self) -> Interval:
        """The step to each row, where the flow or the noise varies."""
        rows = len(self.series.times)
        return self._table(lambda row: self._step_to(row, noisy=True), rows, self.used)

    def offsets_by_row(self) -> Float[Array, "rows m"]:
        """The offset of the step to each row, where nothing else varies."""
        rows = len(self.series.times)
        return self._table(lambda row: self._step_to(row, noisy=False).offset, rows, self.used)

    def as_steps(self, table: Interval) -> Step:
        """Intervals as the filter takes them, with one memory for all components of the noise."""
        kinds, size, components, _ = table.early.shape
        # The column of F for v is zero, since each exposure's mean starts afresh.
        is_state = jnp.arange(size)[None, None, :] < len(self.system.dynamics.slope)
        decay = jnp.exp(-table.length[:, None] * self.kernel.rates[None, self.faster :])
        late = self._onto_memory(table.late * self.kernel.weights[None, None])
        return Step(
            growth=jnp.where(is_state, table.growth, -jnp.eye(size)[None]),
            variance=table.variance,
            early=table.early[..., self.faster :].reshape(kinds, size, -1),
            late=late.reshape(kinds, size, -1),
            decay=jnp.tile(decay, (1, components)),
        )

    def past(self, size: int) -> Past:
        """The stationary law, for a state of this `size` with v. It is NaN if there is none."""
        system, dim = self.system, len(self.system.dynamics.slope)
        dynamics = _rescaled(system.dynamics, system.observation, system.hurst, self.unit, None)
        law = equilibrium(dynamics, system.hurst, self.rates)
        means = law.mean[None] * (1.0 if system.settles else jnp.nan)
        if system.varying is not None and system.settles:
            before = jnp.zeros(()) if self.exposure is None else self.exposure

            def mean(row: Row) -> Float[Array, " m"]:
                """The response to all earlier forcing, at a row that starts a path."""
                length = get(self.series.grid.first, row) * law.horizon
                return self._varying(row, _Span(before, length, None), noisy=False).offset

            means = self._table(mean, len(self.series.times), self.used)
        added = (0, size - dim)
        return Past(
            mean=jnp.pad(means, [(0, 0), added]),
            variance=jnp.pad(law.variance, [added, added]),
            cross=jnp.pad(self._onto_memory(law.cross).reshape(dim, -1), [added, (0, 0)]),
        )

    def _table(self, entry: Callable[[Row], Entry], size: int, needed: Row | None) -> Entry:
        return tabulate(entry, size, None if self.used is None else needed)

    def _constant(self, length: Array, averaging: Array | None) -> Interval:
        """An interval with the coefficients of the first row."""
        system, rates = self.system, self.kernel.rates
        dynamics = _rescaled(
            system.dynamics, system.observation, system.hurst, self.unit, averaging
        )
        if system.free:
            return intervals.short_interval(dynamics, system.hurst, rates, length)
        longest = self.lengths.max() if self.used is None else None
        resolution = intervals.ORDINARY if averaging is None else intervals.FINE
        return intervals.constant_interval(
            dynamics, system.hurst, rates, length, longest, resolution
        )

    def _step_to(self, row: Row, noisy: bool) -> Interval:
        """The step to a row with coefficients that vary, with its noise only if `noisy`."""
        grid, exposure, zero = self.series.grid, self.exposure, jnp.zeros(())
        length = jnp.where(get(grid.first, row), 0.0, get(self.lengths, get(grid.which, row)))
        if exposure is None:
            return self._varying(row, _Span(zero, length, None), noisy)
        shut_then_open = _Span(
            before=jnp.stack([exposure, zero]),
            length=jnp.stack([_time_shut(length, exposure), exposure]),
            averaging=jnp.stack([zero, 1 / exposure]),
        )
        both = jax.lax.map(lambda span: self._varying(row, span, noisy), shut_then_open)
        kernel = self.kernel if noisy else Kernel(jnp.zeros(0), jnp.zeros((1, 0)))
        return intervals.join(get(both, 0), get(both, 1), kernel)

    def _varying(self, row: Row, span: _Span, noisy: bool) -> Interval:
        """One span before a row. The covariates keep the values of the row before."""
        series, grid = self.series, self.series.grid
        covariates = get(series.covariates, jnp.where(get(grid.first, row), row, row - 1))
        total = jnp.sum(jnp.where(grid.first, 0, grid.steps)) / self.unit
        mean_step = total / jnp.sum(~grid.first).clip(1)
        # Within a long gap, substeps are no wider than the data's own steps.
        widest = span.length / self.substeps
        widest = jnp.minimum(widest, jnp.where(mean_step > 0, mean_step, span.length))
        end = get(series.times, row) - span.before * self.unit

        def integrate(inputs: tuple) -> Interval:
            """Whatever has a derivative is an input, as `forward_only` needs."""
            system, unit, end, span, widest, covariates = inputs

            def dynamics(before: Array) -> Dynamics:
                own, observation = system.at(end - before * unit, covariates)
                return _rescaled(own, observation, system.hurst, unit, span.averaging)

            if not noisy:
                return forced_offset(dynamics, span.length, widest)
            rates = jnp.asarray(self.rates, dtype=float)
            return varying_interval(dynamics, system.hurst, rates, span.length, widest)

        inputs = self.system, self.unit, end, span, widest, covariates
        return forward_only(integrate)(inputs) if self.used is None else integrate(inputs)

    def _onto_memory(self, weighted: Float[Array, "*any k"]) -> Float[Array, "*any memory"]:
        """Move covariances with the faster exponentials onto the memory's three fastest.

        All of these die out within one step, so they meet only the next step's `early`. At such
        rates s that is a/s + b/s² + c/s³, and its values at three rates give it at any other.
        """
        if not self.faster:
            return weighted
        own = self.rates[self.faster :]
        powers = (own[0] / self.rates[: self.faster + 3]) ** np.arange(1, 4)[:, None]
        shares = np.linalg.solve(powers[:, self.faster :], powers[:, : self.faster])
        leading = (1,) * (weighted.ndim - 1)
        shares_by_rate = jnp.asarray(shares.reshape(*leading, 3, -1), dtype=float)
        moved = jnp.sum(weighted[..., None, : self.faster] * shares_by_rate, axis=-1)
        padding = [(0, 0)] * len(leading) + [(0, len(own) - 3)]
        return weighted[..., self.faster :] + jnp.pad(moved, padding)


def _observation_models(system: System, series: Series) -> ObservationModel:
    """C and d, for all rows or for each. With an exposure a row observes v, which includes d."""
    observed, dim = system.observation.matrix.shape
    if series.exposure is not None:
        matrix = jnp.eye(observed, dim + observed, dim)
        return ObservationModel(matrix[None], shift=jnp.zeros((1, observed)))
    if system.varying is None or system.direct:
        return jax.tree.map(lambda leaf: leaf[None], system.observation)
    return jax.vmap(system.at)(jnp.asarray(series.times, dtype=float), series.covariates)[1]


def _rescaled(
    dynamics: Dynamics,
    observation: ObservationModel,
    hurst: Float[Array, " h"],
    unit: Float[Array, ""],
    averaging: Float[Array, ""] | None,
) -> Dynamics:
    """The dynamics in this `unit` of time. Given `averaging`, dv = averaging (C x + d) dt joins."""
    slope, constant = unit * dynamics.slope, unit * dynamics.constant
    diffusion = unit ** hurst[None, :] * dynamics.diffusion
    if averaging is None:
        return Dynamics(slope, constant, diffusion)
    added = (0, len(observation.matrix))
    return Dynamics(
        slope=jnp.pad(jnp.vstack([slope, averaging * observation.matrix]), [(0, 0), added]),
        constant=jnp.concatenate([constant, averaging * observation.shift]),
        diffusion=jnp.pad(diffusion, [added, (0, 0)]),
    )


def _time_shut(length: Float[Array, "*kinds"], exposure: Array) -> Float[Array, "*kinds"]:
    """The part of a step before the shutter opens. Less than half a unit of time is rounding."""
    return jnp.where(length - exposure > 0.5, length - exposure, 0.0)


def _only_if(condition: Bool[Array, ""], interval: Interval) -> Interval:
    """The interval, or else one of no length."""
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, 0.0), interval)
