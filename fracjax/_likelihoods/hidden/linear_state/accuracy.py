"""The error of expectation propagation's log-likelihood, and the bias that it gives an estimate.

With q the Gaussian approximation and rᵢ the ratio of row i's tilted distribution to its marginal,
the true likelihood is the approximate one times E_q Πᵢ rᵢ(xᵢ). Each rᵢ has the mean 1, so the error
begins with the covariances of pairs. An Edgeworth expansion of each ratio gives

    error ≈ Σ_{i<j} [ κ₃ᵢ κ₃ⱼ ρᵢⱼ³ / 3! + κ₄ᵢ κ₄ⱼ ρᵢⱼ⁴ / 4! ],

with κ the standardised cumulants of the tilted distributions, and ρ the correlation of two states
under q. The first two cumulants drop out, since they were matched. The error of the quadrature is
added, from a rule with twice the nodes.

A constant error moves no estimate. The bias of one is the error's slope, per standard error, along
the direction in which that parameter changes while the others follow it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.arrays import AnyArray
from fracjax._core.matrices import diagonal, divide, product
from fracjax._data.series import Series
from fracjax._likelihoods.hidden import smoother
from fracjax._likelihoods.hidden.linear_state.likelihood import PropagationLikelihood
from fracjax._likelihoods.hidden.linear_state.propagation import propagate
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._likelihoods.hidden.tilting import NODES, standard_rule, tilt
from fracjax._likelihoods.monte_carlo import UNTRUSTED
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

LAGS = 24
"""How many rows apart the pairs may be. The work grows with it, and the cubes of the correlations
beyond it are small."""

STEP = 0.3
"""How far the parameters are moved to find the error's slope, in standard errors. A shorter step
would magnify the iteration's own tolerance."""

ERROR_PER_VALUE = 0.01
"""The error of the log-likelihood, for each observed value, past which a fit has failed. One more
unit is allowed in all. A larger error would mislead a comparison of models."""


class Accuracy(NamedTuple):
    """How good the approximation is at an estimate. The error is NaN if it did not converge."""

    error: Float[AnyArray, "*sets"]
    """The true log-likelihood less the approximate one."""
    bias: Float[AnyArray, "*sets"]
    """The largest bias of a parameter, in its standard errors."""

    def is_trusted(self, count: Int[AnyArray, "*sets"]) -> Bool[AnyArray, "*sets"]:
        """Whether a fit to so many values may stand."""
        allowed = 1 + ERROR_PER_VALUE * count
        return (self.bias < UNTRUSTED) & (self.error < allowed) & (self.error > -allowed)


def accuracy_at(
    static: tuple[PropagationLikelihood, Layout],
    series: Series,
    fixed: Params,
    theta: Float[Array, " p"],
    cov: Float[Array, "p p"],
    box: Float[AnyArray, "2 p"],
) -> Accuracy:
    """The accuracy at the estimate `theta`, which has this covariance and lies in this `box`."""
    likelihood, layout = static
    points, distances = _probes(theta, cov, box, layout.reach())

    def visit(start: Sites, inputs: tuple[Array, Array]) -> tuple[Sites, Float[Array, ""]]:
        """The estimate comes first, and its sites are the start at every other point."""
        index, point = inputs
        error, sites = _loglik_error(likelihood, layout.unpack(point, fixed), series, start)
        return jax.tree.map(partial(jnp.where, index == 0), sites, start), error

    inputs = jnp.arange(1 + layout.size), jnp.concatenate([theta[None], points])
    _, errors = jax.lax.scan(visit, likelihood.flat_sites(series), inputs)
    slopes = jnp.where(distances > 0, abs(errors[1:] - errors[0]) / distances, 0.0)
    return Accuracy(errors[0], jnp.max(slopes, initial=0.0))


def _loglik_error(
    likelihood: PropagationLikelihood, params: Params, series: Series, start: Sites
) -> tuple[Float[Array, ""], Sites]:
    """The true log-likelihood less the approximate one, and the sites, found from `start`."""
    rows, prior = likelihood.rows(params, series), likelihood.prior(params, series)
    log_density, dim = likelihood.log_density(params), likelihood.equation.dim
    sites, variance, frame, converged = propagate(log_density, rows, prior, start, warm=True)
    order = 2 * NODES[dim] - 1
    used = tilt(log_density, rows, sites, variance, frame)
    finer = tilt(log_density, rows, sites, variance, frame, order)

    lagged = smoother.backward(prior.chain(sites.centre), prior.predicted(sites), LAGS).lagged
    whitening = jax.vmap(lambda root: divide(root, jnp.eye(dim)))(frame.root)
    nodes = standard_rule(dim, order)[0]
    third, fourth = jax.vmap(_cumulants, (None, 0))(nodes, finer.weights)

    def pairs_at(lag: Int[Array, ""]) -> Float[Array, ""]:
        def later(array: Array) -> Array:
            return jnp.roll(array, -1 - lag, axis=0)

        covariance = jax.lax.dynamic_slice_in_dim(lagged, lag * dim, dim, axis=2)
        correlation = jax.vmap(_whitened)(covariance, whitening, later(whitening))
        contract = jax.vmap(_contracted)
        skewness = contract(correlation, third, later(third))
        return jnp.sum(skewness / 6 + contract(correlation, fourth, later(fourth)) / 24)

    of_pairs = jnp.sum(jax.lax.map(pairs_at, jnp.arange(LAGS)))
    of_quadrature = jnp.sum(finer.log_mass - used.log_mass)
    return jnp.where(converged, of_pairs + of_quadrature, jnp.nan), sites


def _probes(
    theta: Float[Array, " p"],
    cov: Float[Array, "p p"],
    box: Float[AnyArray, "2 p"],
    reach: Float[np.ndarray, " p"],
) -> tuple[Float[Array, "p p"], Float[Array, " p"]]:
    """For each parameter, the θ at which the error shows its bias, and how far away that is.

    The distance is in standard errors. It is 0 if the parameter has none, or if the step would
    leave the `box` either way. No coordinate moves by more than half of its `reach`.
    """

    def probe(column: Float[Array, " p"], variance: Float[Array, ""]) -> tuple[Array, Array]:
        direction = column / jnp.sqrt(variance)
        size = STEP / jnp.maximum(1.0, 2 * STEP * jnp.max(abs(direction) / reach))
        up, down = theta + size * direction, theta - size * direction
        fits_up, fits_down = (jnp.all((box[0] <= end) & (end <= box[1])) for end in (up, down))
        point = jnp.where(fits_up, up, jnp.where(fits_down, down, theta))
        return point, jnp.where(fits_up | fits_down, size, 0.0)

    return jax.vmap(probe)(cov, diagonal(cov))


def _cumulants(
    nodes: Float[Array, "m nodes"], weights: Float[Array, " nodes"]
) -> tuple[Float[Array, "m m m"], Float[Array, "m m m m"]]:
    """The third and the fourth cumulants of a law on these nodes."""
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


def _whitened(
    covariance: Float[Array, "m m"], left: Float[Array, "m m"], right: Float[Array, "m m"]
) -> Float[Array, "m m"]:
    return product(left, product(right, covariance.T).T)


def _contracted(correlation: Float[Array, "m m"], left: Array, right: Array) -> Float[Array, ""]:
    """Two cumulant tensors of one order, with each pair of indices joined by the correlation."""
    for _ in range(right.ndim):
        right = jnp.moveaxis(product(correlation, right), 0, -1)
    return jnp.sum(left * right)
