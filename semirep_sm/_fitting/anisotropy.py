"""How a tensor product divides its smoothing between its two variables and their interaction."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import linalg, optimize

from .._numeric import Array, block_diag, inverse
from .._smoothing.spline import penalty
from .._smoothing.surface import Surface
from .partial import PartialSystem
from .problem import Problem

#: Of normal priors about zero for the logs of the whole penalty over its rule of thumb, of r and of
#: ω. They only keep these finite where the likelihood is flat, as when a variable acts linearly.
_PRIOR_SD = np.array([4.0, 1.5, 1.5])


def choose_proportions(system: PartialSystem, dispersion: float) -> Problem:
    """The problem in which the system's surfaces have the r and ω that the data favour.

    With H and c the information and score of the bends, and P their diagonal penalty, these
    minimise ``log|I + HP⁻¹| − cᵀ(H + P)⁻¹c / dispersion``, which is minus twice the restricted
    log-likelihood, plus a weak prior.
    """
    basis = system.problem.basis
    surfaces = [cast(Surface, basis.grids[j]) for j in system.curves]
    lines = [
        s.unpenalised[:, int(basis.layout.centred[j]) :] for j, s in zip(system.curves, surfaces)
    ]
    weights = [penalty(s, mass, s.rule_of_thumb) for s, mass in zip(surfaces, system.masses)]
    free = block_diag(*lines)
    bends = block_diag(*(s.products.bends / np.sqrt(w) for s, w in zip(surfaces, weights)))
    whole = (system.information + system.information.T) / 2
    bends -= free @ inverse(free.T @ whole @ free) @ (free.T @ whole @ bends)
    information, score = bends.T @ whole @ bends, (system.score + whole @ system.theta) @ bends

    def criterion(values: Array) -> tuple[float, Array]:
        diagonal, slopes = map(
            np.hstack, zip(*(s.products.tensor_penalty(values[1:]) for s in surfaces))
        )
        root = 1 / np.sqrt(np.exp(values[0]) * diagonal + 1e-12 * np.trace(information))
        factor = linalg.cho_factor(np.eye(len(root)) + information * np.outer(root, root))
        bread = linalg.cho_solve(factor, np.eye(len(root)))
        coef, prior = bread @ (root * score), values / _PRIOR_SD
        value = 2 * np.log(np.diag(factor[0])).sum() - coef @ (root * score) / dispersion
        each = np.diag(bread) - 1 + coef**2 / dispersion
        slope = np.append(each.sum(), slopes @ each)
        return value + prior @ prior, slope + 2 * prior / _PRIOR_SD

    bounds = optimize.Bounds(-4 * _PRIOR_SD, 4 * _PRIOR_SD)
    found = optimize.minimize(criterion, np.zeros(3), jac=True, bounds=bounds).x
    grids = list(basis.grids)
    for j, surface in zip(system.curves, surfaces):
        grids[j] = surface.with_proportions(found[1:])
    return replace(system.problem, basis=replace(basis, grids=tuple(grids)))
