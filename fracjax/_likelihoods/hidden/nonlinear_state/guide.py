"""A Gaussian filter that linearises each step over its own prediction.

It needs no path to start from and simulates nothing, but it is biased. Its steps can be refined
without a new compilation, so it also measures the error of the grid.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.matrices import apply, diagonal, inner, product, times
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, Unpack, value_and_jacobian
from fracjax._likelihoods.hidden import smoother
from fracjax._likelihoods.hidden.laws import LEVELS, Rows, log_density, openings, rows_of
from fracjax._likelihoods.hidden.nonlinear_state import steps
from fracjax._likelihoods.hidden.nonlinear_state.steps import Gaussian, Span, either
from fracjax._likelihoods.hidden.smoother import SiteUpdate
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._model.equation import Equation, Params
from fracjax._noise import memory
from fracjax._noise.steps import Step

ROUNDS = 6
"""How often a row's site is fitted again, unless it is exact."""


class Starts(NamedTuple):
    """A Gaussian that covers each path's first state. Other rows have a harmless stand-in."""

    mean: Float[Array, "rows m"]
    variance: Float[Array, "rows m"]


class Carried(NamedTuple):
    """What a search keeps as it was at its first point, so that its objective is smooth."""

    ready: Bool[Array, ""]
    starts: Starts
    pieces: Int[Array, ""]


class Track(NamedTuple):
    """Each row's share of the log-likelihood, and its state before and after it is seen."""

    terms: Float[Array, " rows"]
    predicted: Gaussian
    filtered: Gaussian


@dataclass(frozen=True)
class Guide:
    """The filter's likelihood as an objective, with so many `pieces` in an interval at first."""

    equation: Equation
    pieces: int

    def start(self, series: Series) -> Carried:
        """Nothing is known of the first states yet."""
        blank = jnp.zeros((len(series.times), self.equation.dim))
        return Carried(jnp.array(False), Starts(blank, blank), jnp.array(self.pieces, jnp.int32))

    def evaluate(
        self, key: PRNGKeyArray, theta: Array, unpack: Unpack, series: Series, latent: Carried
    ) -> Evaluation:
        """The information is the scores' outer product."""
        starts = either(
            latent.ready, latent.starts, starts_of(self.equation, unpack(theta), series)
        )
        terms, slopes = scores(self.equation, theta, unpack, series, starts, latent.pieces)
        kept = Carried(jnp.array(True), starts, latent.pieces)
        return Evaluation(terms.sum(), slopes.sum(axis=1), inner(slopes, slopes), kept)


def scores(
    equation: Equation, theta: Array, unpack: Unpack, series: Series, starts: Starts, pieces: Any
) -> tuple[Float[Array, " rows"], Float[Array, "p rows"]]:
    """Each row's share of the log-likelihood and of its gradient."""
    return value_and_jacobian(
        lambda at: track(equation, unpack(at), series, starts, pieces).terms, theta
    )


def track(equation: Equation, params: Params, series: Series, starts: Starts, pieces: Any) -> Track:
    """The filter, with so many `pieces` in an interval on average."""
    rows, cuts, dim = rows_of(series), steps.cuts_of(series, pieces), equation.dim
    hurst, grid = jnp.broadcast_to(params["hurst"], (equation.noise_dim,)), series.grid
    unit = jnp.min(jnp.asarray(grid.steps) / jnp.maximum(2 * cuts, 1))
    outer = memory.rates(steps.octaves_of(series, 8))
    weights = smoother.aligned(memory.weights(hurst, outer))
    rates, identity = smoother.aligned(jnp.asarray(outer, float)), jnp.eye(len(hurst))

    def noise(duration: Float[Array, ""]) -> Step:
        """The step that puts the noise's increment in place of a state."""
        length, scale = duration / unit, unit**hurst
        fall = jnp.expm1(-rates * length)
        early = jnp.where(rates > 0, -fall / jnp.where(rates > 0, rates, 1.0), length)
        own = (identity * scale[:, None])[:, :, None] * early[None, None]
        early, late = (part.reshape(len(hurst), -1) for part in (own, own * weights[None]))
        variance = identity * (duration ** (2 * hurst))[None]
        return Step(0 * identity, variance, early, late, jnp.tile(1 + fall, len(hurst)))

    def advance(belief: FilterState, row: Array) -> tuple[FilterState, Track]:
        cut, first = get((cuts, grid.first), row)
        half = steps.span_of(series, row, cut, 0 * cut).noise_length
        ends, others = noise(half), noise(2 * half)

        def step(index: Array, belief: FilterState) -> FilterState:
            kick = either((index == 0) | (index == cut), ends, others)
            span = steps.span_of(series, row, cut, index)
            return _predict(equation, params, span, kick, belief)

        belief = jax.lax.fori_loop(0 * cut, cut + ~first, step, belief)
        mean, variance = get(starts, row)
        opening = kalman.known(mean[:, None], weights.size)._replace(
            variance=jnp.eye(dim) * variance[None]
        )
        belief = either(first, opening, belief)
        before = Gaussian(belief.state[:, 0], belief.variance)
        news = _news(equation, params, get(rows, row), before)
        belief = smoother.absorb(belief, news)
        return belief, Track(news.term, before, Gaussian(belief.state[:, 0], belief.variance))

    blank = kalman.known(jnp.zeros((dim, 1)), weights.size)
    found = jax.lax.scan(advance, blank, jnp.arange(len(cuts), dtype=jnp.int32))[1]
    heights = jnp.sum(jnp.log(2 * jnp.pi * starts.variance), axis=1) / 2
    return found._replace(terms=found.terms + jnp.where(openings(series), heights, 0.0))


