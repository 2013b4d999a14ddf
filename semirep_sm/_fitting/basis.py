"""The coordinates of a fit: standardised columns, and a grid or surface for each smooth."""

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
from .._smoothing.space import Space
from .conditioning import orthogonaliser
from .curves import Curves, Units
from .factored import FactoredColumns, FactoredModelMatrix
from .matrix import ModelMatrix
from .surfaces import build_surface, surface_knots


def _space(
    rows: Rows, units: Units, knots: Any, form: CurveForm, filled: bool
) -> tuple[Space, Sparse]:
    """One term's grid or surface, and the matrix from its coefficients to its units."""
    weights = np.diff(units.members.indptr) * rows.cluster_weights[units.cluster]
    if form.surface:
        return build_surface(form, knots, units.z, weights)
    matrix = grid.interpolation(knots, units.z)
    y, starts = rows.y.take(units.members.indices), units.members.indptr[:-1]
    kinds = [np.logical_or.reduceat(y != end, starts) for end in (y.min(), y.max())]
    to_knots = matrix.T
    shares, varied = to_knots @ weights, np.stack([to_knots @ kind.astype(float) for kind in kinds])
    cyclic = form.cycle is not None
    return Grid(knots, shares / shares.sum(), varied, len(weights), cyclic, form.k, filled), matrix


def _units(rows: Rows, by_shift: dict[int, float], exhaustive: bool) -> list[Units]:
    return [
        Units.find(rows.clusters, z, by if by is None else by - by_shift.get(j, 0), exhaustive)
        for j, (z, by) in enumerate(zip(rows.z, rows.by))
    ]


def _knots(layout: Layout, j: int, z: Array, size: int | None) -> Any:
    name, form = layout.smooths[j], layout.forms[j]
    if form.surface:
        return surface_knots(name, form, z)
    distinct = np.unique(z)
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
    grids: tuple[Space, ...]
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
        knots: Sequence[Any] = (),
    ) -> tuple["Basis", ModelMatrix]:
        """The basis that suits these rows, and their model matrix in it.

        Each smooth has its ``knots``, unless they are None; or else about its number in ``sizes``;
        or else the usual.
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
        given = {j: k for j, k in enumerate(knots) if k is not None}
        own = [
            given[j] if j in given else _knots(layout, j, u.z, sizes.get(j))
            for j, u in enumerate(units)
        ]
        for j, partner in layout.partners.items():
            if j not in given and (sizes.get(j) or 0) > len(own[partner]):
                own[partner] = _knots(layout, partner, units[partner].z, sizes[j])
        spaces = [
            _space(rows, units[j], given.get(j, own[layout.partners.get(j, j)]), form, j in filled)
            for j, form in enumerate(layout.forms)
        ]
        grids = tuple(space for space, _ in spaces)
        curves = Curves(rows.clusters, units, [matrix for _, matrix in spaces])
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
    def knots(self) -> tuple[Any, ...]:
        """A curve's are an array; see `Space.saved`."""
        return tuple(g.saved for g in self.grids)

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each curve stands among the coefficients."""
        ends = len(self.kept) + np.cumsum([0] + [g.size for g in self.grids])
        return [slice(a, b) for a, b in pairwise(ends)]

    @property
    def size(self) -> int:
        return len(self.kept) + sum(g.size for g in self.grids)

    def matrix(
        self, rows: Rows, curves: Curves | None = None, like: ModelMatrix | None = None
    ) -> ModelMatrix:
        """``like`` is that of the same rows at another point of the same ``at`` grid."""
        if curves is None:
            units = _units(rows, self.by_shift, False)
            pieces = [g.interpolation(u.z) for g, u in zip(self.grids, units)]
            curves = Curves(rows.clusters, units, pieces)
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

    def to_term(self, j: int) -> Array:
        """The matrix from all the coefficients to those of smooth ``j``, as it is reported."""
        matrix = self._uncentre()[self.blocks[j]]
        return matrix - (j == self.layout.intercept_curve) * (self.grids[j].shares @ matrix)

    def to_curve(self, j: int, z: Array) -> Array:
        """The same to its values at ``z``."""
        return self.grids[j].interpolation(z) @ self.to_term(j)

    def curves(self, coef: Array) -> list[Array]:
        """Each curve at its knots, as it is reported."""
        coef = self._uncentre() @ coef
        return [
            coef[block] - (j == self.layout.intercept_curve) * (self.grids[j].shares @ coef[block])
            for j, block in enumerate(self.blocks)
        ]

    def carried(self, knots: Sequence[Any], curves: Sequence[Array]) -> list[Array]:
        """Smooths that are held on other knots, moved to these."""
        return [space.carried(*old) for space, *old in zip(self.grids, knots, curves)]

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
