"""What a summary says about the meaning of a model's parameters.

Where the diffusion σ depends on the state, the equation is read pathwise, which at H = 1/2 is
Stratonovich's reading. Itô's drift for the same process is

    b(y) + ½ Σⱼ (∂σⱼ/∂y) σⱼ(y),

where σⱼ is the diffusion's column for the noise j. If other values of the drift's parameters give
exactly that function, they are found by least squares over the data's states and reported.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from fracjax._core.compile import program
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import labels
from fracjax._results.fields import Named
from fracjax._results.report import number
from fracjax._results.source import Single, computing

Points = tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points m"], Named]
"""Times, states and covariates."""

POINTS = 32
"""The rows at which the coefficients are read: enough to tell apart the shapes of two drifts."""

EXACT = 1e-4
"""The share of Itô's correction that new parameters may leave unexplained, for float32's sake."""

STRATONOVICH = (
    "The noise depends on the state, and the drift is Stratonovich's (the integral is pathwise)."
)

NOT_MULTIVARIATE = (
    "Each H belongs to one independent noise, and the diffusion mixes these into several "
    "coordinates. That is not multivariate fBm: a coordinate is as rough as the roughest noise "
    "that reaches it, and with a triangular diffusion the estimates depend on the order of the "
    "columns."
)


def remarks(source: Single) -> list[str]:
    """The sentences that this model calls for at its estimates."""
    equation = source.request.equation
    several_hursts = equation.variation.base.constraints["hurst"].start.size > 1
    if equation.additive and not several_hursts:
        return []
    params, points, lines = source.params, _points(source), []
    with computing(source.request):
        if not equation.additive:
            brownian = not len(source.request.layout.hursts) and np.all(params["hurst"] == 0.5)
            lines.append(
                f"{STRATONOVICH} {_conversion(source, points)}" if brownian else STRATONOVICH
            )
        if several_hursts:
            diffusion = _coefficients(equation, params, points)[1]
            reached = (np.nan_to_num(diffusion) != 0).any(axis=0)
            lines += [NOT_MULTIVARIATE] * bool((reached.sum(axis=0) > 1).any())
    return lines


def _conversion(source: Single, points: Points) -> str:
    """The way to Itô's form, with its parameters if the model has that form too."""
    equation = source.request.equation
    formula = (
        "Ito's drift is larger by half the diffusion times its derivative in the state"
        if equation.dim == equation.noise_dim == 1
        else "Ito's drift is larger by half the sum of J s over the diffusion's columns s, where J "
        "is the Jacobian of s in the state"
    )
    changed = (
        _ito_parameters(equation, source.params, points) if equation.variation.is_pooled else {}
    )
    if not changed:
        return f"{formula}."
    values = ", ".join(f"{label} = {number(value)}" for label, value in changed.items())
    return f"{formula}: in Ito's form the same process has {values}."


def _ito_parameters(equation: Equation, params: Named, points: Points) -> dict[str, float]:
    """The entries that change in Itô's form. There are none if the model lacks that form."""
    drift, diffusion, correction = _coefficients(equation, params, points)
    defined = np.isfinite(drift + correction)
    size = np.linalg.norm(correction[defined])

    def moves_noise(name: str) -> bool:
        moved = _coefficients(equation, params | {name: 1.01 * params[name] + 0.01}, points)[1]
        return not np.array_equal(moved, diffusion, equal_nan=True)

    names = [name for name in equation.constraints if name != "hurst" and not moves_noise(name)]
    if not (names and size > 0):
        return {}
    start = np.concatenate([params[name].ravel() for name in names])
    borders = np.cumsum([params[name].size for name in names])[:-1]

    def misfit(values: Float[np.ndarray, " entries"]) -> Float[np.ndarray, " terms"]:
        parts = zip(names, np.split(values, borders), strict=True)
        other = params | {name: part.reshape(params[name].shape) for name, part in parts}
        return (_coefficients(equation, other, points)[0] - drift - correction)[defined] / size

    scale = np.where(start == 0, 1.0, abs(start))
    found = optimize.least_squares(misfit, start, x_scale=scale, diff_step=1e-4, gtol=1e-12)
    if not np.linalg.norm(found.fun) < EXACT:
        return {}
    every = [label for name in names for label in labels(name, params[name].shape)]
    matters = np.linalg.norm(found.jac, axis=0) * abs(found.x - start) > 10 * EXACT
    return {label: value for label, value, own in zip(every, found.x, matters, strict=True) if own}


def _points(source: Single) -> Points:
    """Rows spread over the data. A hidden state takes values spread about 0 in their place."""
    data, equation = source.data, source.request.equation
    rows = np.linspace(0, len(data.values) - 1, POINTS).astype(int)
    states = data.values[rows]
    if equation.observation_kind != "state":
        states = np.random.default_rng(0).standard_normal((POINTS, equation.dim))
    return data.times[rows], states, {name: own[rows] for name, own in data.covariates.items()}


def _coefficients(equation: Equation, params: Named, points: Points) -> list[np.ndarray]:
    """The drift, the diffusion and Itô's correction at each point."""
    found = program(_at_points, 0)(equation, params, *points)
    return [np.asarray(part, np.float64) for part in found]


def _at_points(
    equation: Equation, params: Params, times: Array, states: Array, covariates: Params
) -> tuple[Array, Array, Array]:
    def at(t: Array, y: Float[Array, " m"], inputs: Params) -> tuple[Array, Array, Array]:
        own = params | inputs
        diffusion = equation.diffusion(t, y, own)
        jacobian = jax.jacfwd(equation.diffusion, 1)(t, y, own)
        correction = jnp.einsum("ijk,kj->i", jacobian, diffusion) / 2
        return equation.drift(t, y, own), diffusion, correction

    return jax.vmap(at)(times, states, covariates)
