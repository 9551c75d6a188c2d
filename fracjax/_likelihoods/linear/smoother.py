"""The backward pass of the Bryson-Frazier smoother, for a state x and a memory z.

The Rauch-Tung-Striebel smoother inverts the predicted covariance, and the memory has none when
H < 1/2. This one needs no inverse. It carries backward the adjoint λ and the matrix Λ: the
gradient and minus the Hessian of the later rows' log-likelihood in the filtered mean of (x, z).
With that mean and its covariance Σ,

    smoothed mean = filtered mean + Σ λ        smoothed covariance = Σ − Σ Λ Σ.

A row enters through the same two derivatives of its own log-density in the predicted mean of x,
u = Cᵀ S⁻¹ e and U = Cᵀ S⁻¹ C for an innovation e of covariance S. With the predicted Σ, and
T = I − Σ U, the pass goes back through a row and then through the step A that led to it:

    λ ← u + Tᵀ λ,   Λ ← U + Tᵀ Λ T;        λ ← Aᵀ λ,   Λ ← Aᵀ Λ A,   A = [[F, E], [0, D]].

The code works on the blocks of x and z apart, since u and U touch x alone. The symbols P, X, F, E
and D are those of the module `kalman`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.kernels import once
from fracjax._core.matrices import inner, product, times
from fracjax._likelihoods.linear.loop import Row
from fracjax._noise.steps import Step


class ForwardPass(NamedTuple):
    """What the filter leaves for the smoother: each row's prediction, and what the row adds."""

    mean: Float[Array, "*rows m lanes"]
    """The predicted mean of x."""
    variance: Float[Array, "*rows m m"]
    """The predicted P."""
    cross: Float[Array, "*rows m n"]
    """The predicted X."""
    score: Float[Array, "*rows m lanes"]
    """u."""
    information: Float[Array, "*rows m m"]
    """U."""


class Smoothed(NamedTuple):
    """The law of x at each row, given all rows."""

    mean: Float[Array, "*rows m lanes"]
    variance: Float[Array, "*rows m m"]
    lagged: Float[Array, "*rows m lags*m"]
    """Its covariance with x at the following rows."""


class _Adjoint(NamedTuple):
    """λ and Λ by blocks. λ has m more columns for each lag, which carry the lagged covariances."""

    state: Float[Array, "m columns"]
    memory: Float[Array, "n columns"]
    state_state: Float[Array, "m m"]
    state_memory: Float[Array, "m n"]
    memory_memory: Float[Array, "n n"]


def smooth(step_to: Callable[[Row], Step], forward: ForwardPass, lags: int = 0) -> Smoothed:
    """The smoothed moments, with the covariances up to so many `lags`.

    `step_to(row)` is the step that leads to a row. At a path's first row it must be a step that
    forgets the past: F, E and D are zero.
    """
    (rows, dim, lanes), size = forward.mean.shape, forward.cross.shape[2]

    def body(adjoint: _Adjoint, inputs: tuple[Row, ForwardPass]) -> tuple[_Adjoint, Smoothed]:
        row, predicted = inputs
        adjoint, smoothed = _back_through_row(adjoint, predicted)
        return _back_through_step(adjoint, step_to(row)), smoothed

    columns = lanes + lags * dim
    after_last_row = _Adjoint(
        state=jnp.zeros((dim, columns)),
        memory=jnp.zeros((size, columns)),
        state_state=jnp.zeros((dim, dim)),
        state_memory=jnp.zeros((dim, size)),
        memory_memory=jnp.zeros((size, size)),
    )
    inputs = jnp.arange(rows, dtype=jnp.int32), forward
    return jax.lax.scan(body, after_last_row, inputs, reverse=True)[1]


def _back_through_row(later: _Adjoint, row: ForwardPass) -> tuple[_Adjoint, Smoothed]:
    """The adjoint of a row's prediction, from that of its filtered law, and the row's moments."""
    (dim, lanes), variance, information = row.mean.shape, row.variance, row.information
    identity, lagged_columns = jnp.eye(dim), later.state.shape[1] - lanes
    # The rows of x in Σ Λ, in Σ Λ Σ and in Σ λ, all with the predicted Σ.
    through_memory = inner(row.cross, later.memory_memory)
    with_state = product(variance, later.state_state) + inner(row.cross, later.state_memory)
    with_memory = product(variance, later.state_memory) + through_memory
    reduction = product(with_state, variance) + inner(with_memory, row.cross)
    shift = product(variance, later.state) + times(row.cross, later.memory)
    # The block of x in T takes them to the filtered Σ.
    remaining = identity - product(variance, information)
    correction = product(remaining, shift)
    covariance = product(remaining, variance - product(reduction, remaining.T))
    smoothed = Smoothed(
        mean=row.mean + product(variance, row.score) + correction[:, :lanes],
        variance=(covariance + covariance.T) / 2,
        lagged=correction[:, lanes:],
    )

    score = jnp.pad(row.score, [(0, 0), (0, lagged_columns)])
    state, memory = later.state + score - product(information, shift), later.memory
    half = product(information, (identity + product(reduction, information)) / 2 - with_state)
    state_state = later.state_state + half + half.T
    state_memory = later.state_memory - product(information, with_memory)
    if lagged_columns:
        # The columns of x in I − Λ Σ start the newest lag, and the oldest one is dropped.
        newest = identity - product(state_state, variance) - inner(state_memory, row.cross)
        state = jnp.hstack([state[:, :lanes], newest, state[:, lanes:-dim]])
        newest = -(product(variance, state_memory) + through_memory).T
        memory = jnp.hstack([memory[:, :lanes], newest, memory[:, lanes:-dim]])
    return _Adjoint(state, memory, state_state, state_memory, later.memory_memory), smoothed


def _back_through_step(later: _Adjoint, step: Step) -> _Adjoint:
    """λ ← Aᵀ λ and Λ ← Aᵀ Λ A."""
    back, early, decay = (jnp.eye(len(step.growth)) + step.growth).T, step.early, step.decay
    through_state = product(later.state_state, early)
    decayed = later.state_memory * decay[None, :]
    half = once(through_state / 2 + decayed)
    return _Adjoint(
        state=product(back, later.state),
        memory=decay[:, None] * later.memory + product(early.T, later.state),
        state_state=product(product(back, later.state_state), back.T),
        state_memory=product(back, through_state + decayed),
        memory_memory=decay[:, None] * later.memory_memory * decay[None, :]
        + product(early.T, half)
        + product(half.T, early),
    )
