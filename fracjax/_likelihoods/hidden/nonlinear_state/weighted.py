"""The likelihood from weighted paths. With its key and reference held, it is smooth.

The weights of whole paths collapse as the data grow. Terms that lie far apart are nearly
independent, so the mean weight is taken on windows, as for the bridges: over each pair of
neighbouring blocks, less over the blocks. Here a block is as long as the hidden state's memory.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.matrices import apply, inner
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, Unpack, value_and_jacobian
from fracjax._likelihoods.hidden.nonlinear_state import guide
from fracjax._likelihoods.hidden.nonlinear_state.guide import Starts
from fracjax._likelihoods.hidden.nonlinear_state.proposal import Reference, Schedule
from fracjax._likelihoods.hidden.nonlinear_state.sampling import Draws, draw
from fracjax._likelihoods.hidden.nonlinear_state.steps import Gaussian, either
from fracjax._model.equation import NOISE_VARIANCE, Equation, Params

SHORTEST = 4
"""The fewest rows in a block."""


class Mean(NamedTuple):
    """The log-likelihood of some draws."""

    value: Float[Array, ""]
    errors: Float[Array, " groups"]
    """What each group of draws adds to its error. Their squares sum to its variance."""
    degenerate: Float[Array, ""]
    """The rows in windows where less than a quarter of the draws count."""


class Carried(NamedTuple):
    """What a search keeps as it was at its first point, and the errors at its latest."""

    block: Int[Array, ""]
    """0 until the first point."""
    quiet: Bool[Array, ""]
    reference: Reference
    theta: Float[Array, " p"]
    """Where the `information` was found."""
    information: Float[Array, "p p"]
    noise: Float[Array, "p+1 p+1"]
    """The Monte Carlo covariance of the gradient, and then the value."""


@dataclass(frozen=True)
class Weighted:
    """The likelihood as an objective in `size` parameters. Its health is `Mean.degenerate`."""

    equation: Equation
    pieces: int
    draws: int
    size: int = 0

    def start(self, series: Series) -> Carried:
        """Nothing is prepared yet."""
        rows, dim, size = len(series.times), self.equation.dim, self.size
        shape = rows * (self.pieces + 1), dim + self.equation.noise_dim
        nodes = Gaussian(jnp.zeros(shape), jnp.zeros((*shape, shape[1])))
        reference = Reference(nodes, Starts(*jnp.ones((2, rows, dim))))
        matrices = jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros((size + 1, size + 1))
        return Carried(jnp.zeros((), jnp.int32), jnp.array(False), reference, *matrices)

    def evaluate(
        self, key: PRNGKeyArray, theta: Array, unpack: Unpack, series: Series, latent: Carried
    ) -> Evaluation:
        """The information is the guide's."""
        equation, params = self.equation, unpack(theta)
        schedule, ready = Schedule.of(equation, series, self.pieces), latent.block > 0
        starts = either(ready, latent.reference.starts, guide.starts_of(equation, params, series))
        # Each component of the noise depends on its own H alone, so one derivative serves.
        hurst = jnp.asarray(params["hurst"], float)
        noise, slopes = jax.jvp(lambda h: schedule.noise(h, starts), (hurst,), (1 + 0 * hurst,))

        def guided() -> tuple[Array, Array, Gaussian]:
            def tracked(at: Array) -> tuple[Array, Gaussian]:
                found = guide.track(equation, unpack(at), series, starts, self.pieces)
                return found.terms, jax.lax.stop_gradient(found.filtered)

            (_, filtered), (scores, _) = value_and_jacobian(tracked, theta)
            return theta, inner(scores, scores), filtered

        # The information only scales the steps, so it can follow them and leave the value smooth.
        away, blank = theta - latent.theta, jnp.zeros((len(series.times), *[equation.dim] * 2))
        near = ready & (jnp.sum(away * apply(latent.information, away)) < 1)
        old = latent.theta, latent.information, Gaussian(blank[:, 0], blank)
        point, information, filtered = jax.lax.cond(near, lambda: old, guided)
        information = jnp.where(jnp.isfinite(information).all(), information, latent.information)
        reference = jax.lax.cond(
            ready,
            lambda: latent.reference,
            lambda: schedule.settled(params, starts, noise, filtered),
        )
        quiet = jnp.where(ready, latent.quiet, _is_quiet(equation, params, series))

        def mean(at: Array) -> tuple[Mean, Array]:
            own = unpack(at)
            change = jnp.broadcast_to(own["hurst"] - hurst, (equation.noise_dim,))
            change = jnp.pad(change, (0, noise.scale.shape[1] - len(change)))[None]
            moved = noise._replace(
                scale=noise.scale + change * slopes.scale,
                gain=noise.gain + change[..., None] * slopes.gain,
            )
            found = draw(schedule, own, moved, reference, key, self.draws, quiet=quiet)
            block = jnp.where(ready, latent.block, block_of(found, series))
            return mean_of(found, block), block.astype(at.dtype)

        (at, block), (along, _) = value_and_jacobian(mean, theta)
        errors = jnp.vstack([along.errors, at.errors])
        kept = Carried(
            block.astype(jnp.int32), quiet, reference, point, information, inner(errors, errors)
        )
        return Evaluation(at.value, along.value, information, kept, at.degenerate)

    def mean(self, params: Params, series: Series, key: PRNGKeyArray) -> Mean:
        """The log-likelihood at given parameters, with derivatives in either mode."""
        held, fixed = jax.lax.stop_gradient((params, series))
        reference = Schedule.of(self.equation, fixed, self.pieces).reference(held)[0]
        schedule = Schedule.of(self.equation, series, self.pieces)
        noise = schedule.noise(params["hurst"], reference.starts)
        found = draw(schedule, params, noise, reference, key, self.draws, reversible=True)
        return mean_of(found, block_of(found, series))


