"""Working through independent tasks on several CPU cores, and stopping them on Ctrl-C."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import TypeVar

from fracjax._core.devices import device_count, device_kind

Task = TypeVar("Task")

MOST_WORKERS = 4
"""About a third of a fit is Python, which runs on one thread at a time."""


def worker_count() -> int:
    """Threads to use. XLA runs a scan on one core, so a lone CPU device leaves the others idle.

    Several devices need one thread: all hosts must start their programs in the same order.
    """
    if device_kind() != "cpu" or device_count() > 1:
        return 1
    return min(usable_cores(), MOST_WORKERS)


def usable_cores() -> int:
    """The cores on which this process may run."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def work_through(
    tasks: Sequence[Task], work: Callable[[Task, Callable[[], None]], None], workers: int
) -> None:
    """Call `work(task, checkpoint)` for every task. No thread outlives the call.

    `work` calls `checkpoint` now and then, which raises once another task has failed or the user
    has interrupted. It must set its own JAX contexts, since threads do not inherit them.
    """
    stopped = threading.Event()

    def checkpoint() -> None:
        if stopped.is_set():
            raise CancelledError

    if workers == 1 or len(tasks) == 1:
        for task in tasks:
            work(task, checkpoint)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([pool.submit(work, task, checkpoint) for task in tasks]):
            future.result()
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
