"""A solved model."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._likelihoods.contract import AuxTerms, Contract
from .._likelihoods.information import Information
from .._numeric import Array, block_diag, positive_definite
from .._rows import Rows
from .basis import Basis
from .coupling import cross_information, joint_bread
from .identification import Unidentified, find_unidentified
from .leverage import LeverageCorrection
from .matrix import ModelMatrix
from .problem import Options, Point, Problem
from .scores import ClusterScores
from .system import System


@dataclass(frozen=True, eq=False)
class Estimates:
    """A fit without its data: enough to restore it, or to start another from it."""

    params: Array
    knots: list[Any]  #: see `Space.saved`
    curves: list[Array]
    aux: Array
    bandwidths: tuple[float, ...]
    anchored: tuple[bool, ...]
    for_summaries: bool
    converged: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class Fit:
    """A solution of the estimating equations, with their `scores` and `bread` there.

    Vectors and matrices over "parameters" run over the coefficients and then all of ``aux``.
    """

    problem: Problem
    point: Point
    bandwidths: tuple[float, ...]
    converged: bool
    iterations: int

    @property
    def likelihood(self) -> Contract:
        return self.problem.likelihood

    @property
    def basis(self) -> Basis:
        return self.problem.basis

    @property
    def matrix(self) -> ModelMatrix:
        return self.problem.matrix

    @property
    def rows(self) -> Rows:
        return self.problem.rows

    @property
    def options(self) -> Options:
        return self.problem.options

    @property
    def kernels(self) -> list[str]:
        """The name of each curve's smoother."""
        return [self.problem.kernel(j) for j in range(len(self.bandwidths))]

    @property
    def tol(self) -> float:
        return self.problem.tol

    @property
    def is_undersmoothed(self) -> bool:
        return self.problem.for_summaries

    @property
    def leverage(self) -> Array:
        """Of each cluster, under the straight-line model."""
        return self.problem.leverage

    @property
    def coef(self) -> Array:
        return self.point.coef

    @property
    def params(self) -> Array:
        """The coefficients of the formula's columns."""
        return self.basis.to_params @ self.coef

    @cached_property
    def eta(self) -> Array:
        """The predictor, with any absorbed effects."""
        return self.likelihood.with_effects(self.rows, self.point.eta)

    @property
    def loglike(self) -> float | None:
        """Without any prior."""
        loglike = self.point.evaluation.loglike
        return None if loglike is None else float(loglike.sum())

    @property
    def row_score(self) -> Array:
        """``s``, under the sampling weights."""
        return self.point.evaluation.score

    @property
    def row_information(self) -> Information:
        """``W``, under the sampling weights."""
        return self.point.evaluation.information

    @property
    def information(self) -> Array:
        """``CᵀWC``: of the coefficients alone."""
        return self.point.information[: len(self.coef), : len(self.coef)]

    @cached_property
    def eta_unit(self) -> float:
        """The change in the predictor that one row can just detect."""
        return float(np.mean(np.abs(self.row_information.diagonal)) ** -0.5)

    def mass(self, j: int) -> Array:
        """The diagonal of ``D`` for curve ``j``."""
        return self.point.mass(self.basis.blocks[j])

    def estimates(self) -> Estimates:
        return Estimates(
            self.params,
            list(self.basis.knots),
            self.basis.curves(self.coef),
            self.point.aux,
            self.bandwidths,
            self.problem.anchored,
            self.problem.for_summaries,
            self.converged,
            self.iterations,
        )

    def linearised(self, bandwidths: Sequence[float]) -> tuple[Array, Array]:
        """The Newton step to the solution at other bandwidths, and the bread there."""
        return System(self.problem, self.point, bandwidths).linearisation

    @cached_property
    def _coef_bread(self) -> Array:
        return System(self.problem, self.point, self.bandwidths, hold_aux=True).bread

    @cached_property
    def _aux_terms(self) -> AuxTerms:
        return self.point.evaluation.aux_terms()

    @cached_property
    def bread(self) -> Array:
        """``Ω``: a total score of ``u`` moves the parameters by ``Ωu``."""
        if self.point.jointly:
            return self.linearised(self.bandwidths)[1]
        information = positive_definite(self._aux_terms.information)
        return joint_bread(self.problem, self.point, self._coef_bread, information, self.cross)

    @cached_property
    def cross(self) -> Array | None:
        """The information between the coefficients and an orthogonal ``aux``, if it counts."""
        if self.point.jointly:
            return None
        return cross_information(self.problem, self.point, self._coef_bread)

    @cached_property
    def unidentified(self) -> Unidentified:
        return find_unidentified(self.problem, self.point)

    @cached_property
    def hat(self) -> Array:
        """``ΩCᵀWC``, from true coefficients to expected ones; its trace is the edf."""
        return self._coef_bread @ self.information

    @property
    def smoothing_bias(self) -> Array:
        """``(hat − I) coef``: the coefficients' bias, if the estimate were the truth."""
        return self.hat @ self.coef - self.coef

    @cached_property
    def leverage_correction(self) -> LeverageCorrection | None:
        if not self.options.small_sample:
            return None
        return LeverageCorrection.find(self.problem, self.point, self._coef_bread)

    def for_some_clusters(self) -> "Fit":
        """The same fit, for averages over a sample of its clusters: those take no leverage."""
        kept = {"aux": self.aux, "scores": self.scores, "leverage_correction": None}
        fit = copy.copy(self)
        vars(fit).update(kept)
        return fit

    @cached_property
    def scores(self) -> ClusterScores:
        """Each cluster's score, corrected for leverage if asked."""
        correction = self.leverage_correction
        return self.scores_about(correction.eta if correction else None)

    def scores_about(self, shift: Array | None) -> ClusterScores:
        """Each cluster's score at the predictor ``eta − shift``, to first order."""
        return ClusterScores.at(self.point, shift, self._aux_terms.score)

    @property
    def expected_meat(self) -> Array:
        """The variance of the total score if the model is right: the identity (A.1)."""
        if self.point.jointly:
            return self.point.information
        terms, scale = self._aux_terms, self.likelihood.scale
        own = terms.information if self.likelihood.is_likelihood else terms.score @ terms.score.T
        meat = block_diag(self.point.information * scale(self.aux) / scale(self.point.aux), own)
        if self.cross is not None:
            size = len(self.coef)
            meat[:size, size:], meat[size:, :size] = self.cross, self.cross.T
        return meat

    @cached_property
    def aux(self) -> Array:
        """The other parameters, with the scale freed of its small-sample bias if asked."""
        if not self.likelihood.orthogonal or self.leverage_correction is None:
            return self.point.aux
        excess = self._excess_variance() if self.problem.for_summaries else 0.0
        return self.likelihood.debias(
            self.rows, self.eta, self.point.aux, self.leverage_correction.eta, excess
        )

    def _excess_variance(self) -> float:
        """``var(fitted η) − var(true η)`` over the rows: ``mean var(η̂) + 2 cov(η̂, bias)``.

        Noise adds to the predictor's variance and smoothing takes from it. A plug-in summary
        would pass the net amount on to the response's tails, unless the scale gives it up.
        """
        size, matrix, weights = len(self.coef), self.matrix, self.rows.row_weights
        weights = weights / weights.sum()
        cov = self._coef_bread @ self.scores.meat[:size, :size] @ self._coef_bread.T
        noise = np.sum(matrix.gram(Information(weights))[0] * cov)
        centred = self.eta - weights @ self.eta
        return float(noise + 2 * (weights * centred) @ (matrix @ self.smoothing_bias))
