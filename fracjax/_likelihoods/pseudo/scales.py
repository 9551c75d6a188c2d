"""A model's time scales, from which `plan` chooses the steps and the window.

They are read from the slopes of the drift μ and the diffusion σ at the observed states, and at
states to which the noise may carry the solution from there. The spectral radius of ∂μ/∂y limits the
step. The eigenvalues of ∂μ/∂y − (∂σ/∂y · μ) σ⁺, which is the drift's slope after Lamperti's
transform, say how soon the state forgets a perturbation, and so how long a window must be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._core.compile import program
from fracjax._core.errors import InputError
from fracjax._core.workload import Workload
from fracjax._model.equation import Equation, Params, ParamValues

PROBES = 128
"""The coefficients are evaluated at this many points, so that one program serves all data."""


class TimeScales(NamedTuple):
    """Rates, in the inverse of the data's unit of time."""

    typical: float
    """The drift's fastest local rate, at a typical state."""
    extreme: float
    """The same at the stiffest state."""
    noise: float
    """The diffusion's slope in the state. Times step^H, it is σ's relative change in a step."""
    frequency: float
    """The angular frequency at which the coefficients change with time."""
    contraction: float
    """The rate at which the slowest direction loses a perturbation, or 0 if it keeps it."""
    uniform: bool
    """Whether that rate is the same at all states, as in a linear model and its transforms."""


class _Local(NamedTuple):
    """The coefficients at k points, with their slopes in the state and their changes in time."""

    drift: Float[np.ndarray, "k m"]
    diffusion: Float[np.ndarray, "k m d"]
    drift_slope: Float[np.ndarray, "k m m"]
    diffusion_slope: Float[np.ndarray, "k m d m"]
    drift_change: Float[np.ndarray, "k m"]
    diffusion_change: Float[np.ndarray, "k m d"]


