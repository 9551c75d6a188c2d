"""The few numbers of each data set on which the checks of a fit rest.

The functions here take NumPy's arrays or traced ones. A large batch runs them on the device, since
NumPy would spend longer on them than the device does on the fits.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from fracjax._core.arrays import AnyArray, as_matrix, as_one_set, from_matrix, namespace
from fracjax._core.compile import program
from fracjax._core.devices import gather, on_one_cpu
from fracjax._core.workload import Workload
from fracjax._data.hints import steps_grow_with_level
from fracjax._data.observations import Observations
from fracjax._model.guesses import Moves

Result = TypeVar("Result")

MANY_SETS, MANY_VALUES = 256, 2**15
"""From both of these on, a program saves more time than a long batch spends in compiling it."""


class Paths(NamedTuple):
    """Data sets whose paths lie end to end, and the moves along them."""

    values: Float[AnyArray, "sets rows k"]
    first: Bool[AnyArray, "sets rows"]
    moves: Moves


class Statistics(NamedTuple):
    """Of each data set's moves."""

    moves: Int[AnyArray, " sets"]
    """Their number."""
    typical: Float[AnyArray, "sets k"]
    """The root mean square of the changes."""
    level: Float[AnyArray, "sets k"]
    """The largest absolute value."""
    straight: Bool[AnyArray, " sets"]
    """Whether all speeds are equal but for rounding."""
    correlation: Float[AnyArray, " sets"]
    """That of neighbouring changes."""
    jumpiness: Float[AnyArray, " sets"]
    """The mean square change over the variance, in the smoothest column. White noise has 2."""
    grows: Bool[AnyArray, " sets"]
    """Whether the changes are proportional to a positive level."""


def paths_of(observations: Observations) -> Paths:
    """Those of many data sets, in NumPy."""
    return Paths(observations.values, observations.first, observations.moves)


def summarise(_: None, paths: Paths) -> Statistics:
    """The statistics of these paths."""
    xp, moves = namespace(paths.values), paths.moves
    before, after, steps, real = moves
    with np.errstate(all="ignore"):
        squares, speeds = moves.mean((after - before) ** 2), (after - before) / steps
        variance = moves.mean((after - moves.mean(after)) ** 2)
        level = xp.where(real, abs(after), 0.0).max(axis=1)
        fastest = xp.where(real, speeds, -xp.inf).max(axis=1)
        spread = fastest - xp.where(real, speeds, xp.inf).min(axis=1)
        rounding = 8 * np.finfo(level.dtype).eps * level / steps.min(axis=1) + 1e-9 * abs(fastest)
        return Statistics(
            moves=real.sum(axis=(1, 2)),
            typical=xp.sqrt(squares[:, 0]),
            level=level,
            straight=(spread <= rounding).all(axis=1),
            correlation=moves.correlation(),
            jumpiness=(squares / variance).min(axis=(1, 2)),
            # Without its first row, no step joins two paths.
            grows=steps_grow_with_level(xp.where(paths.first[..., None], xp.nan, paths.values)),
        )


def statistics(observations: Observations) -> Statistics:
    """Those of many data sets. They are computed once, and kept with the observations."""
    if summarise not in observations.computed:
        observations.computed[summarise] = over_paths(summarise, None, observations)
    return observations.computed[summarise]


def over_paths(
    function: Callable[..., Result], static: Hashable, observations: Observations, *arrays: PyTree
) -> Result:
    """`function(static, paths, *arrays)`, whose arrays and results have the data sets first."""
    sets = len(observations)
    if not observations.is_regular or sets < MANY_SETS or observations.values.size < MANY_VALUES:
        return function(static, paths_of(observations), *arrays)
    one = observations.take(slice(1))
    like = function(static, paths_of(one), *jax.tree.map(lambda leaf: leaf[:1], arrays))
    padded = np.minimum(np.arange(1 << (sets - 1).bit_length()), sets - 1)
    values, arrays = jax.tree.map(
        lambda leaf: leaf if len(padded) == sets else leaf[padded], (observations.values, arrays)
    )
    steps, real = one.moves.steps, one.moves.real
    if np.allclose(steps, steps[:, :1], rtol=1e-9, atol=0.0):
        steps = steps[:, :1]  # A power of the steps is then taken once, and not for every row.
    compiled = program(_over_regular_paths, 0, 1, workload=Workload.HEAVY_LOOP)
    found = compiled(function, static, values, (one.first, steps, real), arrays)
    return from_matrix(np.asarray(found)[:sets], jax.tree.map(lambda leaf: leaf[0], like))


def _over_regular_paths(
    function: Callable[..., PyTree],
    static: Hashable,
    values: Float[Array, "sets rows k"],
    axis: tuple[Bool[Array, "1 rows"], Float[Array, "1 #n 1"], Bool[Array, "1 n 1"]],
    arrays: tuple,
) -> Float[Array, "sets numbers"]:
    def of_one(own: tuple[Float[Array, "rows k"], tuple]) -> Float[Array, " numbers"]:
        (values, arrays), (first, steps, real) = as_one_set(own), axis
        paths = Paths(values, first, Moves(values[:, :-1], values[:, 1:], steps, real))
        return as_matrix(function(static, paths, *arrays))[0]

    # One data set at a time stays in a CPU's cache, which is four times as fast.
    if on_one_cpu():
        return jax.lax.map(of_one, (values, arrays))
    return gather(jax.vmap(of_one)((values, arrays)))
