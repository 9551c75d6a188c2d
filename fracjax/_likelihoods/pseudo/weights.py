"""Each path's weight w, whose mean over the paths is the density f(y) of one observation.

This is conditional Monte Carlo. The *window* is the last time steps before the observation. Among
the normals that drive it, m orthonormal directions are chosen, where m is the state's dimension.
A simulated path's own coordinates along them are removed, and free coordinates z take their place.
With all other noise held fixed, the state at the observation's time is a map F(z), with the
Jacobian J = F′. Let z* be the root of F(z) = y, and φ the standard normal density.

The root is taken to be unique. The directions are oriented so that det J > 0, and a path on which
det J changes sign counts as a failure.

The method "conditional" changes variables, which integrates z out exactly:

    w = φ(z*) / |det J(z*)|.

The method "malliavin" integrates by parts, as equation (20) of Chronopoulou and Tindel does. Its
localising function is the cone χ(z) = max(0, 1 − |z − z*| / ρ), of radius ρ. Let G be a kernel
whose divergence is Dirac's delta. With J* = J(z*), and A the area of the unit sphere, it is

    G(x) = x / (A |det J*| |J*⁻¹ x|ᵐ),

which is the Poisson kernel in the units of z. For m = 1, G(x) = 1{x > 0} − 1/2. Then

    f(y) = E[Σₚ Gₚ(F(z) − y) H₍ₚ₎(χ)],        H₍ₚ₎(χ) = δ(χ J⁻¹ eₚ),   δ(u) = u·z − div u,

where H₍ₚ₎ is the Malliavin weight and δ the Skorokhod integral. The point z is drawn about z*,
uniformly in direction and in distance up to ρ. The density of that draw cancels the pole of G. As
the parameters change, z moves with z* and never crosses the pole, so the weight can be
differentiated path by path.

For the method "pairwise", f is the joint density of two neighbouring observations. The window then
has two parts, one ending at each. Each part has its own z, and their conditional weights multiply.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._likelihoods.pseudo.endpoint import (
    AffineMap,
    Directions,
    EndpointMap,
    Root,
    choose_directions,
    find_root,
)
from fracjax._likelihoods.pseudo.histories import History, PathBlock, Window, part_sizes
from fracjax._likelihoods.pseudo.pathwise import (
    Matrices,
    Scalars,
    Vectors,
    apply,
    norm,
    solve_and_log_det,
    value_and_jacobian,
)
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._model.equation import Params

CONE_RADIUS = 0.5
"""ρ, for a root at z = 0. The cone narrows in the tails, where φ is steep.

A wider cone adds variance, and a narrower one loses digits in F(z) − y.
"""


class Target(NamedTuple):
    """The values y at which the parts of one window must end."""

    values: Float[Array, "parts m"]
    counted: Bool[Array, " parts"]
    """False at a path's first row, which is given, and in padding."""


class Weights(NamedTuple):
    """Each path's weight is w = `factor` × exp(`log_size`), so that far tails do not underflow."""

    log_size: Scalars
    factor: Scalars
    roots: Float[Array, "parts*m paths"]
    """z*."""
    log_determinants: Float[Array, "parts paths"]
    """log det J."""
    log_damping: Scalars
    """The log-weight of the shift of the noise that keeps a path's derivative in θ bounded.

    The module `damping` makes that shift, which vanishes at the present θ. So does this term of
    `log_size`, but its gradient does not. That gradient has mean zero and serves as a control
    variate, so it is kept on failed paths too.
    """


class Failures(NamedTuple):
    """The paths that have no weight."""

    failed: Bool[Array, " paths"]
    overflowed: Bool[Array, " paths"]
    """Those among them that overflow."""
    squared_distance: Scalars
    """|z|² where the search ended, which tells how much a failed path could have weighed.

    It is 0 where z is NaN. That gives such a path no weight: it assumes the worst about what was
    lost with it, so that the estimate is flagged.
    """


def window_directions(
    history: History, params: Params, window: Window, starts: Float[Array, "parts m"]
) -> tuple[Directions, ...]:
    """The directions of each part of a window, from the path without noise from its `starts`."""
    parts = zip(_parts(history.plan), starts, strict=True)
    return tuple(choose_directions(history, params, window, part, start) for part, start in parts)


