"""Tilted distributions and their moments, by adaptive Gauss-Hermite quadrature.

With q the Gaussian marginal of a row's state, s its site and p(y | x) its true likelihood, the
tilted distribution is proportional to

    q(x) p(y | x) / s(x),

the cavity q / s times the true likelihood. Moment matching gives the site for which the marginal
has the mean and the covariance of the tilted distribution. The nodes are laid on a Gaussian, their
frame, which starts as q and is moved until it resembles the tilted distribution.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.matrices import apply, cholesky, diagonal, inner, inverse, product
from fracjax._likelihoods.hidden.laws import Rows
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._likelihoods.quadrature import gauss_hermite

NODES = {1: 20, 2: 12, 3: 8}
"""The nodes along each axis, by the dimension of the state. The work grows as their power."""

MOST_MOVES = 40
"""How often a frame may be moved. Each move can shrink it about threefold."""

LogDensity = Callable[[Rows, Float[Array, " m"]], Float[Array, ""]]
"""log p(y | x), for one row and one state."""


class Frame(NamedTuple):
    """The Gaussian on which a row's nodes are laid: node z stands for x = mean + root z."""

    mean: Float[Array, "*rows m"]
    root: Float[Array, "*rows m m"]


class Tilted(NamedTuple):
    """A tilted distribution, in the coordinates z of its frame."""

    log_mass: Float[Array, "*rows"]
    """The logarithm of ∫ q(x) p(y | x) / s(x) dx."""
    mean: Float[Array, "*rows m"]
    variance: Float[Array, "*rows m m"]
    weights: Float[Array, "*rows nodes"]


def standard_rule(dim: int, order: int) -> tuple[Float[Array, "m nodes"], Float[Array, " nodes"]]:
    """The Gauss-Hermite nodes of a standard normal state, and the logarithms of their weights."""
    nodes, log_weights = gauss_hermite((order,) * dim)
    return jnp.asarray(nodes.T, float), jnp.asarray(log_weights, float)


def tilt(
    log_density: LogDensity,
    rows: Rows,
    sites: Sites,
    variance: Float[Array, "rows m m"],
    frame: Frame,
    order: int | None = None,
) -> Tilted:
    """The tilted distributions on given frames. Each q has its site's centre and this variance."""
    dim = variance.shape[-1]
    nodes, logs = standard_rule(dim, order or NODES[dim])
    logs += jnp.sum(nodes**2, axis=0) / 2

    def one(row: Rows, site: Sites, variance: Array, frame: Frame) -> Tilted:
        gaps = (frame.mean - site.centre)[:, None] + product(frame.root, nodes)
        scaled = product(inverse(variance) - site.precision, gaps)
        log_cavity = -jnp.sum(gaps * (scaled / 2 + site.slope[:, None]), axis=0)
        log_likelihood = jax.vmap(partial(log_density, row), 1)(site.centre[:, None] + gaps)
        terms = logs + log_cavity + log_likelihood
        top = jax.lax.stop_gradient(terms.max())
        # A negligible node is dropped, since its derivative may overflow.
        weights = jnp.exp(jnp.where(terms < top - 80, -jnp.inf, terms - top))
        total = jnp.sum(weights)
        weights /= total
        mean = apply(nodes, weights)
        log_volume = jnp.sum(jnp.log(diagonal(frame.root) / diagonal(cholesky(variance))))
        centred = nodes - mean[:, None]
        covariance = inner(centred * weights[None], centred)
        return Tilted(top + jnp.log(total) + log_volume, mean, covariance, weights)

    return jax.vmap(one)(rows, sites, variance, frame)


def tilt_adaptively(
    log_density: LogDensity, rows: Rows, sites: Sites, variance: Float[Array, "rows m m"]
) -> tuple[Frame, Tilted]:
    """The tilted distributions, on frames that follow any which is narrow or far from its q."""
    size, dim, _ = variance.shape
    identity, edge = jnp.eye(dim), float(gauss_hermite((NODES[dim],)).nodes.max())

    def is_unresolved(mean: Array, covariance: Array) -> Bool[Array, ""]:
        return (jnp.sum(mean**2) > 1) | (jnp.sum((covariance - identity) ** 2) > 0.5)

    def moved(frame: Frame, mean: Array, covariance: Array) -> Frame:
        # The frame shrinks no faster than its nodes can see, and widens if the mass is at its edge.
        wanted = covariance + 0.1 * identity + 3 / edge**2 * mean[:, None] * mean[None, :]
        new = Frame(frame.mean + apply(frame.root, mean), product(frame.root, cholesky(wanted)))
        return jax.tree.map(partial(jnp.where, is_unresolved(mean, covariance)), new, frame)

    def move(carry: tuple[Int[Array, ""], Frame, Tilted]) -> tuple[Int[Array, ""], Frame, Tilted]:
        count, frame, tilted = carry
        frame = jax.vmap(moved)(frame, tilted.mean, tilted.variance)
        return count + 1, frame, tilt(log_density, rows, sites, variance, frame)

    def should_move(carry: tuple[Int[Array, ""], Frame, Tilted]) -> Bool[Array, ""]:
        count, _, tilted = carry
        unresolved = jax.vmap(is_unresolved)(tilted.mean, tilted.variance).any()
        return (count == 0) | (count < MOST_MOVES) & unresolved

    # The first pass finds a standard distribution, and so leaves each frame on its marginal.
    standard = Tilted(
        log_mass=jnp.zeros(size),
        mean=jnp.zeros((size, dim)),
        variance=jnp.broadcast_to(identity, variance.shape),
        weights=jnp.zeros((size, NODES[dim] ** dim)),
    )
    frame = Frame(sites.centre, jax.vmap(cholesky)(variance))
    _, frame, tilted = jax.lax.while_loop(should_move, move, (jnp.int32(0), frame, standard))
    return frame, tilted


def match_moments(
    site: Sites, variance: Float[Array, "m m"], frame: Frame, tilted: Tilted
) -> tuple[Sites, Float[Array, ""]]:
    """The site that gives one marginal its tilted moments, and the mismatch that it removes.

    The mismatch is a squared distance in standard deviations: to second order, twice the
    Kullback-Leibler divergence between the two Gaussians.
    """
    gap = frame.mean - site.centre + apply(frame.root, tilted.mean)
    covariance = inner(product(frame.root, tilted.variance), frame.root)
    old, new = inverse(variance), inverse(covariance)
    excess = product(old, covariance - variance)
    mismatch = jnp.sum(gap * apply(old, gap)) + jnp.sum(excess * excess.T) / 2
    return Sites(site.centre, site.slope + apply(new, gap), site.precision + new - old), mismatch
