"""Time and memory, beside peers and as the data grow. Each job runs in a process of its own."""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .jobs import simulate
from .tables import report

_R_PEERS = {"mgcv::gamm": ("gamm", "mgcv"), "gamm4": ("gamm4", "gamm4")}
#: The label, our job, rows, the peer, and the least ratio of the peer's time to ours.
_RACES = [
    ("Gaussian, survival at 5 thresholds", "exchangeable", 600, "MixedLM", 1),
    ("the same", "exchangeable", 6_000, "mgcv::gamm", 30),
    ("the same", "exchangeable", 60_000, "MixedLM", 30),
    ("the same", "exchangeable", 600_000, "GPBoost", 2),
    ("Logistic GEE, exchangeable, mean", "logistic GEE", 60_000, "statsmodels GEE", 5),
    ("Logistic GLMM, mean", "logistic GLMM", 6_000, "gamm4", 30),
    ("the same", "logistic GLMM", 60_000, "GPBoost", 0.5),
]


def _run(command):
    """The last number that a command prints, and its peak resident memory in MB."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed.")
    return float(output.split()[-1]), usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(job, rows, repeats, response="normal", size=6):
    if job not in _R_PEERS:
        return _run(
            [sys.executable, "-m", "benchmarks.jobs", job, response, rows // size, size, repeats]
        )
    with tempfile.TemporaryDirectory() as folder:
        simulate(response, rows // size, size).to_csv(path := Path(folder, "data.csv"))
        return _run(
            ["Rscript", Path(__file__).with_name("peers.R"), _R_PEERS[job][0], path, repeats]
        )


def _installed(peer):
    if peer in _R_PEERS:
        check = ["Rscript", "-e", f"library({_R_PEERS[peer][1]})"]
        return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode
    return peer != "GPBoost" or importlib.util.find_spec("gpboost")


def peers():
    table = []
    for label, job, rows, peer, target in _RACES:
        response = "mixed binary" if "logistic" in job else "normal"
        ours, memory = measure(job, rows, 9, response)
        row = {
            "Job": label,
            "Rows": f"{rows:,}",
            "Ours": f"{ours:.3f} s, {memory:.0f} MB",
            "Peer": peer,
        }
        if _installed(peer):
            theirs, memory = measure(peer, rows, 9 if rows < 1000 else 3, response)
            row |= {
                "Peer's fit": f"{theirs:.2f} s, {memory:.0f} MB",
                "Peer ÷ ours": f"{theirs / ours:.2f}",
            }
        else:
            row |= {"Peer's fit": "not installed", "Peer ÷ ours": ""}
        table.append({**row, "Target": target})
    return table


def scaling():
    table, before = [], None
    for rows in (600, 6_000, 60_000, 600_000, 6_000_000):
        seconds, peak = measure("exchangeable", rows, 7 if rows < 1e6 else 3)
        allocated = measure("exchangeable", rows, "allocations")[0] / 1e6
        growth = "" if before is None else f"{seconds / before[0]:.1f}, {allocated / before[1]:.1f}"
        table.append(
            {
                "Rows": f"{rows:,}",
                "Seconds": f"{seconds:.3f}",
                "Allocated MB": f"{allocated:.0f}",
                "Growth in time, memory": growth,
                "Process peak MB": f"{peak:.0f}",
            }
        )
        before = seconds, allocated
    return table


def large_clusters():
    table = []
    for job in ("exchangeable", "ar1", "random intercept"):
        small, large = (measure(job, 600_000, 3, size=size)[0] for size in (6, 30_000))
        table.append(
            {
                "Model": job,
                "100,000 clusters of 6": f"{small:.2f} s",
                "20 clusters of 30,000": f"{large:.2f} s",
                "Ratio": f"{large / small:.2f}",
            }
        )
    return table


def grid():
    seconds, peak = measure("grid", 600_000, 1)
    return [
        {
            "Estimates": "50 × 20",
            "Rows": "600,000",
            "Seconds": f"{seconds:.0f}",
            "Process peak MB": f"{peak:.0f}",
        }
    ]


if __name__ == "__main__":
    tables = {table.__name__: table for table in (peers, scaling, large_clusters, grid)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no such table: {', '.join(unknown)}")
    for name in arguments.tables or tables:
        report("performance.md", name, tables[name](), arguments.write)
