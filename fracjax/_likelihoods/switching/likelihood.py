"""The likelihood of a switching model, as a hidden Markov model over regimes and segment ages.

Within a segment, shock i is predicted from the segment's last c shocks, where c is the segment's
age but at most `window`. That is exact for segments no longer than the window. For longer ones it
is Vecchia's approximation, in which every factor is still a true conditional density, so that the
estimates stay consistent. The cost is linear in the length.

Two neighbouring segments share a row. If that row has a measurement error, their shocks are
correlated through it, and this correlation is left out: each segment places its start by the
shared row alone. Under an exposure the shared row also holds motion of the earlier regime. The
first shock then has the variance that the two regimes give it, and predicts no later one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.matrices import product
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.base import Filtered, Likelihood
from fracjax._likelihoods.linear.system import System, blocks_of
from fracjax._likelihoods.linear.transitions import Transitions, transitions
from fracjax._likelihoods.predictive import Mixture, Normal
from fracjax._likelihoods.regimes.units import unit_params
from fracjax._likelihoods.switching import chain
from fracjax._likelihoods.switching.chain import Hypotheses, Probabilities
from fracjax._likelihoods.switching.emissions import Prediction, Tables, predictor
from fracjax._likelihoods.switching.quadrature import Grids, nodes_at
from fracjax._model.equation import Params

T = TypeVar("T")

FEWEST_ROWS = 32
"""The fewest rows in a stretch, which are predicted together. Few keep its arrays in a cache."""


class Stretch(NamedTuple):
    """What the filter finds in some consecutive rows."""

    log_density: Float[Array, " rows"]
    predicted: Hypotheses
    """The probabilities of the hypotheses before each row is seen."""
    going_on: Prediction
    beginning: Prediction


@dataclass(frozen=True)
class SwitchingLikelihood(Likelihood):
    """The likelihood at one numerical resolution."""

    window: int
    """The most shocks that predict another."""
    grids: Grids
    """The quadrature over each regime's random parameters."""
    substeps: int
    reversible: bool = False
    """Whether it has reverse-mode derivatives in the parameters, which take longer to compile."""

    def filter(self, params: Params, series: Series, key: PRNGKeyArray | None = None) -> Filtered:
        def laws(found: Stretch) -> tuple[Array, Array, Array, Array, Array]:
            weights, each = _components(found)
            errors, spread = each.errors[..., 0], jnp.sqrt(each.variances[..., 0])
            return found.log_density, weights, errors, spread, _residuals(weights, each)

        state, kept = self.sweep(self.tables(params, series), series, laws)
        terms, weights, errors, spread, residuals = kept
        means = jnp.where(series.observed[:, None], series.values[:, None] - errors, jnp.nan)
        law = Mixture(weights.T[..., None], Normal(means.swapaxes(0, 1), spread.swapaxes(0, 1)))
        return Filtered(terms, law, jnp.where(series.observed, residuals, jnp.nan), state)

    def log_densities(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, " rows"]:
        return self.sweep(self.tables(params, series), series, attrgetter("log_density"))[1]

    def tables(
        self,
        params: Params,
        series: Series,
        shifts: Float[Array, "regimes q"] | None = None,
    ) -> Tables:
        """The linear system at each node, which `shifts` may move in each regime."""
        variation = self.equation.variation
        nodes = nodes_at(variation, self.grids, params)
        regimes, normals = jnp.asarray(nodes.regime), nodes.normals
        if shifts is not None:
            normals += product(nodes.members.T, shifts)
        used = None if self.reversible else jnp.asarray(len(series.times))

        def at_node(node: tuple[Array, Array]) -> tuple[System, Transitions]:
            blocks = blocks_of(variation.base, unit_params(variation, params, *node), series)
            steps = jax.lax.map(lambda one: transitions(one, series, self.substeps, used), blocks)
            return blocks, steps

        systems, steps = jax.lax.map(at_node, (regimes, normals))
        return Tables(systems, steps, jnp.asarray(params["switch_rate"], float), nodes)

    def sweep(
        self,
        tables: Tables,
        series: Series,
        keep: Callable[[Stretch], T],
        tilts: Float[Array, "rows 2 regimes"] | None = None,
    ) -> tuple[Probabilities, T]:
        """The probabilities after the last step, and what `keep` takes of every row.

        `tilts` are added to the log-densities of going on in a regime and of beginning in it. The
        log-likelihood's gradient in them is the probability of each, given all of the data.
        """
        series = jax.tree.map(jnp.asarray, series)
        grid, rates, length = series.grid, tables.rates, len(series.times)
        (window, size), nodes = self.sizes(length), tables.nodes
        members = nodes.members
        predict = predictor(tables, series, window, size)
        matrices = jax.vmap(partial(chain.transition_matrix, rates))(grid.lengths)
        opening = product(chain.stationary_law(rates)[None], members * nodes.weights[None])
        opening = jnp.pad(opening, [(0, window), (0, 0)])

        def step(filtered: Probabilities, inputs: tuple) -> tuple[Probabilities, tuple]:
            row, log_densities = inputs
            # A path's first step follows no other.
            follows = ~get(grid.first, row - 1)
            matrix = jnp.where(
                follows, get(matrices, get(grid.which, row - 1)), jnp.eye(len(rates))
            )
            predicted = chain.predict(jnp.where(follows, filtered, opening), matrix, nodes)
            updated, term = chain.update(predicted, log_densities, int(series.exposure is None))
            counts = ~get(grid.first, row) & (row < length)
            return jnp.where(counts, updated, filtered), (jnp.where(counts, term, 0.0), predicted)

        def stretch(filtered: Probabilities, inputs: tuple) -> tuple[Probabilities, T]:
            start, tilt = inputs
            going_on, beginning = predict(start)
            logs = Hypotheses(going_on.log_density, beginning.log_density)
            if tilt is not None:
                by_node = jnp.sum(tilt[..., None] * members[None, None], axis=2)
                logs = Hypotheses(logs.going_on + by_node[:, :1], logs.beginning + by_node[:, 1:])
            rows = start + jnp.arange(size)
            filtered, (terms, predicted) = jax.lax.scan(step, filtered, (rows, logs))
            return filtered, keep(Stretch(terms, predicted, going_on, beginning))

        starts = jnp.arange(0, length, size)
        if tilts is not None:
            tilts = jnp.pad(tilts, [(0, -length % size), (0, 0), (0, 0)])
            tilts = tilts.reshape(len(starts), size, *tilts.shape[1:])
        # Reverse mode stores one state for each stretch, and computes the rest again.
        body = jax.checkpoint(stretch, prevent_cse=False)
        last, kept = jax.lax.scan(body, opening, (starts, tilts))
        return last, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:length], kept)

    def sizes(self, rows: int) -> tuple[int, int]:
        """For a series of so many rows, the window that is of use and the rows in a stretch."""
        window = max(min(self.window, rows - 2), 1)
        # Each stretch predicts the window before it again.
        return window, min(max(FEWEST_ROWS, 3 * window), rows)


