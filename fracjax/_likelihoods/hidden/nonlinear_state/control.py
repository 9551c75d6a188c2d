"""The law of the noise given the data in a linear model, by Riccati's backward recursion.

The state s holds the model's own state x, measured from a reference path, and then the memory of
the noise. Each step draws a standard normal ε, and a site may then weigh the result:

    s′ = ŝ + Bᵀ ε,        ŝ = A s + offset.

The likelihood of all later rows is exp(p · s′ − s′ · P s′ / 2), up to a constant. Given them,

    ε ~ N(M⁻¹ B (p − P ŝ), M⁻¹),        M = I + B P Bᵀ,

which is a feedback on ŝ, as in linear-quadratic control. Integrating ε out gives the p and P of the
step before. A is the memory's diagonal decay plus m dense rows, so a step costs no more than the
square of the state's size.

In the shapes, m is the size of x, s that of the whole state, and w that of ε.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.kernels import once
from fracjax._core.matrices import apply, cholesky, diagonal, divide, inner, product, times
from fracjax._core.scans import lean_scan
from fracjax._likelihoods.hidden.nonlinear_state.linearisation import Gaussian


class NoiseModel(NamedTuple):
    """The noise in innovations form.

    A step's increment is `forecast` s + `scale` ε, and the memory becomes `decay` s + `gain`ᵀ ε.
    """

    forecast: Float[Array, "*steps w s"]
    scale: Float[Array, "*steps w"]
    decay: Float[Array, "*steps s"]
    gain: Float[Array, "*steps w s"]


class LinearModel(NamedTuple):
    """The linearised steps: x′ = `transition` x + `diffusion` increment + `offset`."""

    transition: Float[Array, "*steps m m"]
    diffusion: Float[Array, "*steps m w"]
    offset: Float[Array, "*steps m"]
    site_slope: Float[Array, "*steps m"]
    """The site on x′ is exp(slope · x′ − x′ · precision x′ / 2), and is 1 between the rows."""
    site_precision: Float[Array, "*steps m m"]


class Control(NamedTuple):
    """Given the data, ε is `mean` − `feedback` ŝ + `root` times a standard normal."""

    mean: Float[Array, "*steps w"]
    feedback: Float[Array, "*steps w s"]
    root: Float[Array, "*steps w w"]
    gradient: Float[Array, "*steps m"]
    """The entries of p that belong to x, for the likelihood as a function of ŝ."""
    curvature: Float[Array, "*steps m s"]
    """The same rows of P."""
    log_normaliser: Float[Array, "*steps"]
    """The step's term of the linear model's log-likelihood."""


class _Later(NamedTuple):
    """p and P: the likelihood of the later rows as a function of the state."""

    gradient: Float[Array, " s"]
    curvature: Float[Array, "s s"]


def solve_control(model: LinearModel, noise: NoiseModel, reversible: bool = False) -> Control:
    """The control of every step. Only a `reversible` one saves memory for reverse derivatives."""
    (dim, width), size = model.diffusion.shape[1:], noise.decay.shape[1]
    memory = (0, size - dim)

    def step_back(later: _Later, step: tuple[LinearModel, NoiseModel]) -> tuple[_Later, Control]:
        model, noise = step
        dense, impulse = _dense_rows(model, noise), _impulse(model, noise)
        gradient = later.gradient + jnp.pad(model.site_slope, memory)
        site = jnp.pad(model.site_precision, [(0, 0), memory])

        # With M = L Lᵀ, `response` becomes L⁻¹ B P and `drive` L⁻¹ B p.
        response = times(impulse, later.curvature) + product(impulse[:, :dim], site)
        lower = cholesky(jnp.eye(width) + inner(response, impulse))
        whiten = divide(lower, jnp.eye(width))
        response, drive = once(product(whiten, response)), apply(whiten, apply(impulse, gradient))

        # Integrating ε out leaves a function of ŝ.
        gradient -= product(response.T, drive)
        top_rows = once(later.curvature[:dim] + site - product(response[:, :dim].T, response))
        shifted = gradient - product(top_rows.T, model.offset)
        exponent = jnp.sum(drive**2) + jnp.sum((gradient + shifted)[:dim] * model.offset)
        control = Control(
            mean=product(whiten.T, drive),
            feedback=product(whiten.T, response),
            root=whiten.T,
            gradient=gradient[:dim],
            curvature=top_rows,
            log_normaliser=exponent / 2 - jnp.sum(jnp.log(diagonal(lower))),
        )

        # The function of s, through A.
        half = top_rows * noise.decay[None] + product(top_rows[:, :dim], dense) / 2
        decayed = once(response * noise.decay[None])
        curvature = _decayed_update(noise.decay, later.curvature, dense, half)
        earlier = _Later(
            gradient=noise.decay * shifted + product(dense.T, shifted[:dim]),
            curvature=curvature - product(decayed.T, decayed),
        )
        return earlier, control

    last = _Later(jnp.zeros(size), jnp.zeros((size, size)))
    if not reversible:
        return jax.lax.scan(step_back, last, (model, noise), reverse=True)[1]
    backward = jax.tree.map(lambda leaf: leaf[::-1], (model, noise))
    return jax.tree.map(lambda leaf: leaf[::-1], lean_scan(step_back, last, backward, size**2))


def smoothed_moments(model: LinearModel, noise: NoiseModel, control: Control) -> Gaussian:
    """The law of x before each step together with the step's increment, given all rows.

    It runs the mean and the covariance of s forward under the control.
    """
    (dim, width), size = model.diffusion.shape[1:], noise.decay.shape[1]
    x_of_s, written = jnp.eye(dim, size), dim + width

    def step(state: Gaussian, inputs: tuple[LinearModel, NoiseModel, Control]) -> tuple:
        model, noise, control = inputs
        dense, x_feedback = _dense_rows(model, noise), control.feedback[:, :dim]
        # The mean of ε is `slope` s + `level`.
        slope = -product(x_feedback, dense) - control.feedback * noise.decay[None]
        level, scale = control.mean - apply(x_feedback, model.offset), noise.scale[:, None]

        # Four affine functions of s and of a fresh normal: the x of ŝ, ε, x and the increment.
        of_state = once(jnp.vstack([dense, slope, x_of_s, noise.forecast + scale * slope]))
        nothing = jnp.zeros((dim, width))
        of_normal = jnp.vstack([nothing, control.root, nothing, scale * control.root])
        constants = jnp.concatenate([model.offset, level, jnp.zeros(dim), noise.scale * level])
        mean = apply(of_state, state.mean) + constants
        with_state = times(of_state, state.variance)
        variance = inner(with_state, of_state) + inner(of_normal, of_normal)

        # The first two are added to the decayed s.
        into_state = jnp.vstack([x_of_s, _impulse(model, noise)])
        half = with_state[:written] * noise.decay[None]
        half += product(variance[:written, :written], into_state) / 2
        following = Gaussian(
            noise.decay * state.mean + product(into_state.T, mean[:written]),
            _decayed_update(noise.decay, state.variance, into_state, half),
        )
        return following, Gaussian(mean[written:], variance[written:, written:])

    start = Gaussian(jnp.zeros(size), jnp.zeros((size, size)))
    return jax.lax.scan(step, start, (model, noise, control))[1]


def _dense_rows(model: LinearModel, noise: NoiseModel) -> Float[Array, "m s"]:
    """The rows of A that give x."""
    memory = [(0, 0), (0, len(noise.decay) - len(model.transition))]
    return jnp.pad(model.transition, memory) + product(model.diffusion, noise.forecast)


def _impulse(model: LinearModel, noise: NoiseModel) -> Float[Array, "w s"]:
    """B."""
    memory = [(0, 0), (0, len(noise.decay) - len(model.transition))]
    return once(jnp.pad(model.diffusion.T * noise.scale[:, None], memory) + noise.gain)


def _decayed_update(
    decay: Float[Array, " s"],
    matrix: Float[Array, "s s"],
    left: Float[Array, "r s"],
    right: Float[Array, "r s"],
) -> Float[Array, "s s"]:
    """D `matrix` D + leftᵀ right + rightᵀ left, where D is the diagonal matrix of the decays."""
    left, right = once(left), once(right)
    return decay[:, None] * matrix * decay[None] + product(left.T, right) + product(right.T, left)
