"""The Cholesky factor of the covariance of fractional Brownian increments, on any grid.

With the noise's kernel written as a sum of n exponentials (`memory`), the covariance of a later
increment i with an earlier one j is semiseparable:

    Cᵢⱼ = Σₖ earlyᵢₖ · exp(−rateₖ × the time between them) · lateⱼₖ.

Its factor has the same form. Finding it costs O(n²) a step, or O(n) on an even grid (`even`), and
multiplying or solving by it is one scan that carries n numbers.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.scans import lean_scan
from fracjax._data.series import Grid
from fracjax._noise import even, memory
from fracjax._noise.steps import noise_steps

Columns = Float[Array, "rows columns"]


class NoiseFactor(NamedTuple):
    """C = L diag(variances) Lᵀ, where Lᵢⱼ = earlyᵢ · (the decays between) gainⱼ for i > j.

    Each column is one independent coordinate or draw. Rows that start a path give 0.
    """

    variances: Float[Array, " rows"]
    early: Float[Array, "rows n"]
    decay: Float[Array, "rows n"]
    gain: Float[Array, "rows n"]
    first: Bool[Array, " rows"]

    def errors(self, increments: Columns) -> Columns:
        """The one-step prediction errors, L⁻¹ increments."""
        return self._sweep(increments, invert=True, transpose=False)

    def colour(self, normals: Columns) -> Columns:
        """Increments from standard normals: L diag(variances)^½ normals."""
        scaled = jnp.sqrt(self.variances)[:, None] * normals
        return self._sweep(scaled, invert=False, transpose=False)

    def solve(self, increments: Columns) -> Columns:
        """C⁻¹ increments."""
        scaled = self.errors(increments) / self.variances[:, None]
        return self._sweep(scaled, invert=True, transpose=True)

    def multiply(self, columns: Columns) -> Columns:
        """C columns."""
        scaled = self.variances[:, None] * self._sweep(columns, invert=False, transpose=True)
        return self._sweep(scaled, invert=False, transpose=False)

    def _sweep(self, columns: Columns, invert: bool, transpose: bool) -> Columns:
        """L, L⁻¹ or the transpose of either, times `columns`."""

        def body(past: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            read, decay, write, given = row
            recalled = jnp.sum(read[None] * past, axis=1)
            result = given - recalled if invert else given + recalled
            stored = result if invert else given
            return decay[None] * past + write[None] * stored[:, None], result

        read, write = (self.gain, self.early) if transpose else (self.early, self.gain)
        rows = read, self.decay, write, jnp.where(self.first[:, None], 0.0, columns)
        start = jnp.zeros((columns.shape[1], read.shape[1]), columns.dtype)
        return jax.lax.scan(body, start, rows, reverse=transpose)[1]


class SlopedFactor(NamedTuple):
    """A factor, with the derivatives in H of the two arrays that depend on H."""

    factor: NoiseFactor
    variances: Float[Array, " rows"]
    gain: Float[Array, "rows n"]

    def shifted(self, change: Float[Array, ""]) -> NoiseFactor:
        """The factor after a `change` of H, to first order."""
        return self.factor._replace(
            variances=self.factor.variances + change * self.variances,
            gain=self.factor.gain + change * self.gain,
        )


def sloped_factor(hurst: Float[Array, ""], grid: Grid) -> SlopedFactor:
    """The `noise_factor` and its derivative, with a memory that fills whole vector registers."""
    factor, slopes = jax.jvp(partial(noise_factor, grid=grid), (hurst,), (jnp.ones_like(hurst),))
    spare = [(0, 0), (0, -factor.gain.shape[1] % 8)]
    sloped = SlopedFactor(factor, slopes.variances, slopes.gain)
    return jax.tree.map(lambda leaf: jnp.pad(leaf, spare) if leaf.ndim == 2 else leaf, sloped)


def noise_factor(hurst: Float[Array, ""], grid: Grid) -> NoiseFactor:
    """Factor the covariance of the increments over the steps of `grid`."""
    hurst = jnp.asarray(hurst, dtype=float)
    steps = noise_steps(hurst, grid)
    size = steps.decay.shape[1]

    def even_body(gains: even.Gains, first: Array) -> tuple[even.Gains, tuple[Array, Array]]:
        return even.advance(steps.pick(0), gains, first), (gains.forward[0], gains.variance[0, 0])

    def uneven_body(explained: Array, row: tuple[Array, Array]) -> tuple[Array, tuple]:
        step, first = steps.pick(row[0]), row[1]
        known = jnp.sum(step.early * explained, axis=1)
        variance = step.variance[0, 0] - jnp.sum(known * step.early[0])
        forward = step.late[0] - step.decay * known
        explained = jnp.outer(step.decay, step.decay) * explained
        explained += jnp.outer(forward / variance, forward)
        return jnp.where(first, 0.0, explained), (forward, variance)

    if grid.even:
        forward, variances = lean_scan(even_body, even.fresh(steps.pick(0)), grid.first, 2 * size)
    else:
        start = jnp.zeros((size, size))
        forward, variances = lean_scan(uneven_body, start, (grid.which, grid.first), size**2)
    live = ~grid.first[:, None]
    return NoiseFactor(
        jnp.where(grid.first, 1.0, variances * memory.time_unit(grid) ** (2 * hurst)),
        jnp.where(live, steps.early[grid.which, 0], 0.0),
        jnp.where(live, steps.decay[grid.which], 0.0),
        jnp.where(live, forward / variances[:, None], 0.0),
        grid.first,
    )
