"""The line that a slow likelihood shows."""

import io
import sys
import threading

from semirep_sm._likelihoods.user import progress as module
from semirep_sm._likelihoods.user.progress import progress


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.shown = threading.Event()

    def write(self, text):
        if "Fitting: compiling" in text:
            self.shown.set()
        return super().write(text)


def test_a_task_that_outlasts_the_delay_is_shown_while_it_runs(monkeypatch):
    monkeypatch.setattr(module, "DELAY", 0.0)
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    threads = set(threading.enumerate())
    with progress("Fitting"), progress("compiling"):
        assert screen.shown.wait(60)
    assert all("_show" not in thread.name for thread in set(threading.enumerate()) - threads)


def test_a_task_within_the_delay_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(module, "DELAY", 600.0)
    with progress("Fitting"):
        pass
    assert capsys.readouterr().err == ""
