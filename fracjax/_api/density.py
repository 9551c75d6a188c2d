"""`density`: the law of the solution at one time."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.devices import gather, over_devices
from fracjax._core.errors import ConvergenceWarning, InputError, unknown, warn
from fracjax._core.limits import check_array
from fracjax._core.runtime import Key, as_key, precision, resolve_dtype
from fracjax._core.workload import Workload
from fracjax._data.series import Series, make_grid
from fracjax._fitting.options import Options
from fracjax._likelihoods.pseudo.averages import DensityEstimates
from fracjax._likelihoods.pseudo.densities import simulate_densities
from fracjax._likelihoods.pseudo.faults import OVERFLOW, count_faults, overflows, why_untrusted
from fracjax._likelihoods.pseudo.plan import (
    METHODS,
    REFINEMENTS,
    SMALL,
    Intervals,
    PseudoOptions,
    PseudoPlan,
    StepLimits,
    check_options,
    make_plan,
    step_limits,
    window_length,
)
from fracjax._likelihoods.pseudo.scales import TimeScales, has_density, time_scales
from fracjax._model.constraints import as_numbers
from fracjax._model.equation import Equation, Params, check_params, check_state
from fracjax._model.model import Model, plain_equation
from fracjax._sde.schemes import check_hurst

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PATHS = 4096
"""The default number of paths. It gives errors of about 1% at a cost below that of compiling."""

BIAS = 5e-4
"""The steps' relative bias in the variance. It is 1% of the density at 6 standard deviations."""

REMOTE = 10.0
"""Standard deviations beyond which a point that no path reaches has density 0."""


@dataclass(frozen=True)
class Density:
    """A density estimated at some points.

    Attributes:
        value: The density at each point.
        stderr: Its Monte Carlo standard error, which leaves out the bias of the time steps.
        points: The points.
        settings: The method and the options used, those chosen by default included.
    """

    value: Float[np.ndarray, "*points"]
    stderr: Float[np.ndarray, "*points"]
    points: Float[np.ndarray, "*points #m"]
    settings: dict[str, int | float | str]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the density with its Monte Carlo error.

        Args:
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from fracjax._plots import plot_density

        return plot_density(self.points, self.value, self.stderr, ax)


def density(
    model: Model,
    params: Mapping[str, ArrayLike],
    y0: Float[ArrayLike, "*m"],
    t: float,
    points: Float[ArrayLike, "*points"],
    *,
    method: str = "conditional",
    key: Key = 0,
    n_paths: int | None = None,
    substeps: int | None = None,
    scheme: str | None = None,
    window: float | str | None = None,
    variance_reduction: bool = True,
    dtype: DTypeLike | None = None,
) -> Density:
    """Estimate the density of the solution at time `t`, from `y0` at time 0.

    Args:
        model: The equation.
        params: Every parameter by name, `"hurst"` included.
        y0: The initial state.
        t: The time, above 0.
        points: The states at which the density is wanted, in any shape. With `dim=m` the last
            axis has length m.
        method: `"malliavin"` integrates by parts, as the paper does. `"conditional"` averages
            the weights out analytically.
        key: A JAX key or an integer.
        n_paths: The number of simulated paths, by default 4096.
        substeps: The number of steps from 0 to `t`. By default their bias is negligible.
        scheme: `"rk4"` (the default), `"heun"`, or the paper's `"euler"`.
        window: The duration before `t` within which paths are steered to each point, or
            `"all"`. It changes the variance and the cost, not what is estimated.
        variance_reduction: False, with `method="malliavin"`, gives the estimator as the paper
            prints it, by default with 500 paths of 500 Euler steps.
        dtype: `"float64"` (the default, if the device has it) or `"float32"`.

    Returns:
        A result with `value`, `stderr`, `points`, `settings` and `plot()`. An estimate that
        cannot be trusted comes with a `ConvergenceWarning`.

    Example:
        >>> import fracjax as fj
        >>> params = {"velocity": 0.0, "sigma": 1.0, "hurst": 0.7}
        >>> fj.density(fj.models.fbm(), params, y0=0.0, t=1.0, points=[0, 2]).value.round(3)
        array([0.399, 0.054])
    """
    equation = plain_equation(model)
    if method not in METHODS[:2]:
        raise unknown("method", method, METHODS[:2])
    given = {"n_paths": n_paths, "substeps": substeps, "scheme": scheme, "window": window}
    options = check_options(method, Options.of({**given, "variance_reduction": variance_reduction}))
    time = as_numbers("t", t)
    if time.shape or not 0 < time < np.inf:
        raise InputError(f"t must be one positive number, not {t!r}.")
    t, (points, shape) = float(time), _check_points(equation, points)
    with precision(dtype):
        values, start = check_params(equation, params), np.asarray(check_state(equation, y0))
        if equation.measurement_noise(values) is not None:
            raise InputError("density is that of the state itself. Leave 'noise' out of params.")
        check_hurst(equation, options.scheme, values, 0.0, start[None])
        flat = points.reshape(-1, equation.dim)
        # Where the coefficients are undefined or the noise vanishes, the solution does not go.
        inside = has_density(equation, values, t, flat)
        inside &= (flat > 0).all(axis=1) | (not equation.positive_state)
        flat = np.where(inside[:, None], flat, start[None])
        states = np.concatenate([start[None], flat])
        scales = time_scales(equation, values, np.linspace(0, t, len(states)), states, t)
        for refinement in REFINEMENTS if substeps is None else (1.0,):
            plan, blocks = _plan(equation, options, scales, float(values["hurst"]), t, refinement)
            check_array(8 * flat.size * plan.block_size, f"{len(flat):,} points", "Ask for fewer")
            found = _run(as_key(key), equation, plan, blocks, values, start, t, flat)
            if not overflows(found):
                break
        else:
            raise InputError(OVERFLOW)
    if reason := why_untrusted(
        count_faults(found, plan, inside & (found.nearest < REMOTE)), plan, "point"
    ):
        warn(reason, ConvergenceWarning)
    size = np.where(inside, np.exp(found.log_density), 0.0)
    settings = {"method": method, **plan.settings(blocks), "dtype": resolve_dtype(dtype)}
    if not plan.whole_history:
        settings["window"] = t * plan.window_steps / plan.substeps
    elif not plan.as_published:
        settings["substeps"] = plan.window_steps
    del settings["window_steps"]
    value = np.where(found.positive | (size == 0), size, -size).reshape(shape)[()]
    return Density(value, (size * found.relative_error).reshape(shape)[()], points, settings)