def _components(found: Stretch) -> tuple[Float[Array, "rows components"], Prediction]:
    """All hypotheses at all nodes, as the hypotheses of a `Prediction` at one node."""
    rows = len(found.log_density)

    def flattened(going_on: Array, beginning: Array) -> Array:
        parts = [
            jnp.broadcast_to(part, (*weights.shape[:2], *part.shape[2:]))
            for part, weights in zip((going_on, beginning), found.predicted, strict=True)
        ]
        return jnp.concatenate(parts, axis=1).swapaxes(2, 3).reshape(rows, -1, going_on.shape[2], 1)

    weights = jnp.concatenate(found.predicted, axis=1).reshape(rows, -1)
    return weights, jax.tree.map(flattened, found.going_on, found.beginning)


def _residuals(weights: Float[Array, "rows components"], law: Prediction) -> Float[Array, "rows k"]:
    """The normal quantile of each value's rank in its mixture, given the row's earlier values."""
    whitened = (law.sequential_errors / jnp.sqrt(law.sequential_variances))[..., 0]
    logs, residuals = jnp.log(weights), []
    for column in range(whitened.shape[2]):
        shares, own = jax.nn.softmax(logs, axis=1), whitened[:, :, column]
        below, above = (jnp.sum(shares * special.ndtr(side), axis=1) for side in (own, -own))
        tail = special.ndtri(jnp.maximum(jnp.minimum(below, above), jnp.finfo(own.dtype).tiny))
        residuals.append(jnp.where(below < above, tail, -tail))
        logs += law.column_log_density(column)[..., 0]
    return jnp.stack(residuals, axis=1)
