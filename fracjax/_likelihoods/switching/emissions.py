"""The normal law of each row under every hypothesis of the hidden Markov model.

If its segment goes on, a row is predicted by the lattice filter. If a segment begins with it, the
row is predicted from the one before it alone. Without an exposure that is the lattice's order 0.
With one, X̂ and its error η come from the regime that ends, and G and w from the one that begins.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._data.series import Series
from fracjax._likelihoods.linear.system import System
from fracjax._likelihoods.linear.transitions import Transitions
from fracjax._likelihoods.switching import lattice
from fracjax._likelihoods.switching.quadrature import Nodes
from fracjax._likelihoods.switching.shocks import Shocks, shocks, steps_are_alike


class Tables(NamedTuple):
    """All that the filter needs of the parameters.

    `systems` and `steps` have two leading axes: over all nodes of all regimes, and over the
    independent blocks of coordinates.
    """

    systems: System
    steps: Transitions
    rates: Float[Array, "regimes regimes"]
    nodes: Nodes


class Prediction(NamedTuple):
    """The normal law of some rows under some hypotheses, at the nodes of all regimes."""

    errors: Float[Array, "rows hypotheses k nodes"]
    """The observed values minus their means."""
    variances: Float[Array, "#rows hypotheses k nodes"]
    sequential_errors: Float[Array, "rows hypotheses k nodes"]
    """The same given the row's earlier columns too."""
    sequential_variances: Float[Array, "#rows hypotheses k nodes"]

    def column_log_density(self, column: int) -> Float[Array, "rows hypotheses nodes"]:
        """The log-density of one column, given those before it."""
        error, variance = (
            self.sequential_errors[:, :, column],
            self.sequential_variances[:, :, column],
        )
        return error**2 * (-0.5 / variance) - jnp.log(2 * jnp.pi * variance) / 2

    @property
    def log_density(self) -> Float[Array, "rows hypotheses nodes"]:
        """The log-density of each whole row."""
        first, *others = map(self.column_log_density, range(self.errors.shape[2]))
        return sum(others, first)


def predictor(
    tables: Tables, series: Series, window: int, size: int
) -> Callable[[Int[Array, ""]], tuple[Prediction, Prediction]]:
    """A function that gives the laws of `size` rows from a given one on.

    The first law holds if the segment goes on, by the number of its shocks that predict the row.
    The second holds if a segment begins, by the regime that ends.
    """
    length, blocks = len(series.times), tables.systems.hurst.shape[1]
    columns = jax.tree.map(
        lambda array: array.reshape(length, blocks, -1), (series.values, series.errors)
    )

    def shocks_from(start: Int[Array, ""] | int) -> Shocks:
        """The shocks of `size` rows and of the `window` before, by node and by block."""
        rows = jnp.clip(start + jnp.arange(-window - 1, size), 0, length - 1)

        def of_block(system: System, steps: Transitions, own: tuple) -> Shocks:
            return shocks(system, steps, replace(series, values=own[0], errors=own[1]), rows)

        of_nodes = jax.vmap(jax.vmap(of_block, in_axes=(0, 0, 1)), in_axes=(0, 0, None))
        return of_nodes(tables.systems, tables.steps, columns)

    def reflections(own: Shocks) -> lattice.Reflections:
        found = jax.vmap(jax.vmap(lambda law: lattice.reflections(law, window)))(own.law)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, (0, 1), (-1, 2)), found)

    shared = reflections(shocks_from(0)) if steps_are_alike(tables.systems, series) else None

    def predict(start: Int[Array, ""]) -> tuple[Prediction, Prediction]:
        own = shocks_from(start)
        coefficients = reflections(own) if shared is None else shared
        errors = lattice.errors(jnp.moveaxis(own.values, (0, 1), (-1, 1)), coefficients, size)
        going_on = _by_row(errors, coefficients.variance[:, -size:])
        if series.exposure is None:
            return going_on, jax.tree.map(lambda leaf: leaf[:, :1], going_on)
        first = _after_another_regime(own, tables.nodes)
        return going_on, _by_row(*(jnp.moveaxis(a, (1, 2), (-1, 2))[:, -size:] for a in first))

    return predict


def _after_another_regime(
    own: Shocks, nodes: Nodes
) -> tuple[
    Float[Array, "regimes nodes blocks rows m"], Float[Array, "regimes nodes blocks #rows m m"]
]:
    """A segment's first shock and its variance, with the X̂ and η of each earlier regime."""

    def of_earlier(array: Array) -> Array:
        """The mean over each regime's nodes."""
        weights = nodes.members * nodes.weights[None]
        shaped = weights.reshape(*weights.shape, *(1,) * (array.ndim - 1))
        return jnp.sum(shaped * array[None], axis=1, keepdims=True)

    flow, moved = own.flow[None], own.start[None] - of_earlier(own.start)
    errors = own.values[None] + jnp.sum(flow * moved[..., None, :], axis=-1)
    carried = jnp.sum(flow[..., None] * of_earlier(own.start_variance)[..., None, :, :], axis=-2)
    inherited = jnp.sum(carried[..., None, :] * flow[..., None, :, :], axis=-1)
    return errors, own.own_variance[None] + inherited


def _by_row(
    errors: Float[Array, "hypotheses rows blocks m nodes"],
    covariance: Float[Array, "hypotheses #rows blocks m m nodes"],
) -> Prediction:
    """The prediction with the rows first, and the columns of all blocks side by side."""
    columns = range(errors.shape[3])
    marginal = [(errors[:, :, :, j], covariance[:, :, :, j, j]) for j in columns]
    sequential = []
    for j in columns:
        error, variance = errors[:, :, :, j], covariance[:, :, :, j, j]
        sequential.append((error, variance))
        gain = covariance[:, :, :, :, j] / variance[:, :, :, None]
        errors = errors - gain * error[:, :, :, None]
        covariance = covariance - gain[:, :, :, :, None] * covariance[:, :, :, j, None]

    def joined(parts: tuple[Array, ...]) -> Array:
        array = jnp.stack(parts, axis=3).swapaxes(0, 1)
        return array.reshape(*array.shape[:2], -1, array.shape[-1])

    return Prediction(*map(joined, (*zip(*marginal, strict=True), *zip(*sequential, strict=True))))
