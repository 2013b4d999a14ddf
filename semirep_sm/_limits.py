"""Sizes that are refused before memory runs out. docs/limits.md lists them."""

import contextlib
import os
import sys
from pathlib import Path

from ._errors import InputError

COLUMNS = 1_000
SMOOTHS = 20
MARGIN_KNOTS = 30
GRID_SIZE = 2_000
ARRAY_VALUES = 400_000_000
AT_POINTS = 10_000
ESTIMATES = 20_000
COVARIANCE_ESTIMATES = 5_000
SCALE_COLUMNS = 100
UNSTRUCTURED_TIMES = 30
COUNTS = 20_000_000
DENSE_CLUSTER = 100
CONDITIONED_CLUSTER = 1_000
GAUSSIAN_EFFECTS = 6
QUADRATURE_EFFECTS = 3
QUADRATURE_VALUES = 100_000_000

#: The arrays that a fit holds at its peak, as measured: of rows × columns, and of coefficients².
MODEL_MATRICES, INFORMATION_MATRICES = 6, 24
_ALWAYS_AVAILABLE = 2**27
_UNKNOWN = (OSError, ValueError, IndexError, AttributeError)


def enforce(size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {int(size):,}, above the limit of {limit:,}. {remedy}")


def require_memory(values: float, what: str, remedy: str) -> None:
    """Refuse work that would hold this many doubles at once, if the memory is not there."""
    if 8 * values > _ALWAYS_AVAILABLE and 8 * values > (available := available_memory()):
        raise InputError(
            f"{what} would need about {8 * values / 2**30:.1f} GB of memory, and "
            f"{available / 2**30:.1f} GB are available. {remedy}"
        )


def available_memory() -> float:
    """In bytes: the least that the machine, a container or ``ulimit -v`` leaves; else infinite."""
    bounds = [float("inf")]
    with contextlib.suppress(*_UNKNOWN):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform != "linux":
        return min(bounds)
    import resource

    with contextlib.suppress(*_UNKNOWN):
        bounds.append(sum(_bytes("/proc/meminfo", key) for key in ("MemAvailable", "SwapFree")))
    with contextlib.suppress(*_UNKNOWN):
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            bounds.append(limit - _bytes("/proc/self/status", "VmSize"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(*_UNKNOWN):
            limit = int(Path("/sys/fs/cgroup", name).read_text())
            bounds.append(limit - _bytes("/proc/self/status", "VmRSS"))
    return max(min(bounds), 0)


def _bytes(path: str, key: str) -> int:
    """One of the kernel's lines of the form ``key: 123 kB``."""
    return 1024 * int(Path(path).read_text().split(f"{key}:")[1].split()[0])
