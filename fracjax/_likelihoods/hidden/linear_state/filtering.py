"""Assumed density filtering: each row's state given earlier rows, and never a later one.

The sites of expectation propagation depend on all the data, so a prediction cannot use them. Here
the filter runs forward once. With the prediction N(m, P) of a row's state, the density

    N(x; m, P) p(y | x)

is replaced by the Gaussian with its mean m′ and its covariance P′, which are found by quadrature.
That is a site with the gradient P⁻¹ (m′ − m) and the curvature P⁻¹ (P − P′) P⁻¹. A prediction
h rows ahead carries the filter's state through the rows between without observing them.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._core.matrices import inner, inverse, product
from fracjax._core.scans import get
from fracjax._likelihoods.hidden import smoother
from fracjax._likelihoods.hidden.compound import GaussianStates
from fracjax._likelihoods.hidden.laws import Rows
from fracjax._likelihoods.hidden.linear_state.prior import Prior
from fracjax._likelihoods.hidden.smoother import Chain, Sites, SiteUpdate
from fracjax._likelihoods.hidden.tilting import LogDensity, tilt_adaptively
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import FilterState

Row = Int[Array, ""]
Output = TypeVar("Output")


def forward_chain(prior: Prior) -> Chain:
    """The transitions, with any diffuse prior about the origin, since no row is known yet."""
    return prior.chain(jnp.zeros((1, len(prior.diffuse_variance))))


def from_each_origin(
    log_density: LogDensity,
    rows: Rows,
    chain: Chain,
    steps: Int[Array, ""] | int,
    look_ahead: Callable[[FilterState, Row, Row], Output],
) -> Output:
    """`look_ahead(state, origin, target)` for every target row, stacked.

    The origin is the first row that the target's prediction may not see, `steps` − 1 before it.
    `state` is the prediction of the origin from all rows before it.
    """

    def advance(state: FilterState, target: Row) -> tuple[FilterState, Output]:
        origin = jnp.maximum(target + 1 - steps, 0).astype(jnp.int32)
        filtered = smoother.absorb(state, _matched_update(log_density, get(rows, origin), state))
        following = kalman.predict(filtered, *chain(jnp.minimum(origin + 1, len(targets) - 1)))
        # The first targets all have row 0 as their origin.
        following = jax.tree.map(partial(jnp.where, target + 1 >= steps), following, state)
        return following, look_ahead(state, origin, target)

    targets = jnp.arange(len(rows.times), dtype=jnp.int32)
    start = kalman.predict(smoother.blank(chain), *chain(targets[0]))
    return jax.lax.scan(advance, start, targets)[1]


def moments_ahead(
    chain: Chain, state: FilterState, origin: Row, target: Row
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The mean and the covariance of the target's state, if no row from the origin on is seen."""
    state = jax.lax.fori_loop(
        origin + 1, target + 1, lambda row, state: kalman.predict(state, *chain(row)), state
    )
    return state.state[:, 0], state.variance


def predicted_states(
    log_density: LogDensity, rows: Rows, prior: Prior, steps: Int[Array, ""] | None = None
) -> GaussianStates:
    """Each row's state given the rows up to `steps` before it. By default `steps` is 1."""
    chain = forward_chain(prior)
    if steps is None:  # One step needs no inner loop, so that every loop has a static length.
        mean, variance = from_each_origin(
            log_density, rows, chain, 1, lambda state, *_: (state.state[:, 0], state.variance)
        )
    else:
        look_ahead = partial(moments_ahead, chain)
        mean, variance = from_each_origin(log_density, rows, chain, steps, look_ahead)
    # A state that no row has fixed yet has the improper prior, and so no predictive law.
    return GaussianStates(jnp.where(prior.is_diffuse(variance)[:, None], jnp.nan, mean), variance)


def _matched_update(log_density: LogDensity, row: Rows, predicted: FilterState) -> SiteUpdate:
    """The update that matches one row's moments. A row that no state explains is passed over."""
    mean, variance = predicted.state[:, 0], predicted.variance
    only_row = jax.tree.map(lambda leaf: leaf[None], row)
    found = tilt_adaptively(log_density, only_row, Sites.flat(mean[None]), variance[None])
    frame, tilted = get(found, 0)
    change = (frame.mean - mean)[:, None] + product(frame.root, tilted.mean[:, None])
    covariance = inner(product(frame.root, tilted.variance), frame.root)
    precision = inverse(variance)
    curvature = product(product(precision, variance - covariance), precision)
    update = SiteUpdate(tilted.log_mass, product(precision, change), curvature)
    usable = row.seen.any() & jnp.isfinite(jnp.sum(change) + jnp.sum(curvature))
    return jax.tree.map(lambda part: jnp.where(usable, part, 0.0), update)
