"""Expectation propagation: all sites are matched at once, and the filter is run again.

At the fixed point the likelihood is stationary in the sites, so its gradient needs no derivative
of them.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fracjax._core.matrices import diagonal, inner
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, Unpack, value_and_jacobian
from fracjax._likelihoods.hidden import smoother
from fracjax._likelihoods.hidden.laws import openings, rows_of
from fracjax._likelihoods.hidden.linear_state.prior import Prior, state_system
from fracjax._likelihoods.hidden.linear_state.tilting import NODES, Frame, locate, matched, tilt
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._likelihoods.linear.transitions import Transitions
from fracjax._model.equation import Equation, Params

SWEEPS = 100

TOLERANCE = 1e-6
"""The sum over the rows of the squared mismatch of the moments, in standard deviations."""


HASTE = 1e-3


class Settled(NamedTuple):
    """The Gaussian approximation. Its marginals have the sites' centres as their means."""

    sites: Sites
    variance: Float[Array, "rows m m"]
    frame: Frame
    """Where each row's nodes lie."""
    sound: Bool[Array, ""]
    """Whether it converged, to a proper law."""


@dataclass(frozen=True)
class Propagated:
    """The approximate likelihood as an objective. It carries its sites from step to step."""

    equation: Equation
    cells: int

    def start(self, series: Series) -> Sites:
        """Sites that say nothing."""
        rows, dim = len(series.times), self.equation.dim
        return Sites(jnp.zeros((rows, dim)), jnp.zeros((rows, dim)), jnp.zeros((rows, dim, dim)))

    def evaluate(
        self, key: PRNGKeyArray, theta: Array, unpack: Unpack, series: Series, latent: Sites
    ) -> Evaluation:
        """The information is the scores' outer product. The sites' own would overstate it."""
        value, scores, sites = self.scores(theta, unpack, series, latent)
        return Evaluation(value, scores.sum(axis=1), inner(scores, scores), sites)

    def scores(
        self, theta: Float[Array, " p"], unpack: Unpack, series: Series, sites: Sites
    ) -> tuple[Float[Array, ""], Float[Array, "p rows"], Sites]:
        """The value, each row's share of its gradient, and the sites."""
        equation, rows = self.equation, rows_of(series)
        moves, move_slopes = value_and_jacobian(
            lambda at: Prior.of(equation, self.cells, unpack(at), series).moves, theta
        )
        prior = Prior(state_system(equation, unpack(theta), series), series, moves)
        sites, variance, frame, sound = settle(equation, unpack(theta), prior, sites, True)

        def local(at: Array) -> tuple[Array, Sites]:
            tilted = tilt(equation, NODES[equation.dim], unpack(at), rows, sites, variance, frame)
            return tilted.log_mass, jax.vmap(matched)(sites, variance, frame, tilted)[0]

        # A parameter of the law moves the sites. That leaves the sum of the scores as it is, but
        # makes each the score of a prediction, as the information needs.
        (masses, _), (mass_slopes, site_slopes) = value_and_jacobian(local, theta)
        mass_slopes += jnp.sum(site_slopes.precision * variance[None], axis=(2, 3)) / 2

        def terms_of(own: Transitions, sites: Sites) -> Float[Array, " rows"]:
            steps = own.steps._replace(decay=moves.steps.decay)  # It has no derivative.
            return replace(prior, moves=own._replace(steps=steps)).terms(sites)

        def along(tangents: tuple) -> tuple[Array, Array]:
            return jax.jvp(terms_of, (moves, sites), tangents)

        terms, slopes = jax.vmap(along, out_axes=(None, 0))((move_slopes, site_slopes))
        return jnp.where(sound, jnp.sum(terms + masses), jnp.nan), slopes + mass_slopes, sites

    def settled(self, params: Params, series: Series) -> tuple[Prior, Settled]:
        """The approximation, found from nothing."""
        prior = Prior.of(self.equation, self.cells, params, series)
        return prior, settle(self.equation, params, prior, self.start(series))

    def value(self, params: Params, prior: Prior, settled: Settled) -> Float[Array, ""]:
        """The log-likelihood under given sites."""
        equation, rows = self.equation, rows_of(prior.series)
        masses = tilt(equation, NODES[equation.dim], params, rows, *settled[:3]).log_mass
        total = jnp.sum(prior.terms(settled.sites, True) + masses)
        return total * jnp.where(settled.sound, 1.0, jnp.nan)


def settle(
    equation: Equation, params: Params, prior: Prior, start: Sites, hasty: bool = False
) -> Settled:
    """Iterate from these sites. A sweep that fails or gains little shortens the next step.

    A `hasty` iteration ends once its error is small beside the change that it had to follow.
    """
    rows, size = rows_of(prior.series), len(start.centre)
    finest = max(TOLERANCE, size * (300 * float(jnp.finfo(start.slope.dtype).eps)) ** 2)

    def sweep(carry: tuple) -> tuple:
        count, share, tolerance, distance, target, old = carry
        sites = jax.tree.map(lambda a, b: a + share * (b - a), old[0], target)
        found = smoother.backward(prior.chain(sites.centre), prior.filtered(sites))
        sites = sites.about(found.mean[..., 0])
        frame, tilted = locate(equation, params, rows, sites, found.variance)
        wanted, gaps = jax.vmap(matched)(sites, found.variance, frame, tilted)
        gap = jnp.sum(gaps)
        good = jnp.isfinite(gap + jnp.sum(wanted.precision))
        longer = jnp.where(gap < 0.8 * distance, 1.1 * share, jnp.maximum(0.7 * share, 0.2))
        new = gap, wanted, (sites, found.variance, frame)
        kept = jax.tree.map(partial(jnp.where, good), new, carry[3:])
        if hasty:
            enough = jnp.fmax(finest, HASTE * jnp.minimum(gap, 1.0))
            tolerance = jnp.where(count == 0, enough, tolerance)
        return count + 1, jnp.where(good, jnp.minimum(longer, 1.0), share / 3), tolerance, *kept

    def going(carry: tuple) -> Bool[Array, ""]:
        return (carry[0] < SWEEPS) & (carry[1] > 0.01) & (carry[3] > carry[2])

    nothing = Sites(start.centre, 0 * start.slope, 0 * start.precision)
    old = nothing, nothing.precision, Frame(start.centre, nothing.precision)
    first = 0, jnp.ones(()), jnp.full((), finest, float), jnp.full((), jnp.inf, float), start, old
    *_, tolerance, distance, _, (sites, variance, frame) = jax.lax.while_loop(going, sweep, first)
    vague = diagonal(variance) > 0.1 * prior.width[None]
    proper = ~jnp.any(vague & openings(prior.series)[:, None])
    return Settled(sites, variance, frame, (distance <= tolerance) & proper)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def loglik(objective: Propagated, params: Params, series: Series) -> Float[Array, ""]:
    """The log-likelihood, or NaN. A second derivative must be taken in forward mode."""
    return objective.value(params, *objective.settled(params, series))


@loglik.defjvp
def _loglik_jvp(objective: Propagated, primals: tuple, tangents: tuple) -> Any:
    settled = objective.settled(*primals)[1]

    def held(params: Params, series: Series) -> Float[Array, ""]:
        prior = Prior.of(objective.equation, objective.cells, params, series, reverse=True)
        return objective.value(params, prior, settled)

    return jax.jvp(held, primals, tangents)
