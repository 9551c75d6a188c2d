"""The steps and the noise that lead to each observation.

A window is one leg that ends at the observation. For a pair it is two: the first ends at the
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
    anchor: Float[Array, " m"]
    """The state at which the observation's path starts."""
    rows: Int[Array, " steps+1"] | None = None
    """In a shared history, the row at which the window starts and those of its steps."""
    factor: Float[Array, "steps steps"] | None = None
    """In a separate history of a pair, the Cholesky factor of the increments' covariance."""


class Past(NamedTuple):
    """One block of simulated paths."""

    normals: BlockNoise
    radius: Float[Array, " paths"]
    """Uniform on (0, 1), and independent of the noise."""
    increments: BlockNoise | None = None
    states: Float[Array, "steps m paths"] | None = None
    log_weights: Float[Array, "steps paths"] | None = None
    """Girsanov's for the damping, up to each step. They are zero but for their derivatives."""


class Shared:
    """One pass over the refined grid serves all observations, each of which redoes its window."""

    def __init__(self, equation: Equation, plan: PseudoPlan, hurst: Array, series: Series) -> None:
        self.equation, self.plan, self.series = equation, plan, series
        substeps = plan.substeps
        grid = series.grid.refine(substeps)
        ahead = jnp.tile(jnp.arange(substeps - 1, -1, -1), len(series.times))
        times = jnp.repeat(series.times, substeps) - jnp.where(grid.first, 0, ahead * grid.steps)
        self.fine = Series(jnp.repeat(series.values, substeps, axis=0), times, grid, True)
        self.factor = noise_factor(hurst, grid)
        self.origins = _origins(series)

    def window(self, row: Int[Array, ""]) -> Window:
        """The window of the observation in this row."""
        substeps = self.plan.substeps
        origin = (self.origins[row] + 1) * substeps - 1
        wanted = (row + 1) * substeps - 1 - jnp.arange(sum(leg_sizes(self.plan)), -1, -1)
        rows, live = jnp.maximum(wanted, origin), wanted[1:] > origin
        lengths = jnp.where(live, self.fine.grid.lengths[self.fine.grid.which[rows[1:]]], 0.0)
        return Window(self.fine.times[rows[:-1]], lengths, live, self.fine.values[origin], rows)

    def colour(self, window: Window, normals: Columns) -> Columns:
        """The window's diagonal block of the Cholesky factor, times `normals`."""
        return self._block(window).colour(normals)

    def whiten(self, window: Window, increments: Columns) -> Columns:
        """The inverse of `colour`."""
        return _whiten(self._block(window), increments)

    def draw(self, key: PRNGKeyArray) -> Past:
        """The noise of one block."""
        half, radius = _normals(key, len(self.fine.times), self.equation, self.plan)
        increments = self.factor.colour(half.reshape(len(half), -1)).reshape(half.shape)
        return Past(antithetic(half), radius, antithetic(increments))

    def solve(self, params: Params, past: Past) -> Past:
        """Add the paths to their noise."""
        assert past.increments is not None
        given = self.equation, self.plan.scheme, params, self.fine
        if not self.plan.damped:
            states = integrate(*given, past.increments[:, None], rolled=self.plan.rolled)
            return past._replace(states=states)
        states, pushes = damped_paths(*given, past.increments)
        shift = _whiten(self.factor, pushes.reshape(len(pushes), -1)).reshape(pushes.shape)
        totals = jnp.cumsum(-jnp.sum(past.normals * shift, axis=1), axis=0)
        weights = totals - totals[_origins(self.fine)]
        return Past(past.normals + shift, past.radius, past.increments + pushes, states, weights)

    def take(
        self, window: Window, past: Past
    ) -> tuple[Float[Array, "m paths"], BlockNoise, BlockNoise]:
        """The state at the window's start, and its normals and increments."""
        assert window.rows is not None and past.states is not None and past.increments is not None
        rows = window.rows[1:]
        # Steps that are not live point at the path's first row, where the increments are 0.
        return past.states[window.rows[0]], past.normals[rows], past.increments[rows]

    def _block(self, window: Window) -> NoiseFactor:
        assert window.rows is not None
        rows = window.rows[1:]
        return jax.tree.map(lambda leaf: leaf[rows], self.factor)