def block_of(found: Draws, series: Series) -> Int[Array, ""]:
    """Four times the rows over which the draws forget their state."""
    gaps = jax.lax.stop_gradient(found.gaps - found.gaps.mean(axis=2, keepdims=True))
    inside = series.observed.any(axis=1)[:, None, None]
    now, before = (jnp.where(inside, part, 0.0) for part in (gaps, jnp.roll(gaps, 1, axis=0)))
    sizes, changes = (jnp.sum(part**2, axis=(0, 2)) for part in (now, now - before))
    length = jnp.nan_to_num(8 * jnp.max(sizes / changes))
    return jnp.clip(jnp.ceil(length), SHORTEST, len(gaps)).astype(jnp.int32)


def mean_of(found: Draws, block: Int[Array, ""]) -> Mean:
    """By windows of two blocks. It is without bias to second order in the number of draws."""
    (rows, count), groups = found.terms.shape, found.terms.shape[1] // 4
    totals = jnp.pad(jnp.cumsum(found.terms, axis=0), [(1, 0), (0, 0)])
    edges = jnp.clip(block * jnp.arange(-1, rows // SHORTEST + 3), 0, rows)
    totals = totals[edges]

    def log_means(logs: Float[Array, "windows draws"]) -> tuple[Array, Array, Array]:
        top = jax.lax.stop_gradient(logs.max(axis=1, keepdims=True))
        weights = jnp.exp(logs - top)
        shares = weights / (total := weights.sum(axis=1, keepdims=True))
        # The jackknife: what the logarithm loses without each group gives its bias and its error.
        left = 1.001 - shares.reshape(-1, 4, groups).sum(axis=1)
        losses = -jnp.log(left / (1.001 - 1 / groups))
        value = jnp.sum(top + jnp.log(total / count)) + jnp.sum(losses) * (1 - 1 / groups)
        errors = (losses - losses.mean(axis=1, keepdims=True)) * (1 - 1 / groups) ** 0.5
        return value, errors.sum(axis=0), 1 / jnp.sum(shares**2, axis=1)

    two, one = log_means(totals[2:] - totals[:-2]), log_means(totals[1:] - totals[:-1])
    few = jnp.sum(two[2] - 1 < (count - 1) / 4) * block
    return Mean(found.base + two[0] - one[0], two[1] - one[1], few.astype(totals.dtype))


def _is_quiet(equation: Equation, params: Params, series: Series) -> Any:
    """Whether a measurement noise is estimated, and is small beside the data's steps."""
    if NOISE_VARIANCE not in params:
        return False
    changes = series.values - jnp.roll(series.values, 1, axis=0)
    changes = jnp.where(series.observed, changes, jnp.nan)
    known = 0.0 if series.errors is None else jnp.mean(series.errors**2, axis=0)
    return jnp.any(equation.noise_variance(params) + known < jnp.nanmean(changes**2, axis=0) / 3)
