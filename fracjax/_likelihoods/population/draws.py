"""Paths at parameters that are drawn: from the population's law, or from each path's posterior."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._core.arrays import real_type
from fracjax._core.compile import program
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._likelihoods.draws import each_draw
from fracjax._likelihoods.estimator import Simulator
from fracjax._likelihoods.population.effects import Effects
from fracjax._likelihoods.population.paths import stacks
from fracjax._likelihoods.population.posterior import Drawn
from fracjax._likelihoods.stacks import extents
from fracjax._model.equation import Params

Units = tuple[Int[Array, " paths"], Float[Array, "paths q"]]
"""Each path's regime and standardised effects."""


def new_paths(
    effects: Effects,
    base: Simulator,
    count: int,
    key: PRNGKeyArray,
    params: Params,
    series: Series,
    y0: Float[Array, " m"],
) -> tuple[Float[Array, "rows m count"], Float[Array, "rows k count"]]:
    """The states and signals of paths that each draw their own regime and effects."""

    def of_path(key: PRNGKeyArray) -> tuple[Array, Array]:
        of_regime, of_effects, of_noise = jax.random.split(key, 3)
        regime = jax.random.categorical(of_regime, effects.log_fractions(params))
        unit = effects.unit(params, regime, jax.random.normal(of_effects, (len(effects.random),)))
        states, signals = _drawn(effects, base, of_noise, unit, series, y0, 1)
        return states[..., 0], signals[..., 0]

    paths = each_draw(of_path, jax.random.split(key, count))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 2), paths)


def residuals(
    effects: Effects, params: Params, data: Observations, drawn: Drawn
) -> Float[np.ndarray, "rows k"]:
    """The residuals of every path at its own parameters."""
    whiten = program(_residuals, 0, workload=Workload.LIGHT_LOOP)
    return _row_by_row(partial(whiten, effects, params), data, drawn)


def replicates(
    effects: Effects,
    base: Simulator,
    count: int,
    key: PRNGKeyArray,
    params: Params,
    data: Observations,
    drawn: Drawn,
) -> Float[np.ndarray, "rows k count"]:
    """New signals for every path, from its own start and parameters and at its own times."""
    draw = program(_replicates, 0, 1, 2, workload=Workload.LIGHT)
    return _row_by_row(partial(draw, effects, base, count, key, params), data, drawn)


def _row_by_row(
    function: Callable[[Series, Units], Float[Array, "paths rows ..."]],
    data: Observations,
    drawn: Drawn,
) -> Float[np.ndarray, "rows ..."]:
    """What `function` gives for stacks of paths, with the paths end to end again."""
    (starts, lengths), rows, values = extents(data.first), [], []
    for stack in stacks(data, np.arange(data.path_count)):
        index = np.asarray(stack.positions)
        units = drawn.regimes[index].astype(np.int32), drawn.effects[index].astype(real_type())
        found = np.asarray(function(stack.series, units), dtype=np.float64)
        path, row = np.nonzero(np.arange(found.shape[1]) < (lengths[index] * (index >= 0))[:, None])
        rows.append(starts[index[path]] + row)
        values.append(found[path, row])
    return np.concatenate(values)[np.argsort(np.concatenate(rows))]


def _residuals(
    effects: Effects, params: Params, stack: Series, units: Units
) -> Float[Array, "paths rows k"]:
    def of_path(path: tuple[Series, Units]) -> Float[Array, "rows k"]:
        return effects.likelihood.filter(effects.unit(params, *path[1]), path[0]).residuals

    return each_draw(of_path, (stack, units))


def _replicates(
    effects: Effects,
    base: Simulator,
    count: int,
    key: PRNGKeyArray,
    params: Params,
    stack: Series,
    units: Units,
) -> Float[Array, "paths rows k count"]:
    equation = effects.variation.base

    def of_path(path: tuple[PRNGKeyArray, Series, Units]) -> Float[Array, "rows k count"]:
        key, series, own = path
        seen = equation.observation_kind == "state"
        y0 = jnp.nan_to_num(series.values[0]) if seen else jnp.zeros(equation.dim)
        return _drawn(effects, base, key, effects.unit(params, *own), series, y0, count)[1]

    return each_draw(of_path, (jax.random.split(key, len(units[0])), stack, units))


def _drawn(
    effects: Effects,
    base: Simulator,
    key: PRNGKeyArray,
    unit: Params,
    series: Series,
    y0: Float[Array, " m"],
    count: int,
) -> tuple[Float[Array, "rows m count"], Float[Array, "rows k count"]]:
    """The base model's draws, with signals: only here are the path's own parameters known."""
    states, signals = base.draw(key, unit, series, y0, count)

    def seen(t: Array, y: Array, covariates: Params) -> Float[Array, " k"]:
        return effects.variation.base.observe(t, y, unit | covariates)

    if signals is None or base.equation is not effects.variation.base:
        each = jax.vmap(jax.vmap(seen, (None, 1, None), 1))
        signals = each(series.times, states, series.covariates)
    return states, signals
