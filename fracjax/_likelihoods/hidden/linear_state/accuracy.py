"""How far expectation propagation is from the likelihood, and what that does to an estimate.

The true likelihood is the approximate one times the expectation of a product of ratios, tilted law
over marginal. Each has mean 1, so the error begins with the covariances of pairs of them. In
Hermite polynomials those are products of the tilted laws' third and fourth cumulants, times that
power of the rows' correlation. The quadrature's own error is added.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._core.matrices import divide, product
from fracjax._data.series import Series
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import Thetas, real_type, starting_latent
from fracjax._fitting.solutions import Solution
from fracjax._likelihoods.hidden import smoother
from fracjax._likelihoods.hidden.laws import rows_of
from fracjax._likelihoods.hidden.linear_state.prior import Prior
from fracjax._likelihoods.hidden.linear_state.propagation import Propagated, settle
from fracjax._likelihoods.hidden.linear_state.tilting import NODES, rule, tilt
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

LAGS = 24
"""How many rows apart the pairs may be."""

STEP = 0.3
"""In standard errors: how far the parameters are moved to see the error change."""

UNTRUSTED = 0.5
"""The bias in standard errors past which a fit has failed."""


def check(problem: Problem, objective: Propagated, estimates: list[Solution]) -> None:
    """Record each estimate's error, and make a fault of one that is too large."""
    static, theta = (objective, problem.layout), np.array([each.theta for each in estimates])
    errors, sites = errors_at(problem, objective, theta)
    biases = np.zeros(len(problem))
    for index in range(theta.shape[1]):
        steps, sizes = zip(*(_step(problem, each, index) for each in estimates), strict=True)
        if len(rows := np.flatnonzero(sizes)):
            moved = (theta + np.array(steps))[rows].astype(real_type())
            there = problem.take(rows).map(_error, static, moved, take(sites, rows))[0]
            biases[rows] = np.maximum(
                biases[rows], abs(there - errors[rows]) / take(np.array(sizes), rows)
            )
    counts = problem.observations.count
    for estimate, error, bias, count in zip(estimates, errors, biases, counts, strict=True):
        estimate.settings |= {"loglik_error": -float(error), "approximation_error": float(bias)}
        sizes = (
            f"about {abs(error):.2g} in the log-likelihood, and {bias:.2g} standard errors in the "
            "estimates."
        )
        if bias < UNTRUSTED and abs(error) < 1 + count / 100:
            estimate.notes.append(f"The likelihood is approximate. Its error is {sizes}")
        else:
            estimate.faults.append(
                "Given the data, the state is too far from Gaussian for expectation propagation"
                + (f": its error is {sizes}" if np.isfinite(bias + error) else " to settle.")
                + " That happens when a value fits two states, or only bounds the state."
            )


def errors_at(problem: Problem, objective: Propagated, theta: Thetas) -> tuple[np.ndarray, Sites]:
    """Each row's `error`, with its sites found from nothing."""
    blank = starting_latent(problem, objective, None)
    return problem.map(_error, (objective, problem.layout), theta.astype(real_type()), blank)


def error(
    objective: Propagated, params: Params, series: Series, sites: Sites
) -> tuple[Array, Sites]:
    """The true log-likelihood less the approximate one, and the sites."""
    equation, rows, dim = objective.equation, rows_of(series), objective.equation.dim
    prior = Prior.of(equation, objective.cells, params, series)
    sites, variance, frame, sound = settle(equation, params, prior, sites, True)
    finer = 2 * NODES[dim] - 1
    used, fine = (
        tilt(equation, n, params, rows, sites, variance, frame) for n in (NODES[dim], finer)
    )
    lagged = smoother.backward(prior.chain(sites.centre), prior.filtered(sites), LAGS).lagged
    whiten = jax.vmap(lambda root: divide(root, jnp.eye(dim)))(frame.root)
    cumulants = jax.vmap(_cumulants, (None, 0))(
        jnp.asarray(rule(dim, finer)[0], float), fine.weights
    )

    def pair(covariance: Array, own: tuple, other: tuple) -> Float[Array, ""]:
        correlation = product(own[0], product(other[0], covariance.T).T)
        total = jnp.zeros(())
        for left, right, factorial in zip(own[1:], other[1:], (6, 24), strict=True):
            for _ in range(right.ndim):
                right = jnp.moveaxis(product(correlation, right), 0, -1)
            total += jnp.sum(left * right) / factorial
        return total

    def at_lag(lag: Array) -> Float[Array, ""]:
        own = whiten, *cumulants
        later = jax.tree.map(lambda leaf: jnp.roll(leaf, -1 - lag, axis=0), own)
        block = jax.lax.dynamic_slice_in_dim(lagged, lag * dim, dim, axis=2)
        return jnp.sum(jax.vmap(pair)(block, own, later))

    total = jnp.sum(jax.lax.map(at_lag, jnp.arange(LAGS))) + jnp.sum(fine.log_mass - used.log_mass)
    return jnp.where(sound, total, jnp.nan), sites


def _cumulants(
    nodes: Float[Array, "m nodes"], weights: Float[Array, " nodes"]
) -> tuple[Array, Array]:
    """The third and fourth, of a law that is nearly standard."""
    centred = nodes - jnp.sum(nodes * weights[None], axis=1, keepdims=True)
    squares = centred[:, None] * centred[None]
    weighted = squares * weights[None, None]
    second = weighted.sum(axis=2)
    pairs = second[:, :, None, None] * second[None, None]
    fourth = jnp.sum(weighted[:, :, None, None] * squares[None, None], axis=4)
    return (
        jnp.sum(weighted[:, :, None] * centred[None, None], axis=3),
        fourth - pairs - pairs.transpose(0, 2, 1, 3) - pairs.transpose(0, 2, 3, 1),
    )


def _step(problem: Problem, estimate: Solution, index: int) -> tuple[np.ndarray, float]:
    """A step along which the error's slope is one parameter's bias, and its size. 0 if none."""
    column = estimate.cov[index]
    if np.isfinite(column[index]):
        direction = column / np.sqrt(column[index])
        size = STEP / max(1.0, 2 * STEP * np.max(abs(direction) / problem.layout.reach()))
        for step in (size * direction, -size * direction):
            if (np.clip(point := estimate.theta + step, *problem.box) == point).all():
                return step, size
    return np.zeros(len(column)), 0.0


def _error(
    static: tuple[Propagated, Layout], series: Series, fixed: Params, theta: Array, sites: Sites
) -> tuple[Array, Sites]:
    return error(static[0], static[1].unpack(theta, fixed), series, sites)
