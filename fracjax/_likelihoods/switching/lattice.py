"""Predicting each shock from the c shocks before it, for all c at once: the lattice filter.

Let f(i, c) be the error of predicting shock i from shocks i − c, …, i − 1, and b(i, c) the error of
predicting shock i − c from shocks i − c + 1, …, i. Both start from the shock itself, and

    f(i, c + 1) = f(i, c) − Δ B⁻¹ b(i − 1, c),      F ← F − Δ B⁻¹ Δᵀ,
    b(i, c + 1) = b(i − 1, c) − Δᵀ F⁻¹ f(i, c),     B ← B − Δᵀ F⁻¹ Δ,

where F and B are the variances of f(i, c) and b(i − 1, c), and Δ is their covariance. This is the
Levinson–Durbin recursion, in a form that does not need a stationary sequence. Δ comes from the
covariance of b with the noise's memory, which obeys the same two recursions.

The loop runs over c, and each turn treats all rows together. Where all steps are alike the
covariances are the same in every row, and are kept for one row only. They do not depend on the
data, so `reflections` finds them first and `errors` then runs the two recursions for f and b.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from fracjax._core.matrices import inner, inverse, product
from fracjax._likelihoods.switching.shocks import ShockLaw, advanced


class Reflections(NamedTuple):
    """The m × m matrices of each order. `errors` takes them as `(blocks, m, m, nodes)`."""

    ahead: Float[Array, "orders #rows ..."]
    """Δ B⁻¹."""
    behind: Float[Array, "orders #rows ..."]
    """Δᵀ F⁻¹."""
    variance: Float[Array, "orders #rows ..."]
    """F."""


class _Residual(NamedTuple):
    """The second moments of f or b."""

    variance: Float[Array, "*rows m m"]
    memory: Float[Array, "*rows m n"]
    """Its covariance with the memory."""


def reflections(law: ShockLaw, window: int) -> Reflections:
    """The coefficients for c = 0, …, `window`. They mean nothing in a row i < c."""

    def next_order(carry: tuple[_Residual, _Residual], _: None) -> tuple[tuple, Reflections]:
        forward, backward = carry
        if len(law.variance) > 1:
            backward = _Residual(
                _delayed(backward.variance, law.variance[0]), _delayed(backward.memory, 0.0)
            )
        ahead, behind, *following = jax.vmap(_reflect)(law, forward, backward)
        return tuple(following), Reflections(ahead, behind, forward.variance)

    own = _Residual(law.variance, law.late)
    return jax.lax.scan(next_order, (own, own), length=window + 1)[1]


def errors(
    shocks: Float[Array, "rows blocks m nodes"], coefficients: Reflections, kept: int
) -> Float[Array, "orders kept blocks m nodes"]:
    """f(i, c) in the last `kept` rows. The nodes come last, for the processor to vectorise over."""

    def next_order(carry: tuple[Array, Array], own: Reflections) -> tuple[tuple, Array]:
        forward, backward = carry[0], _delayed(carry[1], 0.0)
        following = (
            forward - _applied(own.ahead, backward),
            backward - _applied(own.behind, forward),
        )
        return following, forward[-kept:]

    return jax.lax.scan(next_order, (shocks, shocks), coefficients)[1]


def _reflect(
    law: ShockLaw, forward: _Residual, backward: _Residual
) -> tuple[Float[Array, "m m"], Float[Array, "m m"], _Residual, _Residual]:
    """One row's reflection coefficients Δ B⁻¹ and Δᵀ F⁻¹, and the moments of the next order."""
    overlap = inner(law.early, backward.memory)
    ahead = product(overlap, inverse(backward.variance))
    behind = product(overlap.T, inverse(forward.variance))
    carried = advanced(backward.memory, law.decay, law.to_state_error)
    return (
        ahead,
        behind,
        _Residual(
            forward.variance - inner(ahead, overlap), forward.memory - product(ahead, carried)
        ),
        _Residual(
            backward.variance - product(behind, overlap), carried - product(behind, forward.memory)
        ),
    )


def _delayed(array: Float[Array, "rows ..."], filler: ArrayLike) -> Float[Array, "rows ..."]:
    """Each row's predecessor, and `filler` for the first."""
    return jnp.concatenate([jnp.broadcast_to(filler, array[:1].shape), array[:-1]])


def _applied(
    matrices: Float[Array, "#rows blocks m m nodes"], vectors: Float[Array, "rows blocks m nodes"]
) -> Float[Array, "rows blocks m nodes"]:
    terms = [matrices[:, :, :, j] * vectors[:, :, j : j + 1] for j in range(vectors.shape[2])]
    return sum(terms[1:], terms[0])
