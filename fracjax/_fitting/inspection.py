"""Whether a model's coefficients are defined along the data, and how fast they are."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.workload import Workload
from fracjax._data.series import Series
from fracjax._fitting.problem import Problem
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.integrate import stiffness


class Inspection(NamedTuple):
    """The model's coefficients at each observation."""

    finite: Bool[Array, "*sets rows"]
    volume: Float[Array, "*sets rows"]
    """The determinant of the diffusion with its rows scaled to length 1; or of σσᵀ so scaled."""
    coarseness: Float[Array, "*sets rows"]
    """The drift's local rate times the step."""
    drift: Float[Array, "*sets rows m"]


def inspect(problem: Problem, theta: Float[np.ndarray, "sets p"]) -> Inspection:
    """The coefficients along each data set, as NumPy."""
    if not isinstance(problem.series, Series):
        problem = replace(problem, series=problem.observations.pack())
    return replace(problem, workload=Workload.LIGHT_LOOP).map(
        _inspect, (problem.equation, problem.layout), theta, tiny=True
    )


def outside_domain(problem: Problem, found: Inspection, number: int) -> str | None:
    """Why the model cannot describe one data set, if the inspection shows it."""
    observations = problem.observations[number]
    size = len(observations.values)
    finite, volume = (
        np.asarray(found.finite[number, :size]),
        np.asarray(found.volume[number, :size]),
    )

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
    if crossed.any() and not problem.equation.additive:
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
    states = jnp.where(jnp.isnan(series.values), jnp.nan_to_num(series.values[:1]), series.values)

    def at(t: Array, y: Array, covariates: Params) -> tuple[Array, Array, Array]:
        own = params | covariates
        rate = stiffness(equation, own, t[None], y[None])[0]
        return equation.drift(t, y, own), equation.diffusion(t, y, own), rate

    drift, noise, rates = jax.vmap(at)(series.times, states, series.covariates)
    finite = jnp.isfinite(drift).all(axis=1) & jnp.isfinite(noise).all(axis=(1, 2))
    noise /= jnp.max(abs(noise), axis=2, keepdims=True)
    square = noise if equation.noise_dim == equation.dim else noise @ noise.swapaxes(1, 2)
    volume = square[:, 0, 0] if equation.dim == 1 else jnp.linalg.det(square)
    coarseness = jnp.where(series.grid.first, 0.0, rates * series.grid.steps)
    return Inspection(finite, volume, coarseness, drift)
