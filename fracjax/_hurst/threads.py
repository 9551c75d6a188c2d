"""Keeping BLAS on one thread while an estimator runs.

The estimators make hundreds of small BLAS calls. On a busy machine each one waits for threads that
are not scheduled, which can make an estimate 25 times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_limiting = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the process's, so among concurrent callers only one sets and lifts it."""
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()
