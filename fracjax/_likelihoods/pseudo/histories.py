"""The time steps and the noise that lead to each observation.

The increments of the noise are b = L ξ, where L is the Cholesky factor of their covariance and ξ is
standard normal. An observation's window is the last steps before it, in which `endpoint` varies the
noise. L is lower triangular, so the window's normals move the window's increments alone.

A window has one part, which ends at the observation. For a pair it has two: the first ends at the
observation before, and the second spans the interval between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.devices import spread
from fracjax._data.series import Series
from fracjax._likelihoods.pseudo.damping import damped_paths
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._model.equation import Equation, Params
from fracjax._noise.factor import NoiseFactor, noise_factor
from fracjax._noise.normal import normal_pair
from fracjax._sde.integrate import integrate
from fracjax.malliavin._grid import cell_covariance

BlockNoise = Float[Array, "steps d paths"]
Columns = Float[Array, "steps columns"]


class Window(NamedTuple):
    """The steps of one observation. Those that fall before its path starts are not `live`."""

    times: Float[Array, " steps"]
    lengths: Float[Array, " steps"]
    live: Bool[Array, " steps"]
    origin: Float[Array, " m"]
    """The state at which the observation's path starts."""
    rows: Int[Array, " steps+1"] | None = None
    """In a shared history, the row at which the window starts and those of its steps."""
    factor: Float[Array, "steps steps"] | None = None
    """In a separate history of a pair, the Cholesky factor of the increments' covariance."""


class PathBlock(NamedTuple):
    """One block of simulated paths."""

    normals: BlockNoise
    uniform: Float[Array, " paths"]
    """Uniform on (0, 1), and independent of the noise."""
    increments: BlockNoise | None = None
    states: Float[Array, "steps m paths"] | None = None
    log_damping: Float[Array, "steps paths"] | None = None
    """The damping's Girsanov log-weight up to each step. It is zero but for its derivative."""


class SharedHistory:
    """One pass over the refined grid serves all observations, each of which redoes its window."""

    def __init__(self, equation: Equation, plan: PseudoPlan, hurst: Array, series: Series) -> None:
        self.equation, self.plan, self.series = equation, plan, series
        substeps = plan.substeps
        grid = series.grid.refine(substeps)
        ahead = jnp.tile(jnp.arange(substeps - 1, -1, -1), len(series.times))
        times = jnp.repeat(series.times, substeps) - jnp.where(grid.first, 0, ahead * grid.steps)
        self.fine = Series(jnp.repeat(series.values, substeps, axis=0), times, grid, True)
        self.factor = noise_factor(hurst, grid)
        self.first_rows = _first_rows(series)

    def window(self, row: Int[Array, ""]) -> Window:
        """The window of the observation in this row."""
        substeps = self.plan.substeps
        origin = (self.first_rows[row] + 1) * substeps - 1
        wanted = (row + 1) * substeps - 1 - jnp.arange(sum(part_sizes(self.plan)), -1, -1)
        rows, live = jnp.maximum(wanted, origin), wanted[1:] > origin
        lengths = jnp.where(live, self.fine.grid.lengths[self.fine.grid.which[rows[1:]]], 0.0)
        return Window(self.fine.times[rows[:-1]], lengths, live, self.fine.values[origin], rows)

    def colour(self, window: Window, normals: Columns) -> Columns:
        """The window's diagonal block of the Cholesky factor, times `normals`."""
        return self._factor_of(window).colour(normals)

    def whiten(self, window: Window, increments: Columns) -> Columns:
        """The inverse of `colour`."""
        return _whiten(self._factor_of(window), increments)

    def draw(self, key: PRNGKeyArray) -> PathBlock:
        """The noise of one block."""
        half, uniform = _normals(key, len(self.fine.times), self.equation, self.plan)
        increments = self.factor.colour(half.reshape(len(half), -1)).reshape(half.shape)
        return PathBlock(antithetic(half), uniform, antithetic(increments))

    def solve(self, params: Params, block: PathBlock) -> PathBlock:
        """Add the paths to their noise."""
        assert block.increments is not None
        equation, plan = self.equation, self.plan
        if not plan.damped:
            increments = block.increments[:, None]
            states = integrate(equation, plan.scheme, params, self.fine, increments, plan.rolled)
            return block._replace(states=states)
        states, shifts = damped_paths(equation, plan.scheme, params, self.fine, block.increments)
        u = _whiten(self.factor, shifts.reshape(len(shifts), -1)).reshape(shifts.shape)
        totals = jnp.cumsum(-jnp.sum(block.normals * u, axis=1), axis=0)
        return PathBlock(
            normals=block.normals + u,
            uniform=block.uniform,
            increments=block.increments + shifts,
            states=states,
            log_damping=totals - totals[_first_rows(self.fine)],
        )

    def within(
        self, window: Window, block: PathBlock
    ) -> tuple[Float[Array, "m paths"], BlockNoise, BlockNoise]:
        """The state at the window's start, and its normals and increments."""
        assert window.rows is not None and block.states is not None and block.increments is not None
        rows = window.rows[1:]
        # Steps that are not live point at the path's first row, where the increments are 0.
        return block.states[window.rows[0]], block.normals[rows], block.increments[rows]

    def _factor_of(self, window: Window) -> NoiseFactor:
        assert window.rows is not None
        rows = window.rows[1:]
        return jax.tree.map(lambda leaf: leaf[rows], self.factor)


