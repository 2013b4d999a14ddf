"""A solved model, and the influence of each cluster on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._likelihoods.contract import AuxTerms, Contract
from .._likelihoods.information import Information
from .._numeric import Array, inverse, jacobian, matrix_root, positive_definite, standard_errors
from .._rows import Rows
from .._threads import single_threaded
from .basis import Basis
from .concentration import NOTABLE_LEVERAGE, Concentration
from .problem import Point, Problem
from .scores import ClusterScores, Overfit
from .system import System


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A fit without its data: enough to restore it, or to start another from it."""

    params: Array
    knots: list[Array]
    curves: list[Array]
    aux: Array
    bandwidths: tuple[float, ...]
    anchored: tuple[bool, ...]
    for_summaries: bool
    converged: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class Fit:
    """Vectors and matrices here run over the coefficients and then all of ``aux``."""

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
    def rows(self) -> Rows:
        return self.problem.rows

    @property
    def coef(self) -> Array:
        return self.point.coef

    @property
    def params(self) -> Array:
        return self.basis.to_params @ self.coef

    def snapshot(self) -> Snapshot:
        return Snapshot(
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

    @property
    def df(self) -> float:
        """The most degrees of freedom of any interval; infinite means the normal distribution."""
        return self.rows.clusters.n - 1 if self.problem.options.small_sample else np.inf

    @cached_property
    def _coef_bread(self) -> Array:
        return System(self.problem, self.point, self.bandwidths, hold_aux=True).bread

    @cached_property
    def aux_terms(self) -> AuxTerms:
        return self.point.evaluation.aux_terms()

    @cached_property
    def bread(self) -> Array:
        if self.point.jointly:
            return System(self.problem, self.point, self.bandwidths).bread
        return block_diag(self._coef_bread, inverse(positive_definite(self.aux_terms.information)))

    @cached_property
    def hat(self) -> Array:
        """What the fit makes of true coefficients; its trace is the degrees of freedom."""
        size = len(self.coef)
        return self._coef_bread @ self.point.information[:size, :size]

    @property
    def smoothing_bias(self) -> Array:
        """What smoothing would do to the coefficients if the estimate were the truth."""
        return self.hat @ self.coef - self.coef

    @cached_property
    def debiased_cov(self) -> Array:
        """`cov` for the coefficients less `smoothing_bias`, which is itself estimated."""
        correct = block_diag(2 * np.eye(len(self.hat)) - self.hat, np.eye(len(self.aux)))
        return correct @ self.cov @ correct.T

    @cached_property
    def overfit(self) -> Overfit | None:
        if not self.problem.options.small_sample:
            return None
        return Overfit.find(self.problem, self.point, self._coef_bread)

    @cached_property
    def aux(self) -> Array:
        """The other parameters, with the scale freed of its small-sample bias if asked."""
        if not self.likelihood.orthogonal or self.overfit is None:
            return self.point.aux
        excess = self._excess_spread() if self.problem.for_summaries else 0.0
        return self.likelihood.debias(
            self.rows, self.point.eta, self.point.aux, self.overfit.eta, excess
        )

    def _excess_spread(self) -> float:
        """How much more the fitted predictor varies than the true one.

        Noise adds to its variance and smoothing takes from it. A plug-in summary would pass the
        net amount on to the response's tails, unless the scale gives it up.
        """
        size, matrix, weights = len(self.coef), self.problem.matrix, self.rows.row_weights
        weights = weights / weights.sum()
        cov = self._coef_bread @ self.scores.meat[:size, :size] @ self._coef_bread.T
        noise = np.sum(matrix.gram(Information(weights))[0] * cov)
        centred = self.point.eta - weights @ self.point.eta
        return float(noise + 2 * (weights * centred) @ (matrix @ self.smoothing_bias))

    @cached_property
    def scores(self) -> ClusterScores:
        return ClusterScores.at(
            self.point, self.overfit.eta if self.overfit else None, self.aux_terms.score
        )

    @cached_property
    def meat(self) -> Array:
        """The variance of the total score."""
        if self.problem.options.cov_type == "robust":
            return self.scores.meat
        if self.point.jointly:
            return self.point.information
        terms, scale = self.aux_terms, self.likelihood.scale
        own = terms.information if self.likelihood.is_likelihood else terms.score @ terms.score.T
        return block_diag(self.point.information * scale(self.aux) / scale(self.point.aux), own)

    @cached_property
    @single_threaded()
    def cov(self) -> Array:
        cov = self.bread @ self.meat @ self.bread.T
        return (cov + cov.T) / 2

    @property
    def coef_cov(self) -> Array:
        return self.cov[: len(self.coef), : len(self.coef)]

    @property
    def params_cov(self) -> Array:
        """Of the coefficients of the formula's columns."""
        matrix, j = self.basis.to_params, self.basis.layout.intercept
        cov = matrix @ self.coef_cov @ matrix.T
        if self.basis.layout.carrier is not None and self.problem.options.small_sample:
            # The intercept is a curve's level, and unlike the others shares its smoothing bias.
            cov[j, j] += (matrix[j] @ self.smoothing_bias) ** 2
        return cov

    def aux_se(self) -> Array:
        """On the working scale."""
        return np.sqrt(np.maximum(np.diag(self.cov)[len(self.coef) :], 0))

    def reported(self, aux: Array) -> Array:
        return np.array(list(self.likelihood.report(aux).values()), dtype=float)

    def reported_se(self) -> Array:
        slope, size = jacobian(self.reported, self.aux), len(self.coef)
        return standard_errors(slope, self.cov[size:, size:])

    def influence(self, gradient: Array) -> Array:
        """``(k, clusters)`` influence values of quantities with ``(parameters, k)`` gradient.

        These are the second and third terms of Theorem 2.1 together: multiplying by the
        transposed bread solves the paper's integral equation on the grid.
        """
        return self.scores.times(self.bread.T @ gradient)

    def loadings(self, gradient: Array) -> Array:
        """What quantities with ``(k, parameters)`` gradient gain from each coefficient's score."""
        return gradient @ self.bread[: gradient.shape[1], : len(self.coef)]

    @cached_property
    def concentration(self) -> Concentration | None:
        """None if every estimate may take `df`."""
        problem, size = self.problem, len(self.coef)
        if problem.options.cov_type != "robust" or self.overfit is None:
            return None
        if max(problem.leverage.max(), np.trace(self.hat) / self.df) < NOTABLE_LEVERAGE:
            return None
        information = self.point.evaluation.information
        return Concentration(problem.matrix, information, self.meat[:size, :size])

    @cached_property
    def _cov_root(self) -> Array:
        size = np.sqrt(np.abs(np.diag(self.cov))) + 1e-150
        return size[:, None] * matrix_root(self.cov / np.outer(size, size))

    def model_root(self, gradient: Array) -> Array:
        """A matrix whose rows' inner products are these quantities' covariances under `cov`."""
        return gradient.T @ self._cov_root

    @cached_property
    def eta_unit(self) -> float:
        """The change in the predictor that one row can just detect."""
        return float(np.mean(np.abs(self.point.evaluation.information.diagonal)) ** -0.5)
