"""Running the filter over a data set: its log-likelihood, and its score and information."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.matrices import decorrelate, diagonal, inner, inverse, product
from fracjax._core.scans import get, put
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.bundles import Bundles
from fracjax._likelihoods.linear.kalman import DiffusePrior, FilterState, Innovation
from fracjax._likelihoods.linear.system import ObservationModel, System
from fracjax._likelihoods.linear.transitions import Transitions, entries, transitions
from fracjax._noise import even
from fracjax._noise.steps import Step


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


class Rowwise(NamedTuple):
    """What each row contributes."""

    whitened: Float[Array, "rows k lanes"]
    """NaN where nothing counts."""
    scores: Float[Array, "rows p lanes"]


@dataclass(frozen=True)
class KalmanFilter:
    """The filter for any data. `series.values` has a last axis over the lanes."""

    system: System
    series: Series

    def prepare(self, tables: Transitions) -> tuple[Any, Any]:
        """The arrays that every row reads, and the first carry."""
        return tables, self.opening(tables, jnp.zeros((), jnp.int32))

    def opening(self, tables: Transitions, row: Int[Array, ""]) -> FilterState:
        """The state before a path's first row: the stationary law, or a flat prior."""
        size, memory = tables.steps.late.shape[1:]
        state = kalman.known(jnp.zeros((size, self.series.values.shape[2])), memory)
        if tables.past is None:
            directions = jnp.eye(size, len(self.system.dynamics.slope))
            return state._replace(diffuse=DiffusePrior(directions, directions))
        mean = state.state + get(tables.past.mean, row)[:, None]
        return state._replace(state=mean, variance=tables.past.variance, cross=tables.past.cross)

    def lead(
        self, tables: Transitions, row: Int[Array, ""]
    ) -> tuple[Step, Array, ObservationModel]:
        """What leads to a row. Without an exposure, a path starts with no step."""
        step, offset, observation = entries(tables, self.system, self.series, row)
        if self.series.exposure is None:
            first = get(self.series.grid.first, row)
            still = Step(0.0, 0.0, 0.0, 0.0, decay=1.0), 0.0  # type: ignore[arg-type]
            step, offset = jax.tree.map(lambda a, b: jnp.where(first, a, b), still, (step, offset))
        return step, offset, observation

    def predict(
        self, tables: Transitions, state: FilterState, opening: FilterState, row: Int[Array, ""]
    ) -> tuple[FilterState, ObservationModel]:
        """The state at a row before it is seen."""
        first, (step, offset, observation) = (
            get(self.series.grid.first, row),
            self.lead(tables, row),
        )
        state = jax.tree.map(lambda a, b: jnp.where(first, a, b), opening, state)
        return kalman.predict(state, step, offset), observation

    def noise(self, tables: Transitions, row: Int[Array, ""]) -> Float[Array, " k"]:
        """The variance of a row's measurement errors."""
        errors = self.series.errors
        return tables.noise if errors is None else tables.noise + get(errors, row) ** 2

    def observe(
        self, tables: Transitions, state: FilterState, row: Int[Array, ""]
    ) -> tuple[FilterState, Innovation]:
        """The state after one more row."""
        state, observation = self.predict(tables, state, self.opening(tables, row), row)
        values = _centred(self, row)
        values = jnp.where(
            jnp.isnan(values), jnp.nan, jnp.nan_to_num(values) - observation.shift[:, None]
        )
        return kalman.observe(state, observation.matrix, values, self.noise(tables, row))

    def advance(
        self, tables: Transitions, state: FilterState, row: Int[Array, ""]
    ) -> tuple[Any, Innovations]:
        """The carry after one more row, and that row's errors."""
        state, innovation = self.observe(tables, state, row)
        return state, Innovations(innovation.error, innovation.variance, innovation.counts)

    def marginal(self, tables: Transitions, state: FilterState, row: Int[Array, ""]) -> Marginal:
        """The law of a row's values, from the state after the row before it."""
        state, observation = self.predict(tables, state, self.opening(tables, row), row)
        matrix, shift = observation.matrix, observation.shift + self.system.level
        mean = product(matrix, state.state) + shift[:, None]
        variance = jnp.sum(inner(matrix, state.variance) * matrix, axis=1) + self.noise(tables, row)
        if state.diffuse is None:
            return Marginal(mean, variance)
        improper = kalman.is_improper(state.diffuse, matrix)
        return Marginal(
            jnp.where(improper[:, None], jnp.nan, mean), jnp.where(improper, jnp.nan, variance)
        )

    def undetermined(self, state: FilterState) -> Bool[Array, ""]:
        """Whether the path so far leaves a direction of the state unknown."""
        return jnp.array(False) if state.diffuse is None else jnp.any(state.diffuse.bound != 0)


