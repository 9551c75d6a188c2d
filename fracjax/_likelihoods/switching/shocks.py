"""What is new in each observation of one segment, and the covariances of these shocks.

Over step i the state moves by Xᵢ = F Xᵢ₋₁ + f + uᵢ, and yᵢ = G Xᵢ₋₁ + g + vᵢ + eᵢ is observed. Here
u and v come from the fractional noise, and e is the measurement error. Without an exposure G = F,
g = f and v = u. One observation by itself places the state at

    X̂ᵢ = A (yᵢ − g) + f,   with A = F G⁻¹,   and errs by   ηᵢ = Xᵢ − X̂ᵢ = uᵢ − A (vᵢ + eᵢ).

The shock is what the next observation adds:

    sᵢ = yᵢ − G X̂ᵢ₋₁ − g = wᵢ + G ηᵢ₋₁,   with wᵢ = vᵢ + eᵢ.

No state appears in it, so the law of a segment's shocks does not depend on where or when the
segment began. The covariance of sᵢ with anything earlier, x, is `early` times the covariance of x
with a memory. That memory is the fractional noise's own, followed by ηᵢ₋₁.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._core.matrices import apply, divide, inner, product
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.linear.system import System
from fracjax._likelihoods.linear.transitions import Transitions, entries
from fracjax._noise.steps import Step


class ShockLaw(NamedTuple):
    """The second moments of the shocks. One row serves for all if the steps are alike."""

    variance: Float[Array, "#rows m m"]
    early: Float[Array, "#rows m n+m"]
    """How the memory before the step acts on the shock."""
    late: Float[Array, "#rows m n+m"]
    """The covariance of the shock with the memory after the step."""
    decay: Float[Array, "#rows n"]
    """What is left of the noise's memory after the step."""
    to_state_error: Float[Array, "#rows m n"]
    """How the noise's memory before the step acts on η."""


class Shocks(NamedTuple):
    """The shocks of some rows, and the parts of which a segment's first one is made."""

    values: Float[Array, "rows m"]
    law: ShockLaw
    start: Float[Array, "rows m"]
    """X̂ᵢ₋₁."""
    start_variance: Float[Array, "#rows m m"]
    """The variance of ηᵢ₋₁."""
    flow: Float[Array, "#rows m m"]
    """G."""
    own_variance: Float[Array, "#rows m m"]
    """The variance of wᵢ."""


class _Noise(NamedTuple):
    """The second moments of w and η over one step, with w in the first m rows."""

    variance: Float[Array, "2*m 2*m"]
    early: Float[Array, "2*m n"]
    late: Float[Array, "2*m n"]
    decay: Float[Array, " n"]
    flow: Float[Array, "m m"]


def shocks(
    system: System, tables: Transitions, series: Series, rows: Int[Array, " count+1"]
) -> Shocks:
    """The shocks of consecutive rows but the first. A row that starts a path has none."""
    dim, first = len(system.dynamics.slope), series.grid.first[rows[1:]]

    def inverse_view(step: Step) -> Float[Array, "m m"]:
        """A. The exposure alone gives it with the least rounding, and row 0 has that step."""
        if series.exposure is None:
            return jnp.eye(dim)
        flow = _flow(get(tables.steps, 0) if system.steady else step, dim)
        return divide(flow[dim:].T, flow[:dim].T).T

    def means(row: Int[Array, ""]) -> tuple[Array, Array, Array]:
        """G, y − g and X̂."""
        step, offset, _ = entries(tables, system, series, row)
        seen = get(series.values, row) - system.level - offset[-dim:]
        return _flow(step, dim)[-dim:], seen, apply(inverse_view(step), seen) + offset[:dim]

    def noise_of(row: Int[Array, ""]) -> _Noise:
        step = entries(tables, system, series, row)[0]
        known = 0.0 if series.errors is None else get(series.errors, row) ** 2
        return _noise(step, inverse_view(step), tables.noise + known)

    flows, seen, states = jax.vmap(means)(rows)
    values = jnp.where(first[:, None], 0.0, seen[1:] - jax.vmap(apply)(flows[1:], states[:-1]))
    if steps_are_alike(system, series):
        step = get(tables.steps, len(tables.steps.growth) - 1)
        noise = _noise(step, inverse_view(step), tables.noise)
        before = now = jax.tree.map(lambda leaf: leaf[None], noise)
        law = jax.vmap(_shock_law)(before, now)
    else:
        noises = jax.vmap(noise_of)(rows)
        before = jax.tree.map(lambda leaf: leaf[:-1], noises)
        now = jax.tree.map(lambda leaf: leaf[1:], noises)
        law = jax.vmap(_unless_first)(first, jax.vmap(_shock_law)(before, now))
    return Shocks(
        values=values,
        law=law,
        start=states[:-1],
        start_variance=before.variance[:, dim:, dim:],
        flow=now.flow,
        own_variance=now.variance[:, :dim, :dim],
    )


def steps_are_alike(system: System, series: Series) -> bool:
    """Whether all shocks have one law. It is known while tracing."""
    return series.grid.even and system.steady and series.errors is None


def advanced(
    covariance: Float[Array, "a n+m"],
    decay: Float[Array, " n"],
    to_state_error: Float[Array, "m n"],
) -> Float[Array, "a n+m"]:
    """Something's covariance with the memory, one step later."""
    own = covariance[:, : len(decay)]
    return jnp.concatenate([own * decay[None], inner(own, to_state_error)], axis=1)


def _flow(step: Step, dim: int) -> Float[Array, "size m"]:
    """F, and below it G if there is an exposure."""
    return jnp.eye(len(step.growth), dim) + step.growth[:, :dim]


def _noise(
    step: Step, inverse_view: Float[Array, "m m"], error_variance: Float[Array, " m"]
) -> _Noise:
    dim, size = len(inverse_view), len(step.growth)
    of_state, of_signal = jnp.eye(dim, size), jnp.eye(dim, size, size - dim)
    mixing = jnp.concatenate([of_signal, of_state - product(inverse_view, of_signal)])
    of_error = jnp.concatenate([jnp.eye(dim), -inverse_view])
    return _Noise(
        variance=inner(product(mixing, step.variance), mixing)
        + inner(of_error * error_variance[None], of_error),
        early=product(mixing, step.early),
        late=product(mixing, step.late),
        decay=step.decay,
        flow=_flow(step, dim)[-dim:],
    )


def _shock_law(before: _Noise, now: _Noise) -> ShockLaw:
    """The moments of wᵢ + G ηᵢ₋₁."""
    dim, join = len(now.flow), partial(jnp.concatenate, axis=1)
    early = join([now.early[:dim], now.flow])
    inherited = product(now.flow, join([before.late[dim:], before.variance[dim:, dim:]]))
    cross = inner(now.early[:dim], inherited[:, :-dim])
    own = join([now.late[:dim], now.variance[:dim, dim:]])
    return ShockLaw(
        variance=now.variance[:dim, :dim] + cross + cross.T + inner(inherited[:, -dim:], now.flow),
        early=early,
        late=own + advanced(inherited, now.decay, now.early[dim:]),
        decay=now.decay,
        to_state_error=now.early[dim:],
    )


def _unless_first(first: Array, law: ShockLaw) -> ShockLaw:
    """Where a path starts, a stand-in shock that cuts the memory."""
    nothing = jax.tree.map(jnp.zeros_like, law)._replace(variance=jnp.eye(len(law.variance)))
    return jax.tree.map(partial(jnp.where, first), nothing, law)
