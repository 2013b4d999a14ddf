"""The likelihood of each cluster, by adaptive Gauss–Hermite quadrature."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._likelihoods.mixed.quadrature import hermite_rule
from .._numeric import Array
from ._batches import Batch
from ._program import Program

#: The most second derivatives to hold at once.
_BLOCK = 2_000_000


def _axes(hessian: Array) -> Array:
    """``A`` with ``AAᵀ = (−hessian)⁻¹``, after reflecting any curvature of the wrong sign."""
    curvature = -np.where(np.isfinite(hessian), hessian, 0)
    size = np.sqrt(np.abs(np.diagonal(curvature, axis1=1, axis2=2)))
    size = np.where(size > 0, size, 1)[:, :, None]
    values, vectors = np.linalg.eigh(curvature / size / size.swapaxes(1, 2))
    convex = (vectors * np.maximum(np.abs(values), 1e-10)[:, None]) @ vectors.swapaxes(1, 2)
    return np.linalg.inv(np.linalg.cholesky(convex)).swapaxes(1, 2) / size


@np.errstate(all="ignore")  # trial steps may overflow; they are then refused
def find_modes(
    batch: Batch, density: Callable[..., Any], aux: Array, start: Array | None = None
) -> tuple[Array, Array]:
    """Each cluster's most likely latent values, and the axes of a normal fit there."""
    modes = np.zeros((len(batch), batch.dimension)) if start is None else start.copy()
    if not batch.dimension:
        return modes, np.zeros((len(batch), 0, 0))
    value, gradient, hessian = batch.run(density, aux, modes)
    axes, share = _axes(hessian), np.ones(len(batch))
    for _ in range(200):
        half = np.einsum("cab,ca->cb", axes, gradient)
        length = np.sqrt(np.sum(half**2, axis=1))
        which = np.flatnonzero((length > 1e-8) & np.isfinite(length) & (share * length > 1e-9))
        if not len(which):
            break
        step = np.einsum("cab,cb->ca", axes[which], half[which])
        trial = modes[which] + share[which, None] * step
        new_value, new_gradient, new_hessian = batch.run(density, aux, trial, which)
        # Close to the mode the gain is lost in rounding, so the gradient is the judge.
        left = np.linalg.norm(np.einsum("cab,ca->cb", axes[which], new_gradient), axis=1)
        better = np.where(length[which] < 1e-3, left < length[which], new_value > value[which])
        better &= np.isfinite(left)
        moved = which[better]
        modes[moved], value[moved] = trial[better], new_value[better]
        gradient[moved], axes[moved] = new_gradient[better], _axes(new_hessian[better])
        share[which] = np.where(better, np.minimum(4 * share[which], 1), share[which] / 4)
    return modes, axes


@np.errstate(all="ignore")
def integrate(
    batch: Batch, aux: Array, modes: Array, axes: Array, n_quad: int | None
) -> tuple[Array, Array, Array]:
    """Each cluster's log-likelihood, with its gradient and Hessian in ``(eta, aux)``."""
    if n_quad is None:
        return batch.run(Program.in_parameters, aux, modes)
    nodes, log_weights = hermite_rule(n_quad, batch.dimension)
    count = max(_BLOCK // (len(log_weights) * (batch.index.shape[1] + len(aux)) ** 2), 1)
    parts = []
    for start in range(0, len(batch), count):
        block = slice(start, start + count)
        u = modes[block, None] + (axes[block] @ nodes).swapaxes(1, 2)
        log, gradient, hessian = batch.take(block).on_nodes(Program.in_parameters, aux, u)
        parts.append(_louis(log + log_weights, gradient, hessian))
    value, gradient, hessian = map(np.concatenate, zip(*parts))
    return value + np.linalg.slogdet(axes)[1], gradient, hessian


def _louis(log: Array, gradient: Array, hessian: Array) -> tuple[Array, Array, Array]:
    """Louis's identities: posterior means and covariances of the scores at fixed nodes."""
    # A far node may overflow, and must not spoil the sums that it adds nothing to.
    log = np.where(np.isnan(log), -np.inf, log)
    peak = log.max(1, keepdims=True)
    chance = np.exp(log - peak)
    far = chance < 1e-30
    chance[far], gradient[far], hessian[far] = 0, 0, 0
    total = chance.sum(1)
    chance /= total[:, None]
    score = np.einsum("cq,cqk->ck", chance, gradient)
    spread = (gradient - score[:, None]) * np.sqrt(chance)[:, :, None]
    bend = np.einsum("cq,cqjk->cjk", chance, hessian) + spread.swapaxes(1, 2) @ spread
    return peak[:, 0] + np.log(total), score, bend
