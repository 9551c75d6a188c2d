"""Filters that take in the data one row at a time.

Each predicts a row from the earlier rows of its path, and gives the innovations: the errors e of
those predictions, which are independent normals with variances s. The three filters give the same
innovations wherever they apply, and `filter_for` chooses the fastest.

    KalmanFilter         any steps, gaps, exposure and observation model        n² a row
    ChandrasekharFilter  the whole state, at equal steps and with no gaps       n a row
    LatticeFilter        the same for a scalar state                            n a row

Here n is the length of the noise's memory. A filter's `series.values` has a last axis of lanes:
paths that have the same steps, and so share all covariances.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from fracjax._core.arrays import as_one_set, only_set
from fracjax._core.devices import device_kind
from fracjax._core.kernels import once
from fracjax._core.matrices import decorrelate, diagonal, inner, inverse, product
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.linear import kalman, lattice
from fracjax._likelihoods.linear.kalman import DiffusePrior, FilterState, Innovation
from fracjax._likelihoods.linear.lattice import LatticeState, Shocks
from fracjax._likelihoods.linear.loop import Row
from fracjax._likelihoods.linear.system import ObservationModel, System
from fracjax._likelihoods.linear.transitions import Transitions, entries, transitions
from fracjax._noise import even
from fracjax._noise.steps import Step

Tables = TypeVar("Tables")
State = TypeVar("State")
Result = TypeVar("Result")


class Innovations(NamedTuple):
    """The prediction error of each value of a row, given the earlier rows and values.

    A value that does not count has the error 0 and the variance 1.
    """

    error: Float[Array, "*rows k lanes"]
    variance: Float[Array, "*rows k"]
    counts: Bool[Array, "*rows k"]
    """Whether the first lane's value counts. In another lane it must also not be NaN."""


class Marginal(NamedTuple):
    """The normal law of each value of a row by itself. Both moments are NaN if it has none."""

    mean: Float[Array, "*rows k lanes"]
    variance: Float[Array, "*rows k"]


class Filter(Protocol[Tables, State]):
    """A filter for one system and one series."""

    def initialise(self, substeps: int, used: Row | None) -> tuple[Tables, State]:
        """The tables that the first `used` rows read, and the state before the first row."""

    def advance(self, tables: Tables, state: State, row: Row) -> tuple[State, Innovations]:
        """The state after one more row, and that row's innovations."""

    def marginal(self, tables: Tables, state: State, row: Row) -> Marginal:
        """The law of a row's values, from the state after the row before it."""

    def undetermined(self, state: State) -> Bool[Array, ""]:
        """Whether the path so far leaves a direction of the state with an infinite variance."""


@dataclass(frozen=True)
class KalmanFilter:
    """The `Filter` for any data: a time update and then a measurement update at each row."""

    system: System
    series: Series

    def initialise(self, substeps: int, used: Row | None) -> tuple[Transitions, FilterState]:
        """The transitions, and the prior of the first path."""
        return self.prepare(transitions(self.system, self.series, substeps, used))

    def prepare(self, tables: Transitions) -> tuple[Transitions, FilterState]:
        """The same, for transitions that are at hand."""
        return tables, self.opening(tables, jnp.zeros((), jnp.int32))

    def opening(self, tables: Transitions, row: Row) -> FilterState:
        """The prior of a path that starts at this row: the stationary law, or a diffuse prior."""
        size, memory = tables.steps.late.shape[1:]
        origin = kalman.known(jnp.zeros((size, self.series.values.shape[2])), memory)
        if tables.past is None:
            directions = jnp.eye(size, len(self.system.dynamics.slope))
            return origin._replace(diffuse=DiffusePrior(directions, bound=directions))
        mean = origin.state + get(tables.past.mean, row)[:, None]
        return origin._replace(state=mean, variance=tables.past.variance, cross=tables.past.cross)

    def transition(
        self, tables: Transitions, row: Row
    ) -> tuple[Step, Float[Array, " m"], ObservationModel]:
        """The step and the offset that lead to a row, and what is observed there.

        The step to a path's first row is the exposure, or else a step that changes nothing.
        """
        step, offset, observation = entries(tables, self.system, self.series, row)
        if self.series.exposure is None:
            first, zero = get(self.series.grid.first, row), jnp.zeros(())
            no_step = Step(growth=zero, variance=zero, early=zero, late=zero, decay=zero + 1)
            step, offset = jax.tree.map(
                lambda a, b: jnp.where(first, a, b), (no_step, zero), (step, offset)
            )
        return step, offset, observation

    def predict(
        self, tables: Transitions, state: FilterState, opening: FilterState, row: Row
    ) -> tuple[FilterState, ObservationModel]:
        """The time update to a row. A path's first row starts from the `opening` instead."""
        first = get(self.series.grid.first, row)
        state = jax.tree.map(lambda a, b: jnp.where(first, a, b), opening, state)
        step, offset, observation = self.transition(tables, row)
        return kalman.predict(state, step, offset), observation

    def noise(self, tables: Transitions, row: Row) -> Float[Array, " k"]:
        """The variances of a row's measurement errors."""
        errors = self.series.errors
        return tables.noise if errors is None else tables.noise + get(errors, row) ** 2

    def observe(
        self, tables: Transitions, state: FilterState, row: Row
    ) -> tuple[FilterState, Innovation]:
        """The time update and the measurement update for one more row."""
        predicted, observation = self.predict(tables, state, self.opening(tables, row), row)
        values = _centred(self.system, self.series, row)
        # Arithmetic on the NaN of a missing value would spoil the derivatives.
        shifted = jnp.nan_to_num(values) - observation.shift[:, None]
        values = jnp.where(jnp.isnan(values), jnp.nan, shifted)
        return kalman.observe(predicted, observation.matrix, values, self.noise(tables, row))

    def advance(
        self, tables: Transitions, state: FilterState, row: Row
    ) -> tuple[FilterState, Innovations]:
        """`observe`, without the gains."""
        state, innovation = self.observe(tables, state, row)
        return state, Innovations(innovation.error, innovation.variance, innovation.counts)

    def marginal(self, tables: Transitions, state: FilterState, row: Row) -> Marginal:
        """The mean C m + d and the diagonal of C P Cᵀ + R, after the time update."""
        predicted, (matrix, shift) = self.predict(tables, state, self.opening(tables, row), row)
        mean = product(matrix, predicted.state) + (shift + self.system.level)[:, None]
        variance = jnp.sum(inner(matrix, predicted.variance) * matrix, axis=1)
        marginal = Marginal(mean, variance + self.noise(tables, row))
        if predicted.diffuse is None:
            return marginal
        return _undefined_where(kalman.is_improper(predicted.diffuse, matrix), marginal)

    def undetermined(self, state: FilterState) -> Bool[Array, ""]:
        """Whether a diffuse direction is left."""
        return jnp.array(False) if state.diffuse is None else jnp.any(state.diffuse.bound != 0)


