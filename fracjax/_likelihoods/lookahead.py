"""Predicting every row of a nonlinear model several steps ahead, by simulation from a filter.

A filter gives the joint Gaussian law of the state and of the noise's memory after each observed
row, the origin. From there, paths are drawn as `simulate` draws them: the noise from its law given
the past, and the state by Strang splitting. A row is predicted by the paths of the last origin that
lies at least `steps` rows before it, so it depends on no later value.

What matters most in a path is its first state and the noise's total over each row. These come from
quasi-random points. The noise within a row is then filled in at random, as a Brownian bridge of the
standardised innovations: with r of them left that must sum to R, the next is

    ξ = R / r + √(1 − 1 / r) η,        η ~ N(0, 1).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.matrices import product
from fracjax._core.scans import get
from fracjax._data.series import Grid, Series
from fracjax._likelihoods.hidden.smoother import aligned
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.monte_carlo import MOST_SUBSTEPS
from fracjax._likelihoods.quantile_table import quasi_normals
from fracjax._model.equation import Equation, Params
from fracjax._noise import memory
from fracjax._noise.steps import Step
from fracjax._sde.flow import Substep
from fracjax._sde.paths import strang_step
from fracjax._sde.schemes import DEFAULT_SCHEME

DRAWS = 1024
"""Paths from each origin. The time grows in proportion, and the error falls like its root."""

QUASI_ROWS = 32
"""The rows ahead whose totals are quasi-random. Points in more dimensions are no more even."""

PROBES = 64
"""The paths along which the need for substeps is measured."""

FINE = 0.1
"""The coarseness of one substep. Brownian noise then loses 0.2% of its variance, rough noise 2%."""

MOST_LOST = 0.02
"""The share of paths that may overflow or leave the model's domain. With more, there is no law."""

Coarseness = Callable[[Params, Float[Array, ""], Float[Array, " m"], Float[Array, ""]], Array]
"""`coarseness(params, t, y, length)`: how much the shape of the noise within a step matters."""


class NoiseMemory(NamedTuple):
    """Fractional noise as a Markov process, whose memory is a sum of exponentials."""

    hurst: Float[Array, " d"]
    unit: Float[Array, ""]
    """The time in which the rates are measured."""
    rates: Float[Array, " n"]
    weights: Float[Array, "d n"]

    @classmethod
    def of(
        cls, equation: Equation, params: Params, unit: Float[Array, ""], octaves: int
    ) -> "NoiseMemory":
        """The memory for lags from `unit` to 2 to the power `octaves` times that."""
        hurst = jnp.broadcast_to(params["hurst"], (equation.noise_dim,))
        rates = memory.rates(octaves)
        weights = aligned(memory.weights(hurst, rates))
        return cls(hurst, unit, aligned(jnp.asarray(rates, float)), weights)

    @classmethod
    def for_any_substeps(cls, equation: Equation, params: Params, grid: Grid) -> "NoiseMemory":
        """The memory of a grid. Its fastest rate serves steps of an eighth of its unit."""
        return cls.of(equation, params, jnp.min(grid.lengths) / 16, octaves_of(grid, 16))

    def step(self, duration: Float[Array, ""]) -> Step:
        """The step of a Kalman filter whose state is the noise's increment over this duration."""
        hurst, unit, rates, weights = self
        length, identity = duration / unit, jnp.eye(len(hurst))
        fall = jnp.expm1(-rates * length)
        integrals = jnp.where(rates > 0, -fall / jnp.where(rates > 0, rates, 1.0), length)
        early = (identity * (unit**hurst)[:, None])[:, :, None] * integrals[None, None]
        return Step(
            growth=0 * identity,
            variance=identity * (duration ** (2 * hurst))[None],
            early=early.reshape(len(hurst), -1),
            late=(early * weights[None]).reshape(len(hurst), -1),
            decay=jnp.tile(1 + fall, len(hurst)),
        )

    def next_increment(self, past: FilterState, duration: Float[Array, ""]) -> FilterState:
        """The law of the next increment, given a `past` whose own state is known exactly."""
        zeros = jnp.zeros((len(self.hurst), past.memory.shape[1]))
        noise = kalman.known(zeros, len(past.memory))
        noise = noise._replace(memory=past.memory, explained=past.explained)
        return kalman.predict(noise, self.step(duration), zeros[:, 0])


