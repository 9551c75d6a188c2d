"""The explicit equations, run on any model."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from fracjax._core.errors import InputError
from fracjax._core.limits import check_array
from fracjax._core.runtime import precision
from fracjax._model.equation import Equation, Params, check_params, check_state
from fracjax._model.model import Model, plain_equation
from fracjax.explicit import _coefficients, _derivatives, _weights
from fracjax.explicit._results import Solution, check_coordinates, check_noise, gather
from fracjax.explicit._terms import Pair


def solve(
    model: Model,
    params: Mapping[str, ArrayLike],
    y0: ArrayLike,
    times: Float[ArrayLike, " steps+1"],
    increments: Float[ArrayLike, "paths steps d"],
    index: int | Sequence[int] = 0,
) -> Solution:
    """Run the paper's equations term by term, by Euler's scheme in float64.

    They keep whole tensors of derivatives, so the work for a path grows like M³ in the number of
    steps, and like M⁴ for an index of two entries in a nonlinear model. Use tens of steps.

    Args:
        model: The equation.
        params: Its parameters by name. `"hurst"` is held constant, as in the paper.
        y0: The state at `times[0]`.
        times: The grid.
        increments: The noise over each step. With d = 1 the last axis may be left out.
        index: The weight's multi-index, counted from 0: the paper's H₍₁,₂₎ is `(0, 1)`. A linear
            model takes any length, a nonlinear one up to two entries.

    Returns:
        Y, DY, D²Y, γ, γ⁻¹, Q and H at the last time, each with `.value` and `.gradient`.

    Example:
        >>> import fracjax as fj
        >>> params = {"rate": 0.5, "mean": 0.0, "sigma": 1.0, "hurst": 0.7}
        >>> found = fj.explicit.solve(fj.models.ou(), params, 0.0, [0, 1, 2], [[1.0, 0.5]])
        >>> found.state.value.item(), found.state.gradient["rate"].item()
        (1.0, -1.0)
    """
    equation = plain_equation(model)
    times, noise = check_noise(equation, times, increments)
    index = check_coordinates(index, equation.dim)
    if len(index) > 2 and not equation.linear:
        raise InputError(
            f"For a nonlinear model the explicit equations take up to two entries in index, not "
            f"{len(index)}. fracjax.malliavin.weight takes any number."
        )
    order = 2 if equation.linear else len(index) + 1
    with precision("float64"), np.errstate(all="ignore"):
        checked = check_params(equation, params)
        checked = {name: checked[name] for name in equation.constraints}
        start = np.asarray(check_state(equation, y0))
        size = noise[0].size
        numbers = sum(np.size(value) for value in checked.values()) * equation.dim * size**2
        request = f"The derivative of order {order} on {len(times) - 1:,} steps"
        check_array(numbers * max(size ** (order - 2), len(noise)), request, "Use fewer steps")
        paths = [_one_path(equation, checked, start, times, b, index, order) for b in noise]
    return gather(paths, checked, equation.noise_dim)


def _one_path(
    equation: Equation,
    params: Params,
    y0: Float[np.ndarray, " m"],
    times: Float[np.ndarray, " steps+1"],
    increments: Float[np.ndarray, "steps d"],
    index: tuple[int, ...],
    order: int,
) -> list[Pair]:
    drivers, noise = np.column_stack([np.diff(times), increments]), increments.ravel()
    path = _coefficients.euler_path(equation, params, y0, times, drivers)
    tensors = _coefficients.derivatives(equation, params, times[:-1], path[:-1], order)
    state, *derivatives = _derivatives.state_and_derivatives(
        path[-1], drivers, *jax.device_get(tensors)
    )
    gram = _weights.inner_product(times, float(params["hurst"]), equation.noise_dim)
    gamma = _weights.matrix(derivatives[0], gram)
    _check_matrix(gamma.value)
    eta = _weights.inverse(gamma)
    q = _weights.integrand(eta, derivatives[0])
    if equation.linear:
        weight = _weights.linear_weight(index, q, eta, noise)
    else:
        weight = _weights.nonlinear_weight(index, derivatives, eta, noise, gram)
    return [state, *derivatives[:2], gamma, eta, q, weight]


def _check_matrix(gamma: Float[np.ndarray, "m m"]) -> None:
    if not np.isfinite(gamma).all():
        raise InputError(
            "The path overflows or leaves the model's domain. Use a finer grid or a shorter one."
        )
    scales = np.sqrt(np.diag(gamma))
    if not (scales > 0).all() or np.linalg.cond(gamma / np.outer(scales, scales)) > 1e13:
        raise InputError(
            "The Malliavin matrix is singular. Check that the diffusion has full rank, or use a "
            "shorter horizon."
        )
