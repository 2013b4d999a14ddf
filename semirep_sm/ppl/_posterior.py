"""The likelihood of each cluster: a sum over classes of adaptive Gauss–Hermite rules."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._likelihoods.contract import AuxTerms, Evaluation
from .._likelihoods.information import Information
from .._likelihoods.mixed.quadrature import hermite_rule
from .._likelihoods.user.own import from_batches
from .._numeric import Array
from .._rows import Rows
from . import _compiled
from ._batches import Batch

#: The most second derivatives to hold at once.
_BLOCK = 1_000_000
#: A Newton step of fewer standard deviations is the last, and is taken without a look.
_CLOSE = 3e-3
#: From ``u``, and the clusters that it is for, to a log density with its gradient and Hessian.
Density = Callable[[Array, Array], tuple[Array, ...]]


@dataclass(frozen=True, eq=False)
class Normals:
    """A normal approximation to the continuous latent sites, in each cluster and class."""

    modes: Array  #: ``(clusters, classes, dimension)``
    axes: Array  #: ``(clusters, classes, dimension, rank)``, a root of the covariance
    log_volume: Array  #: ``(clusters, classes)``, the log determinant of a full root

    def take(self, chosen: Array | slice) -> "Normals":
        return Normals(self.modes[chosen], self.axes[chosen], self.log_volume[chosen])

    def at(self, standard: Array) -> Array:
        """``u`` at ``(nodes, rank)`` standard scores: ``(clusters, classes · nodes, ·)``."""
        count, classes, dimension, rank = self.axes.shape
        u = np.empty((count, classes, len(standard), dimension + 1))
        moves = self.axes.reshape(count * classes * dimension, rank) @ standard.T
        moves = moves.reshape(count, classes, dimension, len(standard))
        u[..., :-1] = (self.modes[..., None] + moves).swapaxes(2, 3)
        u[..., -1] = np.arange(classes)[:, None]
        return u.reshape(count, -1, dimension + 1)

    def log_weights(self, standard: Array) -> Array:
        """Those of the nodes of `at`, from the rule's own."""
        return (self.log_volume[..., None] + standard).reshape(len(self.modes), -1)


def _axes(hessian: Array) -> Array:
    """``A`` with ``AAᵀ = (−hessian)⁻¹``, after reflecting any curvature of the wrong sign."""
    curvature = -np.where(np.isfinite(hessian), hessian, 0)
    size = np.sqrt(np.abs(np.diagonal(curvature, axis1=1, axis2=2)))
    size = np.where(size > 0, size, 1)[:, :, None]
    if hessian.shape[1] == 1:
        return 1 / size
    values, vectors = np.linalg.eigh(curvature / size / size.swapaxes(1, 2))
    convex = (vectors * np.maximum(np.abs(values), 1e-10)[:, None]) @ vectors.swapaxes(1, 2)
    return np.linalg.inv(np.linalg.cholesky(convex)).swapaxes(1, 2) / size


