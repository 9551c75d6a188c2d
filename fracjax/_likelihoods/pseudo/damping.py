"""Keeping a history's derivative in the parameters bounded where the drift expands.

A path that lingers on a barrier responds exponentially to the parameters, and over a long history
that response has no variance. So the derivative is taken along a shift u of the normals ξ that
cancels the expansion. Each uₖ depends on earlier normals alone, and by Girsanov's theorem

    ∂ E[G] = E[∂G + DG·u - G Σ ξₖ uₖ].

The shift is zero in value and exists only as a tangent, so no density changes.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.matrices import inner, inverse, product
from fracjax._data.series import Series
from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import step


def damped_paths(
    equation: Equation,
    scheme: str,
    params: Params,
    series: Series,
    increments: Float[Array, "steps d paths"],
) -> tuple[Float[Array, "steps m paths"], Float[Array, "steps d paths"]]:
    """The solution at each row of `series`, and the shift of the increments that damps it."""
    held = jax.lax.stop_gradient(params)

    def one_path(time: Array, length: Array, y: Array, increment: Array) -> tuple[Array, Array]:
        here = jax.lax.stop_gradient(y)
        tangent = jnp.where(jnp.isfinite(here), y - here, 0.0)
        shift = -product(_feedback(equation, held, time, length, here), tangent)
        following = step(equation, scheme, params, time, length, y, increment + shift, rolled=True)
        return following, shift

    def forward(state: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        time, length, first, value, noise = row
        state, shift = jax.vmap(one_path, (None, None, 1, 1), 1)(time, length, state, noise)
        state = jnp.where(first, value[:, None], state)
        return state, (state, jnp.where(first, 0.0, shift))

    rows = series.starts, series.grid.steps, series.grid.first, series.values, increments
    start = jnp.tile(series.values[0, :, None], (1, increments.shape[2]))
    return jax.lax.scan(forward, start, rows)[1]


def _feedback(
    equation: Equation, params: Params, time: Array, length: Array, y: Float[Array, " m"]
) -> Float[Array, "d m"]:
    """The increment that undoes one step's growth of a small change in the state."""
    drift = equation.drift(time, y, params)
    fields, stretch = jax.jvp(lambda x: equation.diffusion(time, x, params), (y,), (drift,))
    slope = jax.jacfwd(equation.drift, 1)(time, y, params)
    to_noise = product(fields.T, inverse(inner(fields, fields)))
    # In the units of the noise, Gershgorin's discs bound how fast each coordinate can grow.
    growth = product(to_noise, product(slope, fields) - stretch)
    both = (growth + growth.T) / 2
    rates = jnp.sum(jnp.where(jnp.eye(len(both), dtype=bool), both, abs(both)), axis=1)
    feedback = jnp.clip(rates * length, 0.0, 1.0)[:, None] * to_noise
    return jnp.where(jnp.isfinite(feedback), feedback, 0.0)
