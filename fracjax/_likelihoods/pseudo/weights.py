"""Each path's estimate of the density at one observation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._likelihoods.pseudo.histories import History, Past, Window, leg_sizes
from fracjax._likelihoods.pseudo.legs import (
    AffineLeg,
    Leg,
    Matrices,
    Root,
    Scalars,
    Steering,
    Vectors,
    aim,
    apply,
    differentiate,
    divide,
    norm,
    search,
)
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._model.equation import Params

CONE = 0.5
"""The radius of the localising cone around a root at z = 0. It narrows in the tails."""


class Target(NamedTuple):
    """The values at which the legs of one window must end."""

    values: Float[Array, "legs m"]
    wanted: Bool[Array, " legs"]


class Terms(NamedTuple):
    """Each path's estimate is `factor` times the exponential of `log_size`."""

    log_size: Scalars
    factor: Scalars
    standardised: Float[Array, "legs*m paths"]
    """The z at which the path meets the target."""
    log_volumes: Float[Array, "legs paths"]
    """log det ∂F/∂z."""
    log_weight: Scalars
    """The damping's part of `log_size`, on failed paths too. Its derivative has mean zero."""


class Faults(NamedTuple):
    """Paths that gave no estimate."""

    failed: Bool[Array, " paths"]
    broken: Bool[Array, " paths"]
    """Those among them that overflow."""
    distance: Scalars
    """|z|² where the search ended, which tells how much a failed path could have weighed."""


def aim_legs(
    history: History, params: Params, window: Window, anchors: Float[Array, "legs m"]
) -> tuple[Steering, ...]:
    """The directions of every leg, each read from a state near which it starts."""
    legs = zip(_parts(history.plan), anchors, strict=True)
    return tuple(aim(history, params, window, part, anchor) for part, anchor in legs)


def weigh(
    history: History,
    params: Params,
    past: Past,
    window: Window,
    target: Target,
    aims: tuple[Steering, ...],
    radius: Scalars,
    spin: Vectors | None,
) -> tuple[Terms, Faults]:
    """One block's terms for one observation.

    `radius` is uniform on (0, 1) for each path. `spin` is normal and independent of the noise.
    Without damping, the z that each path drew serves in its place.
    """
    equation, plan = history.equation, history.plan
    start, normals, increments = history.take(window, past)
    factor = jnp.ones_like(radius)
    failed = broken = jnp.zeros(radius.shape, bool)
    draws, roots, volumes = [], [], []
    for index, (part, (directions, pushes)) in enumerate(zip(_parts(plan), aims, strict=True)):
        value, wanted = target.values[index], target.wanted[index]
        own = jnp.sum(directions[..., None] * normals[:, :, None, :], axis=(0, 1))
        increments = increments - _push(pushes, own)
        steps = window.times[part], window.lengths[part], start, increments[part], pushes[part]
        solved = Leg(equation, plan.scheme, params, *steps)
        leg = AffineLeg.of(solved, window.anchor) if plan.shared_response else solved
        root, jacobian = _root(leg, value, wanted)
        z = root.z
        if plan.method == "malliavin":
            towards = own if spin is None else spin
            z, volume, factor = _integrate_by_parts(leg, value, z, jacobian, towards, radius)
        else:
            volume = divide(leg.linearise(z)[1], z)[1]
        good = root.found & jnp.isfinite(volume) & jnp.isfinite(factor) & jnp.isfinite(norm(z))
        broken |= wanted & root.broken & ~failed
        failed |= wanted & ~good
        draws.append(jnp.where(wanted, z, 0.0))
        roots.append(jnp.where(wanted, root.z, 0.0))
        volumes.append(jnp.where(wanted, volume, 0.0))
        # The next leg starts from this observation, with the noise that reaching it foretells.
        start = jnp.broadcast_to(value[:, None], start.shape)
        increments = increments + _push(pushes, jnp.where((wanted & good)[None], root.z, 0.0))
    standardised, log_volumes = jnp.concatenate(roots), jnp.stack(volumes)
    constant = jnp.sum(target.wanted) * equation.dim * math.log(2 * math.pi) / 2
    log_size = -jnp.sum(jnp.concatenate(draws) ** 2, axis=0) / 2 - sum(volumes) - constant
    log_weight = jnp.zeros_like(radius)
    if past.log_weights is not None and window.rows is not None:
        log_weight = past.log_weights[window.rows[-1]]
    terms = Terms(
        jnp.where(failed, -jnp.inf, log_size + log_weight),
        jnp.where(failed, 0.0, factor),
        jnp.where(failed[None], 0.0, standardised),
        jnp.where(failed[None], 0.0, log_volumes),
        log_weight,
    )
    return terms, Faults(failed, broken, jnp.nan_to_num(jnp.sum(standardised**2, axis=0)))