@dataclass(frozen=True)
class ChandrasekharFilter:
    """The same for complete, equally spaced states, at a cost linear in the memory's size."""

    system: System
    series: Series

    def prepare(self, tables: Transitions) -> tuple[Any, Any]:
        """The arrays that every row reads, and the first carry."""
        step = even.with_measurement_noise(tables.steps.pick(0), tables.noise)
        memory = jnp.zeros((self.series.values.shape[2], len(step.decay)))
        return (step, tables.offsets), (even.fresh(step), memory)

    def advance(self, tables: tuple, carry: tuple, row: Int[Array, ""]) -> tuple[Any, Innovations]:
        """The carry after one more row, and that row's errors."""
        (step, offsets), (gains, memory), first = tables, carry, get(self.series.grid.first, row)
        after, before = (_centred(self, at) for at in (row, jnp.maximum(row - 1, 0)))
        live = ~first & ~jnp.isnan(after)
        after, before = jnp.nan_to_num(after), jnp.nan_to_num(before)
        shock = after - before - product(step.growth, before) - get(offsets, row)[:, None]
        error = jnp.where(live, shock - inner(step.early, memory), 0.0)
        innovation = product(inverse(gains.variance), error)
        memory = step.decay[None, :] * memory + product(innovation.T, gains.forward)
        error, variance = decorrelate(error, gains.variance)
        carry = even.advance(step, gains, first), jnp.where(first, 0.0, memory)
        return carry, Innovations(error, jnp.where(first, 1.0, variance), live[:, 0])

    def marginal(self, tables: tuple, carry: tuple, row: Int[Array, ""]) -> Marginal:
        """The law of a row's values, from the state after the row before it."""
        (step, offsets), (gains, memory), first = tables, carry, get(self.series.grid.first, row)
        before = _centred(self, jnp.maximum(row - 1, 0))
        change = (
            product(step.growth, before) + get(offsets, row)[:, None] + inner(step.early, memory)
        )
        mean = before + change + self.system.level[:, None]
        return Marginal(
            jnp.where(first, jnp.nan, mean), jnp.where(first, jnp.nan, diagonal(gains.variance))
        )

    def undetermined(self, carry: tuple) -> Bool[Array, ""]:
        """The state is seen."""
        return jnp.array(False)


def filter_for(system: System, series: Series) -> KalmanFilter | ChandrasekharFilter:
    """The fastest filter that is exact for these data."""
    plain = series.exposure is None and series.errors is None and not series.stationary
    regular = plain and series.grid.even and series.complete and system.steady and system.direct
    return (ChandrasekharFilter if regular else KalmanFilter)(system, series)


def prepared(substeps: int, bundles: Bundles, blocks: System, tangents: System) -> Any:
    """Each block's tables and first carry, with their derivatives along the `tangents`."""
    prepare = partial(_prepared, substeps, bundles.used)
    return each_block(prepare, bundles.series, blocks, _by_block(tangents))


def _prepared(substeps: int, used: Array, system: System, tangent: System, series: Series) -> Any:
    chosen = filter_for(system, series)
    return _pushed(
        lambda at: chosen.prepare(transitions(at, series, substeps, used)), system, tangent
    )


