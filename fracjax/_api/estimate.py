"""`estimate`: the whole fit of one path, as a function that composes with JAX."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from fracjax._api.request import entry_of, make_request
from fracjax._core.arrays import real_type
from fracjax._core.compile import program
from fracjax._core.errors import InputError
from fracjax._core.rules import Perturbed, with_rule
from fracjax._core.runtime import Key, as_key, full_precision, is_concrete
from fracjax._core.shardings import on_this_device, with_automatic_axes
from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._data.series import Series
from fracjax._data.traced import Traced, Usable, traced_rows, usable_rows
from fracjax._fitting.implicit import differentiable
from fracjax._fitting.optimizers import check_optimizer
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.status import NOT_FINITE
from fracjax._fitting.task import Task
from fracjax._likelihoods.estimator import Estimator
from fracjax._model.constraints import Constraint
from fracjax._model.equation import Equation, Params, noise_constraint
from fracjax._model.layout import Layout
from fracjax._model.model import Model, equation_of
from fracjax._results.estimate import Estimate
from fracjax._results.request import Request

Given = Mapping[str, ArrayLike]
"""`fixed` or `init`: values by the name of a parameter or of one of its entries."""


class _Plan(NamedTuple):
    """The static arguments of the program."""

    estimator: Estimator
    layout: Layout
    lowest_hurst: float
    optimizer: optax.GradientTransformation | None


@full_precision
def estimate(
    model: Model,
    values: ArrayLike,
    dt: ArrayLike | None = None,
    times: ArrayLike | None = None,
    *,
    method: str = "full",
    fixed: Given | None = None,
    init: Given | None = None,
    key: Key = 0,
    optimizer: optax.GradientTransformation | None = None,
    measurement_noise: bool | str = False,
    start: str | None = None,
    exposure: ArrayLike | None = None,
    errors: ArrayLike | None = None,
    covariates: Given | None = None,
    **options: object,
) -> Estimate:
    """Fit one path in one pure program, for `jit`, `vmap`, `grad`, `shard_map` and `jax.export`.

    It finds the maximum that `fit` does, in JAX's own precision. It cannot look at the data, so the
    options that `fit` chooses from them have fixed defaults, and it gives no warnings: check
    `converged`. Data that cannot be fitted give NaN, which under `vmap` affects no other path.

    Unless the likelihood is simulated, `params` and `loglik` are differentiable in `values`,
    `errors`, `covariates` and `fixed`. The other fields count as constants.

    Args:
        model: The equation: linear, nonlinear and seen exactly, or linear and hidden.
        values: An array `(n + 1,)` or `(n + 1, m)`. NaN is a missing value.
        dt: The time between rows.
        times: The time of each row, in place of `dt`.
        method: `"full"` or `"malliavin"`.
        fixed: As for `fit`, like `init`, `key`, `optimizer` and the measurement keywords. All
            of their numbers may be traced.
        **options: The numerical options of `fit`, such as `substeps` and `iterations`.

    Returns:
        An `Estimate`.

    Example:
        >>> import fracjax as fj
        >>> path = fj.fgn(0, 200, hurst=0.7).cumsum()
        >>> found = fj.estimate(fj.models.fbm(), path, dt=1.0)
        >>> bool(found.converged and abs(found.params["hurst"] - 0.7) < 3 * found.stderr["hurst"])
        True
    """
    equation = equation_of(model)

    def of_arrays(*arrays: PyTree) -> Estimate:
        values, dt, times, fixed, init, key, exposure, errors, covariates = arrays
        how = Measurement.of(equation, start, exposure, errors, covariates, measurement_noise)
        request = _checked(equation, how, method, options, fixed, init)
        if optimizer is not None:
            check_optimizer(optimizer, request.layout.size)
        with jax.ensure_compile_time_eval():
            plan = _Plan(request.estimator, request.layout, _lowest_hurst(request), optimizer)
        rows = _one_path(traced_rows(equation, values, dt, times, how))
        held, held_fit = _with_traced("fixed", fixed, request.fixed, request.constraints)
        starts, starts_fit = _with_traced("init", init, request.init, request.constraints)
        rows = rows._replace(sound=rows.sound & held_fit & starts_fit)
        return program(_estimate, 0)(plan, rows, held, starts, as_key(key))

    return with_automatic_axes(
        of_arrays, values, dt, times, fixed, init, key, exposure, errors, covariates
    )


def _one_path(rows: Traced) -> Traced:
    first = rows.series.grid.first
    if is_concrete(first) and np.count_nonzero(first) > 1:
        raise InputError(
            "fracjax.estimate fits one path. Use jax.vmap for many, or fit to pool them."
        )
    return rows


def _checked(
    equation: Equation,
    how: Measurement,
    method: str,
    options: Mapping[str, object],
    fixed: Given | None,
    init: Given | None,
) -> Request:
    """The request of `fit`, with a valid stand-in for each value that is being traced."""
    constraints = {"noise": noise_constraint(equation.observed_dim), **equation.constraints}

    def stand_in(label: str, value: ArrayLike) -> ArrayLike:
        if is_concrete(value):
            return value
        known = constraints.get(str(label).partition("[")[0].strip(), constraints["hurst"])
        return np.full(jnp.shape(jnp.asarray(value)), known.start.max())

    fixed, init = (
        {label: stand_in(label, value) for label, value in given.items()}
        if isinstance(given, Mapping)
        else given
        for given in (fixed, init)
    )
    with jax.ensure_compile_time_eval():
        return make_request(
            equation, how, method, options, fixed, init, 0, None, real_type(), "model"
        )[0]


def _with_traced(
    what: str, given: Given | None, checked: dict[str, np.ndarray], known: dict[str, Constraint]
) -> tuple[Params, Bool[Array, ""] | bool]:
    """The `checked` values with the traced ones in their places, and whether those are in range."""
    values = {name: jnp.asarray(value[0], float) for name, value in checked.items()}
    in_range: Bool[Array, ""] | bool = True
    # A single entry overrides its whole parameter.
    for label, value in sorted((given or {}).items(), key=lambda item: item[0] not in known):
        name, at = entry_of(what, label, known)
        value = jnp.asarray(value, float)
        values[name] = values[name].at[at].set(value)
        in_range &= known[name].inside(value, closed=what == "fixed" and name != "hurst").all()
    return values, in_range


def _lowest_hurst(request: Request) -> float:
    """The H above which the likelihood holds, judged at generic states in place of the data."""
    equation = request.equation
    if equation.additive:
        return 0.0
    states = np.random.default_rng(0).uniform(0.2, 0.8, (8, equation.observed_dim))
    inputs = Measurement(covariates=dict.fromkeys(equation.covariates, np.full(8, 0.5)))
    recording = record(equation, states, 1.0, None, inputs)
    return request.lowest_hurst(0, request.screen(recording).observations[0])


def _estimate(
    plan: _Plan, rows: Traced, fixed: Params, init: Params, key: PRNGKeyArray
) -> Estimate:
    estimator, layout, equation = plan.estimator, plan.layout, plan.estimator.equation
    data = usable_rows(equation, estimator.takes_incomplete_rows, rows, keep_even=True)
    if layout.hurst is None:
        data = data._replace(sound=data.sound & jnp.all(fixed["hurst"] > plan.lowest_hurst))
    constants = jax.lax.stop_gradient((data, fixed, init))
    found, fitted = on_this_device(partial(_search, plan), *constants, key)
    theta, loglik = _with_derivative(plan, found, data.series, fixed)
    params, stderr, cov = _on_own_scale(layout, theta, jnp.asarray(found.cov), fixed)
    # A product, where a choice would give a failure the derivative 0.
    params, stderr, cov, loglik = jax.tree.map(
        lambda leaf: leaf * jnp.where(fitted, 1.0, jnp.nan), (params, stderr, cov, loglik)
    )
    return Estimate(
        params=params,
        stderr=stderr,
        cov=cov,
        loglik=loglik,
        converged=fitted & found.converged,
        iterations=jnp.asarray(found.iterations),
    )


def _search(
    plan: _Plan, data: Usable, fixed: Params, init: Params, key: PRNGKeyArray
) -> tuple[Outcome, Bool[Array, ""]]:
    """The estimator's outcome, and whether the data could be fitted at all."""
    task = Task(
        equation=plan.estimator.equation,
        layout=plan.layout,
        data=data,
        fixed=fixed,
        init=init,
        box=plan.layout.box(plan.lowest_hurst),
        key=key,
        options=plan.estimator.options,
        optimizer=plan.optimizer,
    )
    found = jax.tree.map(jnp.asarray, plan.estimator.estimate(task))
    return found, task.sound & (found.status != NOT_FINITE)