def _root(leg: Leg | AffineLeg, target: Float[Array, " m"], wanted: Array) -> tuple[Root, Matrices]:
    """The root as a function of the parameters, and the Jacobian next to it."""
    if isinstance(leg, AffineLeg):
        z = divide(leg.jacobian, target[:, None] - leg.offset)[0]
        finite = jnp.isfinite(norm(z))
        return Root(z, finite, ~finite), leg.jacobian
    root = search(leg, target, wanted)
    # One more Newton step polishes the root and carries its derivative in the parameters.
    value, jacobian = leg.linearise(root.z)
    jacobian = jax.lax.stop_gradient(jacobian)
    polished = root.z + divide(jacobian, target[:, None] - value)[0]
    return root._replace(z=jnp.where(root.found[None], polished, root.z)), jacobian


def _integrate_by_parts(
    leg: Leg | AffineLeg,
    target: Float[Array, " m"],
    root: Vectors,
    near: Matrices,
    towards: Vectors,
    radius: Scalars,
) -> tuple[Vectors, Scalars, Scalars]:
    """Simulate each path at a z near its root: that z, log det J, and the weight over φ(z)/det J.

    With a cone χ that is 1 at the root, and G(x) = x / (|x|^m × the unit sphere's area), whose
    divergence is Dirac's delta, f(y) = E[Σₚ Gₚ(F - y) H₍ₚ₎(χ)]. For m = 1, G is the paper's
    indicator less a half. The weight H₍ₚ₎(χ) = δ(χ J⁻¹ eₚ) needs the first two derivatives of F.

    Paths are aimed into the cone, uniformly in radius and in direction. That cancels the pole of
    G, and keeps it at a fixed draw, so the parameters' derivative V may be taken path by path.
    """
    dim = len(root)
    scale = jax.lax.stop_gradient(CONE / jnp.sqrt(1 + norm(root) ** 2))
    radius = jnp.maximum(radius, 10 * jnp.finfo(radius.dtype).eps ** 0.5)
    length = norm(towards)[None]
    direction = jnp.where(length > 0, towards / length, 1 / math.sqrt(dim))
    z = root + (scale * radius)[None] * direction
    if isinstance(leg, AffineLeg):
        value, jacobian = leg.linearise(z)
    else:
        (value, jacobian), (_, curvature) = differentiate(leg.linearise, z)
    miss = value - target[:, None]
    field, log_volume = divide(jacobian, miss)
    divergence = jnp.sum(z * field, axis=0)
    if isinstance(leg, Leg):
        for j in range(dim):
            divergence += divide(jacobian, apply(curvature[:, j], field))[0][j]
    weight = (1 - radius) * divergence + jnp.sum(field * direction, axis=0) / scale
    # The state is measured in the units of z, through the Jacobian at the root.
    standard, log_unit = divide(jax.lax.stop_gradient(near), miss)
    pole = (scale * radius / norm(standard)) ** dim / radius
    return z, log_volume, jnp.exp(log_volume - log_unit) * pole * weight


def _push(pushes: Float[Array, "steps d m"], z: Vectors) -> Float[Array, "steps d paths"]:
    steps, width, dim = pushes.shape
    return apply(pushes.reshape(-1, dim, 1), z).reshape(steps, width, -1)


def _parts(plan: PseudoPlan) -> list[slice]:
    sizes = leg_sizes(plan)
    return [slice(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]
