"""The two likelihoods of a hidden nonlinear state, as the optimiser evaluates them.

A line search needs a smooth function. So whatever is adapted to the parameters, such as the first
states and the reference path, is found at the first point of a fit's search and then held.
The information of both is the outer product of the Gaussian filter's scores.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from fracjax._core.arrays import choose
from fracjax._core.matrices import apply, inner
from fracjax._data.series import Series
from fracjax._fitting.objective import (
    Call,
    Evaluation,
    Objective,
    Point,
    SingleProgram,
    Unpack,
    value_and_jacobian,
)
from fracjax._likelihoods.hidden.nonlinear_state import windows
from fracjax._likelihoods.hidden.nonlinear_state.first_state import FirstStates, first_states
from fracjax._likelihoods.hidden.nonlinear_state.gaussian_filter import filter_rows
from fracjax._likelihoods.hidden.nonlinear_state.linearisation import Gaussian
from fracjax._likelihoods.hidden.nonlinear_state.proposal import Reference, Steps
from fracjax._likelihoods.hidden.nonlinear_state.sampling import draw_paths
from fracjax._model.equation import NOISE_VARIANCE, Equation, Params
from fracjax._model.layout import Layout

Theta = Float[Array, " p"]


class FilterSetup(NamedTuple):
    """What a search on the Gaussian filter holds."""

    is_ready: Bool[Array, ""]
    first_states: FirstStates
    substeps: Int[Array, ""]


@dataclass(frozen=True)
class FilterObjective(SingleProgram):
    """The Gaussian filter's likelihood. A caller may change the substeps in its latent."""

    equation: Equation
    substeps: int

    def start(self, series: Series) -> FilterSetup:
        blank = jnp.zeros((len(series.times), self.equation.dim))
        return FilterSetup(jnp.array(False), FirstStates(blank, blank), jnp.int32(self.substeps))

    def evaluate_at(
        self, key: PRNGKeyArray, theta: Theta, unpack: Unpack, series: Series, latent: FilterSetup
    ) -> Evaluation:
        fresh = first_states(self.equation, unpack(theta), series)
        first = choose(latent.is_ready, latent.first_states, fresh)
        terms, scores, _ = filter_scores(
            self.equation, theta, unpack, series, first, latent.substeps
        )
        kept = FilterSetup(jnp.array(True), first, latent.substeps)
        return Evaluation(terms.sum(), scores.sum(axis=1), inner(scores, scores), kept)


def filter_scores(
    equation: Equation,
    theta: Theta,
    unpack: Unpack,
    series: Series,
    first: FirstStates,
    substeps: Int[ArrayLike, ""],
) -> tuple[Float[Array, " rows"], Float[Array, "p rows"], Gaussian]:
    """Each row's log-density under the Gaussian filter, its gradient, and its filtered state."""

    def run(at: Theta) -> tuple[Float[Array, " rows"], Gaussian]:
        found = filter_rows(equation, unpack(at), series, first, substeps)
        return found.log_density, jax.lax.stop_gradient(found.filtered)

    (terms, filtered), (scores, _) = value_and_jacobian(run, theta)
    return terms, scores, filtered


class SamplerSetup(NamedTuple):
    """What a search on the sampled likelihood holds, and the errors at its latest point."""

    block: Int[Array, ""]
    """The length of the windows' blocks. It is 0 before the first point."""
    small_errors: Bool[Array, ""]
    """As for `draw_paths`."""
    adapts: Bool[Array, ""]
    """Whether the reference is made anew at every point."""
    reference: Reference
    information: Float[Array, "p p"]
    information_at: Theta
    """It is computed again once the search is a standard error away from here."""
    scatter: Float[Array, "p+1 p+1"]
    """The Monte Carlo covariance of the gradient, with the value as the last entry."""


