"""Projecting drawn noise onto the constraints, and the derivative of that projection.

A pinned draw r, rotated by R and added to the mode c, meets an observation to first order only.
Shooting along the directions D then finds the z at which it does so exactly:

    b = c + R r + D z,        Φ(b) = y.

The importance weight needs the displacement d = b − c − r, and log |det J| with J = ∂Φ/∂z.

Their derivative in the parameters θ is taken by the adjoint method. If the estimate has the
gradient g in z, the multiplier λ = −J⁻ᵀ g turns the response of z into λᵀ ∂Φ/∂θ, so that one
linearisation of the flow serves all parameters. The mode and the rotations are held fixed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.devices import spread
from fracjax._core.matrices import log_determinant, solve
from fracjax._likelihoods.bridges.brackets import log_jacobian_correction
from fracjax._likelihoods.bridges.intervals import Groups, Interval
from fracjax._likelihoods.bridges.mode import Mode
from fracjax._likelihoods.bridges.shooting import (
    AffineNoise,
    Integrator,
    Root,
    implicit_root,
    mismatch,
    shoot,
)
from fracjax._model.equation import Params
from fracjax._sde.loops import linearised

Draws = Float[Array, "rows k draws m"]

TRIALS = 12
"""Evaluations of the flow in one projection. A draw that needs more has little weight."""


class Constraints(NamedTuple):
    """What all draws of an interval share. Every leaf has the rows first."""

    interval: Interval
    mode: Mode
    mean_jacobian: Float[Array, "*rows m m"]
    """The `NoiseMean.jacobian` of the interval."""


class Projected(NamedTuple):
    """What the importance weight needs of the projections, or its gradient in them."""

    displacements: Draws
    log_jacobians: Float[Array, "rows draws"]


class Adjoint(NamedTuple):
    """What the derivative needs of each draw."""

    pinned: Draws
    pinned_slope: Draws
    """The derivative of the pinned draw in H."""
    root: Root
    cotangent: Projected
    """The estimate's gradient in the results of the projection."""


# Within one interval, these axes run over the draws.
_PROJECTED_AXES = Projected(displacements=1, log_jacobians=0)  # type: ignore[arg-type]
_ADJOINT_AXES = Adjoint(pinned=1, pinned_slope=1, root=0, cotangent=_PROJECTED_AXES)  # type: ignore[arg-type]


def project(
    integrator: Integrator, params: Params, groups: Groups, constraints: Constraints, pinned: Draws
) -> tuple[Projected, Root]:
    """Move each draw until it meets the observations."""

    def one(constraint: Constraints, pinned: Float[Array, "k m"]) -> tuple[Projected, Root]:
        interval, mode, mean_jacobian = constraint
        rotation = mode.rotations
        noise = AffineNoise(mode.increments + rotation.rotate(pinned), rotation.directions)
        root = shoot(integrator, params, interval, noise, jnp.zeros_like(pinned[0]), TRIALS)
        # A draw that cannot be projected has no weight. The mode stands in, to keep NaN out.
        found = root.found & mode.found
        noise = noise._replace(base=jnp.where(found, noise.base, mode.increments))
        z = jnp.where(found, root.z, 0.0)
        jacobian = jnp.where(found, root.jacobian, jnp.eye(len(z)))
        z, jacobian = implicit_root(integrator, params, interval, noise, z, jacobian)
        displacement = jnp.where(found, noise.at(z) - mode.increments - pinned, 0.0)
        projected = Projected(displacement, _log_jacobian(jacobian, mean_jacobian))
        return projected, Root(z, jacobian, found)

    each_draw = jax.vmap(one, in_axes=(None, 1), out_axes=(_PROJECTED_AXES, 0))
    return groups.map(each_draw, constraints, spread(pinned, 2))


def project_backward(
    integrator: Integrator, params: Params, groups: Groups, constraints: Constraints, draws: Adjoint
) -> tuple[Params, Float[Array, "rows m m"]]:
    """The gradient that passes through the projections: in `params`, and in `mean_jacobian`."""
    backward = partial(_group_backward, integrator, params)
    by_group, of_mean_jacobian = groups.map_groups(backward, constraints, draws)
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), by_group), groups.ungroup(of_mean_jacobian)


