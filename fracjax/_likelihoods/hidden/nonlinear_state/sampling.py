"""Paths of the true model under the linear model's control, and their weights.

Each step lands beside where the linear model says, by a defect. The control answers the defect as
it would any other change of the state, and the weight gains what the defect does to the likelihood
of the later rows. So the log-weight is a sum of small local terms.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.kernels import once
from fracjax._core.matrices import log_determinant, product, solve, times
from fracjax._core.scans import lean_scan
from fracjax._likelihoods.hidden.laws import Rows, log_density, rows_of
from fracjax._likelihoods.hidden.nonlinear_state import steps
from fracjax._likelihoods.hidden.nonlinear_state.control import Noise, control
from fracjax._likelihoods.hidden.nonlinear_state.proposal import Reference, Schedule
from fracjax._likelihoods.hidden.nonlinear_state.steps import Span
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._model.equation import Equation, Params

LOST = -50.0
"""The term of a step that overflows or leaves the model's domain. Its path goes on as if linear."""

NEWTON = 4


class Draws(NamedTuple):
    """Draws in independent groups of four, each with one in every quarter."""

    base: Float[Array, ""]
    """The log-likelihood is this, plus the logarithm of the mean weight."""
    terms: Float[Array, "rows draws"]
    """Each interval's share of the log-weight."""
    centre: Float[Array, "rows m"]
    gaps: Float[Array, "rows m draws"]
    """The states less the `centre`."""


def draw(
    schedule: Schedule,
    params: Params,
    noise: Noise,
    reference: Reference,
    key: PRNGKeyArray,
    count: int,
    reversible: bool = False,
    quiet: Any = False,
) -> Draws:
    """`count` paths, a multiple of four.

    A draw moves with the root of the measurement noise's variance, so its derivative in that has
    no bound near 0. If the noise is `quiet`, paths that differ only in that move cancel it.
    """
    equation, dim = schedule.equation, schedule.equation.dim
    lines, sites = schedule.lines(params, reference)
    controls, centres = control(lines, noise, reversible), reference.nodes.mean[:, :dim]
    one, other = jax.random.normal(key, (2, *noise.scale.shape, count // 4))
    other = jnp.where(quiet, jnp.where(schedule.last[:, None, None], -one, one), other)
    normals = jnp.concatenate([one, other], axis=2)
    width, size = noise.recall.shape[1:]

    def body(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (gap, past, total), (line, own, steer, span, before, after, normal, flags) = carry, inputs
        first, last, flat = flags
        decayed = jnp.vstack([steer.feedback, steer.bend]) * own.decay[None]
        read = times(once(jnp.vstack([own.recall, decayed])), past)
        recalled, direct, bend = read[:width], steer.feedback[:, :dim], steer.bend[:, :dim]
        linear = product(line.flow, gap) + product(line.fields, recalled) + line.offset[:, None]
        aim = steer.push[:, None] - read[width : 2 * width] - product(direct, linear)
        aim += product(steer.root, jnp.hstack([normal, -normal]))
        impulse = line.fields * own.scale[None]
        defect, volume = jax.vmap(
            partial(_defect, equation, params, span, own.scale, impulse, direct), 1, (1, 0)
        )(before[:, None] + gap, recalled, after[:, None] + linear, aim)
        defect = once(defect)
        slope = steer.pull[:, None] - read[2 * width :] - product(bend, linear + defect / 2)
        term = once(jnp.sum(defect * slope, axis=0) - volume)
        sound = ~first & (abs(term) < -LOST)
        defect = jnp.where(sound[None], defect, 0.0)
        chosen = once(aim - product(direct, defect))
        heights = chosen[:dim] ** 2 + jnp.log(2 * jnp.pi * own.scale[:dim, None] ** 2)
        opening = jnp.where(flat, jnp.sum(heights, axis=0) / 2, 0.0)
        total += jnp.where(sound, term, jnp.where(first, opening, LOST))
        gap = linear + defect + product(impulse, chosen)
        past = own.decay[:, None] * past + product(own.gain.T, chosen)
        return (gap, past, jnp.where(last, 0.0, total)), (gap, total)

    flags = schedule.first, schedule.last, schedule.flat
    ends = centres, jnp.roll(centres, -1, axis=0)
    inputs = lines, noise, controls, schedule.spans, *ends, normals, flags
    start = jnp.zeros((dim, count)), jnp.zeros((size, count)), jnp.zeros(count)
    found = lean_scan(body, start, inputs, size * count, reversible)
    gaps, terms = (part[schedule.ends] for part in found)
    if equation.observation_kind in ("state", "affine"):
        exact = jax.vmap(partial(log_density, equation, params))
        levels = exact(rows_of(schedule.series), sites.centre)
    else:
        excess = jax.vmap(partial(_excess, equation, params))(rows_of(schedule.series), sites, gaps)
        levels = jax.lax.stop_gradient(excess.max(axis=1))
        terms += jnp.maximum(excess - levels[:, None], LOST)
    return Draws(jnp.sum(controls.term) + jnp.sum(levels), terms, sites.centre, gaps)


def _defect(
    equation: Equation,
    params: Params,
    span: Span,
    scale: Float[Array, " w"],
    impulse: Float[Array, "m w"],
    direct: Float[Array, "w m"],
    state: Float[Array, " m"],
    recalled: Float[Array, " w"],
    linear: Float[Array, " m"],
    aim: Float[Array, " w"],
) -> tuple[Float[Array, " m"], Float[Array, ""]]:
    """One path's defect, and the log-Jacobian of the equation ε = `aim` - `direct` defect(ε)."""
    moved = steps.drifted(equation, params, span, state)

    def defect(chosen: Array) -> Float[Array, " m"]:
        increment = (recalled + scale * chosen)[: equation.noise_dim]
        landed = steps.kicked(equation, params, span, moved, increment)
        return landed - linear - product(impulse, chosen)

    if equation.additive:
        return defect(jnp.zeros_like(aim)), jnp.zeros((), aim.dtype)

    def newton(_: int, carry: tuple) -> tuple:
        value, slopes = steps.with_slopes(defect, chosen := carry[0])
        jacobian = jnp.eye(len(aim)) + product(direct, slopes)
        move = solve(jacobian, aim - chosen - product(direct, value))
        volume = jnp.where(jnp.sum(move**2) < 1e-4, log_determinant(jacobian), jnp.nan)
        return chosen + move, value + product(slopes, move), volume

    return jax.lax.fori_loop(0, NEWTON, newton, (aim, 0 * moved, 0 * aim[0]))[1:]


def _excess(
    equation: Equation, params: Params, row: Rows, site: Sites, gaps: Float[Array, "m draws"]
) -> Float[Array, " draws"]:
    """The logarithm of a row's law over its site."""

    def at(state: Array) -> Float[Array, ""]:
        return log_density(equation, params, row, state) - site.log(state)

    return jax.vmap(at, 1)(site.centre[:, None] + gaps)
