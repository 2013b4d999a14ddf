"""Time and memory, beside peers and as the data grow. Each job runs in a process of its own."""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .jobs import CLIFFS, MODELS, simulate
from .tables import report

_SIZES = (600, 6_000, 60_000, 600_000)
#: Each job's peers by their labels: a job's name, or an R function.
_RACES = {
    "exchangeable": {
        "GPBoost": "gpboost",
        "glmm": "glmm",
        "statsmodels": "statsmodels",
        "R": "gamm",
    },
    "logistic GLMM": {"GPBoost": "logistic gpboost", "glmm": "logistic glmm", "R": "gamm4"},
    "logistic GEE": {"statsmodels": "logistic statsmodels"},
}
_R_PACKAGES = {"gamm": "mgcv", "gamm4": "gamm4"}
#: A peer that takes longer than this is not tried on ten times the rows. R's time grows fastest.
_PATIENCE, _R_PATIENCE = 8, 1


def _run(command):
    """The numbers that a command prints, and its peak resident memory in MB."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed.")
    numbers = [float(line) for line in output.splitlines() if line[:1].isdigit()]
    return numbers, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(job, *rows, repeats=15, size=6):
    if job not in _R_PACKAGES:
        return _run([sys.executable, "-m", "benchmarks.jobs", job, size, repeats, *rows])
    with tempfile.TemporaryDirectory() as folder:
        data = simulate("logistic" if job == "gamm4" else "normal", *rows)
        data.to_csv(path := Path(folder, "data.csv"))
        return _run(["Rscript", Path(__file__).with_name("peers.R"), job, path, 1])


def _installed(peer):
    if peer in _R_PACKAGES:
        check = ["Rscript", "-e", f"library({_R_PACKAGES[peer]})"]
        return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode
    return importlib.util.find_spec(peer.split()[-1])


def _peer_times(peer):
    if not _installed(peer):
        return ["not installed"] * len(_SIZES)
    times, patience = [], _R_PATIENCE if peer in _R_PACKAGES else _PATIENCE
    for rows in _SIZES:
        too_slow = times and (isinstance(times[-1], str) or times[-1] > patience)
        times.append("too slow" if too_slow else measure(peer, rows)[0][0])
    return times


def _seconds(value):
    return value if isinstance(value, str) else f"{value:.3g}"


def peers():
    table = []
    for job, rivals in _RACES.items():
        ours, theirs = measure(job, *_SIZES)[0], {k: _peer_times(v) for k, v in rivals.items()}
        for j, rows in enumerate(_SIZES):
            row = {"Job": "" if j else job, "Rows": f"{rows:,}", "Ours": _seconds(ours[j])}
            row |= {label: _seconds(times[j]) for label, times in theirs.items()}
            known = [times[j] for times in theirs.values() if not isinstance(times[j], str)]
            table.append({**row, "Fastest ÷ ours": f"{min(known) / ours[j]:.2f}" if known else ""})
    return table


def scaling():
    table, before = [], None
    for rows in (*_SIZES, 6_000_000):
        (seconds,), peak = measure("exchangeable", rows)
        allocated = measure("exchangeable", rows, repeats="allocations")[0][0] / 1e6
        growth = "" if before is None else f"{seconds / before[0]:.1f}, {allocated / before[1]:.1f}"
        table.append(
            {
                "Rows": f"{rows:,}",
                "Seconds": _seconds(seconds),
                "Allocated MB": f"{allocated:.0f}",
                "Growth in time, memory": growth,
                "Process peak MB": f"{peak:.0f}",
            }
        )
        before = seconds, allocated
    return table


def models():
    table = []
    for job in MODELS:
        times, peak = measure(job, *_SIZES[1:], repeats=3)
        row = {"Job": job} | {f"{n:,} rows": _seconds(t) for n, t in zip(_SIZES[1:], times)}
        table.append({**row, "Last growth": f"{times[2] / times[1]:.1f}", "Peak MB": f"{peak:.0f}"})
    return table


def large_clusters():
    table = []
    for job in ("exchangeable", "ar1", "random intercept"):
        small, large = (measure(job, 600_000, size=size)[0][0] for size in (6, 30_000))
        table.append(
            {
                "Model": job,
                "100,000 clusters of 6": _seconds(small),
                "20 clusters of 30,000": _seconds(large),
                "Ratio": f"{large / small:.2f}",
            }
        )
    return table


def heavy():
    table = []
    for job, rows in zip(CLIFFS, (5_000, 50_000, 252, 600_000, 48), strict=True):
        (seconds,), peak = measure(job, rows, repeats=1)
        table.append(
            {
                "Job": job,
                "Rows": f"{rows:,}",
                "Seconds": _seconds(seconds),
                "Peak MB": f"{peak:.0f}",
            }
        )
    return table


if __name__ == "__main__":
    tables = {table.__name__: table for table in (peers, scaling, models, large_clusters, heavy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no such table: {', '.join(unknown)}")
    for name in arguments.tables or tables:
        report("performance.md", name, tables[name](), arguments.write)