def _check_points(equation: Equation, given: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
    """The points as an array, and the shape of the result."""
    points = as_numbers("points", given)
    if not points.size or not np.isfinite(points).all():
        raise InputError("points must hold at least one state, and only finite numbers.")
    if equation.dim == 1:
        return points, points.shape
    if points.shape[-1:] != (equation.dim,):
        raise InputError(
            f"With dim={equation.dim}, points must have shape (..., {equation.dim}), "
            f"not {points.shape}."
        )
    return points, points.shape[:-1]


def _plan(
    equation: Equation,
    options: PseudoOptions,
    scales: TimeScales,
    hurst: float,
    t: float,
    refinement: float,
) -> tuple[PseudoPlan, int]:
    usual, longest = step_limits(scales, options, hurst, BIAS)
    # Far tails need more of the variance inside the window than a fit does.
    window = window_length(scales, hurst) * (2 if scales.uniform else 1)
    if options.window is not None:
        options = dataclasses.replace(options, window=options.window / t)
    limits = StepLimits(min(usual, t / 16), longest).refined(refinement)
    intervals = Intervals(lengths=np.array([t]), most=1, span=t)
    return make_plan(equation, options, intervals, limits, window, PATHS)


def _run(
    key: PRNGKeyArray,
    equation: Equation,
    plan: PseudoPlan,
    blocks: int,
    params: Params,
    start: np.ndarray,
    t: float,
    points: np.ndarray,
) -> DensityEstimates:
    # A row for each step saves the rows that refining the initial one would add.
    rows = 2 if plan.whole_history else plan.substeps + 1
    plan = plan if plan.whole_history else dataclasses.replace(plan, substeps=1)
    grid = make_grid(np.full(rows, t / (rows - 1)), np.arange(rows) == 0)
    series = Series(np.tile(start, (rows, 1)), np.linspace(0, t, rows), grid, True)  # type: ignore[arg-type]
    light = plan.linear and len(points) <= SMALL
    compiled = program(_estimate, 1, 2, workload=Workload.LIGHT if light else Workload.HEAVY)
    with over_devices("paths"):
        return jax.device_get(compiled(key, equation, plan, blocks, params, series, points))


def _estimate(
    key: PRNGKeyArray,
    equation: Equation,
    plan: PseudoPlan,
    blocks: Int[Array, ""],
    params: Params,
    series: Series,
    points: Float[Array, "n m"],
) -> DensityEstimates:
    found = simulate_densities(
        key, equation, plan, blocks, jnp.zeros(0), lambda _: params, series, points=points
    )
    return gather(found)