class ChandrasekharState(NamedTuple):
    """The gains, which all lanes share, and the memory's mean."""

    gains: even.Gains
    memory: Float[Array, "lanes n"]


@dataclass(frozen=True)
class ChandrasekharFilter:
    """The `Filter` for a whole state at equal steps. It predicts the shocks yₜ − F yₜ₋₁ − b.

    They are a stationary sequence, so the Kalman filter's covariance changes by a matrix of low
    rank at each step. Chandrasekhar's recursions carry that change in place of the covariance.
    """

    system: System
    series: Series

    def initialise(self, substeps: int, used: Row | None) -> tuple[Transitions, ChandrasekharState]:
        """The one step, which includes the measurement errors, and the gains with no past."""
        tables = transitions(self.system, self.series, substeps, used)
        step = even.with_measurement_noise(tables.steps.pick(0), tables.noise)
        memory = jnp.zeros((self.series.values.shape[2], len(step.decay)))
        return tables._replace(steps=step), ChandrasekharState(even.fresh(step), memory)

    def advance(
        self, tables: Transitions, state: ChandrasekharState, row: Row
    ) -> tuple[ChandrasekharState, Innovations]:
        """The state after one more row, and that row's innovations."""
        step, gains, first = tables.steps, state.gains, get(self.series.grid.first, row)
        before, change, counts = _increment(self.system, self.series, row)
        error = jnp.where(counts, change - self._mean_change(tables, state, before, row), 0.0)
        weighted = product(inverse(gains.variance), error)
        memory = step.decay[None, :] * state.memory + product(weighted.T, gains.forward)
        following = ChandrasekharState(
            even.advance(step, gains, first), jnp.where(first, 0.0, memory)
        )
        error, variance = decorrelate(error, gains.variance)
        return following, Innovations(error, jnp.where(first, 1.0, variance), counts[:, 0])

    def marginal(self, tables: Transitions, state: ChandrasekharState, row: Row) -> Marginal:
        """The law of a row's values, from the state after the row before it."""
        before = _increment(self.system, self.series, row)[0]
        mean = self.system.level[:, None] + before + self._mean_change(tables, state, before, row)
        marginal = Marginal(mean, diagonal(state.gains.variance))
        return _undefined_where(get(self.series.grid.first, row)[None], marginal)

    def undetermined(self, state: ChandrasekharState) -> Bool[Array, ""]:
        """Never, since the whole state is observed."""
        return jnp.array(False)

    def _mean_change(
        self, tables: Transitions, state: ChandrasekharState, before: Array, row: Row
    ) -> Float[Array, "m lanes"]:
        drift = product(tables.steps.growth, before) + get(tables.offsets, row)[:, None]
        return drift + inner(tables.steps.early, state.memory)


