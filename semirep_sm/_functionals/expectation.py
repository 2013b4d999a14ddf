"""``E g(Y)`` for any g, as a weighted sum of tail probabilities.

By parts, ``E g(Y) = g(low) + ∫ pr(Y > y) dg(y)``. A jump of g then adds one exact term, the
result is smooth in the parameters even when g is not, and any distribution will do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _limits
from .._errors import InputError
from .._likelihoods.distributions import Distribution
from .._numeric import Array

_TAIL = 1e-11


def vectorised(g: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """``g`` with its mistakes explained."""

    def checked(y: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(g(y.copy()), dtype=float)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"The function of the response failed on an array of responses: {error}. "
                "Write it with NumPy, as in lambda y: np.where(y < 10, 1.0, 0.0)."
            ) from error
        if values.shape != y.shape:
            raise InputError("The function of the response must return one value for each y.")
        if not np.isfinite(values).all():
            raise InputError(
                "The function of the response is not finite at "
                f"y = {y[~np.isfinite(values)][0]:.4g}, which the model allows. "
                "Define it there, or choose another family."
            )
        return values

    return checked


@dataclass(frozen=True, eq=False)
class TailSum:
    """``E g(Y) = constant + Σ weights · pr(Y > points)``."""

    constant: float
    points: Array
    weights: Array

    def __call__(self, law: Distribution) -> Array:
        total = np.full(np.shape(law.sf(0.0)), self.constant)
        for point, weight in zip(self.points, self.weights):
            total += weight * law.sf(point)
        return total

    @classmethod
    def build(cls, g: Callable[[Array], Array], law: Distribution) -> "TailSum":
        """A rule that suits ``law`` and the distributions near it."""
        atoms = law.atoms()
        if atoms is not None:
            return cls._pruned(g(atoms)[0], atoms[:-1], np.diff(g(atoms)))
        warp, low, high, cells = _coordinate(law)
        if law.discrete:
            return cls._for_counts(g, warp(np.linspace(low, high, cells)))

        def along(t: Array) -> Array:
            return g(warp(t))

        before, after = _jumps(along, np.linspace(low, high, 8193))
        edges = np.union1d(np.linspace(low, high, cells + 1), np.append(before, after))
        middles = (edges[1:] + edges[:-1]) / 2
        values, middle = along(edges), along(middles)
        a, b = values[:-1], values[1:]
        # Simpson's rule for ∫ S dg, with S and g both quadratic in each cell.
        at_edges = np.append(4 * (middle - a) - (b - a), 0) + np.append(
            0, 4 * (b - middle) - (b - a)
        )
        points, weights = np.append(edges, middles), np.append(at_edges, 4 * (b - a)) / 6
        rule = cls._pruned(values[0], warp(points), weights)
        return rule._exact_at(law.point_masses(), g, 1e-10 * np.ptp(warp(np.array([-1, 1]))))

    def _exact_at(self, masses: Array, g: Callable[[Array], Array], step: float) -> "TailSum":
        """Adds the rule's error for a sure value, times that value's probability."""
        if not len(masses):
            return self
        errors = g(masses) - self.constant - (masses[:, None] > self.points) @ self.weights
        points = np.concatenate([self.points, masses - step - 1e-13 * np.abs(masses), masses])
        return TailSum(self.constant, points, np.concatenate([self.weights, errors, -errors]))

    @classmethod
    def _for_counts(cls, g: Callable[[Array], Array], edges: Array) -> "TailSum":
        """g is taken at every count; the tail, which is smooth, is interpolated between edges."""
        low, high = np.floor(edges[0]), np.ceil(edges[-1]) + 3
        _limits.enforce(
            high - low,
            _limits.COUNTS,
            "For fn.expectation the range of likely counts",
            "Use fn.mean, fn.variance or fn.cdf, or a Gamma model.",
        )
        values = g(np.arange(low, high + 1))
        counts = low + np.flatnonzero(np.diff(values))
        steps = np.diff(values)[np.diff(values) != 0]
        points = np.union1d(np.round(edges), high - np.arange(4))
        if len(counts) <= len(points):
            return cls(values[0], counts, steps)
        first = np.clip(np.searchsorted(points, counts) - 2, 0, len(points) - 4)
        weights = np.zeros(len(points))
        for j in range(4):
            share = steps.copy()
            for k in set(range(4)) - {j}:
                share *= (counts - points[first + k]) / (points[first + j] - points[first + k])
            weights += np.bincount(first + j, share, len(points))
        return cls._pruned(values[0], points, weights)

    @classmethod
    def _pruned(cls, constant: float, points: Array, weights: Array) -> "TailSum":
        return cls(float(constant), points[weights != 0], weights[weights != 0])


def _coordinate(law: Distribution) -> tuple[Callable, float, float, int]:
    """A map from t to y that spreads the mass evenly, the range of t, and how many cells."""
    mean, variance = law.mean(), law.var()
    if not np.isfinite(variance).all():
        raise InputError("fn.expectation needs a response with finite variance. Use fn.cdf.")
    centre, floor = mean.mean(), law.support[0]
    within = np.sqrt(variance.mean())
    total = np.hypot(within, mean.std())
    positive = np.isfinite(floor) and np.isinf(law.support[1]) and not law.discrete

    def warp(t: Array) -> Array:
        if positive:
            return floor + (centre - floor) * np.exp(np.sinh(t) * min(total / (centre - floor), 1))
        return np.clip(centre + 2 * total * np.sinh(t), *law.support)

    def end(tail: Callable[[Array], Array], side: int) -> float:
        for t in side * np.arange(0.25, 6.1 if positive else 20, 0.25):
            if not tail(warp(t)).mean() > _TAIL or warp(t) in law.support:
                break
        return t

    return warp, end(law.cdf, -1), end(law.sf, 1), int(np.clip(80 * total / within, 120, 1000))


def _jumps(function: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
    """Points just either side of each jump, found by bisecting every cell at once."""
    a, b = edges[:-1], edges[1:]
    at_a, at_b = function(a), function(b)
    first = np.abs(at_b - at_a)
    for _ in range(30):
        middle = (a + b) / 2
        at_middle = function(middle)
        left = np.abs(at_middle - at_a) >= np.abs(at_b - at_middle)
        a, at_a = np.where(left, a, middle), np.where(left, at_a, at_middle)
        b, at_b = np.where(left, middle, b), np.where(left, at_middle, at_b)
    found = np.abs(at_b - at_a) > 0.05 * first + 1e-13 * np.abs(at_a)
    return a[found], b[found]
