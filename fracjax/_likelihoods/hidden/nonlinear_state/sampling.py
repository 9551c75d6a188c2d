"""Paths of the true model under the linear model's control, and their importance weights.

A true step lands beside the linear one, by a defect δ. The control answers δ as it would any other
change of the predicted state ŝ. So with K its feedback and ε₀ its draw without a defect,

    ε = ε₀ − K δ(ε),

which Newton's method solves where the noise is not additive. The step's log-weight is what δ does
to the likelihood of the later rows, less the log-Jacobian of that equation:

    δ · (p − P (ŝ + δ / 2)) − log det(I + K ∂δ/∂ε).

A row adds its log-density less that of its site. The log-weight of a path is thus a sum of small
local terms, and the likelihood is that of the linear model times the mean weight. `control` defines
ŝ, ε, p and P.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from fracjax._core.kernels import once
from fracjax._core.matrices import log_determinant, product, solve, times
from fracjax._core.scans import lean_scan
from fracjax._likelihoods.hidden.laws import Rows, log_density, rows_of
from fracjax._likelihoods.hidden.nonlinear_state.control import (
    Control,
    LinearModel,
    NoiseModel,
    solve_control,
)
from fracjax._likelihoods.hidden.nonlinear_state.linearisation import with_jacobian
from fracjax._likelihoods.hidden.nonlinear_state.proposal import Reference, Steps
from fracjax._likelihoods.hidden.nonlinear_state.splitting import SplitStep, after_drift, after_kick
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._model.equation import Equation, Params

LOST = -50.0
"""The term of a step that overflows or leaves the model's domain. Its path goes on as if linear,
so that it still serves the windows that come later."""

NEWTON_STEPS = 4
"""Each costs a kick and its Jacobian. A draw that has not converged by then is lost."""

GROUP = 4
"""The draws that are made together: two antithetic pairs. Groups are independent."""


class WeightedPaths(NamedTuple):
    """Draws of the hidden path. The members of a group lie a quarter of the draws apart."""

    common: Float[Array, " rows"]
    """The terms of the log-likelihood that all draws share."""
    log_weights: Float[Array, "rows draws"]
    """Each interval's term of each path's log-weight."""
    centre: Float[Array, "rows m"]
    """The reference's state at each row."""
    deviations: Float[Array, "rows m draws"]
    """The states less the `centre`."""


class _Paths(NamedTuple):
    """The draws between two steps."""

    deviations: Float[Array, "m draws"]
    memory: Float[Array, "s draws"]
    """The whole state s, with zeros in the place of x."""
    log_weights: Float[Array, " draws"]
    """Since the last row."""


class _StepInputs(NamedTuple):
    model: LinearModel
    noise: NoiseModel
    control: Control
    split: SplitStep
    reference_before: Float[Array, "*steps m"]
    reference_after: Float[Array, "*steps m"]
    normals: Float[Array, "*steps w pairs"]
    opens: Bool[Array, "*steps"]
    arrives: Bool[Array, "*steps"]
    has_flat_prior: Bool[Array, "*steps"]


