"""What the fitting engine and the summaries ask of a likelihood.

``eta`` is the linear predictor. ``aux`` holds the other parameters (the paper's
script B without β) on whatever working scale suits the likelihood.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._errors import InputError
from .._numeric import Array
from .._rows import Rows
from .distributions import Distribution
from .families import Family
from .information import Information

#: How far `Contract.off_boundary` moves: in standard errors, and at most on the working scale.
#: Both are short enough for the likelihood to be still rising.
_NUDGE, _LONGEST_NUDGE = 0.3, 0.1


@dataclass(frozen=True, eq=False)
class AuxTerms:
    """Derivatives of the log-likelihood in the other parameters."""

    score: Array  #: ``(q, clusters)``
    information: Array  #: ``(q, q)``, summed under the sampling weights
    cross: Array | None = None  #: ``−∂²L/∂γ∂η``, ``(q, rows)``; None when orthogonal
    #: The gradient of a log prior, which belongs to no cluster; ``information`` has its curvature.
    prior_score: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A likelihood and its derivatives at one value of ``(eta, aux)``."""

    loglike: Array | None  #: per cluster; None for estimating equations
    score: Array  #: ``∂L/∂η``, per row
    information: Information
    aux_terms: Callable[[], AuxTerms]  #: deferred, since many fits need them only at the end
    misfit: float = 0.0  #: tells an overshooting step where there is no log-likelihood
    memo: Any = None  #: whatever speeds up the next evaluation
    log_prior: float = 0.0  #: of ``aux``; counted once, whatever the weights

    def weighted(self, rows: Rows) -> "Evaluation":
        """With each cluster's share multiplied by its sampling weight."""
        if rows.weights is None:
            return self

        def aux_terms() -> AuxTerms:
            terms = self.aux_terms()
            cross = None if terms.cross is None else terms.cross * rows.row_weights
            return replace(terms, score=terms.score * rows.weights, cross=cross)

        return replace(
            self,
            loglike=None if self.loglike is None else self.loglike * rows.weights,
            score=self.score * rows.row_weights,
            information=self.information.scaled(np.sqrt(rows.row_weights)),
            aux_terms=aux_terms,
        )