def octaves_of(grid: Grid, substeps: int) -> int:
    """A bound on log₂ of the longest path's duration over its shortest substep."""
    of_rows = (len(grid.first) - 1).bit_length() if grid.even else grid.octaves + 1
    return of_rows + (substeps - 1).bit_length()


class _Paths(NamedTuple):
    states: Float[Array, "m draws"]
    past: FilterState
    """What each path knows of the noise's memory."""
    lost: Bool[Array, " draws"]


@dataclass(frozen=True)
class Lookahead:
    """The simulation of one model over the rows of a series. Its methods are pure."""

    equation: Equation
    params: Params
    series: Series
    noise: NoiseMemory
    coarseness: Coarseness
    fewest_substeps: int

    def predict(
        self,
        advance: Callable[[FilterState, Int[Array, ""]], FilterState],
        summarise: Callable[[Int[Array, ""], Array, Array], Float[Array, "a b"]],
        origins: Bool[Array, " rows"],
        steps: Int[Array, ""],
        key: PRNGKeyArray,
    ) -> Float[Array, "rows a b"]:
        """A summary of the paths that predict each row, and NaN for a row that has none.

        `advance(state, row)` is the filter. `summarise(row, states, normals)` gets the states,
        `(m, draws)`, and standard normals for the measurement errors, `(k, draws)`.
        """
        equation, rows = self.equation, len(origins)
        d, m, k = equation.noise_dim, equation.dim, equation.observed_dim
        points = jnp.asarray(quasi_normals(DRAWS, d + m + k + d * (QUASI_ROWS - 1)).T, float)
        last_targets = _last_targets(jnp.asarray(self.series.grid.first), origins, steps)

        def from_origin(origin: Array, state: FilterState, summaries: Array) -> Array:
            sign_key, noise_key = jax.random.split(jax.random.fold_in(key, origin))
            # Reflected points are as even, and make the errors of different rows independent.
            own = points * jax.random.rademacher(sign_key, (len(points), 1), points.dtype)
            first, of_state, of_errors, later = jnp.split(own, [d, d + m, d + m + k])
            totals = jnp.concatenate([first, later]).reshape(QUASI_ROWS, d, DRAWS)

            def next_row(row: Array, carry: tuple[_Paths, Array]) -> tuple[_Paths, Array]:
                paths, summaries = carry
                ahead = row - origin - 1
                total_key, bridge_key = jax.random.split(jax.random.fold_in(noise_key, ahead))
                quasi = get(totals, jnp.minimum(ahead, QUASI_ROWS - 1))
                total = jnp.where(ahead < QUASI_ROWS, quasi, _antithetic(total_key, d))
                paths = self._cross_interval(paths, row, total, bridge_key)

                def summary() -> Array:
                    failed = jnp.mean(paths.lost) > MOST_LOST
                    return jnp.where(failed, jnp.nan, summarise(row, paths.states, of_errors))

                kept = get(summaries, row)
                new = jax.lax.cond(row >= origin + steps, summary, lambda: kept)
                return paths, summaries.at[row].set(new)

            last = get(last_targets, origin)
            start = _draw_states(state, of_state)
            return jax.lax.fori_loop(origin + 1, last + 1, next_row, (start, summaries))[1]

        def each_row(carry: tuple[FilterState, Array], row: Array) -> tuple[tuple, None]:
            state = advance(carry[0], row)
            return (state, from_origin(row, state, carry[1])), None

        shape = jax.eval_shape(summarise, jnp.int32(0), points[:m], points[:k]).shape
        blank = kalman.known(jnp.zeros((m, 1)), self.noise.weights.size)
        start = blank, jnp.full((rows, *shape), jnp.nan, float)
        return jax.lax.scan(each_row, start, jnp.arange(rows, dtype=jnp.int32))[0][1]

    def substeps(self, row: Int[Array, ""], states: Float[Array, "m n"]) -> Int[Array, ""]:
        """The substeps that the interval up to a row needs, if the paths pass these states."""
        params, start, length = self._interval(row)
        sizes = jax.vmap(lambda y: self.coarseness(params, start + length / 2, y, length), 1)(
            states
        )
        typical = jnp.sqrt(jnp.mean(jnp.where(jnp.isfinite(sizes), sizes, 0.0) ** 2))
        needed = jnp.clip(jnp.ceil(typical / FINE), self.fewest_substeps, MOST_SUBSTEPS)
        return needed.astype(jnp.int32)

    def after_euler_step(
        self, row: Int[Array, ""], states: Float[Array, "m n"], normals: Float[Array, "d n"]
    ) -> Float[Array, "m n"]:
        """States spread by one Euler step of the noise over the interval up to a row."""
        params, start, length = self._interval(row)

        def kick(y: Array, increment: Array) -> Array:
            return y + product(self.equation.diffusion(start, y, params), increment)

        return jax.vmap(kick, 1, 1)(states, normals * (length**self.noise.hurst)[:, None])

    def _interval(self, row: Int[Array, ""]) -> tuple[Params, Float[Array, ""], Float[Array, ""]]:
        """The parameters with the covariates, the start and the length of the one up to a row."""
        series, before = self.series, jnp.maximum(row - 1, 0)
        length = get(series.grid.lengths, get(series.grid.which, row))
        return self.params | get(series.covariates, before), get(series.times, before), length

    def _cross_interval(
        self, paths: _Paths, row: Int[Array, ""], total: Float[Array, "d draws"], key: PRNGKeyArray
    ) -> _Paths:
        """The paths one row later. `total` is their innovations' sum, scaled to unit variance."""
        params, start, length = self._interval(row)
        probes = self.after_euler_step(row, paths.states[:, :PROBES], total[:, :PROBES])
        count = self.substeps(row, probes)
        duration = length / count

        def advance(index: Array, carry: tuple[_Paths, Array]) -> tuple[_Paths, Array]:
            paths, remaining = carry
            left = (count - index).astype(remaining.dtype)
            fresh = _antithetic(jax.random.fold_in(key, index), len(total))
            normals = remaining / left + jnp.sqrt(1 - 1 / left) * fresh
            noise = kalman.draw(self.noise.next_increment(paths.past, duration), normals)

            def move(y: Array, increment: Array) -> Array:
                substep = Substep(start + index * duration, duration, increment)
                return strang_step(self.equation, DEFAULT_SCHEME, False, params, substep, y)

            moved = jax.vmap(move, 1, 1)(paths.states, noise.state)
            # A path that fails stays where it was.
            failed = ~jnp.isfinite(moved).all(axis=0)
            states = jnp.where(failed[None], paths.states, moved)
            past = paths.past._replace(memory=noise.memory, explained=noise.explained)
            return _Paths(states, past, paths.lost | failed), remaining - normals

        remaining = jnp.sqrt(count.astype(total.dtype)) * total
        return jax.lax.fori_loop(0 * count, count, advance, (paths, remaining))[0]


