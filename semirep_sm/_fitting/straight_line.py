"""The model with every curve a straight line: identification, starting values, leverage."""

import numpy as np

from .. import _limits
from .._errors import InputError
from .._likelihoods.culprits import at_infinity, which_rows
from .._likelihoods.families import Family
from .._likelihoods.fixed_effects import with_effects, within
from .._numeric import Array, inverse, mostly_zero, row_blocks
from .basis import Basis
from .matrix import ModelMatrix


class Unidentified(InputError):
    """Some ``columns`` are constant or aliased. The model may know of a cause in the data."""

    def __init__(self, message: str, columns: list[str] | None = None) -> None:
        super().__init__(message)
        self.columns = columns or []


class StraightLine:
    def __init__(self, basis: Basis, matrix: ModelMatrix) -> None:
        layout, self.rows = basis.layout, matrix.rows
        # The design and the model matrix already hold the columns twice.
        _limits.require_memory(
            (_limits.MODEL_MATRICES - 2) * len(self.rows) * layout.n_linear
            + _limits.INFORMATION_MATRICES * basis.size**2,
            f"A fit of {len(self.rows):,} rows with {basis.size:,} coefficients and knots",
            "Use fewer terms or curves, or a smaller grid_size.",
        )
        self.names = [layout.columns[j] for j in basis.kept]
        coefs = list(np.eye(len(basis.kept), basis.size))
        for j, (grid, block) in enumerate(zip(basis.grids, basis.blocks)):
            shapes = [(layout.smooths[j], line) for line in grid.lines]
            if not layout.centred[j]:
                name = (
                    "Intercept"
                    if j == layout.intercept_curve
                    else f"the level of {layout.smooths[j]}"
                )
                shapes.append((name, np.ones(grid.size)))
            for name, shape in shapes:
                self.names.append(name)
                coefs.append(np.zeros(basis.size))
                coefs[-1][block] = shape
        #: From this model's coefficients to the full model's.
        self.embedding = np.array(coefs)
        self.columns = np.empty((len(coefs), len(self.rows)))
        self.columns[: matrix.n_columns] = matrix.exog
        for j in range(matrix.n_columns, len(coefs)):
            self.columns[j] = matrix @ coefs[j]
        self._absorbed = layout.absorbed
        if layout.absorbed:
            self.columns = within(self.rows, self.columns)
        self._sparse = mostly_zero(self.columns)
        self.gram = self._gram(np.ones(1))
        self._smooths = layout.smooths
        self._surfaces = {name for name, f in zip(layout.smooths, layout.forms) if f.surface}

    def _weights(self, values: Array) -> Array:
        return values if self.rows.weights is None else values * self.rows.row_weights

    def _gram(self, weights: Array) -> Array:
        weights = self._weights(weights)
        if self._sparse is not None:
            return (self._sparse.multiply(weights).tocsr() @ self._sparse.T).toarray()
        return (self.columns * weights if len(weights) > 1 else self.columns) @ self.columns.T

    def _involved(self, direction: Array) -> list[str]:
        size = np.abs(direction)
        involved = (name for name, part in zip(self.names, size) if part > 0.02 * size.max())
        return list(dict.fromkeys(involved))

    def check_identified(self) -> None:
        size = np.sqrt(np.diag(self.gram))
        if len(self.rows) <= len(size):
            raise InputError(
                f"The model has {len(size)} coefficients but only {len(self.rows)} rows with a "
                "response. Use fewer terms."
            )
        if not size.all():
            names = self._involved(size == 0)
            raise Unidentified(
                f"{', '.join(names)} is constant among the rows with a response, so its effect "
                "cannot be estimated. Remove it, or merge that level.",
                names,
            )
        values, vectors = np.linalg.eigh(self.gram / np.outer(size, size))
        if values[0] < 1e-11:
            names = self._involved(vectors[:, 0])
            hint = (
                " A smooth includes the straight line; for an interaction write s(z, by=x)."
                * any(n in self._smooths for n in names)
            )
            if self._surfaces.intersection(names):
                hint = (
                    " te(a, b) and s(a, b) include a and b, and te and ti their product. To keep "
                    "them apart write s(a) + s(b) + ti(a, b)."
                )
            hint += " If they are powers of a variable far from zero, centre it." * any(
                "**" in name for name in names
            )
            hint += " The columns of cr() and cc() sum to 1, unless constraints='center'." * any(
                name.startswith(("cr(", "cc(")) and "constraints" not in name for name in names
            )
            raise Unidentified(
                f"These terms are aliased, each a linear combination of the others: "
                f"{', '.join(names)}.{hint} Remove one of them.",
                names,
            )

    def project(self, eta: Array) -> Array:
        """The least-squares coefficients for a predictor that includes the offset."""
        if self.rows.offset is not None:
            eta = eta - self.rows.offset
        return inverse(self.gram) @ (self.columns @ self._weights(eta))

    def _eta(self, family: Family, coef: Array) -> Array:
        eta = coef @ self.columns
        eta = eta if self.rows.offset is None else eta + self.rows.offset
        return with_effects(family, self.rows, eta) if self._absorbed else eta

    def fit(self, family: Family) -> Array:
        """A rough generalised linear model that takes the rows as independent."""
        rows = self.rows
        if family.is_linear:
            coef = self.project(rows.y)
            if np.ptp(rows.y - self._eta(family, coef)) <= 1e-12 * np.abs(rows.y).max():
                raise InputError(
                    "The terms fit the response exactly, so there is no error to model. "
                    "Remove the term that repeats the response."
                )
            return coef
        # Until a valid fit is found, steps are halved towards the constant mean.
        safe = self.project(np.full(len(rows), family.link(rows.y.mean(keepdims=True))[0]))
        step, lowest, rounds = self.project(family.start_eta(rows)) - safe, np.inf, 0
        for _ in range(150):
            eta = self._eta(family, safe + step)
            resid, slope = family.standardise(rows, eta)
            misfit = float(resid @ resid)
            if not misfit < 10 * lowest + len(rows) * family.fixed_scale:
                step = step / 2
                continue
            safe, lowest, rounds = safe + step, misfit, rounds + 1
            if self._absorbed:
                weighted = within(rows, self.columns, slope**2) * self._weights(slope)
                step = inverse(weighted * slope @ self.columns.T) @ (weighted @ resid)
            else:
                step = inverse(self._gram(slope**2)) @ (self.columns @ self._weights(slope * resid))
            # The response's units shift a logarithm, and must not decide where this stops.
            size = 1 + np.ptp(eta) if family.link_name == "log" else np.abs(eta).max()
            if np.abs(step @ self.columns).max() <= 5e-3 * size or rounds == 25:
                break
        if not rounds:
            raise InputError(
                f"No valid starting values were found for the {family} family. Try a log link."
            )
        # Under separation the steps never shrink.
        if rounds == 25:
            self._check_separation(family, self._eta(family, safe), step)
        return safe

    def check_informed(self, family: Family, eta: Array) -> None:
        """Refuse a fit in which a coefficient rests only on means at an end of their range."""
        size = np.sqrt(np.diag(self.gram))
        information = self._gram(family.standardise(self.rows, eta)[1] ** 2) / np.outer(size, size)
        values, vectors = np.linalg.eigh(information)
        if values[0] < 1e-7:
            self._check_separation(family, eta, vectors[:, 0] / size)

    def _check_separation(self, family: Family, eta: Array, step: Array) -> None:
        """``step`` is the direction in which the coefficients would run away."""
        if not (extreme := at_infinity(family, eta)).any():
            return
        names = [n for n in self._involved(step * np.sqrt(np.diag(self.gram))) if n != "Intercept"]
        # Where the reference level is at fault, the infinite coefficients are those of the others.
        terms = dict.fromkeys(name.split("[")[0] if len(names) > 3 else name for name in names)
        finding = f"Separation: {', '.join(terms)} predicts some responses perfectly"
        if not (where := which_rows(self.rows, extreme, names)):
            raise InputError(
                f"{finding}, so a coefficient is infinite. Remove the term, or merge its levels."
            )
        values = " or always ".join(f"{y:g}" for y in np.unique(self.rows.y[extreme]))
        many_units = family.name == "Poisson" and len(self.names) > 10
        raise InputError(
            f"{finding}. They are always {values} in {extreme.sum()} rows{where}. Drop those rows, "
            "which say nothing about the other terms, or merge levels."
            + " Fixed effects written as 'y ~ x | id' drop such units themselves."
            * many_units
        )

    def leverage(self) -> Array:
        """The trace of each cluster's block of the least-squares hat matrix."""
        rows, bread = np.empty(len(self.rows)), inverse(self.gram)
        for part in row_blocks(len(rows), len(bread)):
            columns = self.columns[:, part]
            moved = bread @ (columns if self._sparse is None else self._sparse[:, part])
            rows[part] = np.einsum("jr,jr->r", moved, columns)
        return self.rows.clusters.sum(rows) * self.rows.cluster_weights