def _with_derivative(
    plan: _Plan, found: Outcome, series: Series, fixed: Params
) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """The estimate and its log-likelihood, as functions of the data and the fixed parameters."""
    estimator, layout = plan.estimator, plan.layout
    top = jnp.asarray(found.theta), jnp.asarray(found.loglik)

    def loglik(theta: Float[Array, " p"], data: PyTree) -> Float[Array, ""]:
        return estimator.loglik(layout.unpack(theta, data[1]), data[0], None)

    def refuse(_: Perturbed) -> tuple:
        raise InputError(
            "This estimate maximises a simulated likelihood, and has no derivative. That needs "
            "method='full', and for a nonlinear model the one-step form: leave out substeps."
        )

    if not estimator.is_deterministic:
        return with_rule(lambda top, *_: top, refuse, top, series, fixed)
    lower, upper = layout.box(plan.lowest_hurst)
    free = (top[0] > lower) & (top[0] < upper) & ~found.diagnosis.boundary
    return differentiable(loglik, *top, free, (series, fixed))


def _on_own_scale(
    layout: Layout, theta: Float[Array, " p"], cov: Float[Array, "p p"], fixed: Params
) -> tuple[Params, Params, Float[Array, "p p"]]:
    """The parameters, and by the delta method their standard errors and covariance."""
    slopes = layout.slopes(jax.lax.stop_gradient(theta), jnp.sqrt(jnp.diag(cov)))
    cov = jnp.where(jnp.isinf(cov), jnp.inf, jnp.outer(slopes, slopes) * cov)
    zeros = {name: jnp.zeros(value.shape) for name, value in fixed.items()}
    return layout.params(theta, fixed), zeros | layout.split(jnp.sqrt(jnp.diag(cov)), zeros), cov
