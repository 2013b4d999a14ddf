"""Whether a surface has enough knots: a score test of waves that are too short for them.

A penalty can only smooth what the knots can follow, and a band allows for nothing else. So a margin
whose residuals still hold such waves gets twice as many knots.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from .. import _limits
from .._numeric import Array, row_blocks, sparse_rows
from .._smoothing.margin import margin_knots
from .._smoothing.surface import Surface, positions
from .fit import Fit
from .problem import Point, Problem

#: Needless knots cost time and a few percent of accuracy, so the test is at this level.
_LEVEL = 0.001
#: The waves have up to this many times as many turns as there are knots. Each is multiplied by so
#: many slow waves in the other variable, the constant first.
_SHORTEST, _ACROSS = 4, 3
#: Positions are rounded to so many cells along the waves, and across them.
_CELLS = (400, 12)
#: Time goes as the cube of a surface's coefficients, so it grows to no more than these.
_MOST_COEFFICIENTS = 600


def coarse_margins(problem: Problem, point: Point, j: int) -> list[int]:
    """Those of smooth ``j`` that miss detail; none for a curve, or where the user gave k."""
    surface, rows = problem.basis.grids[j], problem.rows
    if not isinstance(surface, Surface):
        return []
    z, by, places = rows.z[j], rows.by[j], positions(surface.margins, rows.z[j])
    score = point.evaluation.score
    score = score if by is None else score * (by - problem.basis.by_shift.get(j, 0))
    return [
        axis
        for axis, (margin, form) in enumerate(
            zip(surface.margins, problem.basis.layout.forms[j].margins)
        )
        if form.k is None
        and _pvalue(problem, score, places[:: 1 - 2 * axis], len(margin.knots)) < _LEVEL
        and not np.isin(z[axis], margin.knots).all()
    ]


def outgrown(fit: Fit) -> list[int]:
    """The surfaces that have grown as far as they may, and still miss detail."""
    large = [j for j in fit.options.filled if fit.basis.grids[j].size > _MOST_COEFFICIENTS / 2]
    return [j for j in large if coarse_margins(fit.problem, fit.point, j)]


def _pvalue(problem: Problem, score: Array, places: Array, count: int) -> float:
    """Refer the waves' squared total scores to a chi-square with the same two moments."""
    along, across = ((np.arange(cells) + 0.5) / cells * np.pi for cells in _CELLS)
    waves = np.kron(
        np.cos(np.outer(along, np.arange(count, _SHORTEST * count))),
        np.cos(np.outer(across, np.arange(_ACROSS))),
    )
    first, second = (np.clip(x * n, 0, n - 1).astype(int) for x, n in zip(places, _CELLS))
    rows = problem.rows
    by_cluster = sparse_rows(score, first * _CELLS[1] + second, rows.clusters.bounds, len(waves))
    by_unit = rows.independent.sum_sparse(by_cluster)
    total, meat = np.zeros(waves.shape[1]), np.zeros((waves.shape[1],) * 2)
    for part in row_blocks(by_unit.shape[0], len(total)):
        terms = by_unit[part] @ waves
        total, meat = total + terms.sum(0), meat + terms.T @ terms
    mean, squares = np.trace(meat), np.sum(meat**2) + 1e-300
    return float(special.chdtrc(mean**2 / squares, total @ total * mean / squares))


def finer_surfaces(problem: Problem, point: Point, free: Sequence[int]) -> dict[int, Any]:
    """New knots for those of the ``free`` surfaces that need more and may have them."""
    basis, found = problem.basis, dict[int, Any]()
    for j in free:
        if not (coarse := coarse_margins(problem, point, j)):
            continue
        margins = basis.knots[j]["margins"]
        counts = np.array([len(knots) for knots in margins])
        room = (_MOST_COEFFICIENTS / basis.grids[j].size) ** (1 / len(coarse))
        wanted = np.minimum(counts * min(2, room), _limits.MARGIN_KNOTS).astype(int)
        z, forms = problem.rows.arguments()[j], basis.layout.forms[j].margins
        for axis in coarse:
            margins[axis] = margin_knots(np.unique(z[axis]), wanted[axis], forms[axis].cycle)
        if any(len(margins[axis]) > 1.25 * counts[axis] for axis in coarse):
            # A varying coefficient and the surface beside it have the same knots.
            partners = basis.layout.partners
            alike = [k for k in range(len(basis.grids)) if partners.get(k, k) == partners.get(j, j)]
            found |= {k: basis.knots[k] | {"margins": margins} for k in alike}
    return found
