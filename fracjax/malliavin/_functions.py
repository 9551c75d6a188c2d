"""The public kernels: checked input in, one of the paper's objects out."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from fracjax._core.lifetimes import owned_jit
from fracjax._core.limits import check_array
from fracjax._core.runtime import full_precision
from fracjax._model.equation import Equation, Params
from fracjax._model.model import Model
from fracjax.malliavin import _grid, _inputs, _kernels
from fracjax.malliavin._inputs import Inputs, check_inputs

Times = Float[ArrayLike, " steps+1"]
Increments = Float[ArrayLike, "paths steps d"]
Positions = int | Sequence[int] | Int[ArrayLike, " n"]
Covariance = Float[ArrayLike, "steps steps"]


@full_precision
def path(
    model: Model,
    params: Mapping[str, ArrayLike],
    y0: ArrayLike,
    times: Times,
    increments: Increments,
    *,
    scheme: str | None = None,
) -> Float[Array, "paths steps+1 m"]:
    """The solution Y that these increments of the noise drive.

    Args:
        model: The equation.
        params: Its parameters by name, `"hurst"` among them.
        y0: The state at `times[0]`: a scalar, `(m,)`, or `(paths, m)` with a row for each path.
        times: The grid. The scheme takes one step between neighbours.
        increments: The noise over each step. With d = 1 the last axis may be left out.
        scheme: `"euler"` (the paper's), `"heun"` or `"rk4"` (the default).

    Returns:
        Y at every time of the grid, starting with `y0`.

    Example:
        >>> import fracjax as fj
        >>> params = {"velocity": 0.0, "sigma": 2.0, "hurst": 0.7}
        >>> y = fj.malliavin.path(fj.models.fbm(), params, 0.0, [0, 1, 2], [[1.0, 0.5]])
        >>> [round(value, 3) for value in y[0, :, 0].tolist()]
        [0.0, 2.0, 3.0]
    """
    inputs = check_inputs(model, params, y0, times, increments, scheme)
    states = _kernels.paths(
        inputs.equation, inputs.scheme, inputs.params, inputs.y0, inputs.times, inputs.increments
    )
    return _inputs.check_finite(states)


def derivative(
    model: Model,
    params: Mapping[str, ArrayLike],
    y0: ArrayLike,
    times: Times,
    increments: Increments,
    *,
    at: Positions = -1,
    scheme: str | None = None,
) -> Float[Array, "paths *n steps m d"]:
    """The Malliavin derivative DY: how the state responds to each increment of the noise.

    Args:
        model, params, y0, times, increments, scheme: As for `path`.
        at: The position in `times` of the state, by default the last. A list adds an axis.

    Returns:
        At `[..., r, i, j]`, the derivative of Yⁱ in coordinate j of increment r.

    Example:
        >>> import fracjax as fj
        >>> params = {"rate": 0.5, "mean": 0.0, "sigma": 1.0, "hurst": 0.7}
        >>> given = fj.models.ou(), params, 0.0, [0, 1, 2], [[1.0, 0.5]]
        >>> fj.malliavin.derivative(*given, scheme="euler")[0, :, 0, 0].tolist()
        [0.5, 1.0]
    """
    return _evaluate("derivative", check_inputs(model, params, y0, times, increments, scheme), at)


def matrix(
    model: Model,
    params: Mapping[str, ArrayLike],
    y0: ArrayLike,
    times: Times,
    increments: Increments,
    *,
    at: Positions = -1,
    scheme: str | None = None,
    covariance: Covariance | None = None,
) -> Float[Array, "paths *n m m"]:
    """The Malliavin matrix γ, whose entries are ⟨DYⁱ, DYʲ⟩.

    Args:
        model, params, y0, times, increments, at, scheme: As for `derivative`.
        covariance: The covariance of each coordinate of the increments. By default it is that of
            fractional Brownian motion on `times`, with `params["hurst"]`.

    Returns:
        γ for each path. For a linear model it is the covariance of Y.

    Example:
        >>> import fracjax as fj
        >>> params = {"velocity": 0.0, "sigma": 2.0, "hurst": 0.5}
        >>> fj.malliavin.matrix(fj.models.fbm(), params, 0.0, [0, 1], [[0.3]]).round(3).item()
        4.0
    """
    inputs = check_inputs(model, params, y0, times, increments, scheme)
    return _evaluate("matrix", inputs, at, covariance)


def inverse_matrix(
    model: Model,
    params: Mapping[str, ArrayLike],
    y0: ArrayLike,
    times: Times,
    increments: Increments,
    *,
    at: Positions = -1,
    scheme: str | None = None,
    covariance: Covariance | None = None,
) -> Float[Array, "paths *n m m"]:
    """The inverse η of the Malliavin matrix.

    Args:
        model, params, y0, times, increments, at, scheme, covariance: As for `matrix`.

    Returns:
        γ⁻¹ for each path.

    Example:
        >>> import fracjax as fj
        >>> given = fj.models.fbm(), {"velocity": 0.0, "sigma": 2.0, "hurst": 0.5}, 0.0
        >>> fj.malliavin.inverse_matrix(*given, [0, 1], [[0.3]]).round(3).item()
        0.25
    """
    inputs = check_inputs(model, params, y0, times, increments, scheme)
    return _evaluate("inverse", inputs, at, covariance)


def weight(
    model: Model,
    params: Mapping[str, ArrayLike],
    y0: ArrayLike,
    times: Times,
    increments: Increments,
    index: int | Sequence[int],
    *,
    at: Positions = -1,
    scheme: str | None = None,
    covariance: Covariance | None = None,
    mean: Float[ArrayLike, "*paths steps d"] | None = None,
) -> Float[Array, "paths *n"]:
    """The weight H that stands in for derivatives: E[∂_index g(Y)] = E[g(Y) H] for every g.

    The density of Y at y is thus E[1(Y > y) H] with `index=range(m)`. For a nonlinear model, each
    further entry of the index about triples the time to compile and to run.

    Args:
        model, params, y0, times, increments, at, scheme, covariance: As for `matrix`.
        index: Coordinates of the state, counted from 0: the paper's H₍₁,₂₎ is `(0, 1)`.
        mean: The increments' mean, if it is not zero, as when they are conditioned on a past.

    Returns:
        H for each path.

    Example:
        >>> import fracjax as fj
        >>> given = fj.models.fbm(), {"velocity": 0.0, "sigma": 1.0, "hurst": 0.7}, 0.0
        >>> fj.malliavin.weight(*given, [0, 1], [[3.0]], index=(0, 0)).round(3).item()  # 3² - 1
        8.0
    """
    inputs = check_inputs(model, params, y0, times, increments, scheme)
    index = _inputs.check_index(index, model.dim)
    centre = None if mean is None else _inputs.check_mean(mean, inputs.increments.shape)
    return _evaluate("weights", inputs, at, covariance, index, centre)[..., -1]


@full_precision
def _evaluate(
    field: str,
    inputs: Inputs,
    at: Positions,
    covariance: Covariance | None = None,
    index: tuple[int, ...] = (),
    mean: Array | None = None,
) -> Array:
    count, steps, d = inputs.increments.shape
    ends = _inputs.check_ends(at, steps)
    rows = count if field == "derivative" else 1
    request = f"The {field} at {ends.size:,} time(s) of {steps:,} steps"
    check_array(rows * ends.size * steps * inputs.equation.dim * d, request, "Ask for fewer")
    if covariance is not None:
        covariance = _inputs.check_covariance(covariance, steps)
    elif field != "derivative":
        check_array(steps**2, f"A covariance of {steps:,} steps", "Use fewer steps")
    found, gamma = _select(
        field,
        index,
        inputs.equation,
        inputs.scheme,
        params=inputs.params,
        y0=inputs.y0,
        times=inputs.times,
        increments=inputs.increments,
        covariance=covariance,
        ends=jnp.atleast_1d(ends),
        mean=mean,
    )
    if gamma is not None:
        _inputs.check_invertible(gamma)
    return _inputs.check_finite(found if ends.ndim else found[:, 0])


@owned_jit(0, 1, 2, 3)
def _select(
    field: str,
    index: tuple[int, ...],
    equation: Equation,
    scheme: str,
    *,
    params: Params,
    y0: Array,
    times: Array,
    increments: Array,
    covariance: Array | None,
    ends: Array,
    mean: Array | None,
) -> tuple[Array, Array | None]:
    """One field of the kernels, so that the compiler drops the rest, and γ if it is inverted."""
    if covariance is None:
        covariance = _grid.cell_covariance(times, params["hurst"])
    found = _kernels.kernels(
        equation, scheme, params, y0, times, increments, covariance, ends, index, mean
    )
    return getattr(found, field), found.matrix if field in ("inverse", "weights") else None