class SeparateHistories:
    """Each observation has a grid of its own from its path's start, in equally many steps.

    A marginal law does not depend on the other observations' times, so a model that changes
    slowly needs few steps however many observations there are.
    """

    def __init__(self, equation: Equation, plan: PseudoPlan, hurst: Array, series: Series) -> None:
        self.equation, self.plan, self.series, self.hurst = equation, plan, series, hurst
        self.first_rows = _first_rows(series)

        def join(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
            return left[0] | right[0], right[1] + jnp.where(right[0], 0.0, left[1])

        first = series.grid.first
        steps = jnp.where(first, 0.0, series.grid.steps)
        self.elapsed = jax.lax.associative_scan(join, (first, steps))[1]
        self.unit_factor = self._factor(jnp.arange(plan.window_steps + 1.0))

    def window(self, row: Int[Array, ""]) -> Window:
        """The window of the observation in this row."""
        plan, series, origin = self.plan, self.series, self.first_rows[row]
        pair, last = plan.method == "pairwise", series.grid.lengths[series.grid.which[row]]
        duration = self.elapsed[jnp.maximum(row - pair, origin)]
        live = jnp.full(plan.window_steps, duration > 0)
        lengths = jnp.full(
            plan.window_steps, jnp.where(duration > 0, duration, last) / plan.window_steps
        )
        factor = None
        if pair:
            live = jnp.append(live, jnp.full(plan.substeps, True))
            lengths = jnp.append(lengths, jnp.full(plan.substeps, last / plan.substeps))
            factor = self._factor(jnp.append(0.0, jnp.cumsum(lengths)), live)
        lengths = jnp.where(live, lengths, 0.0)
        times = series.times[origin] + jnp.cumsum(lengths) - lengths
        return Window(times, lengths, live, series.values[origin], factor=factor)

    def colour(self, window: Window, normals: Columns) -> Columns:
        """The Cholesky factor of the increments' covariance, times `normals`."""
        if window.factor is None:
            return window.lengths[0] ** self.hurst * (self.unit_factor @ normals)
        return jnp.where(window.live[:, None], window.factor @ normals, 0.0)

    def whiten(self, window: Window, increments: Columns) -> Columns:
        """The inverse of `colour`."""
        if window.factor is None:
            increments = increments / window.lengths[0] ** self.hurst
        factor = self.unit_factor if window.factor is None else window.factor
        return jax.scipy.linalg.solve_triangular(factor, increments, lower=True)

    def draw(self, key: PRNGKeyArray) -> PathBlock:
        """The noise of one block, which all observations share."""
        half, uniform = _normals(key, sum(part_sizes(self.plan)), self.equation, self.plan)
        return PathBlock(antithetic(half), uniform)

    def solve(self, params: Params, block: PathBlock) -> PathBlock:
        """Nothing precedes a window."""
        return block

    def within(
        self, window: Window, block: PathBlock
    ) -> tuple[Float[Array, "m paths"], BlockNoise, BlockNoise]:
        """The state at the window's start, and its normals and increments."""
        normals = block.normals
        increments = self.colour(window, normals.reshape(len(normals), -1)).reshape(normals.shape)
        return jnp.tile(window.origin[:, None], (1, self.plan.block_size)), normals, increments

    def _factor(self, times: Array, live: Array | None = None) -> Float[Array, "steps steps"]:
        covariance = cell_covariance(times, self.hurst)
        if live is not None:
            covariance = jnp.where(jnp.outer(live, live), covariance, jnp.diag(1.0 * ~live))
        return jnp.linalg.cholesky(covariance)


History = SharedHistory | SeparateHistories


def part_sizes(plan: PseudoPlan) -> tuple[int, ...]:
    """The number of steps in each part of a window."""
    return (plan.window_steps, plan.substeps) if plan.method == "pairwise" else (plan.window_steps,)


def _whiten(factor: NoiseFactor, increments: Columns) -> Columns:
    return factor.errors(increments) / jnp.sqrt(factor.variances)[:, None]


def _first_rows(series: Series) -> Int[Array, " rows"]:
    """The row at which each row's path starts."""
    return jax.lax.cummax(jnp.where(series.grid.first, jnp.arange(len(series.times)), 0))


def _normals(
    key: PRNGKeyArray, steps: int, equation: Equation, plan: PseudoPlan
) -> tuple[BlockNoise, Array]:
    """Normals for half of the paths, and a uniform number for each path and its mirror image."""
    shape = steps // 2 + 1, equation.noise_dim, plan.block_size // 2
    normals = spread(jnp.concatenate(normal_pair(key, shape, jnp.result_type(float))), -1)
    return normals[:steps], jnp.repeat(jax.lax.erf(abs(normals[-1, 0]) / 2**0.5), 2)


def antithetic(half: BlockNoise) -> BlockNoise:
    """Each path followed by its mirror image."""
    return spread(jnp.stack([half, -half], axis=-1).reshape(*half.shape[:-1], -1), -1)
