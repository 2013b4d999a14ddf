"""The bread of a fit whose coefficients and ``aux`` are solved for in turn.

Each solution moves with the other. With u and v the total scores of the coefficients and of
``aux``, and Ω and H⁻¹ their separate breads, the derivatives of the estimates solve

    Δcoef = Ω (u − C Δaux),    H Δaux = v − K Δcoef.

Under a likelihood ``K = Cᵀ``. A GEE has a K of its own, which is large whenever the variance
depends on the mean.

C has mean zero if the visits that are observed do not depend on the responses, and other packages
then leave it out. So do we, unless the data show that a likelihood's does not. Under drop-out that
depends on earlier responses, leaving it out can make a standard error 30% too small.
"""

import numpy as np
from scipy import special

from .._numeric import Array, block_diag, inverse
from .problem import Point, Problem

#: Of the test that C has mean zero. Where it misses, C changes a standard error by a few percent.
_LEVEL = 0.001
#: For differences in ``aux``, whose working scale has a unit of about 1.
_STEP = 1e-6
#: The most units × coefficients² to spend on the test's variance; beyond it the units are thinned.
_MOST_WORK = 2e8


@np.errstate(all="ignore")
def cross_information(problem: Problem, point: Point, bread: Array) -> Array | None:
    """C, ``(coefficients, aux)``; None if it is taken to be zero.

    Each column is a total over independent units, less what fitting the coefficients takes from
    each. Its squared length in the metric Ω is referred to a scaled chi-square with the same two
    moments. The scale, which comes first, cancels from the coefficients' equation.
    """
    count, rows, options = len(point.aux), problem.rows, problem.options
    as_published = options.cov_type == "model" and not options.small_sample
    # Clusters of one size have not been selected by drop-out, and a GEE never allows for that.
    if count < 2 or rows.clusters.balanced or as_published or not problem.likelihood.is_likelihood:
        return None
    units = rows.independent
    some = slice(None, None, 1 + int(units.n * len(bread) ** 2 / _MOST_WORK))

    def by_unit(values: Array) -> Array:
        columns, curves = point.matrix.by_cluster(values)
        return np.vstack([units.sum(columns)[:, some], units.sum_sparse(curves)[some].toarray().T])

    moves = bread @ by_unit(point.evaluation.score)
    cross, least = np.zeros((len(bread), count)), 1.0
    for k in range(1, count):
        moved = problem.at(point.coef, point.aux + _STEP * np.eye(count)[k], update=False)
        slopes = np.nan_to_num(moved.evaluation.score - point.evaluation.score) / _STEP
        cross[:, k] = -point.matrix.collect(slopes)
        terms = by_unit(slopes) - (moved.information - point.information) / _STEP @ moves
        terms -= terms.mean(1, keepdims=True)
        noise = bread @ (terms @ terms.T) * units.n / terms.shape[1]
        mean, squares = np.trace(noise), np.sum(noise * noise.T)
        if mean > 0 and squares > 0:
            length = cross[:, k] @ bread @ cross[:, k]
            least = min(least, special.chdtrc(mean**2 / squares, length * mean / squares))
    return cross if least * (count - 1) < _LEVEL else None


def joint_bread(
    problem: Problem, point: Point, bread: Array, information: Array, cross: Array | None
) -> Array:
    """Over the coefficients and then ``aux``, from Ω, H and C."""
    slopes = problem.likelihood.aux_slopes(problem.rows, point.eta, point.aux)
    if slopes is None and cross is None:
        return block_diag(bread, inverse(information))
    cross = np.zeros((len(bread), len(information))) if cross is None else cross
    back = cross.T
    if slopes is not None:
        back = -information @ np.array([point.matrix.collect(row) for row in slopes])
    forth, back = bread @ cross, back @ bread
    own = inverse(information - back @ cross)
    return np.block([[bread + forth @ own @ back, -forth @ own], [-own @ back, own]])
