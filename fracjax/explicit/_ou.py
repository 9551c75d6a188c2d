"""Closed forms in continuous time for the fractional Ornstein-Uhlenbeck process."""

from collections.abc import Mapping, Sequence

import numpy as np
import numpy.typing as npt
from jaxtyping import ArrayLike, Float
from scipy.special import hyp1f1

from fracjax import models
from fracjax._core.errors import InputError
from fracjax._core.runtime import precision
from fracjax._model.equation import check_params, check_state
from fracjax._model.model import plain_equation
from fracjax.explicit import _weights
from fracjax.explicit._results import Quantity, Solution, check_coordinates, check_noise, gather
from fracjax.explicit._terms import Pair, term


def ou(
    params: Mapping[str, ArrayLike],
    y0: ArrayLike,
    times: Float[ArrayLike, " steps+1"],
    increments: Float[ArrayLike, "paths steps d"],
    index: int | Sequence[int] = 0,
) -> Solution:
    """The objects of `solve` for `fracjax.models.ou()`, in continuous time.

    With λ the rate, DₛYₜ = σ exp(-λ (t - s)) and γ = Var Yₜ. Of the grid only the noise is used: it
    is taken as linear within each step, and DY is averaged over each step.

    Args:
        params: `"rate"`, `"mean"`, `"sigma"` and `"hurst"`.
        y0, times, increments, index: As for `solve`.

    Returns:
        Y, DY, D²Y (zero), γ, γ⁻¹, Q and H at the last time, each with `.value` and `.gradient`.

    Example:
        >>> import fracjax as fj
        >>> params = {"rate": 2.0, "mean": 0.0, "sigma": 1.0, "hurst": 0.5}
        >>> fj.explicit.ou(params, 0.0, [0, 50], [[0.0]]).matrix.value.round(6).item()
        0.25
    """
    equation = plain_equation(models.ou())
    times, noise = check_noise(equation, times, increments)
    index = check_coordinates(index, 1)
    with precision("float64"):
        checked, start = check_params(equation, params), float(check_state(equation, y0)[0])
        values = {name: float(checked[name]) for name in equation.constraints}
    rate, mean, sigma, hurst = (values[name] for name in ("rate", "mean", "sigma", "hurst"))
    if sigma == 0:
        raise InputError("The Malliavin matrix is singular at sigma = 0. Give a positive sigma.")
    horizon, lengths, remaining = times[-1] - times[0], np.diff(times), times[-1] - times[1:]

    decay = np.exp(-rate * horizon)
    centre = _pair([mean + (start - mean) * decay], 1 - decay, (mean - start) * horizon * decay, 0)

    later = np.exp(-rate * remaining)
    within, within_slope = _kummer(1, 2, rate, lengths)
    slope = later * (within_slope - remaining * within)
    first = _pair([sigma * later * within], 0, sigma * slope, later * within)

    # Var Y = σ² H ∫ u^(2H - 1) (exp(-λu) + exp(-λ(2t - u))) du, from 0 to t.
    near, near_slope = _kummer(2 * hurst, 2 * hurst + 1, rate, horizon)
    far, far_slope = _kummer(1, 2 * hurst + 1, rate, horizon)
    scale = sigma**2 * horizon ** (2 * hurst) / 2
    variance = scale * (near + decay * far)
    variance_slope = scale * (near_slope + decay * (far_slope - horizon * far))
    gamma = _pair([[variance]], 0, variance_slope, 2 * variance / sigma)

    eta = _weights.inverse(gamma)
    q = _weights.integrand(eta, first)
    placeholder = _pair([[[0.0]]], 0, 0, 0)
    paths = []
    for b in noise[..., 0]:
        state = centre + term("ix,x->i", first, b)
        weight = _weights.linear_weight(index, q, eta, b)
        paths.append([state, first, placeholder, gamma, eta, q, weight])
    found = gather(paths, values, 1)
    # D²Y is a view of one zero, so that fine grids cost no memory.
    zero = np.broadcast_to(0.0, (*found.derivative.value.shape, len(lengths), 1))
    return found._replace(
        second_derivative=Quantity(zero, dict.fromkeys(found.state.gradient, zero))
    )


def _pair(
    value: npt.ArrayLike, in_mean: npt.ArrayLike, in_rate: npt.ArrayLike, in_sigma: npt.ArrayLike
) -> Pair:
    value, *gradient = np.broadcast_arrays(value, in_mean, in_rate, in_sigma)
    return Pair(value, np.stack(gradient, axis=-1))


def _kummer(
    a: float, b: float, rate: float, span: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Kummer's function M(a, b, -rate span), and its derivative in the rate."""
    return hyp1f1(a, b, -rate * span), -span * a / b * hyp1f1(a + 1, b + 1, -rate * span)
