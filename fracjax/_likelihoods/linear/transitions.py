"""A linear model, or the bare noise, as a sequence of Gaussian steps with a shared memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._core.matrices import product
from fracjax._data.series import Grid
from fracjax._likelihoods.linear import pieces
from fracjax._model.equation import Equation, Params
from fracjax._noise import memory
from fracjax._noise.steps import Step

CELLS = 16
"""Into how many cells a step is cut by default where a coefficient depends on time."""


class Transitions(NamedTuple):
    """The step that leads to each row. Y is measured from a reference point."""

    steps: Step
    which: Int[Array, " rows"]
    offsets: Float[Array, "rows m"]

    def step(self, kind: Int[Array, ""] | int) -> Step:
        """The step of one kind."""
        return jax.tree.map(lambda leaf: leaf[0 if len(leaf) == 1 else kind], self.steps)

    def coordinates(self) -> "Transitions":
        """Those of each independent coordinate as a scalar model, along a new first axis."""
        kinds, dim = self.steps.growth.shape[:2]

        def own(blocks: Float[Array, "kinds m m*k"]) -> Float[Array, "m kinds 1 k"]:
            diagonal = jnp.diagonal(blocks.reshape(kinds, dim, dim, -1), axis1=1, axis2=2)
            return jnp.moveaxis(diagonal, 2, 0)[:, :, None]

        growth, variance, early, late, decay = self.steps
        decay = decay.reshape(kinds, dim, -1).swapaxes(0, 1)
        steps = Step(own(growth), own(variance), own(early), own(late), decay)
        return Transitions(steps, self.which, self.offsets.T[..., None])


def transitions(
    equation: Equation,
    params: Params,
    grid: Grid,
    starts: Float[Array, " rows"],
    reference: Float[Array, " m"],
    cells: int = CELLS,
    reversible: bool = True,
) -> Transitions:
    """The transitions of a linear model over steps that begin at the times `starts`."""
    hurst, unit = params["hurst"], memory.time_unit(grid)
    rates = jnp.asarray(memory.rates(grid.octaves), dtype=float)

    def constant(t: Array) -> Float[Array, " m"]:
        return unit * equation.drift(t, reference, params)

    def slope(t: Array) -> Float[Array, "m m"]:
        return unit * jax.jacfwd(equation.drift, argnums=1)(t, reference, params)

    def piece(t: Array, scale: pieces.Scale, most: Array) -> pieces.Piece:
        diffusion = unit**hurst * equation.diffusion(t, reference, params)
        return pieces.constant_piece(slope(t), diffusion, hurst, scale, most, reversible)

    def steady_pieces(lengths: Float[Array, " kinds"]) -> pieces.Piece:
        counts = jax.vmap(pieces.doublings, (None, 0))(slope(starts[0]), lengths)
        scales = jax.vmap(pieces.make_scale, (None, None, 0, 0))(hurst, rates, lengths, counts)
        return jax.vmap(piece, (None, 0, None))(starts[0], scales, counts.max())

    def forced(half: pieces.Piece, start: Array, length: Array) -> Float[Array, " m"]:
        """The offset of one step, by the midpoint rule on two grids, extrapolated."""

        def carried(array: Array) -> Array:
            return array + product(half.growth, array)

        def add_cell(total: Array, cell: Array) -> tuple[Array, None]:
            times = start + (cell + jnp.array([0.25, 0.5, 0.75])) * length / cells
            one, middle, two = jax.vmap(lambda t: product(half.integral, constant(t)))(times)
            return carried(carried(total) + (4 * one - middle) / 3) + (4 * two - middle) / 3, None

        return jax.lax.scan(add_cell, jnp.zeros_like(reference), jnp.arange(cells))[0]

    def varying(
        middles: Float[Array, " cells"], length: Array, count: Array, most: Array
    ) -> tuple[pieces.Piece, Float[Array, " m"]]:
        """One step's piece and offset, with the coefficients frozen at the middle of each cell."""
        scale = pieces.make_scale(hurst, rates, length, count)

        def add_cell(carry: tuple[pieces.Piece, Array], t: Array) -> tuple[tuple, None]:
            cell, (whole, offset) = piece(t, scale, most), carry
            offset += product(cell.growth, offset) + product(cell.integral, constant(t))
            return (pieces.join(whole, cell, scale), offset), None

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(piece, middles[0], scale, most))
        return jax.lax.scan(jax.checkpoint(add_cell), (empty, 0 * reference), middles)[0]

    which = grid.which
    if equation.steady:
        whole = steady_pieces(grid.lengths / unit)
        if equation.autonomous:
            offsets = (whole.integral @ constant(starts[0]))[which]
        else:
            halves = steady_pieces(grid.lengths / unit / (2 * cells))
            offsets = jax.vmap(forced)(jax.tree.map(lambda x: x[which], halves), starts, grid.steps)
    else:
        which, lengths = jnp.arange(len(starts), dtype=jnp.int32), grid.steps / unit / cells
        middles = starts[:, None] + grid.steps[:, None] * (jnp.arange(cells)[None, :] + 0.5) / cells
        needed = jax.vmap(lambda t, length: pieces.doublings(slope(t), length), (0, None))
        counts = jax.vmap(needed)(middles, lengths).max(axis=1)
        whole, offsets = jax.vmap(varying, (0, 0, 0, None))(middles, lengths, counts, counts.max())

    weights = memory.weights(hurst, memory.rates(grid.octaves))
    flat = (*whole.growth.shape[:2], -1)
    steps = Step(
        whole.growth,
        whole.variance,
        whole.early[..., : len(rates)].reshape(flat),
        (whole.late[..., : len(rates)] * weights).reshape(flat),
        jnp.tile(jnp.exp(-whole.length[:, None] * rates[None, :]), (1, equation.noise_dim)),
    )
    return Transitions(steps, which, offsets)
