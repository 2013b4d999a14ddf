"""Whether the distribution that summaries would use agrees with the observed responses.

The fit uses the model's whole log density, and the summaries what we read from it as the
distribution of one response. This check is the net under that reading.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy import stats

from .._errors import SemirepError, warn
from .._likelihoods.distributions import Distribution
from .._numeric import Array
from .._rows import Rows

_ROWS = 1_500
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
#: The least gaps that matter: in a share, and in the mean as a part of the standard deviation.
_SHARE, _MEAN = 0.03, 0.1
_CHANCE = 2e-4


def _gaps(law: Distribution, y: Array, weights: Array) -> Iterator[tuple[Array, float, str]]:
    """Values that should average zero, the least average that matters, and the complaint."""
    with suppress(SemirepError):
        mean = law.mean()
        observed, fitted = (np.average(values, weights=weights) for values in (y, mean))
        yield y - mean, _MEAN * y.std(), f"their mean is {observed:.4g} and its is {fitted:.4g}"
    with suppress(SemirepError):
        upper = law.cdf(y)
        lower = law.below(y) if len(np.unique(y)) < len(y) else upper
        for level in _LEVELS:
            # A value with a probability of its own counts in part towards each level it spans.
            below = np.clip((level - lower) / (upper - lower + 1e-12), 0, 1)
            share = np.average(below, weights=weights)
            yield below - level, _SHARE, f"{share:.0%} of them lie below its {level:.0%} point"


def _is_clear(values: Array, weights: Array, units: Array, least: float) -> bool:
    sizes = np.bincount(units, weights)
    gap, n = values @ weights / sizes.sum(), np.count_nonzero(sizes)
    if n <= 2 or not abs(gap) > least:
        return False
    se = np.linalg.norm(np.bincount(units, (values - gap) * weights)) / sizes.sum()
    return bool(abs(gap) > stats.t.isf(_CHANCE / 2, n - 1) * se)


@np.errstate(all="ignore")
def check_agreement(
    marginal: Callable[[Rows, Array], Distribution], rows: Rows, eta: Array
) -> None:
    """``marginal`` gives the distribution for some of the rows and their predictors."""
    clusters = rows.clusters
    keep = np.random.default_rng(0).random(len(rows)) < _ROWS / len(rows)
    sample = rows.where(keep)[0]
    try:
        law = marginal(sample, eta[keep])
    except SemirepError:  # it says why when a summary asks for it
        return
    # People who drop out may do so because of their responses, and then the later rows differ
    # from the marginal distribution with no fault in it. The rows that nearly all have do not.
    position = np.arange(len(rows)) - clusters.expand(clusters.starts)
    early = position[keep] < np.quantile(clusters.sizes, 0.05, method="lower")
    units, weights = clusters.expand(rows.independent.codes)[keep], sample.row_weights
    for values, least, complaint in _gaps(law, sample.y, weights):
        if all(_is_clear(values, w, units, least) for w in (weights, weights * early)):
            warn(
                f"The model's distribution does not agree with the observed responses: "
                f"{complaint}. Predictions and summaries use that distribution. Check that it is "
                "that of the response as recorded, with any zeros, limits or censoring."
            )
            return


def check_flags(y: Array, censored: Array, left: bool) -> None:
    """A continuous response piles up at its limit only where it is censored."""
    limit = y.min() if left else y.max()
    count = np.count_nonzero((y == limit) & ~censored)
    if count >= max(5, _SHARE * len(y)) and censored[y == limit].any():
        warn(
            f"The censoring flags do not agree with the observed responses: {count} are at the "
            f"limit {limit:g} but not flagged. If y has changed, as after simulate(), compute the "
            f"flags again, or write them in the model as y {'<=' if left else '>='} {limit:g}."
        )
