"""The derivative of a maximum-likelihood estimate, by the implicit function theorem.

At the estimate the score vanishes, ∂ℓ/∂θ (θ̂, x) = 0, whatever x is: the data, their errors, the
covariates or the fixed parameters. So with J = −∂²ℓ/∂θ², the observed information,

    dθ̂ = J⁻¹ (∂²ℓ/∂θ∂x) dx,        dℓ(θ̂, x) = (∂ℓ/∂x) dx.

The search is not differentiated. A coordinate on a wall of its box stays there, and is left out
of J. Both second derivatives come from one gradient, differentiated forward along each θ.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from fracjax._core.rules import Leaves, Perturbed, with_rule
from fracjax._core.shardings import on_this_device
from fracjax._fitting.objective import value_and_jacobian

Theta = Float[Array, " p"]
Value = Float[Array, ""]


def differentiable(
    loglik: Callable[[Theta, PyTree], Value],
    theta: Theta,
    value: Value,
    free: Bool[Array, " p"],
    data: PyTree,
) -> tuple[Theta, Value]:
    """`theta` and `value`, which maximise `loglik(theta, data)`, as functions of the `data`."""

    def rule(at: Perturbed) -> tuple[tuple[Theta, Value], tuple[Theta, Value]]:
        def sensitivities(theta: Theta, moved: Leaves, rest: Leaves) -> tuple[Leaves, Leaves]:
            """The derivatives of θ̂ and of the maximum in each leaf of the data that moves."""

            def with_moved(theta: Theta, moved: Leaves) -> Value:
                return loglik(theta, at.join(moved, rest)[3])

            (_, slopes), (hessian, mixed) = value_and_jacobian(
                lambda theta: jax.grad(with_moved, (0, 1))(theta, moved), theta
            )
            inverse = _inverse(-hessian, free=at.join(moved, rest)[2])
            return {place: jnp.tensordot(inverse, own, 1) for place, own in mixed.items()}, slopes

        def along_tangents(slopes: Leaves) -> Value:
            # A missing value has no influence, whatever its tangent is.
            terms = [
                jnp.sum(jnp.where(jnp.isnan(at.moved[place]), 0.0, slope) * at.tangents[place])
                for place, slope in slopes.items()
            ]
            return sum(terms[1:], terms[0])

        top = differentiable(loglik, *at.join(at.moved, at.rest))
        of_theta, of_value = on_this_device(sensitivities, top[0], at.moved, at.rest)
        return top, (jax.vmap(along_tangents)(of_theta), along_tangents(of_value))

    return with_rule(lambda theta, value, *_: (theta, value), rule, theta, value, free, data)


def _inverse(information: Float[Array, "p p"], free: Bool[Array, " p"]) -> Float[Array, "p p"]:
    """The inverse on the `free` coordinates, taken at unit diagonal so that units do not matter."""
    scale = jnp.where(free, jax.lax.rsqrt(jnp.where(free, abs(jnp.diag(information)), 1.0)), 0.0)
    both, scales = jnp.outer(free, free), jnp.outer(scale, scale)
    return scales * jnp.linalg.inv(jnp.where(both, scales * information, jnp.eye(len(free))))
