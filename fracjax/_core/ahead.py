"""Threads that compile programs before their first call, on cores that would be idle.

XLA compiles without Python's lock, so the next program is traced while the last one compiles.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import jax

from fracjax._core.devices import device_count
from fracjax._core.workers import usable_cores

T = TypeVar("T")


def has_spare_core() -> bool:
    """Whether compiling ahead can save time. Several hosts must compile in the same order."""
    return usable_cores() > 1 and device_count() == 1 and jax.process_count() == 1


def in_background(task: Callable[[], T]) -> Future[T]:
    """Begin a task on another thread, in the precision that is in force."""
    x64 = jax.config.values["jax_enable_x64"]

    def run() -> T:
        with jax.enable_x64(x64):
            return task()

    return _pool().submit(run)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), "fracjax-compiler")
