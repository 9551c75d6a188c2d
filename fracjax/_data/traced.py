"""Data of which some numbers are being traced.

The concrete checks run on stand-ins that hold each number's position, which also tells where every
traced number belongs. What depends on the numbers themselves is then done in the program.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.runtime import is_concrete
from fracjax._data.measurement import Measurement
from fracjax._data.paths import numbers
from fracjax._data.recording import record
from fracjax._data.screening import usable
from fracjax._data.series import SLACK, Series, make_grid, traced_grid
from fracjax._model.equation import Equation

SHUTTER_OCTAVES = 12
"""How much finer than a step the shutter's times may be, where they are traced."""


class Traced(NamedTuple):
    """All rows as given, missing ones too."""

    series: Series
    sound: Bool[Array, ""]
    """Whether a concrete call would accept the time axis."""


def traced_rows(equation: Equation, data: Any, dt: Any, times: Any, how: Measurement) -> Traced:
    """The rows of `data`, of which any part may be traced, as may `dt`, `times` and `how`."""
    (data, of_data), (times, of_times), (errors, of_errors), (inputs, of_inputs) = map(
        _stand_in, (data, times, how.errors, how.covariates)
    )
    known = is_concrete(dt) and of_times is None and is_concrete(how.exposure)
    plain = replace(how, errors=errors, covariates=inputs, exposure=None)
    recording = record(equation, data, dt if is_concrete(dt) else 1.0, times, plain)
    # Faults of the time axis are the only ones that the stand-ins must show.
    ones = replace(recording, values=np.ones_like(recording.values), errors=None, covariates={})
    ones.values[np.isnan(ones.elapsed)] = np.nan
    usable(equation.unobserved, replace(ones, stationary=True), partial=True, tell=lambda _: None)

    def numbered(lookup: Callable | None, array: np.ndarray) -> Any:
        return array[0] if lookup is None else lookup(array[0])

    first = np.diff(recording.path[0], prepend=-1) != 0
    offset, elapsed = recording.clocks[0].offset, recording.elapsed[0]
    timed: Any = ~np.isnan(elapsed)
    steps: Any
    exposure: Any
    if of_times is not None or not timed.all():
        clock = jnp.asarray(numbered(of_times, recording.elapsed + offset), dtype=float)
        timed = ~jnp.isnan(clock)
        steps = jnp.nan_to_num(clock - _previous(clock, timed, first), nan=1.0)
        grid, known = traced_grid(steps, jnp.asarray(first)), False
        sound = jnp.all((steps > 0) & ~jnp.isinf(clock))
    else:
        steps = np.where(first, 0.0, np.diff(elapsed, prepend=elapsed[0]))
        exposure = np.asarray(how.exposure) if known and how.exposure else None
        grid = make_grid(steps, first, recording.rounding[0], exposure)
        clock, sound = elapsed + offset, jnp.array(True)
        if not is_concrete(dt):
            dt = jnp.asarray(dt, dtype=float).reshape(())
            grid = replace(grid, lengths=grid.lengths * dt, span=grid.span * dt)
            clock, sound = clock * dt, (dt > 0) & (dt < jnp.inf)
    exposure = None if how.exposure is None else jnp.asarray(how.exposure, dtype=float)
    if exposure is not None and not known:
        grid = replace(grid, octaves=grid.octaves + SHUTTER_OCTAVES)
    values = jnp.asarray(numbered(of_data, recording.values), dtype=float)
    sound &= jnp.all(timed | jnp.isnan(values).all(axis=1))
    series = Series(
        values,
        clock,
        grid,
        of_data is None and not np.isnan(recording.values).any(),
        {name: numbered(of_inputs, given) for name, given in recording.covariates.items()},
        None if recording.errors is None else numbered(of_errors, recording.errors),
        exposure,
        how.stationary,
    )
    return Traced(series, sound)


class Usable(NamedTuple):
    """The rows that `screen` would keep, at the front of arrays as long as the data."""

    series: Series
    without_gaps: Series | None
    """The same on an even grid and marked as complete, which is right unless `has_gaps`.

    It is None if the data are known to be complete, or if knowing it would save no time.
    """
    has_gaps: Bool[Array, ""]
    sound: Bool[Array, ""]
    """Whether `screen` would find no fault."""


def on_usable_rows(
    equation: Equation, partial: bool, function: Callable[[Series], Array], given: Traced
) -> Float[Array, ""]:
    """`function` of the rows that `screen` would keep; NaN where it would find a fault."""
    series, without_gaps, has_gaps, sound = usable_rows(equation, partial, given)
    if without_gaps is None:
        value = function(series)
    else:
        value = jax.lax.cond(has_gaps, lambda: function(series), lambda: function(without_gaps))
    return value + jnp.where(sound, 0.0, jnp.nan)


