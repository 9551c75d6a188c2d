"""The one-step likelihood: the noise is taken as linear in time between two observations.

Each interval is solved for the increment z that carries one observation to the next. The
likelihood is the Gaussian density of these increments over the Jacobians ∂y/∂z. It is exact when
the drift and the noise fields commute, and otherwise biased at coarse sampling.

For very rough noise no sampling is fine enough to make `brackets.push` negligible, so the
increments take it as their mean.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._core.matrices import apply, orthogonalise
from fracjax._data.series import Series
from fracjax._fitting.objective import (
    Call,
    Evaluation,
    Point,
    Staged,
    gaussian_evaluation,
    unpacked,
    value_and_jacobian,
)
from fracjax._likelihoods.bridges.brackets import Bend, added_volume, bends, pushed_bends, pushes
from fracjax._likelihoods.bridges.intervals import Interval
from fracjax._likelihoods.bridges.proposal import factor_for
from fracjax._likelihoods.bridges.shooting import (
    Course,
    Integrator,
    at_root,
    course_of,
    search,
    straight,
)
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._noise.factor import NoiseFactor, SlopedFactor, noise_factor
from fracjax._noise.steps import Innovations

STEPS = 8
"""The fewest steps of the scheme in an interval."""

ROUGH = 0.2, 0.3
"""The H up to which the increments' mean is the whole push, and that from which it is zero."""


class Shocks(NamedTuple):
    """All that the likelihood needs of the model."""

    hurst: Float[Array, ""]
    increments: Float[Array, "rows m"]
    jacobians: Float[Array, "rows m m"]
    bends: Bend

    def innovations(self, factor: NoiseFactor, intervals: Interval, whole: Any) -> Innovations:
        """The `innovations` about the mean, which is the `whole` push at any H if that is 1."""
        hurst, increments, jacobians, bends = self
        mean, slope = pushes(1, hurst, bends, intervals)
        share = whole + (1 - whole) * share_of_push(hurst)
        stretch = jnp.exp(share * added_volume(jacobians, slope) / increments.shape[1])
        return innovations(
            factor, increments - share * mean[:, 0], jacobians * stretch[:, None, None]
        )


def share_of_push(hurst: Any) -> Any:
    """How much of the mean push the one-step form takes in. Smooth, and for NumPy or JAX."""
    ramp = ((ROUGH[1] - hurst) / (ROUGH[1] - ROUGH[0])).clip(0.0, 1.0)
    return ramp**2 * (3 - 2 * ramp)


def one_step_innovations(
    equation: Equation, params: Params, series: Series, substeps: int, scheme: str
) -> Innovations:
    """The `innovations` of the increments, with `substeps` or more steps of `scheme` to each."""
    course = course_of(equation, params, series, substeps)
    z, jacobians = roots(Integrator(equation, scheme, substeps), params, course)
    bent = bends(equation, params, course.intervals)
    shocks = Shocks(jnp.asarray(params["hurst"]), z, jacobians, bent)
    return shocks.innovations(noise_factor(shocks.hurst, series.grid), course.intervals, 0.0)


def one_step_loglik(
    equation: Equation, params: Params, series: Series, substeps: int, scheme: str
) -> Float[Array, ""]:
    """The log-likelihood. It is NaN if some observation cannot be reached from the one before."""
    return one_step_innovations(equation, params, series, substeps, scheme).loglik(series.observed)


def innovations(
    factor: NoiseFactor, increments: Float[Array, "rows m"], jacobians: Float[Array, "rows m m"]
) -> Innovations:
    """The increments' prediction errors, carried to the units of the state.

    Each coordinate is conditioned on those before it, as for a linear model.
    """
    first = factor.first[:, None]
    rows, _ = jax.vmap(orthogonalise)(jacobians, jacobians)
    errors = jax.vmap(apply)(rows, factor.errors(increments))
    variances = jnp.sum(rows**2, axis=2) * factor.variances[:, None]
    return Innovations(jnp.where(first, 0.0, errors), jnp.where(first, 1.0, variances))


@dataclass(frozen=True)
class OneStep(Staged):
    """The one-step likelihood as an `Objective`, with its Fisher information.

    Its latent is 0, or 1 if a caller asks how far the whole push, at any H, moves the estimate.
    """

    equation: Equation
    substeps: int
    scheme: str

    def start(self, zeros: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """The form as it is."""
        return zeros

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: Series, latent: Float[Array, ""]
    ) -> Evaluation:
        params, _ = call(unpacked, layout, point, slight=True)
        steps = fewest(params, self.substeps)
        course = call(course_of, self.equation, params, series, steps, slight=True)
        integrator = Integrator(self.equation, self.scheme, self.substeps)
        at = point.fixed, point.theta
        factor = factor_for(call, 1, params["hurst"], series.grid)
        found = call(_pushed_roots, (integrator, layout), *at, course)
        bent = call(pushed_bends, (self.equation, layout), *at, course.intervals)
        shocks, tangents = (Shocks._make([*found[order], bent[order]]) for order in (0, 1))
        return call(_evaluation, None, series, course.intervals, factor, shocks, tangents, latent)


def fewest(params: Params, steps: int) -> Float[np.ndarray, "*rows"]:
    """The steps as an input of `course_of`, whose one program then serves every grid."""
    return np.full(np.shape(params["hurst"]), float(steps))


def roots(
    integrator: Integrator, params: Params, course: Course
) -> tuple[Float[Array, "rows m"], Float[Array, "rows m m"]]:
    """Each interval's increment z, NaN if there is none, and ∂end/∂z."""

    def root(interval: Interval, guess: Array) -> tuple[Array, Array]:
        aim = straight(interval, 1)
        z, jacobian, found = search(integrator, params, interval, aim, guess)
        z, jacobian = at_root(integrator, params, interval, aim, z, jacobian)
        return z * jnp.where(found, 1.0, jnp.nan), jacobian

    return course.queue.map(root, course.intervals, course.chord)


def _pushed_roots(
    static: tuple[Integrator, Layout], fixed: Params, theta: Float[Array, " p"], course: Course
) -> tuple[tuple, tuple]:
    integrator, layout = static

    def found(at: Float[Array, " p"]) -> tuple[Array, Array, Array]:
        params = layout.unpack(at, fixed)
        return params["hurst"], *roots(integrator, params, course)

    return value_and_jacobian(found, theta)


def _evaluation(
    _: None,
    series: Series,
    intervals: Interval,
    sloped: SlopedFactor,
    shocks: Shocks,
    tangents: Shocks,
    whole: Float[Array, ""],
) -> Evaluation:
    def errors(moved: Shocks) -> Innovations:
        return moved.innovations(sloped.shifted(moved.hurst - shocks.hurst), intervals, whole)

    along = jax.vmap(lambda tangent: jax.jvp(errors, (shocks,), (tangent,)), out_axes=(None, 0))
    at, slopes = along(tangents)
    return gaussian_evaluation(at, slopes, series.observed)._replace(latent=whole)
