"""Sizes that are refused before memory runs out. docs/limits.md lists them."""

from ._errors import InputError

COLUMNS = 1_000
SMOOTHS = 20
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


def enforce(size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {int(size):,}, above the limit of {limit:,}. {remedy}")