def usable_rows(
    equation: Equation, partial: bool, given: Traced, keep_even: bool = False
) -> Usable:
    """`screen` under a trace, for a likelihood that takes `partial` rows or for one that does not.

    With `keep_even`, the first kind gets an even grid with its empty rows left in place.
    """
    series, starts = jax.tree.map(jnp.asarray, given.series), jnp.asarray(given.series.grid.first)
    values, grid, errors = series.values, series.grid, series.errors
    seen, rows = ~jnp.isnan(values), jnp.arange(len(values))
    whole, some, path = seen.all(axis=1), seen.any(axis=1), jnp.cumsum(starts) - 1
    anchored = equation.observation_kind == "state" and not series.stationary
    use = (some & _since(whole, starts) if anchored else some) if partial else whole
    counts = jax.ops.segment_sum(jnp.where(use, seen.sum(axis=1), 0), path, len(rows))
    use &= counts[path] > (0 if series.stationary else equation.dim)
    between = _since(use, starts) & _since(use[::-1], jnp.roll(starts, -1)[::-1])[::-1]

    sound = given.sound & use.any() & ~jnp.isinf(values).any()
    if equation.positive_state and equation.observation_kind == "state":
        sound &= ~jnp.any(values <= 0)
    if errors is not None:
        sound &= jnp.all(~seen | ((errors >= 0) & (errors < jnp.inf)))
        errors = jnp.where(seen, errors, 0.0)
    covariates = {}
    for name, inputs in series.covariates.items():
        before = _previous(inputs, ~jnp.isnan(inputs), starts)
        covariates[name] = jnp.nan_to_num(jnp.where(jnp.isnan(inputs), before, inputs))
        sound &= jnp.all(~jnp.isinf(inputs) & ~(some & jnp.isnan(inputs)))
        sound &= partial | ~jnp.any(between & ~use & (covariates[name] != before))
    series = replace(series, errors=errors, covariates=covariates)
    stays_even = keep_even and partial and grid.even
    kept = between & ~jnp.isnan(series.times) if partial and (covariates or stays_even) else use
    order = jnp.argsort(~kept, stable=True)
    # Under vmap both branches of a choice may run, and a NaN here would reach the gradient.
    filled = jnp.where(seen, values, jnp.nan_to_num(values[order[:1]]))
    without_gaps, has_gaps = replace(series, values=filled, complete=True), ~whole.all()
    if series.complete:
        return Usable(without_gaps, None, has_gaps, sound & _exposure_fits(series))
    packed = _moved_to_front(series, kept, order, stays_even, complete=not partial)
    if series.stationary or values.shape[1] > equation.dim:
        # A padding row is a path of its own, and some of its values would count.
        is_real = jnp.arange(len(kept)) < kept.sum()
        packed = replace(packed, values=jnp.where(is_real[:, None], packed.values, jnp.nan))
    sound &= _exposure_fits(packed)
    plain = series.exposure is None and errors is None and not series.stationary
    is_faster = grid.even and (plain or not stays_even)
    return Usable(packed, without_gaps if is_faster else None, has_gaps, sound)


def _moved_to_front(
    series: Series,
    kept: Bool[Array, " rows"],
    order: Int[Array, " rows"],
    stays_even: bool,
    complete: bool,
) -> Series:
    """The `kept` rows, which `order` lists first, and copies of the first of them as padding."""
    grid, padding = series.grid, jnp.arange(len(kept)) >= kept.sum()
    order = jnp.where(padding, order[0], order)
    first = padding | (jnp.diff(jnp.cumsum(grid.first)[order], prepend=-1) != 0)
    if stays_even:
        packed = replace(grid, first=first)
    else:
        # Summing the steps keeps their precision when the clock is far from zero.
        steps = jax.ops.segment_sum(grid.steps, jnp.cumsum(kept) - kept, len(kept))
        # Steps only grow and paths only shorten, so the bound on their ratio still holds.
        packed = replace(traced_grid(steps, first), octaves=grid.octaves)
    values, times, covariates, errors = jax.tree.map(
        lambda leaf: leaf[order], (series.values, series.times, series.covariates, series.errors)
    )
    return replace(
        series,
        values=values,
        times=times,
        grid=packed,
        complete=complete,
        covariates=covariates,
        errors=errors,
    )


def _exposure_fits(series: Series) -> Bool[Array, ""] | bool:
    if series.exposure is None:
        return True
    return (series.exposure > 0) & jnp.all(series.grid.lengths * (1 + SLACK) >= series.exposure)


def _stand_in(tree: Any) -> tuple[Any, Callable[[np.ndarray], Array] | None]:
    """`tree` with positions for its numbers, and the way back, which is None if it is concrete."""
    if is_concrete(tree):
        return tree, None
    leaves, structure = jax.tree.flatten(tree)
    arrays = [numbers("The data", leaf) if is_concrete(leaf) else leaf for leaf in leaves]
    ends = np.cumsum([np.size(array) for array in arrays])
    flat = jnp.concatenate(
        [jnp.ravel(array).astype(float) for array in arrays] + [jnp.full(1, jnp.nan)]
    )

    def positions(leaf: Any, end: int) -> Any:
        own = np.arange(end - np.size(leaf), end, dtype=np.float64).reshape(np.shape(leaf))
        return (
            type(leaf)(own, *leaf.axes) if isinstance(leaf, pd.Series | pd.DataFrame) else own[()]
        )

    def lookup(places: np.ndarray) -> Array:
        return flat[np.nan_to_num(places, nan=-1).astype(int)]

    return jax.tree.unflatten(structure, map(positions, leaves, ends)), lookup


def _last(flags: Bool[Array, " rows"]) -> Array:
    return jax.lax.cummax(jnp.where(flags, jnp.arange(len(flags)), -1))


def _since(flags: Bool[Array, " rows"], starts: Bool[Array, " rows"]) -> Bool[Array, " rows"]:
    return _last(flags) >= _last(starts)


def _previous(values: Array, known: Any, starts: Any) -> Float[Array, " rows"]:
    before = jnp.roll(_last(known), 1)
    return jnp.where((before >= _last(starts)) & ~starts, values[before], jnp.nan)
