"""Any estimator's log-likelihood, for each path by itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.lifetimes import owned_jit
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._data.traced import Traced, on_usable_rows
from fracjax._likelihoods.draws import each_draw
from fracjax._likelihoods.estimator import Estimator
from fracjax._likelihoods.stacks import by_length, extents, stacked
from fracjax._model.equation import Params

Loglik = Callable[[Params, Series, PRNGKeyArray | None], Float[Array, ""]]


@runtime_checkable
class PathByPath(Protocol):
    """An estimator that must know while tracing where each path begins."""

    def path_loglik(
        self, params: Params, series: Series, key: PRNGKeyArray | None
    ) -> Float[Array, ""]:
        """The log-likelihood of a series that holds one path."""


def of_observations(
    estimator: Estimator, params: Params, data: Observations, key: PRNGKeyArray | None
) -> Float[Array, " paths"]:
    """The value of each path that was given, with 0 for one that was skipped."""
    evaluate = partial(program(_of_stack, 0, workload=Workload.LIGHT), estimator, params)
    values = _by_stack(evaluate, data.pack(), data.first, key)
    positions = data.recording.path[0, data.source[data.first]]
    return jnp.zeros(int(data.recording.paths[0]), values.dtype).at[positions].set(values)


def of_traced_rows(
    estimator: Estimator, params: Params, rows: Traced, key: PRNGKeyArray | None, per_path: bool
) -> Float[Array, "*paths"]:
    """The value of traced data, for each path or for all together."""
    if not (per_path or isinstance(estimator, PathByPath)):
        return _of_all_rows(estimator, params, rows, key)
    first = np.asarray(rows.series.grid.first)
    # The padding of a stationary path is missing values.
    series = replace(rows.series, complete=rows.series.complete and not rows.series.stationary)
    evaluate = partial(_of_traced_stack, estimator, params, rows.sound)
    values = _by_stack(evaluate, series, first, key)
    return values if per_path else jnp.sum(values)


def _by_stack(
    evaluate: Callable[[Series, Int[np.ndarray, " n"], PRNGKeyArray | None], Float[Array, " n"]],
    series: Series,
    first: Bool[np.ndarray, " rows"],
    key: PRNGKeyArray | None,
) -> Float[Array, " paths"]:
    starts, lengths = extents(first)
    sets = list(by_length(lengths))
    values = [evaluate(stacked(series, starts[own], lengths[own]), own, key) for own in sets]
    return jnp.concatenate(values)[np.argsort(np.concatenate(sets))]


def _of_path(estimator: Estimator) -> Loglik:
    return estimator.path_loglik if isinstance(estimator, PathByPath) else estimator.loglik


def _of_stack(
    estimator: Estimator,
    params: Params,
    stack: Series,
    numbers: Int[Array, " paths"],
    key: PRNGKeyArray | None,
) -> Float[Array, " paths"]:
    def of_path(path: tuple[Series, Array]) -> Float[Array, ""]:
        own = None if key is None else jax.random.fold_in(key, path[1])
        return _of_path(estimator)(params, path[0], own)

    return each_draw(of_path, (stack, numbers))


@owned_jit(0)
def _of_traced_stack(
    estimator: Estimator,
    params: Params,
    sound: Bool[Array, ""],
    stack: Series,
    numbers: Int[Array, " paths"],
    key: PRNGKeyArray | None,
) -> Float[Array, " paths"]:
    equation = estimator.equation

    def of_path(path: tuple[Series, Array]) -> Float[Array, ""]:
        series, own = path[0], None if key is None else jax.random.fold_in(key, path[1])

        def function(usable: Series) -> Float[Array, ""]:
            return _of_path(estimator)(params, usable, own)

        value = on_usable_rows(
            equation, estimator.takes_incomplete_rows, function, Traced(series, sound)
        )
        real = ~series.grid.first | (jnp.arange(len(series.times)) == 0)
        seen = jnp.sum(real[:, None] & ~jnp.isnan(series.values))
        return jnp.where(seen > (0 if series.stationary else equation.dim), value, 0.0)

    return each_draw(of_path, (stack, numbers))


@owned_jit(0)
def _of_all_rows(
    estimator: Estimator, params: Params, rows: Traced, key: PRNGKeyArray | None
) -> Float[Array, ""]:
    function = partial(estimator.loglik, params, key=key)
    return on_usable_rows(estimator.equation, estimator.takes_incomplete_rows, function, rows)
