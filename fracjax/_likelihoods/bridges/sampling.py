"""One block of bridges: its estimate of the log-likelihood and of the score.

With pinned noise r, the centre c and the corrected draw b = c + r + d that meets every observation,

    log w = -½ bᵀC⁻¹b + ½ rᵀC⁻¹r - ½ log det 2πC_coarse - Σ log |det ∂end/∂z|.

Here b and c are measured from the noise's mean, which `brackets.mean_push` gives. The quadratic
part is -½ cᵀC⁻¹c - (b - c)ᵀC⁻¹c - dᵀC⁻¹(r + d/2), where d is small. Read interval by interval,
this gives the local terms that `weights` needs.

The derivative in H runs forward through the covariance, and the others backward through the flow
alone, so no filter stores its states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.devices import spread
from fracjax._core.matrices import log_determinant
from fracjax._likelihoods.bridges.centre import Centre
from fracjax._likelihoods.bridges.proposal import Frame, Noise, Sloped
from fracjax._likelihoods.bridges.shooting import Aim, Integrator, Interval, at_root, search
from fracjax._likelihoods.bridges.weights import count_degenerate, log_mean_weight
from fracjax._model.equation import Params

Draws = Float[Array, "rows k draws m"]


class Estimate(NamedTuple):
    """What a block of bridges says."""

    value: Float[Array, "*blocks"]
    gradient: Params
    degenerate: Float[Array, "*blocks"]
    """The number of windows of intervals in which few draws carry the weight."""


def estimate(
    integrator: Integrator,
    params: Params,
    intervals: Interval,
    sloped: Sloped,
    mean: Float[Array, "rows k m"],
    centre: Centre,
    key: PRNGKeyArray,
    pairs: int,
) -> tuple[Estimate, Float[Array, "rows k m"]]:
    """The estimate from antithetic `pairs` of bridges, and its gradient in the noise's `mean`."""
    rows, pieces, dim = centre.path.shape
    live, middle = ~sloped.noise.coarse.first, (centre.path - mean)[:, :, None, :]
    normals = spread(jax.random.normal(key, (rows, pieces, pairs, dim), middle.dtype), 2)

    def draw(noise: Noise) -> tuple[Draws, Array]:
        pinned = noise.pin(noise.colour(normals))
        both = jnp.stack([pinned, -pinned], axis=3).reshape(rows, pieces, -1, dim)
        logs = jnp.where(live, jnp.log(2 * jnp.pi * noise.coarse.variances), 0.0)
        return spread(both, 2), -dim * jnp.sum(logs) / 2

    (pinned, constant), (pinned_slope, constant_slope) = sloped.jvp(draw)

    def shoot(pinned: Array, interval: Interval, path: Array, frame: Frame) -> tuple[Array, Array]:
        aim = Aim(path + frame.rotate(pinned), frame.directions)
        return search(integrator, params, interval, aim, jnp.zeros_like(path[0]))

    places = intervals, centre.path, centre.frames
    z, found = jax.vmap(jax.vmap(shoot, (1, None, None, None)))(pinned, *places)
    found &= centre.found[:, None]
    # A draw that cannot be corrected has no weight. The centre stands in, to keep NaN out.
    kept = (found & live[:, None])[:, None, :, None]
    z = jnp.where(kept[:, 0], z, 0.0)

    def correct(params: Params, pinned: Draws) -> tuple[Draws, Float[Array, "rows draws"]]:
        def one(pinned: Array, z: Array, interval: Interval, path: Array, frame: Frame) -> tuple:
            aim = Aim(path + frame.rotate(pinned), frame.directions)
            z, jacobian = at_root(integrator, params, interval, aim, z)
            return aim.at(z) - path - pinned, log_determinant(jacobian)

        every = jax.vmap(jax.vmap(one, (1, 0, None, None, None), (1, 0)))
        changes, logs = every(jnp.where(kept, pinned, 0.0), z, *places)
        return jnp.where(kept, changes, 0.0), jnp.where(live[:, None], logs, 0.0)

    (changes, logs), backward = jax.vjp(correct, params, pinned)

    def quadratic(noise: Noise) -> tuple[tuple[Array, Array], tuple[Array, Draws]]:
        solved = noise.solve(jnp.concatenate([pinned + changes / 2, middle], axis=2))
        push, pull = solved[:, :, :-1], solved[:, :, -1:]
        terms = -jnp.sum(pull * (pinned + changes) + push * changes, axis=(1, 3))
        return (terms, -jnp.sum(middle * pull) / 2), (pull, push)

    (terms, level), slopes, (pull, push) = sloped.jvp(quadratic, has_aux=True)
    terms = jnp.where(found | ~live[:, None], terms - logs, -jnp.inf)
    value, weights = jax.value_and_grad(log_mean_weight)(terms)

    wide = weights[:, None, :, None]
    offset = jnp.sum(wide * (pinned + changes), axis=2, keepdims=True)
    solved = sloped.noise.solve(jnp.concatenate([wide * changes, offset], axis=2))
    echo, of_mean = solved[:, :, :-1], (pull + solved[:, :, -1:])[:, :, 0]
    gradient, of_pinned = backward((-wide * (pull + push) - echo / 2, -weights))
    of_hurst = jnp.sum((of_pinned - wide * pull - echo) * pinned_slope)
    of_hurst += jnp.sum(weights * slopes[0]) + slopes[1] + constant_slope
    gradient = {**gradient, "hurst": gradient["hurst"] + of_hurst}
    return Estimate(value + level + constant, gradient, count_degenerate(terms)), of_mean