@dataclass(frozen=True)
class LatticeFilter:
    """The `Filter` for a scalar state at equal steps. The module `lattice` has its recursion."""

    system: System
    series: Series

    def initialise(self, substeps: int, used: Row | None) -> tuple[Shocks, LatticeState]:
        """The law of the shocks, and the recursion with no past."""
        system, series = self.system, self.series
        if system.free and system.varying is None:
            shocks = lattice.fractional_shocks(system, series.grid)
        else:
            tables = transitions(system, series, substeps, used)
            shocks = lattice.shocks_of(system, series.grid, tables)
        return shocks, lattice.start(shocks, lanes=series.values.shape[2])

    def advance(
        self, shocks: Shocks, state: LatticeState, row: Row
    ) -> tuple[LatticeState, Innovations]:
        """The state after one more row, and that row's innovation."""
        first = get(self.series.grid.first, row)
        before, change, counts = _increment(self.system, self.series, row)
        error = jnp.where(counts, change - self._mean_change(shocks, state, before, row), 0.0)
        following = lattice.advance(shocks, self.series.grid, state, once(error[0]), first)
        return following, Innovations(error, jnp.where(first, 1.0, state.variance), counts[:, 0])

    def marginal(self, shocks: Shocks, state: LatticeState, row: Row) -> Marginal:
        """The law of a row's value, from the state after the row before it."""
        before = _increment(self.system, self.series, row)[0]
        mean = self.system.level[:, None] + before + self._mean_change(shocks, state, before, row)
        first = get(self.series.grid.first, row)
        return _undefined_where(first[None], Marginal(mean, state.variance))

    def undetermined(self, state: LatticeState) -> Bool[Array, ""]:
        """Never, since the state is observed."""
        return jnp.array(False)

    def _mean_change(
        self, shocks: Shocks, state: LatticeState, before: Array, row: Row
    ) -> Float[Array, "1 lanes"]:
        drift = shocks.growth * before[0] + get(shocks.offsets, row)
        return (drift + lattice.predicted_shock(state))[None]


def filter_for(system: System, series: Series) -> Filter:
    """The fastest filter that is exact for these data."""
    same_steps = series.grid.even and system.steady and not series.stationary
    same_measurement = series.complete and series.exposure is None and series.errors is None
    if not (system.direct and same_steps and same_measurement):
        return KalmanFilter(system, series)
    if series.values.shape[1] == 1:
        return LatticeFilter(system, series)
    return ChandrasekharFilter(system, series)


def each_block(
    function: Callable[..., Result], series: Series, blocks: System, *others: PyTree
) -> Result:
    """`function(system, *others, series)` for each independent block, with its own columns.

    `blocks`, `others` and the result have a first axis over the blocks.
    """
    count = len(blocks.hurst)

    def split(array: Float[Array, "rows k *lanes"]) -> Float[Array, "blocks rows own *lanes"]:
        return jnp.asarray(array).reshape(len(array), count, -1, *array.shape[2:]).swapaxes(0, 1)

    def of_block(inputs: tuple) -> Result:
        arguments, (values, errors) = inputs
        return function(*arguments, replace(series, values=values, errors=errors))

    inputs = (blocks, *others), jax.tree.map(split, (series.values, series.errors))
    if count == 1:
        return as_one_set(of_block(only_set(inputs)))
    # An accelerator runs the blocks side by side in the time of one.
    return jax.lax.map(of_block, inputs) if device_kind() == "cpu" else jax.vmap(of_block)(inputs)


def join_blocks(array: Float[Array, "blocks rows own *rest"]) -> Float[Array, "rows k *rest"]:
    """The columns of all blocks side by side, as in the data."""
    return array.swapaxes(0, 1).reshape(array.shape[1], -1, *array.shape[3:])


def in_one_lane(series: Series) -> Series:
    """A series as the filters take it, with a last axis of one lane."""
    return replace(series, values=series.values[..., None])


def _centred(system: System, series: Series, row: Row) -> Float[Array, "k lanes"]:
    return get(series.values, row) - system.level[:, None]


def _increment(
    system: System, series: Series, row: Row
) -> tuple[Float[Array, "k lanes"], Float[Array, "k lanes"], Bool[Array, "k lanes"]]:
    """The centred values of the row before, their change since, and whether that counts."""
    after, before = _centred(system, series, row), _centred(system, series, jnp.maximum(row - 1, 0))
    counts = ~get(series.grid.first, row) & ~jnp.isnan(after)
    after, before = (jnp.where(jnp.isnan(values), 0.0, values) for values in (after, before))
    return before, after - before, counts


def _undefined_where(improper: Bool[Array, " #k"], marginal: Marginal) -> Marginal:
    return Marginal(
        mean=jnp.where(improper[:, None], jnp.nan, marginal.mean),
        variance=jnp.where(improper, jnp.nan, marginal.variance),
    )
