"""The exact likelihood of a linear model, and exact draws from it."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.scans import lean_scan
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, Unpack, gaussian_evaluation
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.transitions import CELLS, Transitions, transitions
from fracjax._model.equation import Equation, Params
from fracjax._noise import even
from fracjax._noise.steps import Innovations


@dataclass(frozen=True)
class Exact:
    """The exact likelihood as an objective. `substeps` matters only for time-dependent models."""

    equation: Equation
    substeps: int = CELLS

    def start(self, series: Series) -> None:
        """Nothing is carried between steps."""

    def evaluate(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Series,
        latent: None,
    ) -> Evaluation:
        """The log-likelihood, its gradient and the Fisher information."""

        def at(point: Float[Array, " p"]) -> Innovations:
            return linear_innovations(self.equation, unpack(point), series, self.substeps, False)

        return gaussian_evaluation(at, theta, series.observed)


def linear_innovations(
    equation: Equation, params: Params, series: Series, cells: int = CELLS, reversible: bool = True
) -> Innovations:
    """Each value's prediction error given all before it."""
    reference = series.values[0]
    moves = transitions(equation, params, series.grid, series.starts, reference, cells, reversible)
    noise = equation.measurement_noise(params)
    if not equation.decoupled:
        return _innovations(moves, series, noise, equation.steady, reversible)

    # A joint filter of m coordinates costs m² times as much as m scalar ones.
    def alone(own: Transitions, values: Float[Array, " rows"]) -> Innovations:
        return _innovations(
            own, replace(series, values=values[:, None]), noise, equation.steady, reversible
        )

    axes = Transitions(0, None, 0), 1  # type: ignore[arg-type]
    errors, variances = jax.vmap(alone, axes)(moves.coordinates(), series.values)
    return Innovations(errors[..., 0].T, variances[..., 0].T)


def continue_linear(
    equation: Equation,
    params: Params,
    series: Series,
    known: int,
    normals: Float[Array, "ahead m columns"],
    cells: int = CELLS,
) -> tuple[Float[Array, "ahead m columns"], Float[Array, "ahead m"]]:
    """Draws of the state at the rows after the first `known`, given those, and its variances."""
    reference = series.values[0]
    moves = transitions(equation, params, series.grid, series.starts, reference, cells)
    noise = equation.measurement_noise(params)
    body, belief, rows = _filter(moves, series, 0.0 if noise is None else noise)
    if known > 1:
        belief = jax.lax.scan(body, belief, jax.tree.map(lambda leaf: leaf[:known], rows))[0]

    def drawn(belief: kalman.Belief, row: tuple[Array, ...]) -> tuple[kalman.Belief, Array]:
        belief = kalman.draw(kalman.predict(belief, moves.step(row[0]), row[1]), row[2])
        return belief, belief.state

    def spread(belief: kalman.Belief, row: tuple[Array, ...]) -> tuple[kalman.Belief, Array]:
        belief = kalman.predict(belief, moves.step(row[0]), row[1])
        return belief, jnp.diagonal(belief.variance)

    ahead, columns = (moves.which[known:], moves.offsets[known:]), normals.shape[2]
    wide = belief._replace(
        state=jnp.tile(belief.state, (1, columns)), memory=jnp.tile(belief.memory, (1, columns))
    )
    draws = lean_scan(drawn, wide, (*ahead, normals), wide.explained.size + wide.memory.size)
    return draws + reference[None, :, None], jax.lax.scan(spread, belief, ahead)[1]


def _innovations(
    moves: Transitions,
    series: Series,
    noise: Float[Array, ""] | None,
    steady: bool,
    reversible: bool,
) -> Innovations:
    if series.grid.even and series.complete and steady:
        step, before = moves.step(0), series.previous
        grown = (before - series.values[:1]) @ step.growth.T
        shocks = series.values - before - grown - moves.offsets
        if noise is not None:
            step = even.with_measurement_noise(step, noise)
        return even.innovations(step, shocks, series.grid.first, reversible)
    body, start, rows = _filter(moves, series, 0.0 if noise is None else noise)
    return Innovations(*lean_scan(body, start, rows, start.explained.size, reversible))


def _filter(moves: Transitions, series: Series, noise: Float[Array, ""] | float) -> tuple:
    """The body, first carry and inputs of a scan that filters the whole series."""
    size = moves.steps.decay.shape[1]

    def body(belief: kalman.Belief, row: tuple[Array, ...]) -> tuple[kalman.Belief, tuple]:
        kind, offset, value, seen, first = row
        belief = kalman.predict(belief, moves.step(kind), offset)
        belief, errors, variances = kalman.observe(belief, value, seen, noise)
        restarted = kalman.initial(value[:, None], size, noise)
        belief = jax.tree.map(lambda a, b: jnp.where(first, a, b), restarted, belief)
        return belief, (errors, variances)

    values = jnp.where(jnp.isnan(series.values), 0.0, series.values - series.values[:1])
    rows = moves.which, moves.offsets, values, series.observed, series.grid.first
    return body, kalman.initial(values[0, :, None], size, noise), rows