def draw_paths(
    steps: Steps,
    params: Params,
    noise: NoiseModel,
    reference: Reference,
    key: PRNGKeyArray,
    count: int,
    reversible: bool = False,
    small_errors: Bool[ArrayLike, ""] = False,
) -> WeightedPaths:
    """`count` paths, a multiple of `GROUP`.

    A draw moves with the root of the measurement errors' variance, so its derivative in that has no
    bound near 0. With `small_errors`, the two pairs of a group differ only in that move, and cancel
    it.
    """
    equation, dim = steps.equation, steps.equation.dim
    model, sites = steps.linear_model(params, reference)
    control, centres = solve_control(model, noise, reversible), reference.laws.mean[:, :dim]
    one, other = jax.random.normal(key, (2, *noise.scale.shape, count // GROUP))
    other = jnp.where(small_errors, jnp.where(steps.arrives[:, None, None], -one, one), other)
    inputs = _StepInputs(
        model,
        noise,
        control,
        split=steps.splits,
        reference_before=centres,
        reference_after=jnp.roll(centres, -1, axis=0),
        normals=jnp.concatenate([one, other], axis=2),
        opens=steps.opens,
        arrives=steps.arrives,
        has_flat_prior=steps.has_flat_prior,
    )
    size = noise.decay.shape[1]
    start = _Paths(jnp.zeros((dim, count)), jnp.zeros((size, count)), jnp.zeros(count))
    found = lean_scan(partial(_step, equation, params), start, inputs, size * count, reversible)
    deviations, log_weights = (part[steps.arrivals] for part in found)

    rows = rows_of(steps.series)
    if equation.observation_kind in ("state", "affine"):
        # The sites are exact, up to their value at the centre.
        levels = jax.vmap(partial(log_density, equation, params))(rows, sites.centre)
    else:
        beyond = jax.vmap(partial(_beyond_site, equation, params))(rows, sites, deviations)
        levels = jax.lax.stop_gradient(beyond.max(axis=1))
        log_weights += jnp.maximum(beyond - levels[:, None], LOST)
    linear = jnp.diff(jnp.cumsum(control.log_normaliser)[steps.arrivals], prepend=0.0)
    return WeightedPaths(linear + levels, log_weights, sites.centre, deviations)


def _step(
    equation: Equation, params: Params, paths: _Paths, inputs: _StepInputs
) -> tuple[_Paths, tuple[Float[Array, "m draws"], Float[Array, " draws"]]]:
    """All draws one step on. It also gives their deviations and log-weights there."""
    model, noise, control = inputs.model, inputs.noise, inputs.control
    dim, width = model.diffusion.shape
    # One pass over the memory gives its part in the increment, in K ŝ and in P ŝ.
    decayed = jnp.vstack([control.feedback, control.curvature]) * noise.decay[None]
    read = times(once(jnp.vstack([noise.forecast, decayed])), paths.memory)
    expected, memory_feedback, memory_curvature = jnp.split(read, [width, 2 * width])
    feedback, curvature = control.feedback[:, :dim], control.curvature[:, :dim]

    predicted = product(model.transition, paths.deviations) + product(model.diffusion, expected)
    predicted += model.offset[:, None]
    proposed = control.mean[:, None] - memory_feedback - product(feedback, predicted)
    proposed += product(control.root, jnp.hstack([inputs.normals, -inputs.normals]))
    impulse = model.diffusion * noise.scale[None]

    def solve_one(state: Array, expected: Array, predicted: Array, proposed: Array) -> tuple:
        drifted = after_drift(equation, params, inputs.split, state)

        def defect(innovation: Float[Array, " w"]) -> Float[Array, " m"]:
            increment = (expected + noise.scale * innovation)[: equation.noise_dim]
            landed = after_kick(equation, params, inputs.split, drifted, increment)
            return landed - predicted - product(impulse, innovation)

        if equation.additive:
            return defect(jnp.zeros_like(proposed)), jnp.zeros((), proposed.dtype)
        return _solve_defect(defect, feedback, proposed)

    defect, log_jacobian = jax.vmap(solve_one, 1, (1, 0))(
        inputs.reference_before[:, None] + paths.deviations,
        expected,
        inputs.reference_after[:, None] + predicted,
        proposed,
    )
    defect = once(defect)
    slope = control.gradient[:, None] - memory_curvature
    slope -= product(curvature, predicted + defect / 2)
    term = once(jnp.sum(defect * slope, axis=0) - log_jacobian)
    valid = ~inputs.opens & (abs(term) < -LOST)
    defect = jnp.where(valid[None], defect, 0.0)
    innovations = once(proposed - product(feedback, defect))

    # A first state is drawn from a Gaussian, whose density the flat prior divides out.
    squares = innovations[:dim] ** 2 + jnp.log(2 * jnp.pi * noise.scale[:dim, None] ** 2)
    opening = jnp.where(inputs.has_flat_prior, jnp.sum(squares, axis=0) / 2, 0.0)
    log_weights = paths.log_weights + jnp.where(valid, term, jnp.where(inputs.opens, opening, LOST))
    following = _Paths(
        deviations=predicted + defect + product(impulse, innovations),
        memory=noise.decay[:, None] * paths.memory + product(noise.gain.T, innovations),
        log_weights=jnp.where(inputs.arrives, 0.0, log_weights),
    )
    return following, (following.deviations, log_weights)


def _solve_defect(
    defect: Callable[[Array], Array], feedback: Float[Array, "w m"], proposed: Float[Array, " w"]
) -> tuple[Float[Array, " m"], Float[Array, ""]]:
    """δ at the root of ε = ε₀ − K δ(ε), and the log-Jacobian, which is NaN if there is none."""

    def newton(_: int, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        innovation = last[0]
        value, slopes = with_jacobian(defect, innovation)
        jacobian = jnp.eye(len(proposed)) + product(feedback, slopes)
        move = solve(jacobian, proposed - innovation - product(feedback, value))
        log_jacobian = jnp.where(jnp.sum(move**2) < 1e-4, log_determinant(jacobian), jnp.nan)
        return innovation + move, value + product(slopes, move), log_jacobian

    start = proposed, jnp.zeros(feedback.shape[1]), jnp.zeros(())
    return jax.lax.fori_loop(0, NEWTON_STEPS, newton, start)[1:]


def _beyond_site(
    equation: Equation, params: Params, row: Rows, site: Sites, deviations: Float[Array, "m draws"]
) -> Float[Array, " draws"]:
    """A row's log-density less that of its site."""

    def at(state: Float[Array, " m"]) -> Float[Array, ""]:
        return log_density(equation, params, row, state) - site.log(state)

    return jax.vmap(at, 1)(site.centre[:, None] + deviations)