class Separate:
    """Each observation has a grid of its own from its path's start, in equally many steps.

    A marginal law does not depend on the other observations' times, so a model that changes
    slowly needs few steps however many observations there are.
    """

    def __init__(self, equation: Equation, plan: PseudoPlan, hurst: Array, series: Series) -> None:
        self.equation, self.plan, self.series, self.hurst = equation, plan, series, hurst
        self.origins = _origins(series)

        def join(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
            return left[0] | right[0], right[1] + jnp.where(right[0], 0.0, left[1])

        first = series.grid.first
        steps = jnp.where(first, 0.0, series.grid.steps)
        self.elapsed = jax.lax.associative_scan(join, (first, steps))[1]
        self.unit = self._factor(jnp.arange(plan.steps + 1.0))

    def window(self, row: Int[Array, ""]) -> Window:
        """The window of the observation in this row."""
        plan, series, origin = self.plan, self.series, self.origins[row]
        pair, last = plan.method == "pairwise", series.grid.lengths[series.grid.which[row]]
        duration = self.elapsed[jnp.maximum(row - pair, origin)]
        live = jnp.full(plan.steps, duration > 0)
        lengths = jnp.full(plan.steps, jnp.where(duration > 0, duration, last) / plan.steps)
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
            return window.lengths[0] ** self.hurst * (self.unit @ normals)
        return jnp.where(window.live[:, None], window.factor @ normals, 0.0)

    def whiten(self, window: Window, increments: Columns) -> Columns:
        """The inverse of `colour`."""
        if window.factor is None:
            increments = increments / window.lengths[0] ** self.hurst
        factor = self.unit if window.factor is None else window.factor
        return jax.scipy.linalg.solve_triangular(factor, increments, lower=True)

    def draw(self, key: PRNGKeyArray) -> Past:
        """The noise of one block, which all observations share."""
        half, radius = _normals(key, sum(leg_sizes(self.plan)), self.equation, self.plan)
        return Past(antithetic(half), radius)

    def solve(self, params: Params, past: Past) -> Past:
        """Nothing precedes a window."""
        return past

    def take(
        self, window: Window, past: Past
    ) -> tuple[Float[Array, "m paths"], BlockNoise, BlockNoise]:
        """The state at the window's start, and its normals and increments."""
        normals = past.normals
        increments = self.colour(window, normals.reshape(len(normals), -1)).reshape(normals.shape)
        return jnp.tile(window.anchor[:, None], (1, self.plan.width)), normals, increments

    def _factor(self, times: Array, live: Array | None = None) -> Float[Array, "steps steps"]:
        covariance = cell_covariance(times, self.hurst)
        if live is not None:
            covariance = jnp.where(jnp.outer(live, live), covariance, jnp.diag(1.0 * ~live))
        return jnp.linalg.cholesky(covariance)


History = Shared | Separate


def leg_sizes(plan: PseudoPlan) -> tuple[int, ...]:
    """The number of steps in each leg of a window."""
    return (plan.steps, plan.substeps) if plan.method == "pairwise" else (plan.steps,)


def _whiten(factor: NoiseFactor, increments: Columns) -> Columns:
    return factor.errors(increments) / jnp.sqrt(factor.variances)[:, None]


def _origins(series: Series) -> Int[Array, " rows"]:
    """The row at which each row's path starts."""
    return jax.lax.cummax(jnp.where(series.grid.first, jnp.arange(len(series.times)), 0))


def _normals(
    key: PRNGKeyArray, steps: int, equation: Equation, plan: PseudoPlan
) -> tuple[BlockNoise, Array]:
    """Normals for half of the paths, and a uniform number for each path and its mirror image."""
    shape = steps // 2 + 1, equation.noise_dim, plan.width // 2
    normals = spread(jnp.concatenate(normal_pair(key, shape, jnp.result_type(float))), -1)
    return normals[:steps], jnp.repeat(jax.lax.erf(abs(normals[-1, 0]) / 2**0.5), 2)


def antithetic(half: BlockNoise) -> BlockNoise:
    """Each path followed by its mirror image."""
    return spread(jnp.stack([half, -half], axis=-1).reshape(*half.shape[:-1], -1), -1)