class _Perturbation(NamedTuple):
    """The inputs in which the flow is linearised."""

    params: Params
    hurst: Float[Array, ""]
    """A change of H in the pinned draws."""
    z: Float[Array, " m"]
    """A change of every root."""


def _group_backward(
    integrator: Integrator,
    params: Params,
    counted: Bool[Array, " size"],
    constraints: Constraints,
    draws: Adjoint,
) -> tuple[Params, Float[Array, "size m m"]]:
    """`project_backward` for one group of intervals."""

    def mismatches_and_log_jacobians(
        reversible: bool, moved: _Perturbation, group: tuple[Constraints, Adjoint]
    ) -> tuple[Float[Array, "size draws m"], Float[Array, "size draws"]]:
        def one(constraint: Constraints, draw: Adjoint) -> tuple[Array, Array]:
            interval, mode, mean_jacobian = constraint
            rotated = mode.rotations.rotate(draw.pinned + moved.hurst * draw.pinned_slope)
            base = mode.increments + jnp.where(draw.root.found, rotated, 0.0)
            noise, z = AffineNoise(base, mode.rotations.directions), draw.root.z + moved.z
            miss, jacobian = mismatch(integrator, moved.params, interval, noise, z, reversible)
            return miss, _log_jacobian(jacobian, mean_jacobian)

        return jax.vmap(jax.vmap(one, (None, _ADJOINT_AXES)))(*group)

    draws = draws._replace(pinned=spread(draws.pinned, 2))
    basis = jnp.eye(integrator.equation.dim)
    origin = _Perturbation(params, hurst=jnp.zeros(()), z=jnp.zeros(len(basis)))
    _, linear = linearised(mismatches_and_log_jacobians, origin, (constraints, draws))

    still = jax.tree.map(jnp.zeros_like, origin)
    log_jacobian_slopes = jax.vmap(lambda dz: linear(still._replace(z=dz))[1], out_axes=-1)(basis)
    multipliers, through_rotation, of_mean_jacobian = jax.vmap(
        jax.vmap(_draw_backward, (None, _ADJOINT_AXES, 0))
    )(constraints, draws, log_jacobian_slopes)

    cotangents = (
        multipliers * counted[:, None, None],
        draws.cotangent.log_jacobians * counted[:, None],
    )
    (gradient,) = jax.linear_transpose(linear, origin)(cotangents)
    of_draws = gradient.hurst + jnp.sum(through_rotation * counted[:, None])
    of_params = gradient.params | {"hurst": gradient.params["hurst"] + of_draws}
    return of_params, of_mean_jacobian.sum(axis=1)


def _draw_backward(
    constraint: Constraints, draw: Adjoint, log_jacobian_slope: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, ""], Float[Array, "m m"]]:
    """One draw's λ, and the gradients that bypass the flow: in H and in `mean_jacobian`."""
    rotation, root = constraint.mode.rotations, draw.root
    of_displacement, of_log_jacobian = draw.cotangent
    of_z = of_log_jacobian * log_jacobian_slope
    of_z += jnp.sum(rotation.directions * of_displacement[..., None], axis=(0, 1))
    multiplier = jnp.where(root.found, -solve(root.jacobian.T, of_z), 0.0)
    rotated = rotation.rotate(draw.pinned_slope) - draw.pinned_slope
    of_hurst = jnp.sum(of_displacement * rotated) * root.found
    correction_slope = jax.grad(log_jacobian_correction, 1)(root.jacobian, constraint.mean_jacobian)
    return multiplier, of_hurst, of_log_jacobian * correction_slope


def _log_jacobian(
    jacobian: Float[Array, "m m"], mean_jacobian: Float[Array, "m m"]
) -> Float[Array, ""]:
    return log_determinant(jacobian) + log_jacobian_correction(jacobian, mean_jacobian)
