"""A linear system over the steps of a data set, as Gaussian steps with a shared memory.

Under an exposure the state gains the running mean of what is seen, which is set to zero when the
shutter opens. The step into a path's first row is then the exposure itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.scans import forward_only, get, tabulate
from fracjax._data.series import Series
from fracjax._likelihoods.linear import pieces
from fracjax._likelihoods.linear.pieces import Kernel, Piece
from fracjax._likelihoods.linear.stationary import equilibrium
from fracjax._likelihoods.linear.system import Dynamics, ObservationModel, System
from fracjax._likelihoods.linear.varying import varying_piece
from fracjax._noise import memory
from fracjax._noise.steps import Step

SUBSTEPS = CELLS = 4
"""The fewest substeps in a step where a coefficient depends on time, unless `substeps` is given."""


class Past(NamedTuple):
    """The state's law where a stationary path begins."""

    mean: Float[Array, "#rows m"]
    variance: Float[Array, "m m"]
    cross: Float[Array, "m n"]


class Transitions(NamedTuple):
    """Tables with one entry for all rows, for each kind of step, or for each row."""

    steps: Step
    offsets: Float[Array, "kinds m"]
    observations: ObservationModel
    noise: Float[Array, " k"]
    past: Past | None


def entries(tables: Transitions, system: System, series: Series, row: Int[Array, ""]) -> tuple:
    """The step, offset and observation that lead to one row."""
    first, kind = get((series.grid.first, series.grid.which), row)
    if series.exposure is not None:
        kind = jnp.where(first, 0, kind + 1)
    step = get(tables.steps, kind if system.steady else row)
    offset = get(tables.offsets, kind if system.varying is None else row)
    return step, offset, get(tables.observations, row)


def transitions(
    system: System, series: Series, substeps: int = SUBSTEPS, used: Int[Array, ""] | None = None
) -> Transitions:
    """The transitions of the first `used` rows. Reverse mode needs them all."""
    grid, exposure, hurst = series.grid, series.exposure, system.hurst
    unit, outer = memory.time_unit(grid, exposure), memory.rates(grid.octaves)
    rates, rows, dim = jnp.asarray(outer, dtype=float), len(grid.first), len(system.dynamics.slope)
    kernel, lengths = Kernel(rates, memory.weights(hurst, outer)), grid.lengths / unit
    shutter = None if exposure is None else exposure / unit

    def table(function: Any, size: int, count: Any) -> Any:
        return tabulate(function, size, None if used is None else count)

    def steady_piece(length: Array, share: Array | None) -> Piece:
        dynamics = _scaled(system.dynamics, system.observation, hurst, unit, share)
        longest = lengths.max() if used is None else None
        return pieces.constant_piece(dynamics, hurst, rates, length, longest)

    def walk(row: Array, before: Array, length: Array, share: Array | None, noisy: bool) -> Piece:
        """The piece of this `length` that ends `before` the row's time."""
        held = get(series.covariates, jnp.where(get(grid.first, row), row, row - 1))
        typical = (
            jnp.sum(jnp.where(grid.first, 0, grid.steps)) / jnp.sum(~grid.first).clip(1) / unit
        )
        widest = jnp.minimum(length / substeps, jnp.where(typical > 0, typical, length))
        end = get(series.times, row) - before * unit

        def piece(inputs: tuple) -> Piece:
            system, unit, end, length, widest, share, held = inputs

            def dynamics(ago: Array) -> Dynamics:
                own, observation = system.at(end - ago * unit, held)
                return _scaled(own, observation, system.hurst, unit, share)

            own = jnp.asarray(outer, dtype=float) if noisy else None
            return varying_piece(dynamics, system.hurst, own, length, widest)

        inputs = system, unit, end, length, widest, share, held
        return forward_only(piece)(inputs) if used is None else piece(inputs)

    def row_piece(row: Array, noisy: bool) -> Piece:
        length = jnp.where(get(grid.first, row), 0.0, get(lengths, get(grid.which, row)))
        if shutter is None:
            return walk(row, jnp.zeros(()), length, None, noisy)
        parts = jnp.stack([shutter, 0 * shutter]), jnp.stack([_shut(length, shutter), shutter])
        shares = jnp.stack([0 * shutter, 1 / shutter])
        both = jax.lax.map(
            lambda part: walk(row, part[0], part[1], part[2], noisy), (*parts, shares)
        )
        between = kernel if noisy else Kernel(rates[:0], kernel.weights[:1, :0])
        return pieces.join(get(both, 0), get(both, 1), between)

    kinds = grid.which.max() + 1
    if not system.steady:
        whole = table(lambda row: row_piece(row, True), rows, used)
    elif shutter is None:
        whole = table(lambda kind: steady_piece(get(lengths, kind), None), len(lengths), kinds)
    else:
        # The first piece is the open shutter's. The others precede it, for each kind of step.
        spans = jnp.append(shutter, _shut(lengths, shutter))

        def part(index: Array) -> Piece:
            span = get(spans, index)
            piece = steady_piece(jnp.where(span > 0, span, 1.0), (index == 0) / shutter)
            return jax.tree.map(lambda leaf: jnp.where(span > 0, leaf, 0.0), piece)

        parts = table(part, len(spans), kinds + 1)

        def joined(index: Array) -> Piece:
            shut = jax.tree.map(lambda leaf: jnp.where(index > 0, leaf, 0.0), get(parts, index))
            return pieces.join(shut, get(parts, 0), kernel)

        whole = table(joined, len(spans), kinds + 1)
    offsets = whole.offset
    if system.steady and system.varying is not None:
        offsets = table(lambda row: row_piece(row, False).offset, rows, used)

    size, past = whole.growth.shape[1], None
    if series.stationary:
        law = equilibrium(
            _scaled(system.dynamics, system.observation, hurst, unit, None), hurst, outer
        )
        means = law.mean[None] * (1.0 if system.settles else jnp.nan)
        if system.varying is not None and system.settles:
            before = jnp.zeros(()) if shutter is None else shutter

            def mean(row: Array) -> Float[Array, " m"]:
                return walk(row, before, get(grid.first, row) * law.horizon, None, False).offset

            means = table(mean, rows, used)
        extra = (0, size - dim)
        past = Past(
            jnp.pad(means, [(0, 0), extra]),
            jnp.pad(law.variance, [extra, extra]),
            jnp.pad(law.cross.reshape(dim, -1), [extra, (0, 0)]),
        )
    return Transitions(
        _steps(whole, kernel, dim), offsets, _observation_models(system, series), system.noise, past
    )


