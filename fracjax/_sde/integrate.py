"""Paths of dY = μ dt + σ dB by a fixed number of a scheme's steps in each interval.

Unlike `paths`, this neither splits nor adapts its steps, so it gives exactly the discretised
equation whose densities the pseudo-likelihoods estimate. It can be traced, and validates no input.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._model.equation import Equation, Params
from fracjax._noise.factor import noise_factor
from fracjax._sde.flow import fastest_rate
from fracjax._sde.schemes import step

BLOCK = 2**23
"""About how many normals are held at once. More take more memory, and fewer vectorise less."""


def integrate(
    equation: Equation,
    scheme: str,
    params: Params,
    series: Series,
    increments: Float[Array, "rows substeps d paths"],
    rolled: bool = False,
) -> Float[Array, "rows m paths"]:
    """The solution at the times of `series`, restarted from its value at each path's first row."""
    substeps, paths = increments.shape[1], increments.shape[3]
    advance = jax.vmap(
        partial(step, equation, scheme, params, rolled=rolled), (None, None, 1, 1), 1
    )

    def interval(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        start, length, first, value, noise = row

        def substep(y: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
            return advance(start + part[0] * length, length, y, part[1]), None

        state = jax.lax.scan(substep, state, (jnp.arange(substeps), noise))[0]
        state = jnp.where(first, value[:, None], state)
        return state, state

    grid = series.grid
    rows = series.starts, grid.steps / substeps, grid.first, series.values, increments
    return jax.lax.scan(interval, jnp.tile(series.values[0, :, None], (1, paths)), rows)[1]


def draw_paths(
    key: PRNGKeyArray,
    equation: Equation,
    scheme: str,
    params: Params,
    series: Series,
    substeps: int,
    count: int,
) -> Float[Array, "rows m count"]:
    """Independent paths at the times of `series`, each from its first row."""
    rows, width = len(series.times), equation.noise_dim
    factor = noise_factor(params["hurst"], series.grid.refine(substeps))
    blocks = -(-count // max(1, BLOCK // (rows * substeps * width)))
    size = -(-count // blocks)

    def block(key: PRNGKeyArray) -> Float[Array, "rows m size"]:
        increments = factor.colour(jax.random.normal(key, (rows * substeps, width * size)))
        return integrate(
            equation, scheme, params, series, increments.reshape(rows, -1, width, size)
        )

    paths = jax.lax.map(block, jax.random.split(key, blocks))
    return jnp.moveaxis(paths, 0, 2).reshape(rows, equation.dim, -1)[..., :count]


def stiffness(
    equation: Equation, params: Params, times: Float[Array, " k"], states: Float[Array, "k m"]
) -> Float[Array, " k"]:
    """The drift's fastest local rate at each state, whatever the coordinates' units."""

    def rate(t: Array, y: Array) -> Array:
        return fastest_rate(lambda state: equation.drift(t, state, params), y)

    return jax.vmap(rate)(times, states)