def _draw_states(state: FilterState, normals: Float[Array, "m draws"]) -> _Paths:
    """Draws from a filter's law of the state, each with the memory that goes with it."""
    copies = state._replace(
        state=jnp.tile(state.state, (1, DRAWS)), memory=jnp.tile(state.memory, (1, DRAWS))
    )
    drawn = kalman.draw(copies, normals)
    return _Paths(drawn.state, drawn, jnp.zeros(DRAWS, bool))


def _last_targets(
    first: Bool[Array, " rows"], origins: Bool[Array, " rows"], steps: Int[Array, ""]
) -> Int[Array, " rows"]:
    """The last row that each one predicts, or the row itself if it predicts none."""
    rows = jnp.arange(len(first), dtype=jnp.int32)

    def before_next(marked: Bool[Array, " rows"]) -> Int[Array, " rows"]:
        """The last row before the next one that is marked."""
        ends = jnp.where(jnp.append(marked[1:], True), rows, len(rows))
        return jax.lax.cummin(ends, reverse=True)

    last = jnp.minimum(before_next(origins) + steps, before_next(first))
    return jnp.where(origins & (rows + steps <= last), last, rows)


def _antithetic(key: PRNGKeyArray, dim: int) -> Float[Array, "dim draws"]:
    half = jax.random.normal(key, (dim, DRAWS // 2))
    return jnp.hstack([half, -half])
