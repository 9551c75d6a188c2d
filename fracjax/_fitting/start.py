"""Starting values, and whether the model can describe the data at all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.problem import Problem
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.integrate import stiffness


def unusable(observations: Observations, free: int) -> str | None:
    """Why these data cannot carry `free` parameters, if they cannot."""
    if observations.count <= free:
        return (
            f"Too few observations: {observations.count} value(s) after the initial one cannot "
            f"determine {free} parameter(s). Give more data, or fix some parameters."
        )
    before, after, steps = transitions(observations)
    if not len(steps):
        return "No two neighbouring rows are complete, so there is no starting value for the noise."
    still = (before == after).all(axis=0)
    if still.any():
        which = "The series is" if len(still) == 1 else f"Column {still.argmax()} of the data is"
        return f"{which} constant, so it says nothing about the noise. Check the column."
    rounding = 8 * np.finfo(float).eps * abs(after).max(axis=0) / steps.min()
    speeds = (after - before) / steps[:, None]
    if len(steps) > 1 and (np.ptp(speeds, axis=0) <= rounding + 1e-9 * abs(speeds[0])).all():
        return "The series is a straight line, with no noise. Is it the time column?"
    return None


def transitions(
    observations: Observations,
) -> tuple[Float[np.ndarray, "n m"], Float[np.ndarray, "n m"], Float[np.ndarray, " n"]]:
    """The two ends and the length of each step between complete rows of one path."""
    whole = ~np.isnan(observations.values).any(axis=1)
    values, elapsed = observations.values[whole], np.cumsum(observations.steps)[whole]
    inside = ~observations.first[whole][1:]
    return values[:-1][inside], values[1:][inside], np.diff(elapsed)[inside]


def rough_hurst(observations: Observations) -> float:
    """A first idea of H, from the correlation of neighbouring increments."""
    before, after, steps = transitions(observations)
    changes = after - before - steps[:, None] * (after - before).sum(axis=0) / steps.sum()
    changes /= np.sqrt(steps[:, None] * np.maximum(np.mean(changes**2 / steps[:, None], 0), 1e-300))
    joined = (after[:-1] == before[1:]).all(axis=1)
    # The added term draws the correlation of a short series toward zero.
    correlation = np.sum((changes[:-1] * changes[1:])[joined].mean(axis=1)) / (joined.sum() + 10)
    return float(np.clip(0.5 + 0.5 * np.log2(1 + max(correlation, -0.5)), 0.1, 0.85))


def starting_points(
    problem: Problem, hurst: Float[np.ndarray, " rows"] | None = None
) -> Float[np.ndarray, "rows p"]:
    """θ for each row: the user's `init`, else a guess from the data, else the model's values.

    A given `hurst` replaces the starting H.
    """
    rows = range(len(problem))
    return np.stack([_start(problem, row, None if hurst is None else hurst[row]) for row in rows])


def _start(problem: Problem, row: int, hurst: float | None) -> Float[np.ndarray, " p"]:
    equation, observations = problem.equation, problem.observations[row]
    given = {name: value[row] for name, value in {**problem.init, **problem.fixed}.items()}
    values = {name: constraint.start for name, constraint in equation.constraints.items()}
    if hurst is None:
        declared = equation.guess is None and values["hurst"] != 0.5
        hurst = given.get("hurst", values["hurst"] if declared else None)
    hurst = rough_hurst(observations) if hurst is None else float(hurst)
    if problem.layout.hurst is not None:
        hurst = float(np.clip(hurst, *problem.box[:, problem.layout.hurst]))
    before, after, steps = transitions(observations)
    if equation.guess is not None:
        with np.errstate(all="ignore"):
            guesses = equation.guess(before, after, steps, hurst)
        for name, guess in guesses.items():
            if equation.constraints[name].admits(guess):
                values[name] = guess
    values.setdefault("noise", 0.3 * np.sqrt(np.mean((after - before) ** 2)))
    return problem.layout.pack({**values, **given, "hurst": hurst})


class Inspection(NamedTuple):
    """The model's coefficients at each observation."""

    finite: Bool[Array, "*batch rows"]
    volume: Float[Array, "*batch rows"]
    """The determinant of the diffusion with its rows scaled to length 1; or of σσᵀ so scaled."""
    coarseness: Float[Array, "*batch rows"]
    """The drift's local rate times the step."""
    drift: Float[Array, "*batch rows m"]


def inspect(problem: Problem, theta: Float[np.ndarray, "rows p"]) -> Inspection:
    """The coefficients along each row's data, as NumPy."""
    return problem.map(_inspect, (problem.equation, problem.layout), theta)


def outside_domain(problem: Problem, found: Inspection, row: int) -> str | None:
    """Why the model cannot describe one row's data, if the inspection shows a reason."""
    observations = problem.observations[row]
    size = len(observations.values)
    finite, volume = np.asarray(found.finite[row, :size]), np.asarray(found.volume[row, :size])

    def place(faulty: Bool[np.ndarray, " rows"]) -> str:
        at = int(faulty.argmax())
        return f"row {observations.source[at]} (y = {np.squeeze(observations.values[at])})"

    if not finite.all():
        return (
            f"The drift or diffusion is not finite at {place(~finite)}: the data are outside the "
            "model's domain, or the starting values are unsuitable."
        )
    singular = ~(abs(volume) > 100 * np.finfo(volume.dtype).eps)
    if singular.any():
        return (
            f"The diffusion is singular at {place(singular)}: the noise must reach every "
            "coordinate. Check the diffusion, its starting values and the model's domain."
        )
    crossed = ~observations.first & (volume * np.roll(volume, 1) < 0)
    if crossed.any() and not problem.equation.linear:
        return (
            f"The diffusion changes sign just before {place(crossed)}, so it is singular in "
            "between: the data are outside the model's domain."
        )
    return None


def _inspect(
    static: tuple[Equation, Layout], series: Series, fixed: Params, theta: Float[Array, " p"]
) -> Inspection:
    equation, layout = static
    params = layout.unpack(theta, fixed)
    states = jnp.where(jnp.isnan(series.values), series.values[:1], series.values)
    drift = jax.vmap(equation.drift, (0, 0, None))(series.times, states, params)
    noise = jax.vmap(equation.diffusion, (0, 0, None))(series.times, states, params)
    finite = jnp.isfinite(drift).all(axis=1) & jnp.isfinite(noise).all(axis=(1, 2))
    noise /= jnp.max(abs(noise), axis=2, keepdims=True)
    square = noise if equation.noise_dim == equation.dim else noise @ noise.swapaxes(1, 2)
    volume = square[:, 0, 0] if equation.dim == 1 else jnp.linalg.det(square)
    rates = stiffness(equation, params, series.times, states)
    coarseness = jnp.where(series.grid.first, 0.0, rates * series.grid.steps)
    return Inspection(finite, volume, coarseness, drift)