@np.errstate(all="ignore")  # trial steps may overflow; they are then refused
def find_modes(density: Density, start: Array) -> Normals:
    """By damped Newton steps from ``start``, which is shaped as `Normals.modes`."""
    count, classes, dimension = start.shape
    if not dimension:
        return Normals(start, np.zeros((count, classes, 0, 0)), np.zeros((count, classes)))

    def at(modes: Array, which: Array) -> tuple[Array, ...]:
        return density(np.column_stack([modes, which % classes]), which // classes)

    modes, share = start.reshape(-1, dimension).copy(), np.ones(count * classes)
    value, gradient, hessian = at(modes, np.arange(len(modes)))
    axes = _axes(hessian)
    for _ in range(200):
        half = np.einsum("cab,ca->cb", axes, gradient)
        length = np.sqrt(np.sum(half**2, axis=1))
        step = np.einsum("cab,cb->ca", axes, half)
        which = np.flatnonzero((length > _CLOSE) & np.isfinite(length) & (share * length > 1e-9))
        if not len(which):
            modes += np.where(length[:, None] <= _CLOSE, step, 0)
            break
        trial = modes[which] + share[which, None] * step[which]
        new_value, new_gradient, new_hessian = at(trial, which)
        better = (new_value > value[which]) & np.isfinite(new_gradient).all(1)
        moved = which[better]
        modes[moved], value[moved] = trial[better], new_value[better]
        gradient[moved], axes[moved] = new_gradient[better], _axes(new_hessian[better])
        share[which] = np.where(better, np.minimum(4 * share[which], 1), share[which] / 4)
    # The axes are triangular.
    volume = np.log(np.diagonal(axes, axis1=1, axis2=2)).sum(1).reshape(count, classes)
    return Normals(modes.reshape(start.shape), axes.reshape(*start.shape, dimension), volume)


def posterior(batch: Batch, aux: Array, start: Array) -> Normals:
    return find_modes(lambda u, which: batch.run(_compiled.in_latents, aux, u, which), start)


class Moments(NamedTuple):
    """Each cluster's log-likelihood, and posterior means of the log joint's derivatives.

    By Louis's identities the first mean is the score, and the Hessian is the second plus the
    posterior covariance of the first derivatives.
    """

    loglike: Array
    classes: Array  #: the posterior probability of each
    gradient: Array  #: ``(clusters, width + q)``
    hessian: Array  #: shaped as the compiled function's, and with that covariance where it fits
    loadings: Array  #: ``(clusters, rank, width)``: a root of the covariance that does not


def _root(spread: Array) -> Array:
    """``R`` with few rows and ``RᵀR = SᵀS`` in each cluster, by Cholesky's method with pivots.

    ``S`` is ``(clusters, nodes, width)``, and ``R`` is ``(rank, width, clusters)``.
    """
    # With clusters last, every operation runs along a long axis.
    spread, clusters = np.ascontiguousarray(spread.transpose(1, 2, 0)), np.arange(len(spread))
    left = np.einsum("qmc,qmc->mc", spread, spread)
    least, root = 1e-10 * left.max(0), np.zeros((min(spread.shape[:2]), *left.shape))
    for rank, row in enumerate(root):
        # One flat index picks each cluster's pivot.
        pivot = left.argmax(0) * len(clusters) + clusters
        size = left.take(pivot)
        if not np.any(wanted := size > least):
            return root[:rank]
        for sign, part in (1, spread), (-1, root[:rank]):
            row += sign * np.einsum("qc,qmc->mc", part.reshape(-1, left.size).take(pivot, 1), part)
        row *= np.where(wanted, size**-0.5, 0)
        left -= row**2
    return root


def _moments(
    batch: Batch, aux: Array, normals: Normals, rule: tuple[Array, Array], by_row: bool
) -> Moments:
    function = _compiled.in_parameters_by_row if by_row else _compiled.in_parameters
    log, gradient, hessian = batch.on_nodes(function, aux, normals.at(rule[0].T))
    # A far node may overflow, and must not spoil the sums that it adds nothing to.
    log = np.where(np.isnan(log), -np.inf, log) + normals.log_weights(rule[1])
    peak = log.max(1, keepdims=True)
    chance = np.exp(log - peak)
    if (far := chance < 1e-30).any():
        chance[far], gradient[far], hessian[far] = 0, 0, 0
    total = chance.sum(1)
    chance /= total[:, None]
    (count, nodes), m = chance.shape, batch.width
    score = chance[:, None] @ gradient
    bend = (chance[:, None] @ hessian.reshape(count, nodes, -1)).reshape(count, *hessian.shape[2:])
    spread, loadings = (gradient - score) * np.sqrt(chance)[:, :, None], np.zeros((count, 0, m))
    if by_row:
        bend[:, 1:] += spread[:, :, m:].swapaxes(1, 2) @ spread
        loadings = _root(spread[:, :, :m]).transpose(2, 0, 1)
    else:
        bend += spread.swapaxes(1, 2) @ spread
    classes = chance.reshape(count, batch.program.n_classes, -1).sum(2)
    return Moments(peak[:, 0] + np.log(total), classes, score[:, 0], bend, loadings)


@np.errstate(all="ignore")
def integrate(
    batch: Batch, aux: Array, normals: Normals, n_quad: int | None, by_row: bool
) -> list[tuple[Batch, Moments]]:
    """In blocks of clusters. ``by_row`` says that rows are independent given the latent sites."""
    rule = (
        hermite_rule(n_quad, batch.program.dimension) if n_quad else (np.zeros((0, 1)), np.zeros(1))
    )
    each = (batch.width + len(aux)) * ((1 if by_row else batch.width) + len(aux))
    count = max(_BLOCK // (each * len(rule[1]) * batch.program.n_classes), 1)
    blocks = [slice(start, start + count) for start in range(0, len(batch), count)]
    return [
        (part := batch.take(block), _moments(part, aux, normals.take(block), rule, by_row))
        for block in blocks
    ]


def low_rank_evaluation(rows: Rows, parts: list[tuple[Batch, Moments]], q: int) -> Evaluation:
    """The information is a diagonal less a few outer products, so its cost is linear."""
    clusters, rank = rows.clusters, max(found.loadings.shape[1] for _, found in parts)
    loglike, aux_score, total = np.empty(clusters.n), np.empty((q, clusters.n)), np.zeros((q, q))
    by_row = np.zeros((2 + q + rank, len(rows)))
    for batch, found in parts:
        m, members, real = batch.width, batch.members, batch.arrays.real
        loglike[members], aux_score[:, members] = found.loglike, found.gradient[:, m:].T
        total -= np.tensordot(rows.cluster_weights[members], found.hessian[:, 1:, m:], 1)
        pieces = found.gradient[:, None, :m], -found.hessian[:, :, :m], found.loadings
        values = np.concatenate(pieces, axis=1).swapaxes(0, 1)
        by_row[: len(values), batch.index[real]] = values[:, real]
    information, terms = Information(by_row[1]), AuxTerms(aux_score, total, by_row[2 : 2 + q])
    if rank:
        information = Information.of_low_rank(by_row[1], clusters, by_row[2 + q :])
    return Evaluation(loglike, by_row[0], information, lambda: terms)


def dense_evaluation(rows: Rows, parts: list[tuple[Batch, Moments]], q: int) -> Evaluation:
    by_size: dict[int, list[tuple[Array, Array, Array]]] = {}
    for batch, found in parts:
        sizes = rows.clusters.sizes[batch.members]
        for size in np.unique(sizes):
            chosen, place = (
                np.flatnonzero(sizes == size),
                np.r_[0:size, batch.width : batch.width + q],
            )
            gradient, hessian = found.gradient[chosen], found.hessian[np.ix_(chosen, place, place)]
            by_size.setdefault(size, []).append(
                (found.loglike[chosen], gradient[:, place], hessian)
            )
    joined = [tuple(map(np.concatenate, zip(*by_size[size]))) for size in sorted(by_size)]
    return from_batches(rows, joined, q)  # type: ignore[arg-type]
