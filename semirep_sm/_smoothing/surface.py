"""A smooth of two variables: products of their B-splines, with a penalty on roughness.

With a and b in units of their spreads, the penalty is the mean over the data's rectangle of

    te(a, b), ti(a, b)    r⁴ (∂²f/∂a²)² + r⁻⁴ (∂²f/∂b²)²
    s(a, b)               (∂²f/∂a²)² + 2 (∂²f/∂a∂b)² + (∂²f/∂b²)², in one unit for both

So at a bandwidth h, a tensor product is smoothed over ``hr`` spreads of a and ``h/r`` of b. The
part of it that is an interaction, and not a curve in a plus a curve in b, takes ω times the
penalty. Without that, a nearly additive surface would have twice the squared error.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, spatial

from .._numeric import Array, Sparse, row_blocks, sparse_rows
from .footprint import Footprint
from .margin import WIDTH, Margin
from .space import Space

#: The knots of each margin. mgcv's tensor products have 5, which cannot follow a single bump; its
#: isotropic surfaces have 30 shapes in all, and maps tend to have more detail.
DEFAULT_KNOTS = {"te": 8, "ti": 8, "s": 10}
#: A tensor product's roughness along each edge of its rectangle has this weight, as under mgcv's
#: five knots. The edges are otherwise so free that the squared error is up to a fifth greater.
EDGE_WEIGHT = 0.2
#: Evenly spread data span this many spreads, over which a curve's roughness is summed.
_SPREADS = np.sqrt(12)


@dataclass(frozen=True, eq=False)
class Products:
    """The centred products of two margins' shapes, as columns of B-spline coefficients."""

    straight: Array
    bends: Array
    interacts: Array  #: whether each bend varies with both variables
    #: The bends' mean products of ``∂²/∂a²``, of ``∂²/∂a∂b`` and of ``∂²/∂b²``. The first and the
    #: last are diagonal.
    in_first: Array
    in_both: Array
    in_second: Array

    def tensor_penalty(self, proportions: Array) -> tuple[Array, Array]:
        """The diagonal of a tensor product's penalty, and its logarithm's slopes in these."""
        tilt, weight = np.exp(4 * proportions[0]), np.exp(proportions[1] * self.interacts)
        first, second = np.diag(self.in_first) * tilt, np.diag(self.in_second) / tilt
        slopes = np.array([4 * (first - second) / (first + second), self.interacts])
        return weight * (first + second), slopes


@dataclass(frozen=True, eq=False)
class Surface(Space):
    """Its coefficients run over the first margin's, and within each over the second's."""

    kind: str  #: "te", "ti" or "s"
    margins: tuple[Margin, Margin]
    proportions: Array  #: ``log r`` and ``log ω``
    shares: Array
    n_units: int
    footprint: Footprint
    dimension: ClassVar[int] = 2

    @property
    def saved(self) -> dict[str, Any]:
        return {"margins": [m.knots for m in self.margins], "proportions": self.proportions}

    def interpolation(self, z: Array) -> Sparse:
        return product_matrix(self.margins, z)

    def carried(self, saved: Any, values: Array) -> Array:
        first, second = (
            margin.carrier(replace(margin, knots=knots))
            for margin, knots in zip(self.margins, saved["margins"])
        )
        return (first @ values.reshape(first.shape[1], -1) @ second.T).ravel()

    @property
    def cyclic(self) -> bool:  # type: ignore[override]
        return any(margin.cyclic for margin in self.margins)

    @cached_property
    def _spreads(self) -> Array:
        return self.footprint.spreads * [margin.span for margin in self.margins]

    @property
    def spread(self) -> float:
        """The unit of the bandwidth."""
        return float(np.sqrt(self._spreads.prod())) if self.kind == "s" else 1.0

    @property
    def least_half_widths(self) -> Array:
        """At a quarter of the knots' spacing the penalty has all but ceased to act."""
        count = max(len(margin.knots) for margin in self.margins)
        return np.array([self.spread * _SPREADS / count / 4])

    @cached_property
    def products(self) -> Products:
        skipped, shapes, orders = int(self.kind == "ti"), [], []
        table = self.shares.reshape([margin.size for margin in self.margins])
        units = [self.spread] * 2 if self.kind == "s" else self._spreads
        for axis, (margin, unit) in enumerate(zip(self.margins, units)):
            own = margin.shapes[:, skipped:]
            # A pure interaction has no mean along either variable.
            shapes.append(own - skipped * table.sum(1 - axis) @ own)
            orders.append([margin.roughness(d, unit)[skipped:, skipped:] for d in range(3)])
        penalties = [np.kron(orders[0][2 - d], orders[1][d]) for d in range(3)]
        first, second = np.indices([own.shape[1] for own in shapes]).reshape(2, -1) + skipped
        bends = (first >= self.margins[0].n_straight) | (second >= self.margins[1].n_straight)
        bends |= (first * second > 0) & (self.kind == "s")
        columns = np.kron(*shapes)
        columns -= self.shares @ columns
        penalties = [_SPREADS * penalty[np.ix_(bends, bends)] for penalty in penalties]
        straight = columns[:, ~bends & (first + second > 0)]
        return Products(straight, columns[:, bends], (first * second > 0)[bends], *penalties)

    @cached_property
    def lines(self) -> Array:
        """a and b, and for a tensor product ab; for ``ti`` that alone."""
        return self.products.straight.T

    @cached_property
    def unpenalised(self) -> Array:
        return np.column_stack([np.ones(self.size), *self.lines])

    @cached_property
    def penalised(self) -> Array:
        products = self.products
        if self.kind != "s":
            return products.bends / np.sqrt(products.tensor_penalty(self.proportions)[0])
        root = np.linalg.cholesky(products.in_first + 2 * products.in_both + products.in_second)
        return linalg.solve_triangular(root, products.bends.T, lower=True).T

    def with_proportions(self, proportions: Array) -> "Surface":
        other = replace(self, proportions=proportions)
        vars(other)["products"] = self.products
        return other

    def lattice(self, count: int) -> Array:
        """``(2, count, count)`` evenly spaced points over the knots' rectangle."""
        axes = (np.linspace(m.knots[0], m.knots[-1], count) for m in self.margins)
        return np.array(np.meshgrid(*axes, indexing="ij"))

    @cached_property
    def points(self) -> Array:
        lattice = self.lattice(21).reshape(2, -1)
        return lattice[:, ~self.is_far(lattice)]

    def from_points(self, z: Array, values: Array) -> Array:
        tree = spatial.KDTree(positions(self.margins, self.points).T)
        return values[tree.query(positions(self.margins, z).T)[1]]

    def is_far(self, z: Array) -> Array:
        return self.footprint.is_far(positions(self.margins, z))


def positions(margins: tuple[Margin, Margin], z: Array) -> Array:
    return np.array([margin.position(values) for margin, values in zip(margins, z)])


def product_matrix(margins: tuple[Margin, Margin], z: Array) -> Sparse:
    """From a surface's coefficients to its values at ``(2, rows)`` points."""
    shape, (first, second) = (z.shape[1], WIDTH, WIDTH), margins
    columns, weights = np.empty(shape, dtype=np.int32), np.empty(shape)
    for part in row_blocks(z.shape[1], WIDTH**2):
        (i, a), (j, b) = first.locate(z[0, part]), second.locate(z[1, part])
        np.add(i[:, :, None] * second.size, j[:, None], out=columns[part])
        np.multiply(a[:, :, None], b[:, None], out=weights[part])
    starts = np.arange(0, columns.size + 1, WIDTH**2)
    return sparse_rows(weights.ravel(), columns.ravel(), starts, first.size * second.size)
