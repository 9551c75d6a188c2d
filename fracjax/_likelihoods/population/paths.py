"""A population's paths in groups, each of which one kind of program serves.

Complete paths on one even grid share their covariances, whatever their lengths. One pass of the
filter over a template then gives the matrix that whitens all of them, and they form `Blocks`. The
other paths lie end to end in a `Chain`, unless each needs quadrature nodes of its own, and then
they form `Stack`s.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fracjax._data.observations import Observations, resized
from fracjax._data.series import Series, bucket, make_grid
from fracjax._fitting.problem import Problem
from fracjax._likelihoods.linear.bundles import compact
from fracjax._likelihoods.packing import Packing
from fracjax._likelihoods.population.effects import Effects
from fracjax._likelihoods.stacks import by_length, extents, stacked

TEMPLATE_ROWS = (8, 16, 32, 64, 128, 256, 512)

COLUMN, PRODUCT, TABLES = 0.12, 5e-4, 20.0
"""Costs, in rows of the filter: of a row in one column of the whitening matrix, of one product in
applying that matrix, and of setting up the filter for one path."""

GRID_NODES = 6.0
"""About how many times more nodes a shared grid needs on each axis than a path's own rule."""

SECOND_PROGRAM = 500.0
"""The rows of the filter that are worth compiling one more program to save."""

NODES, HEAVY = 6, 200_000
"""The usual nodes along an effect, and the values times nodes that repay full optimisation."""

MANY = 8192
"""From so many paths on, less padding is worth more shapes to compile."""


class Block(NamedTuple):
    """Paths of about one length."""

    deviations: Float[Array, "rows k paths"]
    """From the template's values, and 0 past the end of a path."""
    lengths: Int[Array, " paths"]


class Blocks(NamedTuple):
    """Paths whose times are the first ones of a template."""

    positions: Int[Array, " paths"]
    """The position of each path among all, or -1 for padding."""
    template: Series
    blocks: tuple[Block, ...]


class Chain(NamedTuple):
    """Paths end to end."""

    positions: Int[Array, " paths"]
    series: Series
    used: Int[Array, ""] | None
    """The rows before the padding. Reverse-mode derivatives need it to be None."""


class Stack(NamedTuple):
    """Paths along the first axis of every array."""

    positions: Int[Array, " paths"]
    series: Series
    used: Int[Array, " paths"] | None


Group = Blocks | Chain | Stack


@dataclass(frozen=True, kw_only=True)
class Grouping(Packing):
    """The packing of a population: each data set by itself, as a tuple of groups."""

    effects: Effects

    def groups(self, problem: Problem) -> Iterator[tuple[Int[np.ndarray, " n"], Problem]]:
        for members, part in super().groups(problem):
            work = part.observations.count[0] * NODES ** len(self.effects.nonlinear)
            yield members, replace(part, workload=part.workload.heavy) if work > HEAVY else part

    def structure(self, problem: Problem, ratio: Float[np.ndarray, " sets"]) -> list[np.ndarray]:
        return [np.arange(len(problem))]

    def pack(self, problem: Problem) -> tuple[Group, ...]:
        groups = arranged(self.effects, problem.observations[0])
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], groups)


def arranged(effects: Effects, data: Observations) -> tuple[Group, ...]:
    """The groups that cost least for one data set."""
    lengths, regular = extents(data.first)[1], _regular(effects, data)
    rows = _template_rows(effects, lengths, regular)
    shared = regular & (lengths <= rows)
    groups: list[Group] = [_blocks(data, np.flatnonzero(shared), rows)] if shared.any() else []
    if not shared.all():
        groups += apart(effects, data.rows(np.repeat(~shared, lengths)), np.flatnonzero(~shared))
    return tuple(groups)


def apart(
    effects: Effects, data: Observations, index: Int[np.ndarray, " paths"] | None = None
) -> list[Group]:
    """Groups without a template. `index` has the paths' positions, if they are only some."""
    index = np.arange(data.path_count) if index is None else index
    if effects.nonlinear:
        return list(stacks(data, index))
    series = compact(data.pack(_capacity(len(data.first))))
    index = resized(index, _capacity(len(index)), 0, -1).astype(np.int32)
    return [Chain(index, series, np.int32(len(data.first)))]  # type: ignore[arg-type]


