"""Statistical linearisation of the steps and of the observations.

A function g is replaced, over a Gaussian law of its argument z, by the straight line that is
nearest to it in mean square. By Stein's lemma that line is

    g(z) ≈ E[g] + E[∇g] (z − E[z]).

The expectations are taken at the sigma points of the unscented transform. The log-density of an
observation is replaced in the same way by a quadratic, which is called a site.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._core.matrices import cholesky, diagonal, product
from fracjax._likelihoods.hidden.laws import Rows, law_of, log_density
from fracjax._likelihoods.hidden.nonlinear_state.splitting import SplitStep, after_drift, after_kick
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._model.equation import Equation, Params

Tree = TypeVar("Tree")


class Gaussian(NamedTuple):
    """A normal law, or one for each step or row."""

    mean: Float[Array, "*steps z"]
    variance: Float[Array, "*steps z z"]


def linearised_step(
    equation: Equation, params: Params, step: SplitStep, over: Gaussian
) -> tuple[Float[Array, " m"], Float[Array, "m m+d"]]:
    """E[g] and E[∇g], where g is the state after a step and z the state before and the noise."""

    def after(both: Float[Array, " m+d"]) -> Float[Array, " m"]:
        state, increment = both[: equation.dim], both[equation.dim :]
        drifted = after_drift(equation, params, step, state)
        return after_kick(equation, params, step, drifted, increment)

    return expectation(partial(with_jacobian, after), over)


def site_of(equation: Equation, params: Params, row: Rows, over: Gaussian) -> Sites:
    """The quadratic that stands for a row's log-density, over this law of its state."""
    if equation.observation_kind == "law":
        gradient = jax.jacfwd(partial(log_density, equation, params, row))
        slope, hessian = expectation(partial(with_jacobian, gradient), over)
        # Where the log-density is not concave, the site only tilts.
        return Sites(over.mean, slope, jnp.where((diagonal(hessian) <= 0).all(), -hessian, 0.0))
    signal = partial(with_jacobian, lambda state: law_of(equation, params, row, state).mean)  # type: ignore[attr-defined]
    is_curved = equation.observation_kind == "nonlinear"
    mean, slopes = expectation(signal, over) if is_curved else signal(over.mean)
    variances = law_of(equation, params, row, over.mean).variance  # type: ignore[attr-defined]
    precisions = jnp.where(row.seen, 1 / variances, 0.0)
    mean, slopes = jnp.where(row.seen, mean, 0.0), jnp.where(row.seen[:, None], slopes, 0.0)
    weighted = slopes.T * precisions[None]
    return Sites(over.mean, product(weighted, row.values - mean), product(weighted, slopes))


def sigma_points(law: Gaussian) -> Float[Array, "z 2*z+1"]:
    """The mean, and then a pair of points about it on each axis of the covariance."""
    size = len(law.mean)
    axes = np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])
    units = jnp.asarray(np.sqrt(_squared_radius(size)) * axes, float)
    return law.mean[:, None] + product(cholesky(law.variance, singular=True), units)


def expectation(function: Callable[[Array], Tree], law: Gaussian) -> Tree:
    """A function's mean, exact for a cubic. Where it is undefined, its central value serves."""
    size = len(law.mean)
    squared_radius = _squared_radius(size)

    def mean(values: Array) -> Array:
        outer = jnp.where(jnp.isfinite(values[1:]), values[1:], values[:1])
        return (1 - size / squared_radius) * values[0] + outer.sum(axis=0) / (2 * squared_radius)

    return jax.tree.map(mean, jax.vmap(function, 1)(sigma_points(law)))


def with_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The value of a function and its Jacobian."""

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (point,), (direction,))

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(len(point), dtype=point.dtype))


def _squared_radius(size: int) -> int:
    """3 matches the normal's fourth moment. Past three dimensions it needs a negative weight."""
    return max(size, 3)