def _steps(whole: Piece, kernel: Kernel, dim: int) -> Step:
    kinds, size, noise_dim, _ = whole.early.shape
    # The running means start afresh in each step.
    kept: Bool[Array, "1 1 m"] = jnp.arange(size)[None, None, :] < dim
    return Step(
        jnp.where(kept, whole.growth, -jnp.eye(size)[None]),
        whole.variance,
        whole.early.reshape(kinds, size, -1),
        (whole.late * kernel.weights[None, None]).reshape(kinds, size, -1),
        jnp.tile(jnp.exp(-whole.length[:, None] * kernel.rates[None, :]), (1, noise_dim)),
    )


def _observation_models(system: System, series: Series) -> ObservationModel:
    """What each row sees. The running means already hold the `shift`."""
    seen, dim = system.observation.matrix.shape
    if series.exposure is not None:
        return ObservationModel(jnp.eye(seen, dim + seen, dim)[None], jnp.zeros((1, seen)))
    if system.varying is None or system.direct:
        return jax.tree.map(lambda leaf: leaf[None], system.observation)
    return jax.vmap(system.at)(jnp.asarray(series.times, dtype=float), series.covariates)[1]


def _scaled(
    dynamics: Dynamics,
    observation: ObservationModel,
    hurst: Array,
    unit: Array,
    share: Array | None,
) -> Dynamics:
    """The dynamics in this `unit` of time, with running means that grow at the rate `share`."""
    slope, constant = unit * dynamics.slope, unit * dynamics.constant
    diffusion = unit ** hurst[None, :] * dynamics.diffusion
    if share is None:
        return Dynamics(slope, constant, diffusion)
    seen = len(observation.matrix)
    return Dynamics(
        jnp.pad(jnp.vstack([slope, share * observation.matrix]), [(0, 0), (0, seen)]),
        jnp.concatenate([constant, share * observation.shift]),
        jnp.pad(diffusion, [(0, seen), (0, 0)]),
    )


def _shut(length: Float[Array, "..."], shutter: Float[Array, ""]) -> Float[Array, "..."]:
    """The time before the shutter opens. Less than the finest time is rounding."""
    return jnp.where(length - shutter > 0.5, length - shutter, 0.0)