def time_scales(
    equation: Equation,
    params: ParamValues,
    times: Float[np.ndarray, " k"],
    states: Float[np.ndarray, "k m"],
    span: float,
) -> TimeScales:
    """The scales over a duration `span`. Coefficients that allow no density are refused."""
    chosen = np.linspace(0, len(states) - 1, PROBES).round().astype(int)
    if len(states) > PROBES:
        ends = np.concatenate([states.argmin(axis=0), states.argmax(axis=0)])[: PROBES // 2]
        chosen[1 : 1 + len(ends)] = ends
    when, where = times[chosen], states[chosen]
    local = _evaluate(equation, params, when, where)
    _check_coefficients(local, where)
    rates = _spectral_radius(local.drift_slope)
    typical, extreme = float(np.quantile(rates, 0.75)), float(rates.max())
    contraction, uniform = _contraction(local)
    if not equation.linear:
        around = _rates_nearby(equation, params, when, where, local, min(span, _period(typical)))
        typical = max(typical, float(np.quantile(around, 0.75)))
        extreme = max(extreme, float(np.quantile(around, 0.95)))
        # States that all sit where the drift is flat say nothing about the rest.
        if np.ptp(where, axis=0).max() == 0:
            contraction, uniform = max(contraction, float(np.median(around))), False
    noise = _spectral_radius(np.moveaxis(local.diffusion_slope, 2, 1)).max(axis=1)
    return TimeScales(
        typical=typical,
        extreme=extreme,
        noise=float(np.quantile(noise, 0.9)),
        frequency=0.0 if equation.autonomous else _frequency(equation, params, times, where),
        contraction=contraction,
        uniform=uniform,
    )


def has_density(
    equation: Equation, params: ParamValues, time: float, states: Float[np.ndarray, "k m"]
) -> np.ndarray:
    """Which states have finite coefficients and a diffusion of full rank."""
    padded = np.resize(states, (-(-len(states) // PROBES), PROBES, equation.dim))
    parts = [_evaluate(equation, params, np.full(PROBES, time), part) for part in padded]
    return np.concatenate([_finite(part) & _has_full_rank(part) for part in parts])[: len(states)]


def _coefficients(equation: Equation, params: Params, times: Array, states: Array) -> tuple:
    def both(t: Array, y: Array) -> tuple[Array, Array]:
        return equation.drift(t, y, params), equation.diffusion(t, y, params)

    def at(t: Array, y: Array) -> tuple:
        return *both(t, y), *jax.jacfwd(both, 1)(t, y), *jax.jacfwd(both, 0)(t, y)

    return jax.vmap(at)(times, states)


def _evaluate(
    equation: Equation, params: ParamValues, times: np.ndarray, states: np.ndarray
) -> _Local:
    dtype = jnp.result_type(float)
    coefficients = program(_coefficients, 0, workload=Workload.LIGHT)
    found = coefficients(equation, params, times.astype(dtype), states.astype(dtype))
    return _Local(*(np.asarray(array, dtype=np.float64) for array in found))


def _finite(local: _Local) -> np.ndarray:
    return np.isfinite(np.hstack([x.reshape(PROBES, -1) for x in local[:4]])).all(axis=1)


def _has_full_rank(local: _Local) -> np.ndarray:
    """Whether the diffusion has full rank, whatever the coordinates' units."""
    fields = np.nan_to_num(local.diffusion, posinf=0.0, neginf=0.0)
    sizes = abs(fields).max(axis=2, keepdims=True)
    if fields.shape[1] == 1:
        return sizes.ravel() > 0
    fields = fields / np.where(sizes > 0, sizes, 1.0)
    return np.linalg.eigvalsh(fields @ fields.swapaxes(1, 2))[:, 0] > 1e-12


def _check_coefficients(local: _Local, states: Float[np.ndarray, "k m"]) -> None:
    singular = ~_has_full_rank(local) & np.isfinite(local.diffusion).all(axis=(1, 2))
    if singular.any():
        raise InputError(
            f"The diffusion is singular at the state {states[singular.argmax()]}: its noise does "
            "not reach every direction, which the density formulas need. Give each coordinate "
            "noise of its own."
        )
    if not _finite(local).all():
        raise InputError(
            "The drift, the diffusion or their slopes are not finite at the state "
            f"{states[_finite(local).argmin()]}. Check the model's domain and the parameters."
        )


def _eigenvalues(matrices: Float[np.ndarray, "*k m m"]) -> np.ndarray:
    return matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)


def _spectral_radius(matrices: Float[np.ndarray, "*k m m"]) -> Float[np.ndarray, "*k"]:
    return abs(_eigenvalues(matrices)).max(axis=-1)


def _period(rate: float) -> float:
    return 1 / rate if rate > 0 else np.inf


def _contraction(local: _Local) -> tuple[float, bool]:
    """The drift's contraction relative to the noise: its slope after Lamperti's transform."""
    slope = local.drift_slope
    if local.diffusion_slope.any():
        stretch = np.einsum("kidj,kj->kid", local.diffusion_slope, local.drift)
        slope = slope - stretch @ np.linalg.pinv(local.diffusion)
    slowest = -_eigenvalues(slope).real.max(axis=1)
    rounding = 1e-5 * _spectral_radius(local.drift_slope).max()
    if np.ptp(slowest) <= 0.1 * abs(slowest).max() + rounding:
        return max(float(slowest.mean()), 0.0), True
    # Where some states expand, a long window's map from noise to state is far from linear.
    return float(np.sqrt(np.mean(slowest**2))), False


def _rates_nearby(
    equation: Equation,
    params: ParamValues,
    times: np.ndarray,
    states: np.ndarray,
    local: _Local,
    duration: float,
) -> Float[np.ndarray, " k"]:
    """The rates at states to which the noise carries the solution before the drift reacts."""
    phases = 2.4 * np.outer(np.arange(PROBES), 1.0 + np.arange(equation.noise_dim) ** 0.5)
    moves = np.einsum("kid,kd->ki", local.diffusion, 1.5 * np.cos(phases))
    for _ in range(60):
        moved = states + moves * duration ** np.asarray(params["hurst"]).item()
        moved = np.where(moved > 0, moved, states) if equation.positive_state else moved
        slopes = _evaluate(equation, params, times, moved).drift_slope
        rates = _spectral_radius(np.where(np.isfinite(slopes), slopes, local.drift_slope))
        if np.quantile(rates, 0.75) * duration <= 1:
            break
        duration /= 1.5
    return rates


def _frequency(
    equation: Equation, params: ParamValues, times: np.ndarray, states: np.ndarray
) -> float:
    """The largest ratio of a coefficient's derivative in time to its spread over time."""
    # Multiples of the golden ratio do not fall in step with a periodic coefficient.
    when = times.min() + np.ptp(times) * (np.arange(1, PROBES + 1) * (5**0.5 - 1) / 2 % 1)
    fastest = 0.0
    for state in states[:: PROBES // 2 - 1]:
        local = _evaluate(equation, params, when, np.tile(state, (PROBES, 1)))
        for value, change in zip(local[:2], local[4:], strict=True):
            if np.isfinite(value).all() and np.isfinite(change).all():
                spread, speed = value.std(axis=0), np.sqrt(np.mean(change**2, axis=0))
                varies = spread > 1e-5 * abs(value).max(axis=0)
                fastest = max(fastest, float((speed[varies] / spread[varies]).max(initial=0)))
    return fastest
