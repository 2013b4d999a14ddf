"""Combinations of the coefficients that rest on one independent unit.

A dummy for a cluster, or a level that only one cluster has, fits that cluster's noise exactly. The
residuals then hold no trace of it, and a sandwich gives such a coefficient an error of about zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._errors import listing
from .._fitting.fit import Fit
from .._fitting.straight_line import StraightLine
from .._likelihoods.information import Information
from .._numeric import Array, inverse

#: A term is named if this much of its least-squares variance is hidden from the residuals.
_NOTABLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class LoneUnits:
    #: ``(k, coefficients)``: moves of the coefficients that change one unit's predictor alone.
    directions: Array
    terms: list[str]  #: those whose estimates depend on them
    every_unit: bool  #: whether the model has in effect a dummy for each unit

    @classmethod
    def find(cls, fit: Fit) -> "LoneUnits | None":
        """They are the eigenvectors of a unit's block of the hat matrix with eigenvalue 1."""
        rows, units = fit.rows, fit.rows.independent
        candidates = np.flatnonzero(units.sum(fit.leverage) > 1 - 1e-6)
        if not len(candidates):
            return None
        line = StraightLine(fit.basis, fit.matrix)
        whitening = np.linalg.inv(np.linalg.cholesky(line.gram))
        codes = rows.clusters.expand(units.codes)
        members = sparse.csr_matrix((np.sqrt(rows.row_weights), (codes, np.arange(len(rows)))))
        found = []
        for unit in candidates:  # no more of them than there are columns
            own = members[unit]
            block = whitening @ (line.columns[:, own.indices] * own.data)
            vectors, values, _ = np.linalg.svd(block, full_matrices=False)
            found.append(vectors.T[values > 1 - 1e-7] @ whitening)
        moves = np.concatenate(found)
        if not len(moves):
            return None
        # As the user reads them: the formula's columns, then whatever else the curves bring.
        names, p = fit.basis.layout.columns, len(fit.basis.kept)
        others = [j for j in range(p, len(line.names)) if line.names[j] not in names]
        reading = np.vstack(
            [fit.basis.to_params @ line.embedding.T, np.eye(len(line.gram))[others]]
        )
        hidden, total = (np.sum((part @ reading.T) ** 2, axis=0) for part in (moves, whitening))
        terms = np.array([*names, *(line.names[j] for j in others)])[
            hidden > _NOTABLE_SHARE * total
        ]
        return cls(moves @ line.embedding, terms.tolist(), sum(map(np.any, found)) == units.n)

    def covariance(self, fit: Fit) -> Array:
        """What the sandwich misses, from the model: ``D (DᵀCᵀWCD)⁻¹ Dᵀ`` for directions D."""
        rows, likelihood, directions = fit.rows, fit.likelihood, self.directions
        informations = [fit.row_information.scaled(rows.row_weights**-0.5)]
        if likelihood.orthogonal and likelihood.family is not None:
            # The dummies bias the scale and the correlation. Take the scale on the residual
            # degrees of freedom, and never less variance than independent rows would have.
            mean, slope = likelihood.family.mean_and_slope(fit.eta)
            pearson, unit_slope = likelihood.family.standardise(rows, fit.eta)
            spare = max(len(rows) - np.trace(fit.hat) - likelihood.absorbs * rows.clusters.n, 1)
            misfit = (fit.row_score / rows.row_weights) @ ((rows.y - mean) / slope)
            informations = [
                informations[0].scaled(np.sqrt(spare / abs(misfit))),
                Information(unit_slope**2 * spare / (pearson @ pearson)),
            ]
        grams = (directions @ fit.matrix.gram(each)[0] @ directions.T for each in informations)
        return directions.T @ max(map(inverse, grams), key=np.trace) @ directions

    def describe(self, unit: str, groups: str | None) -> str:
        """``unit`` is what one is called, and ``groups`` the column that names the clusters."""
        text = (
            f"{listing(self.terms, 4)} {'rests' if len(self.terms) == 1 else 'each rest'} on a "
            f"single {unit}, whose noise robust errors cannot see. That part of the standard error "
            "is model-based."
        )
        if self.every_unit and groups is not None:
            return f"{text} For a fixed effect in each cluster write 'y ~ x | {groups}'."
        return f"{text} Merge a rare level with another, or remove the term."