def evaluate(
    static: tuple[int, bool], bundles: Bundles, blocks: System, tangents: System, ready: Any = None
) -> tuple[Evaluation, Rowwise | None]:
    """The log-likelihood, with its score and Fisher information along the `tangents`.

    The loops stop at the last row in use, so data of many lengths share a program. `static`
    is the fewest substeps in a step, and whether each row's contribution is wanted. Blocks are
    `prepared` one at a time, unless they are `ready`.
    """
    substeps, details = static

    def of_block(system: System, tangent: System, ready: Any, series: Series) -> tuple:
        chosen = filter_for(system, series)
        ready = ready or _prepared(substeps, bundles.used, system, tangent, series)
        (tables, start), (slopes, start_slopes) = ready

        def body(row: Array, state: tuple) -> tuple:
            carry, carry_slopes, sums, rowwise, undetermined = state

            def advance(inputs: tuple) -> tuple[tuple, Bool[Array, " k"]]:
                following, (errors, variances, counts) = chosen.advance(inputs[0], inputs[1], row)
                return (following, errors, variances), counts

            at, moved, counts = _pushed(advance, (tables, carry), (slopes, carry_slopes), True)
            counts = counts[:, None] & ~jnp.isnan(get(series.values, row))
            terms, own = _terms(at[1], at[2], moved[1], moved[2], counts)
            undetermined &= chosen.undetermined(at[0])
            return (
                at[0],
                moved[0],
                jax.tree.map(jnp.add, sums, terms),
                put(rowwise, row, own) if details else rowwise,
                undetermined,
            )

        (rows, seen, lanes), size = series.values.shape, len(tangent.hurst)
        rows *= details
        sums = jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size))
        rowwise = Rowwise(jnp.zeros((rows, seen, lanes)), jnp.zeros((rows, size, lanes)))
        state = start, start_slopes, sums, rowwise, jnp.array(True)
        *_, sums, rowwise, undetermined = jax.lax.fori_loop(0, bundles.used, body, state)
        return Evaluation(
            jnp.where(undetermined, jnp.nan, sums[0]), sums[1], sums[2], None, jnp.zeros(())
        ), rowwise

    each = blocks, _by_block(tangents), ready
    found, (whitened, scores) = each_block(of_block, bundles.series, *each)
    found = jax.tree.map(lambda leaf: leaf.sum(axis=0), found)
    if not details:
        return found, None
    whitened = whitened.swapaxes(0, 1).reshape(bundles.series.values.shape)
    return found, Rowwise(whitened, scores.sum(axis=0))


def _terms(
    errors: Float[Array, "k lanes"],
    variances: Float[Array, " k"],
    error_slopes: Float[Array, "p k lanes"],
    variance_slopes: Float[Array, "p k"],
    counts: Bool[Array, "k lanes"],
) -> tuple[tuple[Array, Array, Array], Rowwise]:
    """One row's log-density, score and information."""
    scale, number = jax.lax.rsqrt(variances)[:, None], jnp.sum(counts, axis=1, dtype=errors.dtype)
    whitened, of_mean = errors * scale, error_slopes * scale[None]
    of_scale = variance_slopes / variances[None]
    excess = jnp.where(counts, whitened**2 - 1, 0.0)
    scores = jnp.sum(of_scale[..., None] * excess[None] / 2 - of_mean * whitened[None], axis=1)
    of_mean = of_mean.reshape(len(of_mean), -1)
    information = inner(of_mean, of_mean) + inner(of_scale * number[None], of_scale) / 2
    value = -(jnp.sum(whitened**2) + jnp.sum(number * jnp.log(2 * jnp.pi * variances))) / 2
    own = Rowwise(jnp.where(counts, whitened, jnp.nan), scores)
    return (value, scores.sum(axis=1), information), own


def _pushed(function: Any, point: Any, tangents: Any, has_aux: bool = False) -> tuple[Any, ...]:
    """`jax.jvp` along each of several tangents."""
    axes = (None, 0, None)[: 2 + has_aux]
    return jax.vmap(lambda t: jax.jvp(function, (point,), (t,), has_aux), out_axes=axes)(tangents)


def _by_block(tangents: System) -> System:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tangents)


def each_block(function: Any, series: Series, *systems: System) -> Any:
    """`function(*systems, series)` for each independent part of the system, with its columns."""
    count = len(systems[0].hurst)

    def split(array: Array) -> Array:
        return jnp.asarray(array).reshape(len(array), count, -1, *array.shape[2:]).swapaxes(0, 1)

    def one(block: tuple) -> Any:
        own, (values, errors) = block
        return function(*own, replace(series, values=values, errors=errors))

    blocks = systems, jax.tree.map(split, (series.values, series.errors))
    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda a: a[0], blocks)))
    return jax.lax.map(one, blocks)


def join_blocks(array: Float[Array, "blocks rows own *rest"]) -> Float[Array, "rows k *rest"]:
    """The columns of all blocks side by side, as in the data."""
    return array.swapaxes(0, 1).reshape(array.shape[1], -1, *array.shape[3:])


def in_one_lane(series: Series) -> Series:
    """A series as the filters take it, with a last axis of one lane."""
    return replace(series, values=series.values[..., None])


def _centred(
    chosen: KalmanFilter | ChandrasekharFilter, row: Int[Array, ""]
) -> Float[Array, "k lanes"]:
    return get(chosen.series.values, row) - chosen.system.level[:, None]
