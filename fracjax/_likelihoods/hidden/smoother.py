"""The Kalman filter and the Bryson-Frazier smoother, under a Gaussian site at each row.

The state x and the noise's memory follow the Gaussian steps of `linear.kalman`. In place of an
observation, row i multiplies their law by a site

    sᵢ(x) = exp(slope · d − d · precision d / 2),        d = x − centre,

whose precision may be zero or negative. If the prediction of x is N(m, P), all that the site does
follows from Z(m) = ∫ N(x; m, P) sᵢ(x) dx:

    gradient  g = ∇ log Z,        curvature  C = −∇² log Z,
    m ← m + P g,                  P ← P − P C P.

These two derivatives are also all that the backward pass of `linear.smoother` needs of a row.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.kernels import once
from fracjax._core.matrices import apply, divide, log_determinant, product
from fracjax._core.scans import get, lean_scan
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.linear.smoother import ForwardPass, Smoothed, smooth
from fracjax._noise.steps import Step

Transition = tuple[Step, Float[Array, " m"]]
"""The step that leads to a row, and the offset that it adds to the state."""

Chain = Callable[[Int[Array, ""]], Transition]
"""The transition into the row with a given number."""


class SiteUpdate(NamedTuple):
    """log Z, and its derivatives in the predicted mean."""

    log_normaliser: Float[Array, "*rows"]
    """log Z, the row's term of the log-likelihood."""
    gradient: Float[Array, "*rows m 1"]
    curvature: Float[Array, "*rows m m"]


class Sites(NamedTuple):
    """The site of one row, or those of all rows."""

    centre: Float[Array, "*rows m"]
    slope: Float[Array, "*rows m"]
    precision: Float[Array, "*rows m m"]

    @classmethod
    def flat(cls, centre: Float[Array, "rows m"]) -> "Sites":
        """Sites that are 1 everywhere, and so say nothing of the state."""
        rows, dim = centre.shape
        return cls(centre, jnp.zeros((rows, dim)), jnp.zeros((rows, dim, dim)))

    def about(self, centre: Float[Array, "rows m"]) -> "Sites":
        """The same sites, up to constant factors, written about other centres."""
        moved = jax.vmap(apply)(self.precision, centre - self.centre)
        return Sites(centre, self.slope - moved, self.precision)

    def log(self, state: Float[Array, " m"]) -> Float[Array, ""]:
        """The logarithm of one site at a state."""
        gap = state - self.centre
        return jnp.sum(gap * (self.slope - apply(self.precision, gap) / 2))

    def update(self, mean: Float[Array, "m 1"], variance: Float[Array, "m m"]) -> SiteUpdate:
        """What one site does to a prediction with these moments."""
        gap = mean[:, 0] - self.centre
        slope = self.slope - apply(self.precision, gap)
        scale = jnp.eye(len(gap)) + product(self.precision, variance)
        both = divide(scale, jnp.hstack([slope[:, None], self.precision]))
        term = jnp.sum((self.slope + slope) * gap + slope * apply(variance, both[:, 0]))
        return SiteUpdate((term - log_determinant(scale)) / 2, both[:, :1], both[:, 1:])


class Predicted(NamedTuple):
    """Each row's state given the sites of the earlier rows, and the update by its own site."""

    mean: Float[Array, "rows m 1"]
    variance: Float[Array, "rows m m"]
    cross: Float[Array, "rows m n"]
    """The covariance of the state with the memory."""
    update: SiteUpdate


def restarted(
    first: Bool[Array, ""],
    transition: Transition,
    mean: Float[Array, " m"],
    variance: Float[Array, "m m"],
    cross: Float[Array, "m n"] | float,
) -> Transition:
    """`transition`, or at a path's `first` row one that forgets the past and gives this law."""
    forget = Step(-jnp.eye(len(mean)), variance, early=0.0, late=cross, decay=0.0)  # type: ignore[arg-type]
    return jax.tree.map(lambda new, old: jnp.where(first, new, old), (forget, mean), transition)


def blank(chain: Chain) -> FilterState:
    """A filter state of the chain's shapes. The first row's transition forgets it."""
    dim, size = jax.eval_shape(chain, jnp.zeros((), jnp.int32))[0].late.shape
    return kalman.known(jnp.zeros((dim, 1)), size)


def absorb(predicted: FilterState, update: SiteUpdate) -> FilterState:
    """The filter state after a site."""
    variance, cross = predicted.variance, once(predicted.cross)
    gain, curved_cross = product(variance, update.curvature), once(product(update.curvature, cross))
    left = variance - product(gain, variance)
    return FilterState(
        predicted.state + product(variance, update.gradient),
        predicted.memory + product(cross.T, update.gradient),
        (left + left.T) / 2,
        cross - product(gain, cross),
        predicted.explained + product(cross.T, curved_cross),
    )


def advance(
    chain: Chain, sites: Sites, state: FilterState, row: Int[Array, ""]
) -> tuple[FilterState, Predicted]:
    """One step of the filter: predict a row, and take in its site."""
    state = kalman.predict(state, *chain(row))
    update = get(sites, row).update(state.state, state.variance)
    return absorb(state, update), Predicted(state.state, state.variance, state.cross, update)


def forward(chain: Chain, sites: Sites, reversible: bool = False) -> Predicted:
    """The filter over all rows. A `reversible` one needs little memory in reverse mode."""
    start = blank(chain)
    return lean_scan(
        lambda state, row: advance(chain, sites, state, row),
        start,
        jnp.arange(len(sites.centre), dtype=jnp.int32),
        start.explained.size + start.memory.size,
        reversible,
    )


def backward(chain: Chain, predicted: Predicted, lags: int = 0) -> Smoothed:
    """The smoothed moments, with each state's covariances with so many later ones."""
    mean, variance, cross, update = predicted
    filtered = ForwardPass(
        mean, variance, cross, score=update.gradient, information=update.curvature
    )
    return smooth(lambda row: chain(row)[0], filtered, lags)


def aligned(array: Float[Array, "*rows n"]) -> Float[Array, "*rows wider"]:
    """`array` with the memory's axis padded to a multiple of four, a third faster on a CPU."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % 4)])
