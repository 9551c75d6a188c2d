"""Arranging data sets for compiled code, which needs arrays of a few fixed shapes."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from fracjax._core.devices import device_count, device_kind
from fracjax._core.workload import Workload
from fracjax._data.series import FEW_KINDS, bucket, distinct_steps
from fracjax._fitting.problem import Problem

BATCHES, WIDTHS = (8, 128, 8192), (1, 32, 512, 2048)
"""On a CPU: the data sets in a compiled call, for batches up to each size and for larger ones."""

WIDEST = 2**14
"""The most on each accelerator. More might fill one better, but Ctrl-C would lose more work."""


@dataclass(frozen=True)
class Packing:
    """Each data set as one `Series`, with its paths end to end, padded to a usual length."""

    numbers_per_value: int = 4000
    """About how many numbers the likelihood's programs hold for each observed value."""
    numbers_per_derivative: int = 0
    """How many more they hold for each value, once for itself and once for each parameter."""
    widest: int = 1
    """The most data sets of a batch that are worth one compiled call on a CPU."""
    small_loops: bool = True
    """Whether the programs are long loops of tiny operations, which compile best as one kernel."""

    def groups(self, problem: Problem) -> Iterator[tuple[Int[np.ndarray, " n"], Problem]]:
        """The data sets in groups that share a program, each with its `series` and `width`."""
        problem = replace(
            problem, workload=Workload.LIGHT_LOOP if self.small_loops else Workload.HEAVY
        )
        # The data sets of a regular batch have one structure, so the first stands for all.
        is_regular = problem.observations.is_regular and problem.observations.path_count[0] == 1
        sample = problem.take([0]) if is_regular else problem
        observations = sample.observations
        lengths, which, span = distinct_steps(
            observations.steps, observations.first, observations.recording.rounding
        )
        kinds = np.digitize(which.max(axis=1), [1, FEW_KINDS])
        missing = np.isnan(observations.values).any(axis=2) & (observations.source >= 0)
        keys = [kinds, missing.any(axis=1), *self.structure(sample, span / lengths[:, 0])]
        labels = np.ravel_multi_index(keys, [int(key.max()) + 1 for key in keys])
        labels, kinds = (np.broadcast_to(each, len(problem)) for each in (labels, kinds))
        for label in np.unique(labels):
            part = problem.take(members := np.flatnonzero(labels == label))
            series = self.pack(part)
            values = jax.tree.leaves(series)[0][0].size
            numbers = self.working_size(values, part.layout.size, kinds[members[0]])
            width = self.width(part.batch, part.memory_gb, numbers)
            yield members, replace(part, series=series, width=width)

    def structure(self, problem: Problem, ratio: Float[np.ndarray, " sets"]) -> list[np.ndarray]:
        """Whole numbers that a group must share. `ratio` is each span over its shortest step."""
        return [_padded_sizes(problem)]

    def pack(self, problem: Problem) -> PyTree:
        """A group as compiled code takes it, with the values as the first leaf."""
        return problem.observations.pack(int(_padded_sizes(problem).max()))

    def working_size(self, values: int, parameters: int, unevenness: int) -> int:
        """The numbers that one data set needs. `unevenness` is 0, 1 or 2 as steps differ more."""
        return (self.numbers_per_value + self.numbers_per_derivative * (parameters + 1)) * values

    def width(self, batch: int, memory_gb: float, numbers: int) -> int:
        """Data sets per compiled call: the same round number on each device, within the budget."""
        devices = 1 if batch == 1 else device_count()
        needed = -(-batch // devices)
        fitting = max(int(min(memory_gb * 1e9 / (8 * numbers), 1e9)), 1)
        if device_kind() == "cpu":
            # Each width is a compilation, and idle places cost a CPU little.
            needed = min(WIDTHS[bisect_left(BATCHES, needed)], self.widest)
        rounded = bucket(needed) if needed > 64 else 1 << (needed - 1).bit_length()
        return devices * min(rounded, WIDEST, 1 << fitting.bit_length() - 1)


def _padded_sizes(problem: Problem) -> Int[np.ndarray, " sets"]:
    """In a batch the sizes fall in fours from the longest one's, so that few programs serve."""
    lengths = problem.observations.length
    longest = bucket(
        problem.observations.recording.values.shape[1] if problem.batch > 1 else int(lengths.max())
    )
    return longest // 4 ** np.floor(
        np.log(np.maximum(longest / np.maximum(lengths, 32), 1)) / np.log(4)
    ).astype(int)