@dataclass(frozen=True)
class ImportanceObjective(SingleProgram):
    """The sampled likelihood. Its health is the number of rows with degenerate weights."""

    equation: Equation
    substeps: int
    n_paths: int
    size: int
    """The number of free parameters."""

    def start(self, series: Series) -> SamplerSetup:
        rows, dim, size = len(series.times), self.equation.dim, self.size
        steps, joint = rows * (self.substeps + 1), dim + self.equation.noise_dim
        laws = Gaussian(jnp.zeros((steps, joint)), jnp.zeros((steps, joint, joint)))
        return SamplerSetup(
            block=jnp.zeros((), jnp.int32),
            small_errors=jnp.array(False),
            adapts=jnp.array(False),
            reference=Reference(laws, FirstStates(jnp.ones((rows, dim)), jnp.ones((rows, dim)))),
            information=jnp.zeros((size, size)),
            information_at=jnp.zeros(size),
            scatter=jnp.zeros((size + 1, size + 1)),
        )

    def evaluate_at(
        self, key: PRNGKeyArray, theta: Theta, unpack: Unpack, series: Series, latent: SamplerSetup
    ) -> Evaluation:
        equation, params, is_ready = self.equation, unpack(theta), latent.block > 0
        steps = Steps.of(equation, series, self.substeps)
        fresh = first_states(equation, params, series)
        is_held = is_ready & ~latent.adapts
        first = choose(is_held, latent.reference.first_states, fresh)
        # Each component of the noise depends on its own H alone, so one derivative serves all.
        hurst = jnp.asarray(params["hurst"], float)
        noise, noise_slope = jax.jvp(
            lambda at: steps.noise_model(at, first), (hurst,), (jnp.ones_like(hurst),)
        )
        information_at, information, filtered = self._information(
            theta, unpack, series, first, latent
        )
        reference = jax.lax.cond(
            is_held, lambda: latent.reference, lambda: steps.smooth(params, first, noise, filtered)
        )
        is_small = _has_small_errors(equation, params, series)
        small_errors = jnp.where(is_ready, latent.small_errors, is_small)

        def estimate(at: Theta) -> tuple[windows.MeanWeight, Float[Array, ""]]:
            moved = unpack(at)
            change = jnp.broadcast_to(moved["hurst"] - hurst, (equation.noise_dim,))
            change = jnp.pad(change, (0, noise.scale.shape[1] - len(change)))[None]
            shifted = noise._replace(
                scale=noise.scale + change * noise_slope.scale,
                gain=noise.gain + change[..., None] * noise_slope.gain,
            )
            paths = draw_paths(
                steps, moved, shifted, reference, key, self.n_paths, small_errors=small_errors
            )
            block = jnp.where(is_ready, latent.block, windows.block_length(paths, series))
            return windows.mean_weight(paths, block), block.astype(at.dtype)

        (found, block), (slopes, _) = value_and_jacobian(estimate, theta)
        errors = jnp.vstack([slopes.errors, found.errors])
        kept = SamplerSetup(
            block=block.astype(jnp.int32),
            small_errors=small_errors,
            adapts=latent.adapts,
            reference=reference,
            information=information,
            information_at=information_at,
            scatter=inner(errors, errors),
        )
        return Evaluation(found.loglik, slopes.loglik, information, kept, found.degenerate)

    def _information(
        self, theta: Theta, unpack: Unpack, series: Series, first: FirstStates, latent: SamplerSetup
    ) -> tuple[Theta, Float[Array, "p p"], Gaussian]:
        """Where the information was computed, its value, and the filtered states if it is new.

        It only scales the steps, so it can follow them and still leave the objective smooth.
        """

        def computed() -> tuple[Theta, Array, Gaussian]:
            _, scores, filtered = filter_scores(
                self.equation, theta, unpack, series, first, self.substeps
            )
            return theta, inner(scores, scores), filtered

        def kept() -> tuple[Theta, Array, Gaussian]:
            blank = jnp.zeros((len(series.times), self.equation.dim, self.equation.dim))
            return latent.information_at, latent.information, Gaussian(blank[:, 0], blank)

        away = theta - latent.information_at
        is_near = (latent.block > 0) & (jnp.sum(away * apply(latent.information, away)) < 1)
        at, information, filtered = jax.lax.cond(is_near & ~latent.adapts, kept, computed)
        is_finite = jnp.isfinite(information).all()
        return at, jnp.where(is_finite, information, latent.information), filtered


@dataclass(frozen=True)
class AdaptingObjective(Objective):
    """The sampled likelihood with a new proposal at every point, for profiles and tests.

    Their searches go far, and a proposal serves only near its own point. One that was made for ten
    times the measurement noise has ten times the Monte Carlo error, and fails at a noise of 0. The
    random numbers stay the same, so the values are nearly smooth. An evaluation costs a quarter
    more.
    """

    objective: ImportanceObjective

    def start(self, series: Series) -> SamplerSetup:
        return self.objective.start(series)._replace(adapts=jnp.array(True))

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: Series, latent: SamplerSetup
    ) -> Evaluation:
        return self.objective.evaluate(call, layout, point, series, latent)


@dataclass(frozen=True)
class TiltedObjective(Objective):
    """An objective plus a linear function of θ. Its latent is the objective's own and the slope."""

    objective: Objective

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: Series, latent: tuple[PyTree, Theta]
    ) -> Evaluation:
        own, slope = latent
        plain = self.objective.evaluate(call, layout, point, series, own)
        return call(_tilted, None, plain, point.theta, slope, tiny=True)


def _tilted(_: None, plain: Evaluation, theta: Float[Array, " slots"], slope: Theta) -> Evaluation:
    padded = jnp.pad(slope, (0, len(theta) - len(slope)))
    return plain._replace(
        value=plain.value + jnp.sum(padded * theta),
        gradient=plain.gradient + padded,
        latent=(plain.latent, slope),
    )


def _has_small_errors(equation: Equation, params: Params, series: Series) -> Bool[ArrayLike, ""]:
    """Whether a measurement noise is estimated, and is small beside the data's steps."""
    if NOISE_VARIANCE not in params:
        return False
    changes = series.values - jnp.roll(series.values, 1, axis=0)
    changes = jnp.where(series.observed, changes, jnp.nan)
    known = 0.0 if series.errors is None else jnp.mean(series.errors**2, axis=0)
    return jnp.any(equation.noise_variance(params) + known < jnp.nanmean(changes**2, axis=0) / 3)