def stacks(data: Observations, index: Int[np.ndarray, " paths"]) -> Iterator[Stack]:
    """All paths of one data set in stacks. `index` has their positions among those of the fit."""
    series, (starts, lengths) = compact(data.pack()), extents(data.first)
    for members in by_length(lengths):
        # Padding repeats a path, so that the model is defined there.
        padded = resized(members, bucket(len(members)) if len(members) > 1 else 1, 0, members[0])
        own = resized(index[members], len(padded), 0, -1).astype(np.int32)
        used = lengths[padded].astype(np.int32)
        yield Stack(own, stacked(series, starts[padded], used), used)  # type: ignore[arg-type]


def _capacity(count: int) -> int:
    """A padded size. Sizes are few while padding costs less than compiling."""
    return bucket(count) if count > MANY else max(1 << (count - 1).bit_length(), 32)


def _regular(effects: Effects, data: Observations) -> Bool[np.ndarray, " paths"]:
    """The paths of a linear model that are complete, and have the usual step and errors."""
    starts, base = np.flatnonzero(data.first), effects.variation.base
    if not (base.linear and base.autonomous) or data.first.all():
        return np.zeros(len(starts), bool)
    usual = np.quantile(data.steps[~data.first], 0.5, method="lower")
    slack = np.clip(data.recording.rounding[0], 1e-9 * usual, 1e-3 * usual)
    odd = np.isnan(data.values).any(axis=1) | (~data.first & (abs(data.steps - usual) > slack))
    if data.errors is not None:
        odd |= (data.errors != np.median(data.errors, axis=0)).any(axis=1)
    return ~np.logical_or.reduceat(odd, starts)


def _template_rows(
    effects: Effects, lengths: Int[np.ndarray, " paths"], regular: Bool[np.ndarray, " paths"]
) -> int:
    """The length of template with which one evaluation costs least, or 0 for none."""
    base = effects.variation.base
    columns = 1 if base.decoupled else base.observed_dim
    alone = lengths + TABLES * bool(effects.nonlinear)

    def cost(rows: int) -> float:
        shared = regular & (lengths <= rows)
        template = TABLES + rows + COLUMN * columns * rows**2
        products = np.sum(0.02 * lengths[shared] + 4 * PRODUCT * columns * lengths[shared] ** 2)
        both = SECOND_PROGRAM * (not shared.all())
        grid = GRID_NODES ** len(effects.nonlinear)
        return alone[~shared].sum() + (grid * (template + products) + both) * (rows > 0)

    return min((0, *TEMPLATE_ROWS), key=cost) if len(effects.nonlinear) <= 2 else 0


def _blocks(data: Observations, index: Int[np.ndarray, " paths"], rows: int) -> Blocks:
    starts, lengths = (each[index] for each in extents(data.first))
    sizes = rows // (2 if len(index) > MANY else 4) ** np.arange(8)
    sizes = sizes[sizes >= 4][::-1]
    level, blocks, order = np.mean(data.values[starts], axis=0), [], []
    for number, size in enumerate(sizes):
        members = np.flatnonzero(np.searchsorted(sizes, lengths) == number)
        if len(members):
            count, offsets = _capacity(len(members)), np.arange(size)[:, None]
            own = resized(lengths[members], count, 0, 0)
            places = np.where(offsets < own, resized(starts[members], count, 0, 0) + offsets, 0)
            deviations = np.where((offsets < own)[..., None], data.values[places] - level, 0.0)
            blocks.append(Block(deviations.swapaxes(1, 2), own.astype(np.int32)))  # type: ignore[arg-type]
            order.append(resized(index[members], count, 0, -1))
    moving = np.isin(np.cumsum(data.first) - 1, index) & ~data.first
    step = np.mean(data.steps[moving]) if moving.any() else np.max(data.steps)
    template = _template(data, starts[0], level, step, rows)
    return Blocks(np.concatenate(order).astype(np.int32), template, tuple(blocks))  # type: ignore[arg-type]


def _template(
    data: Observations, example: int, level: Float[np.ndarray, " k"], step: float, rows: int
) -> Series:
    """A constant path that is measured as the row `example` is."""
    one = data.rows(np.full(rows, example)).pack(rows)
    exposure = None if one.exposure is None else np.asarray(one.exposure)
    grid = make_grid(np.full(rows, step), np.arange(rows) == 0, exposure=exposure)
    times, values = step * np.arange(rows), np.tile(level, (rows, 1))
    return compact(replace(one, values=values, times=times, grid=grid))  # type: ignore[arg-type]
