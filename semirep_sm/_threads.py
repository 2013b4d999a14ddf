"""One BLAS thread while we work, and the user's setting back afterwards.

Our products are many and small. Threads gain nothing on them, lose tenfold when another process
holds a core, and sum in an order that would make a bootstrap's last digits depend on ``n_jobs``.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limits, _users = threading.Lock(), ExitStack(), 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Counts its users, so that fits in several Python threads restore the setting just once."""
    global _users
    with _lock:
        if not _users:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
