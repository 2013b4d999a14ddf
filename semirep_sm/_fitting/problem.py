"""A likelihood on a basis, and its linearisation at one value of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._likelihoods.contract import Contract, Evaluation
from .._numeric import Array
from .._rows import Rows
from .._smoothing.by_name import SMOOTHERS
from .basis import Basis
from .matrix import ModelMatrix
from .stopping import default_tolerance


@dataclass(frozen=True)
class Options:
    method: str = "profile"
    kernel: str = "epanechnikov"
    cov_type: str = "robust"
    small_sample: bool = True
    grid_size: int | None = None
    maxiter: int = 200
    tol: float | None = None
    #: The curves whose thin windows are filled: `estimate` lists those whose bandwidth it chooses.
    filled: Sequence[int] = ()
    #: The curves that are splines although a kernel was asked for; see `bandwidth.choose`.
    splines: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class Problem:
    likelihood: Contract
    basis: Basis
    matrix: ModelMatrix
    options: Options
    leverage: Array  #: of each cluster, under the straight-line model
    #: Curves whose level is set by a zero total score; see `levelled`.
    anchored: tuple[bool, ...]
    #: Whether this is an undersmoothed fit, made for its summaries.
    for_summaries: bool = False

    @property
    def rows(self) -> Rows:
        return self.matrix.rows

    @property
    def tol(self) -> float:
        """The solver's tolerance, in standard errors."""
        return self.options.tol or default_tolerance(len(self.rows), bool(self.options.filled))

    def at(self, coef: Array, aux: Array, memo: Any = None, update: bool = True) -> "Point":
        """The point at ``coef``, with orthogonal parameters re-estimated if ``update``."""
        rows, eta = self.rows, self.matrix.eta(coef)
        if update:
            aux = self.likelihood.update_aux(rows, eta, aux)
        evaluation = None
        if np.isfinite(aux).all():
            evaluation = self.likelihood.evaluate(rows, eta, aux, memo).weighted(rows)
        return Point(self.matrix, not self.likelihood.orthogonal, coef, aux, eta, evaluation)

    def kernel(self, j: int) -> str:
        """The name of curve ``j``'s smoother."""
        is_spline = self.basis.layout.forms[j].spline or j in self.options.splines
        return "spline" if is_spline else self.options.kernel

    def with_splines(self, curves: Sequence[int], instead: bool) -> "Problem":
        """The same problem, with splines ``instead`` of these curves' kernels, or else without."""
        splines = set(self.options.splines).difference(curves).union(curves if instead else ())
        return replace(self, options=replace(self.options, splines=tuple(sorted(splines))))

    def smoother(self, j: int, mass: Array, bandwidth: float) -> Array:
        """``S`` for curve ``j``, given the information at its knots."""
        smoother = SMOOTHERS[self.kernel(j)].matrix(self.basis.grids[j], mass, bandwidth)
        return self.levelled(j, smoother, mass)

    def levelled(self, j: int, smoother: Array, mass: Array) -> Array:
        """The smoother, made to centre curve ``j`` or to anchor it, as the curve needs."""
        if self.basis.layout.centred[j]:
            smoother -= self.basis.grids[j].shares @ smoother
        elif self.anchored[j]:
            # A local-linear fit does not quite keep the mean. Correlated rows know the shape far
            # better than the level, and magnify that slip; this constant removes it.
            smoother += (1 - mass @ smoother) / mass.sum()
        return smoother


@dataclass(frozen=True, eq=False)
class Point:
    """Parameters, with the total score and information there.

    Vectors run over the coefficients, and then over ``aux`` if it is fitted ``jointly``.
    """

    matrix: ModelMatrix
    jointly: bool
    coef: Array
    aux: Array
    eta: Array
    _evaluation: Evaluation | None

    @property
    def evaluation(self) -> Evaluation:
        assert self._evaluation is not None
        return self._evaluation

    @cached_property
    def is_finite(self) -> bool:
        found = self._evaluation
        return found is not None and bool(
            np.isfinite(self.score).all()
            and np.isfinite(found.information.diagonal.sum() + (self.loglike or 0))
        )

    @cached_property
    def loglike(self) -> float | None:
        """What a step should raise: the log-likelihood, plus any log prior."""
        loglike = self.evaluation.loglike
        return None if loglike is None else float(loglike.sum()) + self.evaluation.log_prior

    @cached_property
    def score(self) -> Array:
        score = self.matrix.collect(self.evaluation.score)
        if self.jointly:
            terms = self.evaluation.aux_terms()
            return np.append(score, terms.score.sum(1) + terms.prior_score)
        return score

    @cached_property
    def _gram(self) -> tuple[Array, Array]:
        return self.matrix.gram(self.evaluation.information)

    @cached_property
    def information(self) -> Array:
        if not self.jointly or not len(self.aux):
            return self._gram[0]
        terms = self.evaluation.aux_terms()
        assert terms.cross is not None
        cross = np.array([self.matrix.collect(row) for row in terms.cross])
        return np.block([[self._gram[0], cross.T], [cross, terms.information]])

    def mass(self, block: slice) -> Array:
        """The diagonal of ``D`` for the curve at ``block``."""
        p = self.matrix.n_columns
        mass = self._gram[1][block.start - p : block.stop - p]
        return np.maximum(mass, 1e-10 * mass.mean() + 1e-300)
