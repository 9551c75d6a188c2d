"""Strang splitting of the equation between two rows.

The drift alone and the noise alone each have a flow, which one Runge-Kutta step follows. The
noise's is called a kick. An interval of c substeps of length h takes

    a kick of h/2,   a drift of h,   a kick of h,   …,   a drift of h,   a kick of h/2.

That makes c + 1 steps, each a drift and then a kick, of which the first has a drift of length 0.
Since a kick comes last, a path can reach an observation however precise that is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from fracjax._core.matrices import product
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import STAGES

State = Float[Array, " m"]


class SplitStep(NamedTuple):
    """When one step's drift and its kick each begin, and how long they last."""

    drift_start: Float[Array, "*steps"]
    drift_length: Float[Array, "*steps"]
    kick_start: Float[Array, "*steps"]
    kick_length: Float[Array, "*steps"]
    covariates: Params

    @classmethod
    def of(
        cls, series: Series, row: Int[Array, ""], substeps: Int[Array, ""], index: Int[Array, ""]
    ) -> "SplitStep":
        """The step with this `index`, from 0 to `substeps`, on the way to a row."""
        grid = series.grid
        length = get(grid.lengths, get(grid.which, row)) / jnp.maximum(substeps, 1)
        start = get(series.times, row) + (index - 1 - substeps) * length
        return cls(
            drift_start=jnp.where(index == 0, start + length, start),
            drift_length=jnp.where(index == 0, 0.0, length),
            kick_start=start + jnp.where(index == 0, length, length / 2),
            kick_length=jnp.where((index == 0) | (index == substeps), length / 2, length),
            covariates=get(series.covariates, jnp.maximum(row - 1, 0)),
        )


def substeps_by_row(series: Series, average: Int[ArrayLike, ""]) -> Int[Array, " rows"]:
    """The substeps that lead to each row: one, and the rest of the `average` by its length."""
    first = jnp.asarray(series.grid.first)
    elapsed = jnp.cumsum(jnp.where(first, 0.0, jnp.asarray(series.grid.steps)))
    per_time = (average - 1) * jnp.sum(~first) / jnp.where(elapsed[-1] > 0, elapsed[-1], 1.0)
    extra = jnp.diff(jnp.round(elapsed * per_time), prepend=0.0)
    return jnp.where(first, 0, 1 + extra).astype(jnp.int32)


def after_drift(equation: Equation, params: Params, step: SplitStep, state: State) -> State:
    """The state after a step's drift."""

    def change(fraction: float, at: State) -> State:
        time = step.drift_start + fraction * step.drift_length
        return step.drift_length * equation.drift(time, at, params | step.covariates)

    return _runge_kutta(change, state)


def after_kick(
    equation: Equation, params: Params, step: SplitStep, state: State, increment: Float[Array, " d"]
) -> State:
    """The state after a step's kick, in which the noise moves by this `increment`."""

    def change(fraction: float, at: State) -> State:
        time = step.kick_start + step.kick_length / 2
        return product(equation.diffusion(time, at, params | step.covariates), increment)

    return state + change(0.0, state) if equation.additive else _runge_kutta(change, state)


def _runge_kutta(change: Callable[[float, State], State], state: State) -> State:
    """One step of the classical method. `change` takes the fraction of the step and the state."""
    slope, total = change(0.0, state), state
    for fraction, weight in STAGES["rk4"]:
        slope = change(fraction, state + fraction * slope) if fraction else slope
        total += weight * slope
    return total
