"""One BLAS thread while we work, and the user's setting back afterwards.

Our products are many and small. Threads gain nothing on them, lose tenfold when another process
holds a core, and sum in an order that would make a bootstrap's last digits depend on ``n_jobs``.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_limited = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """One call at a time holds the limit, since only the Python thread that set it can lift it.

    Calls within that one, or beside it in other threads, change nothing.
    """
    if not _limited.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limited.release()
