"""Drawing the rows that follow a filter state, one after another, for many paths at once.

Each row's state is drawn from its prediction and then taken in as an exact observation, so that the
next draw has the right memory. The row's values are drawn from their law. In a model with feedback,
where earlier observations shift later states, they also enter the path's history.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.hidden import predictive
from fracjax._likelihoods.hidden.laws import Rows, histories
from fracjax._likelihoods.hidden.smoother import Chain
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._model.equation import Equation, Params


class Paths(NamedTuple):
    """What each path knows of a row before it is drawn."""

    predicted: FilterState
    """With one column of means for each path."""
    history: Float[Array, "count statistics"] | None


class Drawn(NamedTuple):
    """One row of each path."""

    states: Float[Array, "*rows m count"]
    """With any feedback added."""
    values: Float[Array, "*rows count k"]
    means: Float[Array, "*rows count k"]
    """The expected values given the states."""


@dataclass(frozen=True)
class Sampler:
    """Draws the rows of a series from a model. `rows` hold the observed values, with no shift."""

    equation: Equation
    params: Params
    series: Series
    rows: Rows
    chain: Chain
    histories: Float[Array, "rows statistics"] | None
    """The history at each row, given the observed rows before it."""

    @classmethod
    def of(
        cls, equation: Equation, params: Params, series: Series, rows: Rows, chain: Chain
    ) -> "Sampler":
        """The sampler of a series whose state has these transitions."""
        known = None if equation.feedback is None else histories(equation, params, series, rows)
        return cls(equation, params, series, rows._replace(shift=None), chain, known)

    def start(self, predicted: FilterState, row: Int[Array, ""], count: int) -> Paths:
        """`count` paths that share the prediction of a row, and the observed history before it."""
        state, memory = (jnp.tile(part, (1, count)) for part in (predicted.state, predicted.memory))
        history = None if self.histories is None else jnp.tile(get(self.histories, row), (count, 1))
        return Paths(predicted._replace(state=state, memory=memory), history)

    def draw(
        self, key: PRNGKeyArray, paths: Paths, row: Int[Array, ""], normals: Float[Array, "m count"]
    ) -> tuple[Paths, Drawn]:
        """Draw a row with these standard normals, and predict the next one."""
        params, feedback, history = self.params, self.equation.feedback, paths.history
        following = jnp.minimum(row + 1, len(self.rows.times) - 1)
        drawn = kalman.draw(paths.predicted, normals)
        states = drawn.state
        if feedback is not None and history is not None:
            states += jax.vmap(partial(feedback.shift, params), out_axes=1)(history)
        values, means = predictive.observed(self.equation, params, key, get(self.rows, row), states)
        if feedback is not None and history is not None:
            grid = self.series.grid
            first, kind = get((grid.first, grid.which), following)
            arrive = partial(feedback.arrive, params, first=first, elapsed=get(grid.lengths, kind))
            history = jax.vmap(arrive)(jax.vmap(partial(feedback.record, params))(history, values))
        predicted = kalman.predict(drawn, *self.chain(following))
        return Paths(predicted, history), Drawn(states, values, means)

    def rows_from(
        self,
        key: PRNGKeyArray,
        predicted: FilterState,
        origin: Int[Array, ""],
        normals: Float[Array, "ahead m count"],
    ) -> Drawn:
        """Consecutive rows from the `origin` on. Those past the end of the series mean nothing."""

        def advance(paths: Paths, inputs: tuple[Array, Array]) -> tuple[Paths, Drawn]:
            ahead, own = inputs
            row = jnp.minimum(origin + ahead, len(self.rows.times) - 1)
            return self.draw(jax.random.fold_in(key, ahead), paths, row, own)

        start = self.start(predicted, origin, normals.shape[2])
        return jax.lax.scan(advance, start, (jnp.arange(len(normals), dtype=jnp.int32), normals))[1]

    def states_at(
        self,
        key: PRNGKeyArray,
        predicted: FilterState,
        origin: Int[Array, ""],
        target: Int[Array, ""],
        count: int,
    ) -> Float[Array, "m count"]:
        """Draws of the `target` row's state, through all rows from the `origin` on."""
        shape = self.equation.dim, count

        def advance(row: Array, carry: tuple[Paths, Array]) -> tuple[Paths, Array]:
            state_key, value_key = jax.random.split(jax.random.fold_in(key, row))
            paths, drawn = self.draw(value_key, carry[0], row, jax.random.normal(state_key, shape))
            return paths, drawn.states

        start = self.start(predicted, origin, count), jnp.zeros(shape)
        return jax.lax.fori_loop(origin, target + 1, advance, start)[1]
