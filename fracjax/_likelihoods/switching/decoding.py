"""Where the regimes were, given all of the data, and what each segment's own parameters were.

The probabilities are those of the forward–backward algorithm. Its backward pass is the reverse-mode
derivative of the forward one: the derivative of the log-likelihood in a hypothesis's log-density is
the probability of that hypothesis.
"""

from operator import attrgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import softmax

from fracjax._data.series import Series
from fracjax._likelihoods.quadrature import Rule
from fracjax._likelihoods.switching.emissions import predictor
from fracjax._likelihoods.switching.likelihood import SwitchingLikelihood
from fracjax._model.equation import Params

CUT_COST = 0.1
"""The expected number of right steps that a change of regime must gain to be reported. Without it,
the regime would flicker wherever two are about equally likely."""


class Segments(NamedTuple):
    """Runs of steps. A segment's steps lead to the rows after `first`, up to `last`."""

    first: Int[np.ndarray, " segments"]
    last: Int[np.ndarray, " segments"]
    regime: Int[np.ndarray, " segments"]


def step_probabilities(
    likelihood: SwitchingLikelihood, params: Params, series: Series
) -> Float[Array, "rows 2 regimes"]:
    """For the step into each row, the chances that it goes on in each regime and begins in it."""
    tables = likelihood.tables(params, series)

    def loglik(tilts: Float[Array, "rows 2 regimes"]) -> Float[Array, ""]:
        return jnp.sum(likelihood.sweep(tables, series, attrgetter("log_density"), tilts)[1])

    return jax.grad(loglik)(jnp.zeros((len(series.times), 2, len(tables.rates))))


def segment_information(
    likelihood: SwitchingLikelihood, params: Params, series: Series
) -> Float[Array, "regimes q"]:
    """What all steps of a regime together say of each standard normal draw, near its median."""

    def terms(shifts: Float[Array, "regimes q"]) -> Float[Array, " rows"]:
        tables = likelihood.tables(params, series, shifts=shifts)
        return likelihood.sweep(tables, series, attrgetter("log_density"))[1]

    shape = len(likelihood.grids), len(likelihood.grids[0])
    return jnp.sum(jax.jacfwd(terms)(jnp.zeros(shape)) ** 2, axis=0)


def likeliest_regimes(
    chances: Float[np.ndarray, "rows regimes"], starts: Bool[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """The sequence with the most right steps in expectation, less `CUT_COST` for each change."""
    costs = CUT_COST * (1 - np.eye(chances.shape[1]))
    best, previous = np.zeros(len(costs)), np.zeros(chances.shape, int)
    for row, own in enumerate(chances):
        totals = best[:, None] - costs * (not starts[row])
        previous[row], best = totals.argmax(axis=0), totals.max(axis=0) + own
    regimes = np.full(len(chances), best.argmax())
    for row in range(len(chances) - 1, 0, -1):
        regimes[row - 1] = previous[row, regimes[row]]
    return regimes


def segments_of(regimes: Int[np.ndarray, " rows"], starts: Bool[np.ndarray, " rows"]) -> Segments:
    """The runs in the regimes of the steps into each row. `starts` marks paths' first rows."""
    regimes = np.where(starts, -1, regimes)
    changes = np.flatnonzero(np.diff(regimes, prepend=-1, append=-1))
    begins, ends = changes[:-1], changes[1:]
    real = regimes[begins] >= 0
    return Segments(begins[real] - 1, ends[real] - 1, regimes[begins[real]])


def node_log_densities(
    likelihood: SwitchingLikelihood,
    params: Params,
    series: Series,
    ages: Int[Array, " rows"],
) -> Float[Array, "rows nodes"]:
    """Each row's log-density at every node, given so many earlier shocks."""
    series, length = jax.tree.map(jnp.asarray, series), len(series.times)
    tables = likelihood.tables(params, series)
    window, size = likelihood.sizes(length)
    predict = predictor(tables, series, window, size)

    def stretch(start: Int[Array, ""]) -> Float[Array, "size nodes"]:
        rows = jnp.minimum(start + jnp.arange(size), length - 1)
        logs = predict(start)[0].log_density
        return logs[jnp.arange(size), jnp.minimum(ages[rows], window)]

    found = jax.lax.map(stretch, jnp.arange(0, length, size))
    return found.reshape(-1, found.shape[-1])[:length]


def median_normals(
    rule: Rule, logliks: Float[np.ndarray, "segments nodes"]
) -> Float[np.ndarray, "segments q"]:
    """The posterior median of each standard normal draw, from the likelihood at a rule's nodes."""
    posterior, medians = softmax(logliks + rule.log_weights, axis=1), []
    for axis in rule.nodes.T:
        levels, which = np.unique(axis, return_inverse=True)
        marginal = posterior @ np.eye(len(levels))[which]
        # Half of a node's probability lies on either side of it.
        below = np.cumsum(marginal, axis=1) - marginal / 2
        medians.append([np.interp(0.5, own, levels) for own in below])
    return np.reshape(medians, (rule.nodes.shape[1], len(logliks))).T