def path_weights(
    history: History,
    params: Params,
    block: PathBlock,
    window: Window,
    target: Target,
    directions: tuple[Directions, ...],
    *,
    fraction: Scalars,
    cone_normals: Vectors | None,
) -> tuple[Weights, Failures]:
    """The weights of one block of paths at one observation.

    For "malliavin", z lies at a uniform `fraction` of ρ from z*, in the direction of
    `cone_normals`. Both are independent of the noise that is held. Without `cone_normals`, the
    path's own coordinates give the direction, since they are removed from that noise.
    """
    equation, plan = history.equation, history.plan
    start, normals, increments = history.within(window, block)
    factor = jnp.ones_like(fraction)
    failed = overflowed = jnp.zeros(fraction.shape, bool)
    points, roots, log_determinants = [], [], []
    for number, (part, along) in enumerate(zip(_parts(plan), directions, strict=True)):
        y, counted = target.values[number], target.counted[number]
        # Remove the path's own coordinates along the directions, so that z can replace them.
        drawn = jnp.sum(along.normals[..., None] * normals[:, :, None, :], axis=(0, 1))
        increments = increments - along.increments_at(drawn)
        stepwise = EndpointMap(
            equation=equation,
            scheme=plan.scheme,
            params=params,
            times=window.times[part],
            lengths=window.lengths[part],
            start=start,
            increments=increments[part],
            directions=along.increments[part],
        )
        endpoint = AffineMap.of(stepwise, window.origin) if plan.linear else stepwise
        root, jacobian = _differentiable_root(endpoint, y, counted)
        if plan.method == "malliavin":
            # This method's window has one part, so `factor` is set once.
            towards = drawn if cone_normals is None else cone_normals
            z, log_determinant, factor = _integrate_by_parts(
                endpoint, y, root.z, jacobian, towards, fraction
            )
        else:
            z, log_determinant = root.z, solve_and_log_det(endpoint.linearise(root.z)[1], root.z)[1]
        finite = jnp.isfinite(log_determinant) & jnp.isfinite(factor) & jnp.isfinite(norm(z))
        solved = root.found & finite
        overflowed |= counted & root.overflowed & ~failed
        failed |= counted & ~solved
        points.append(jnp.where(counted, z, 0.0))
        roots.append(jnp.where(counted, root.z, 0.0))
        log_determinants.append(jnp.where(counted, log_determinant, 0.0))
        # The next part starts from this observation, and its noise remembers the z* that led there.
        start = jnp.broadcast_to(y[:, None], start.shape)
        increments += along.increments_at(jnp.where((counted & solved)[None], root.z, 0.0))
    all_roots = jnp.concatenate(roots)
    constant = jnp.sum(target.counted) * equation.dim * math.log(2 * math.pi) / 2
    log_size = -jnp.sum(jnp.concatenate(points) ** 2, axis=0) / 2 - sum(log_determinants) - constant
    log_damping = jnp.zeros_like(fraction)
    if block.log_damping is not None and window.rows is not None:
        log_damping = block.log_damping[window.rows[-1]]
    weights = Weights(
        log_size=jnp.where(failed, -jnp.inf, log_size + log_damping),
        factor=jnp.where(failed, 0.0, factor),
        roots=jnp.where(failed[None], 0.0, all_roots),
        log_determinants=jnp.where(failed[None], 0.0, jnp.stack(log_determinants)),
        log_damping=log_damping,
    )
    return weights, Failures(failed, overflowed, jnp.nan_to_num(jnp.sum(all_roots**2, axis=0)))


def _differentiable_root(
    endpoint: EndpointMap | AffineMap, y: Float[Array, " m"], counted: Bool[Array, ""]
) -> tuple[Root, Matrices]:
    """The root z* as a function of the parameters, and the Jacobian next to it."""
    if isinstance(endpoint, AffineMap):
        z = solve_and_log_det(endpoint.jacobian, y[:, None] - endpoint.offset)[0]
        finite = jnp.isfinite(norm(z))
        return Root(z, found=finite, overflowed=~finite), endpoint.jacobian
    root = find_root(endpoint, y, counted)
    # One more Newton step polishes the root and carries its derivative in the parameters.
    value, jacobian = endpoint.linearise(root.z)
    jacobian = jax.lax.stop_gradient(jacobian)
    polished = root.z + solve_and_log_det(jacobian, y[:, None] - value)[0]
    return root._replace(z=jnp.where(root.found[None], polished, root.z)), jacobian


def _integrate_by_parts(
    endpoint: EndpointMap | AffineMap,
    y: Float[Array, " m"],
    root: Vectors,
    root_jacobian: Matrices,
    towards: Vectors,
    fraction: Scalars,
) -> tuple[Vectors, Scalars, Scalars]:
    """A point z within the cone, log det J there, and the weight divided by φ(z) / det J."""
    dim = len(root)
    radius = jax.lax.stop_gradient(CONE_RADIUS / jnp.sqrt(1 + norm(root) ** 2))
    fraction = jnp.maximum(fraction, 10 * jnp.finfo(fraction.dtype).eps ** 0.5)
    length = norm(towards)[None]
    direction = jnp.where(length > 0, towards / length, 1 / math.sqrt(dim))
    z = root + (radius * fraction)[None] * direction
    if isinstance(endpoint, AffineMap):
        value, jacobian = endpoint.linearise(z)
    else:
        (value, jacobian), (_, hessian) = value_and_jacobian(endpoint.linearise, z)
    miss = value - y[:, None]
    # With u = J⁻¹ (F − y) and χ = 1 − fraction, Σₚ (F − y)ₚ H₍ₚ₎(χ) is χ × `skorokhod` − u·∇χ,
    # where `skorokhod` is Σₚ (F − y)ₚ δ(J⁻¹ eₚ).
    u, log_determinant = solve_and_log_det(jacobian, miss)
    skorokhod = jnp.sum(z * u, axis=0)
    if isinstance(endpoint, EndpointMap):
        for j in range(dim):
            skorokhod += solve_and_log_det(jacobian, apply(hessian[:, j], u))[0][j]
    weight = (1 - fraction) * skorokhod + jnp.sum(u * direction, axis=0) / radius
    # J*⁻¹ (F − y) and log det J*, for the kernel G.
    standard_miss, log_det_at_root = solve_and_log_det(jax.lax.stop_gradient(root_jacobian), miss)
    kernel_over_proposal = (radius * fraction / norm(standard_miss)) ** dim / fraction
    determinants = jnp.exp(log_determinant - log_det_at_root)
    return z, log_determinant, determinants * kernel_over_proposal * weight


def _parts(plan: PseudoPlan) -> list[slice]:
    sizes = part_sizes(plan)
    return [slice(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]