class Contract(ABC):
    """A cluster likelihood. It holds no data: every method is given the rows."""

    #: Whether ``aux`` is orthogonal to ``eta``, so that `update_aux` estimates it on its own.
    orthogonal = False
    #: Whether the score is the derivative of a log-likelihood.
    is_likelihood = True
    #: Whether every row counts alike in the fit, whatever the size of its cluster.
    independent = False
    #: The mean and variance functions, if the likelihood has them.
    family: Family | None = None
    #: Whether each cluster has a fixed effect, which the likelihood profiles out of ``eta``.
    absorbs = False

    @property
    def allows_for_dropout(self) -> bool:
        """Whether the fit stays consistent when missing a visit depends on earlier responses.

        That takes a likelihood in which a cluster's responses are dependent.
        """
        return self.is_likelihood and not self.independent

    def prepare(self, population: Rows, n_linear: int) -> Self:
        """A copy whose working scale is fixed from the data, for use on any rows of them."""
        return self

    def with_effects(self, rows: Rows, eta: Array) -> Array:
        """``eta`` plus any absorbed effects, as these rows' responses estimate them."""
        return eta

    def start_eta(self, rows: Rows) -> float:
        """A constant predictor to start from; asked only of a likelihood with no family."""
        return 0.0

    @abstractmethod
    def start_aux(self, rows: Rows, eta: Array) -> Array:
        """Starting values, given a rough predictor."""

    def update_aux(self, rows: Rows, eta: Array, aux: Array) -> Array:
        """The estimate at fixed ``eta``, if orthogonal, found by starting from ``aux``."""
        return aux

    def off_boundary(self, aux: Array, evaluation: Evaluation) -> Array:
        """A start a little inside any limit at which ``aux`` may be stuck; else ``aux`` itself.

        This default needs no knowledge of the parameters. A variance is the square of its
        parameter, so if zero is not its maximum, the likelihood bends upwards there. The start
        lies in the direction in which it bends most.
        """
        if self.orthogonal or not len(aux):
            return aux
        values, vectors = np.linalg.eigh(evaluation.aux_terms().information)
        if values[0] >= 0:
            return aux
        length = min(_NUDGE / np.sqrt(-values[0]), _LONGEST_NUDGE)
        return aux + vectors[:, 0] * np.copysign(length, aux @ vectors[:, 0])

    @abstractmethod
    def evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any = None) -> Evaluation:
        """Derivatives of each cluster's log-likelihood, before sampling weights."""

    def aux_slopes(self, rows: Rows, eta: Array, aux: Array) -> Iterator[Array] | None:
        """The derivative of each moment estimate in ``aux``, in every row's predictor.

        None if ``aux`` maximises the likelihood, whose information is symmetric.
        """
        return None

    def likelihood_scores(self, rows: Rows, eta: Array, aux: Array) -> Array:
        """``∂L/∂γ`` for each cluster, ``(q, clusters)``, to tell what the data identify."""
        return self.evaluate(rows, eta, aux).aux_terms().score

    #: The number of quadrature nodes in each dimension, where there is an integral.
    n_quad: int | None = None

    def finer(self) -> Self | None:
        """The same likelihood with a finer quadrature rule, if the rule is ours to choose."""
        return None

    def debias(self, rows: Rows, eta: Array, aux: Array, shift: Array, excess: float) -> Array:
        """``aux`` with the scale of residuals about ``eta − shift``, less a variance in ``eta``."""
        return aux

    @abstractmethod
    def report(self, aux: Array) -> dict[str, float]:
        """The parameters as users know them, by name."""

    def scale(self, aux: Array) -> float:
        return 1.0

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Lines for the head of the printed summary."""

    def notes(self, aux: Array) -> list[str]:
        """What a reader should know about these estimates."""
        return []

    def boundary(self, rows: Rows, eta: Array, aux: Array) -> str | None:
        """Why this point is no usable solution, and what to do instead; None if it is one.

        The solver asks as it goes, so the answer must be cheap.
        """
        return None

    #: Whether this likelihood came from `regularised`.
    is_regularised = False

    def regularised(self) -> Self | None:
        """A penalised version to fit instead, if this one's estimate is on a boundary."""
        return None

    def check_fit(self, rows: Rows, eta: Array, aux: Array) -> None:
        """Warn, at the end of a fit, of what only this likelihood can have got wrong."""
        return

    def progress(self, task: str) -> AbstractContextManager[None]:
        """A context for work with this likelihood, which shows progress if that can be slow."""
        return nullcontext()

    def marginal_aux(self, aux: Array) -> range:
        """The elements of ``aux`` on which the distribution of one response depends."""
        return range(len(aux))

    @abstractmethod
    def marginal(self, rows: Rows, eta: Array, aux: Array) -> Distribution:
        """The distribution of each response, with any random effects integrated out."""

    def conditional_law(
        self, rows: Rows, eta: Array, aux: Array, given: Array
    ) -> Distribution | None:
        """The distribution of each response, given those of its cluster that ``given`` marks.

        ``rows.y`` may be NaN wherever ``given`` is False, and a cluster may have no row given.
        What is returned for a given row is finite but has no meaning. None means that the fit has
        no joint distribution.
        """
        return None

    def through_given(
        self, rows: Rows, aux: Array, given: Array
    ) -> Callable[[Array], Array] | None:
        """A shortcut for derivatives, where the conditional mean is ``η + A(y − η)``.

        The function multiplies by ``Aᵀ``. None unless `conditional_law` is normal with that mean.
        """
        return None

    def check_distribution(self, aux: Array, aux_se: Callable[[], Array]) -> str | None:
        """Refuse a fit with no credible distribution. For a doubtful one, say what is wrong."""
        return None

    def all_beyond(self, rows: Rows, eta: Array, aux: Array, c: float, above: bool) -> Array:
        """For each cluster, pr(every Y > c) if ``above``, else pr(every Y ≤ c)."""
        raise InputError(
            "This fit does not give the joint distribution of a cluster's responses. "
            "Use srm.gls or srm.glmm."
        )

    @abstractmethod
    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        """New responses for these rows."""

    def random_effects(self, rows: Rows, eta: Array, aux: Array) -> dict[str, Array]:
        """Each effect's predicted value in each cluster."""
        raise InputError("This model has no random effects; srm.glmm fits one that has.")
