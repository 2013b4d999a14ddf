"""A covariance matrix that gives each linear combination one variance, however it is written."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._numeric import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """Under two-way clustering ``matrix`` is ``V_a + V_b − V_ab``, which need not be positive.

    A combination keeps that variance if it is positive, and otherwise takes the larger of its two
    one-way variances, whose matrices are ``ways``. Mending the whole matrix instead would make a
    coefficient's error depend on the others, and on their reference levels.
    """

    matrix: Array
    ways: tuple[Array, ...] = ()

    def of(self, gradient: Array) -> "Covariance":
        """Of the combinations that are the rows of ``gradient``. Later parameters are left out."""
        size = gradient.shape[1]
        found = [gradient @ part[:size, :size] @ gradient.T for part in (self.matrix, *self.ways)]
        return Covariance((found[0] + found[0].T) / 2, tuple(found[1:]))

    def plus(self, addition: Array) -> "Covariance":
        return Covariance(self.matrix + addition, tuple(way + addition for way in self.ways))

    def variances(self, gradient: Array | None = None) -> Array:
        """Of the parameters themselves, or of combinations of them."""

        def diagonal(part: Array) -> Array:
            if gradient is None:
                return np.diag(part)
            size = gradient.shape[1]
            return np.sum(gradient @ part[:size, :size] * gradient, axis=1)

        return usable_variances(diagonal(self.matrix), [diagonal(way) for way in self.ways])

    def errors(self, gradient: Array | None = None) -> Array:
        return np.sqrt(np.maximum(self.variances(gradient), 0))

    def for_joint_test(self) -> Array:
        """A positive matrix, mended along directions that do not depend on the coordinates."""
        if not self.ways:
            return self.matrix
        size = np.sqrt(np.diag(sum(self.ways))) + 1e-150
        matrix, *ways = (part / np.outer(size, size) for part in (self.matrix, *self.ways))
        both = ways[0] + ways[1] + 1e-10 * np.eye(len(matrix))
        values, vectors = linalg.eigh(matrix, both)
        if np.all(values > 0):
            return self.matrix
        values = usable_variances(values, [np.diag(vectors.T @ way @ vectors) for way in ways])
        back = size[:, None] * (both @ vectors)
        return back * values @ back.T

    def positive(self) -> Array:
        """A positive matrix with `variances` on its diagonal."""
        if not self.ways:
            return self.matrix
        mended, variances = self.for_joint_test(), self.variances()
        factor = np.sqrt(variances / np.maximum(np.diag(mended), 1e-300))
        return np.where(
            np.eye(len(mended), dtype=bool), variances, mended * np.outer(factor, factor)
        )


def usable_variances(variances: Array, one_way: list[Array]) -> Array:
    return np.where(variances > 0, variances, np.max(one_way, axis=0)) if one_way else variances