def starts_of(equation: Equation, params: Params, series: Series) -> Starts:
    """About the first values if they are of the state, or else the state that best fits a few."""
    rows, grid, dim = rows_of(series), series.grid, equation.dim
    if equation.observation_kind == "state":
        changes = jnp.diff(jnp.where(rows.seen, rows.values, jnp.nan), axis=0)
        means, widths = rows.values, 25 * jnp.nan_to_num(jnp.nanmean(changes**2, axis=0))[None]
    else:
        path = jnp.cumsum(jnp.asarray(grid.first))

        def best(inputs: tuple[Array, Array]) -> Float[Array, " m"]:
            search = partial(_best_state, equation, params, rows, path)
            return jax.lax.cond(inputs[1], search, lambda _: jnp.ones(dim), inputs[0])

        means = jax.lax.map(best, (jnp.arange(len(path), dtype=jnp.int32), jnp.asarray(grid.first)))
        widths = means**2 / 4

    def spread(row: Rows, state: Array, length: Array) -> Float[Array, " m"]:
        fields = equation.diffusion(row.times, state, params | row.covariates)
        return jnp.sum((fields * length ** jnp.atleast_1d(params["hurst"])[None]) ** 2, axis=1)

    widths += 4 * jax.vmap(spread)(rows, means, jnp.roll(jnp.asarray(grid.steps), -1))
    return Starts(means, jnp.where(widths > 0, widths, 1.0))


def _best_state(equation: Equation, params: Params, rows: Rows, path: Array, row: Array) -> Array:
    """A coordinate at a time. One that the rows do not show is put where the noise can move it."""
    near = jnp.minimum(row + jnp.arange(4, dtype=row.dtype), len(path) - 1)
    few, own = jax.tree.map(lambda leaf: jnp.asarray(leaf)[near], rows), get(rows, row)

    def merit(state: Array) -> Float[Array, ""]:
        logs = jax.vmap(partial(log_density, equation, params), (0, None))(few, state)
        where = own.times, state, params | own.covariates
        fields = equation.diffusion(*where)
        total = jnp.sum(jnp.where(path[near] == path[row], logs, 0.0)) + jnp.sum(fields != 0)
        sound = jnp.isfinite(equation.drift(*where)).all() & jnp.isfinite(fields).all()
        return jnp.where(sound, total, -jnp.inf)

    def improve(axis: Array, state: Array) -> Array:
        chosen = jnp.arange(equation.dim)[None] == axis
        states = jnp.where(chosen, jnp.asarray(LEVELS, float)[:, None], state[None])
        return get(states, jnp.argmax(jax.vmap(merit)(states)))

    return jax.lax.fori_loop(0, equation.dim, improve, jnp.ones(equation.dim))


def _predict(
    equation: Equation, params: Params, span: Span, kick: Step, belief: FilterState
) -> FilterState:
    dim, mixed = equation.dim, inner(belief.cross, kick.early)
    own = kick.variance - inner(inner(kick.early, belief.explained), kick.early)
    state, increment = belief.state[:, 0], times(kick.early, belief.memory)[:, 0]
    joint = jnp.block([[belief.variance, mixed], [mixed.T, own]])
    mean, slopes = steps.linearised(
        equation, params, span, Gaussian(jnp.append(state, increment), joint)
    )
    flow, fields = slopes[:, :dim], slopes[:, dim:]
    variance = inner(product(fields, kick.variance), fields)
    early, late = (product(fields, part) for part in (kick.early, kick.late))
    step = Step(flow - jnp.eye(dim), variance, early, late, kick.decay)
    return kalman.predict(belief, step, 0 * mean)._replace(state=mean[:, None])


def _news(equation: Equation, params: Params, row: Rows, before: Gaussian) -> SiteUpdate:
    """What a row adds, by a site that is fitted over the state as the row leaves it."""
    mean, variance = before.mean[:, None], before.variance
    if equation.observation_kind in ("state", "affine"):
        news = steps.site_of(equation, params, row, before).news(mean, variance)
        return news._replace(term=news.term + log_density(equation, params, row, before.mean))

    def refit(_: Any, carry: tuple) -> tuple:
        nodes = carry[0]
        site = steps.site_of(equation, params, row, nodes)
        news = site.news(mean, variance)
        move = before.mean + apply(variance, news.pull[:, 0]) - nodes.mean
        move /= jnp.sqrt(jnp.maximum(jnp.sum(move**2 / diagonal(variance)) / 4, 1.0))
        left = variance - product(product(variance, news.curvature), variance)
        return Gaussian(nodes.mean + move, left), site, news

    # The first site is fitted at a point, since the prediction may be far wider than the law.
    site = smoother.Sites(before.mean, 0 * before.mean, 0 * variance)
    first = Gaussian(before.mean, 0 * variance), site, site.news(mean, variance)
    nodes, site, news = jax.lax.fori_loop(0, ROUNDS, refit, first)

    def excess(state: Array) -> Float[Array, ""]:
        return log_density(equation, params, row, state) - site.log(state)

    return news._replace(term=news.term + steps.averaged(excess, nodes))
