"""A line on stderr that says what is being done, once that has taken two seconds."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

DELAY = 2.0
_state = threading.local()


def _show(tasks: list[str], done: threading.Event) -> None:
    """Runs in a thread of its own, since a compilation is one call that reports nothing."""
    start = time.monotonic()
    if done.wait(DELAY):
        return

    def line() -> str:
        return f"{': '.join(dict.fromkeys(tasks.copy()))} ({time.monotonic() - start:.0f} s)"

    with tqdm(desc=line(), bar_format="{desc}", leave=False) as bar:
        while not done.wait(0.5):
            bar.set_description_str(line())


@contextmanager
def progress(task: str) -> Iterator[None]:
    """A task within another is named on the same line, and shares its clock."""
    tasks = vars(_state).setdefault("tasks", [])
    tasks.append(task)
    watcher, done = None, threading.Event()
    if len(tasks) == 1:
        watcher = threading.Thread(target=_show, args=(tasks, done), daemon=True)
        watcher.start()
    try:
        yield
    finally:
        if watcher is not None:
            done.set()
            watcher.join()
        tasks.pop()
