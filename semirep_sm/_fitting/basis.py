"""The coordinates of a fit: standardised columns, and a grid for each curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from .._errors import InputError
from .._numeric import MANY_COLUMNS, Array, Sparse
from .._rows import CurveForm, Layout, Rows
from .._smoothing import grid
from .._smoothing.grid import Grid
from .conditioning import orthogonaliser
from .curves import Curves, Units
from .factored import FactoredColumns, FactoredModelMatrix
from .matrix import ModelMatrix


def _grid(
    rows: Rows, units: Units, knots: Array, to_knots: Sparse, form: CurveForm, filled: bool
) -> Grid:
    sizes = np.diff(units.members.indptr)
    shares = to_knots @ (sizes * rows.cluster_weights[units.cluster])
    y, starts = rows.y.take(units.members.indices), units.members.indptr[:-1]
    kinds = [np.logical_or.reduceat(y != end, starts) for end in (y.min(), y.max())]
    varied = np.stack([to_knots @ kind.astype(float) for kind in kinds])
    cyclic = form.cycle is not None
    return Grid(knots, shares / shares.sum(), varied, len(sizes), cyclic, form.k, filled)


def _units(rows: Rows, by_shift: dict[int, float], exhaustive: bool) -> list[Units]:
    return [
        Units.find(rows.clusters, z, by if by is None else by - by_shift.get(j, 0), exhaustive)
        for j, (z, by) in enumerate(zip(rows.z, rows.by))
    ]


def _knots(layout: Layout, j: int, z: Array, size: int | None) -> Array:
    distinct, name, form = np.unique(z), layout.smooths[j], layout.forms[j]
    one_of_several = sum(other.term == form.term for other in layout.forms) > 1
    if len(distinct) == 2 and one_of_several and form.cycle is None:
        # A rare level should not cost the others their curves. Its own is a straight line.
        return np.linspace(distinct[0], distinct[1], 3)
    if len(distinct) < 3:
        raise InputError(
            f"{name} needs at least 3 distinct values among the rows with a response, and "
            f"has {len(distinct)}. "
            + ("Merge that level." if one_of_several else "Enter it as an ordinary term.")
        )
    if form.cycle is not None:
        distinct = np.union1d(distinct, form.cycle)
    usual = max(grid.default_size(len(distinct), len(layout.smooths)), form.k or 0)
    return grid.choose_knots(distinct, size or usual)


@dataclass(frozen=True, eq=False)
class Basis:
    layout: Layout
    shift: Array
    scale: Array
    grids: tuple[Grid, ...]
    #: Beside ``s(z)``, the x of ``s(z, by=x)`` is centred while fitting. Otherwise the two curves
    #: are nearly collinear, and each takes on the other's smoothing bias.
    by_shift: dict[int, float]
    #: From the standardised columns to better conditioned ones; None if they will do.
    mixing: Array | None = None

    @classmethod
    def build(
        cls,
        rows: Rows,
        layout: Layout,
        sizes: Mapping[int, int | None],
        filled: Sequence[int] = (),
        knots: Sequence[Array] = (),
    ) -> tuple["Basis", ModelMatrix]:
        """The basis that suits these rows, and their model matrix in it.

        Each curve has its ``knots``, or else about its number in ``sizes``, or else the usual.
        """
        shift = np.zeros(len(rows.exog))
        if layout.intercept is not None:
            shift = rows.exog.mean(1)
            shift[layout.intercept] = 0
            if len(shift) > MANY_COLUMNS:  # a rare dummy is nearly centred; keep its zeros
                shift[np.count_nonzero(rows.exog, axis=1) < 0.05 * len(rows)] = 0
        scale = np.array([np.linalg.norm(x - m) for x, m in zip(rows.exog, shift)])
        scale /= np.sqrt(len(rows))
        # A constant column stays at zero, for the aliasing check to name.
        scale[scale <= 1e-14 * np.abs(shift)] = np.inf
        by_shift = {
            j: float(rows.total(by) / rows.row_weights.sum())
            for j, by in enumerate(rows.by)
            if by is not None and j in layout.partners
        }
        units = _units(rows, by_shift, exhaustive=True)
        if not knots:
            own = [_knots(layout, j, u.z, sizes.get(j)) for j, u in enumerate(units)]
            for j, partner in layout.partners.items():
                if (sizes.get(j) or 0) > len(own[partner]):
                    own[partner] = _knots(layout, partner, units[partner].z, sizes[j])
            knots = [own[layout.partners.get(j, j)] for j in range(len(own))]
        curves = Curves(rows.clusters, units, knots)
        grids = tuple(
            _grid(rows, units[j], knots[j], curves.pieces[j].T, form, j in filled)
            for j, form in enumerate(layout.forms)
        )
        basis = cls(layout, shift, scale, grids, by_shift, orthogonaliser(rows.exog, shift, scale))
        return basis, basis.matrix(rows, curves)

    @cached_property
    def kept(self) -> Array:
        """The formula's columns that have a coefficient of their own in the fit."""
        columns = np.arange(len(self.shift))
        return (
            columns
            if self.layout.intercept_curve is None
            else columns[columns != self.layout.intercept]
        )

    @property
    def knots(self) -> tuple[Array, ...]:
        return tuple(g.knots for g in self.grids)

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each curve stands among the coefficients."""
        ends = len(self.kept) + np.cumsum([0] + [len(k) for k in self.knots])
        return [slice(a, b) for a, b in pairwise(ends)]

    @property
    def size(self) -> int:
        return len(self.kept) + sum(map(len, self.knots))

    def matrix(
        self, rows: Rows, curves: Curves | None = None, like: ModelMatrix | None = None
    ) -> ModelMatrix:
        """``like`` is that of the same rows at another point of the same ``at`` grid."""
        curves = curves or Curves(rows.clusters, _units(rows, self.by_shift, False), self.knots)
        if isinstance(rows.exog, FactoredColumns):
            return self._factored(rows, rows.exog, curves, like)
        exog = rows.exog[self.kept]
        exog -= self.shift[self.kept, None]
        exog /= self.scale[self.kept, None]
        return ModelMatrix.of(rows, self.mixed(exog), curves)

    def _factored(
        self, rows: Rows, raw: FactoredColumns, curves: Curves, like: ModelMatrix | None
    ) -> ModelMatrix:
        last: list[Any] = []
        if isinstance(like, FactoredModelMatrix) and like.curves is curves:
            places, rest, last = like.exog.places, like.rest, like.last
        elif isinstance(like, FactoredModelMatrix):
            places, rest = like.exog.places, replace(like.rest, rows=rows, curves=curves)
        else:
            own = np.isin(raw.places, self.kept)
            columns, places = raw.places[own], np.searchsorted(self.kept, raw.places[own])
            fixed = (raw.fixed_part(own) - self.shift[columns, None]) / self.scale[columns, None]
            if self.mixing is not None:
                mixing = self.mixing[np.ix_(self.kept, columns)]
                places = np.flatnonzero(mixing.any(1))
                fixed = mixing[places] @ fixed
            rest = ModelMatrix.of(rows, fixed, curves)
        loadings = raw.loadings.copy()
        loadings[:, 0] -= self.shift
        loadings[raw.places] = 0
        loadings = self.mixed((loadings / self.scale[:, None])[self.kept])
        exog = FactoredColumns(rest.exog, places, loadings, raw.sources)
        return FactoredModelMatrix(rows, exog, curves, rest, last)

    def mixed(self, standardised: Array) -> Array:
        """Values of the `kept` columns, along the first axis, in the fit's coordinates."""
        if self.mixing is None:
            return standardised
        return self.mixing[np.ix_(self.kept, self.kept)] @ standardised

    def _uncentre(self, sign: int = 1) -> Array:
        """The matrix to coefficients for ``by=`` as the user gave it; its inverse for −1."""
        matrix = np.eye(self.size)
        for j, shift in self.by_shift.items():
            own = self.blocks[j]
            matrix[self.blocks[self.layout.partners[j]], own] = -sign * shift * matrix[own, own]
        return matrix

    @cached_property
    def to_params(self) -> Array:
        """The matrix from the coefficients to those of the formula's columns."""
        layout, matrix = self.layout, np.zeros((len(self.shift), self.size))
        matrix[self.kept, : len(self.kept)] = self.mixed(np.diag(1 / self.scale[self.kept])).T
        if layout.intercept is not None:
            matrix[layout.intercept] -= self.shift @ matrix
        if layout.intercept_curve is not None:
            matrix[layout.intercept, self.blocks[layout.intercept_curve]] = self.grids[
                layout.intercept_curve
            ].shares
        return matrix @ self._uncentre()

    def to_curve(self, j: int, z: Array) -> Array:
        """The matrix from the coefficients to curve ``j`` at ``z``, as it is reported."""
        matrix = np.zeros((len(z), self.size))
        matrix[:, self.blocks[j]] = grid.interpolation(
            self.knots[j], self.grids[j].wrap(z)
        ).toarray()
        if j == self.layout.intercept_curve:
            matrix[:, self.blocks[j]] -= self.grids[j].shares
        return matrix @ self._uncentre()

    def curves(self, coef: Array) -> list[Array]:
        """Each curve at its knots, as it is reported."""
        coef = self._uncentre() @ coef
        return [
            coef[block] - (j == self.layout.intercept_curve) * (self.grids[j].shares @ coef[block])
            for j, block in enumerate(self.blocks)
        ]

    def coefficients(self, params: Array, curves: list[Array]) -> Array:
        """The inverse of `to_params` and `curves` together."""
        params, curves = params.copy(), list(curves)
        if self.layout.intercept is not None:
            params[self.layout.intercept] += self.shift @ params
        if self.layout.intercept_curve is not None:
            curves[self.layout.intercept_curve] = (
                curves[self.layout.intercept_curve] + params[self.layout.intercept]
            )
        params *= self.scale
        if self.mixing is not None:
            params = linalg.solve_triangular(self.mixing.T, params)
        return self._uncentre(-1) @ np.concatenate([params[self.kept], *curves])
