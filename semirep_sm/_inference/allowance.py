"""The allowance for smoothing bias, as a covariance over a fit's coefficients.

A penalty ``Λ`` takes a curve to be drawn with precision ``Λ``. A spline's bias then has the mean
square ``ΩΛΩᵀ``, and an interval that adds this to its variance covers on average over Z (Nychka,
1988). A kernel borrows the term from the spline on its grid.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._fitting.alternatives import curve_alone
from .._fitting.fit import Fit
from .._fitting.partial import PartialSystem
from .._fitting.spline_path import SplinePath
from .._numeric import Array
from .._smoothing.spline import penalty
from .gaps import Gaps, find_gaps

#: A given bandwidth of this many spreads asks for a straight line, which is taken to be true.
_STRAIGHT = 10
#: The penalties that are averaged over. So many are closer together than the likelihood can tell.
_PENALTIES = 200
#: They reach this factor beyond the information at each end, where the prior has almost no weight.
_REACH = 1000
#: With less information than this, in units of the rule of thumb's penalty, no bend can be seen.
_BLIND = 1e-8


@dataclass(frozen=True, eq=False)
class Allowance:
    """An estimate with gradient g in the coefficients has the mean squared bias ``‖gᵀR‖²``.

    One that reads a curve inside a gap in the data has that of its `Gaps` too.
    """

    root: Array  #: ``R``, with a row for each coefficient
    gaps: dict[int, Gaps]  #: of the curves that have any
    blocks: list[slice]  #: where each curve stands among the coefficients

    @classmethod
    def find(cls, fit: Fit, meat: Array) -> "Allowance":
        """``meat`` is the variance of the total score."""
        roots, gaps = [np.zeros((len(fit.coef), 0))], {}
        for j, grid in enumerate(fit.basis.grids):
            if j not in fit.options.filled and fit.bandwidths[j] >= _STRAIGHT * grid.spread:
                continue
            system = curve_alone(fit, j)
            path = SplinePath(system)
            if path.components[1].max(initial=0) < _BLIND:
                continue
            splines = _Splines(system, path, meat)
            own = (fit.bandwidths[j] / grid.rule_of_thumb) ** 4
            roots.append(system.moves(splines.bias_root(own)))
            roughness = splines.prior_variance / penalty(grid, fit.mass(j), grid.rule_of_thumb)
            if found := find_gaps(grid, splines.curve_root(), float(roughness)):
                gaps[j] = found
        root = np.hstack(roots)
        # The columns' coefficients have a bias of smaller order, and keep their own intervals.
        root[: len(fit.basis.kept)] = 0
        return cls(root, gaps, fit.basis.blocks)

    def of_estimates(self, gradient: Array, places: Mapping[int, float]) -> Array:
        """The root for estimates with these gradients, which read each curve at its ``places``."""
        parts = [gradient[:, : len(self.root)] @ self.root]
        for j, gaps in self.gaps.items():
            parts.append(gaps.of_estimates(gradient[:, self.blocks[j]], places.get(j, np.nan)))
        return np.hstack(parts)


class _Splines:
    """One curve as a spline at many penalties λ, each with a weight.

    The data know λ only roughly, and the best one often calls a gentle bend straight. So each is
    weighted by its restricted likelihood, and by a prior that is flat in the degrees of freedom.
    In the coordinates of `SplinePath`, b has the variance ``φ/λ``, where φ is the dispersion.
    """

    def __init__(self, system: PartialSystem, path: SplinePath, meat: Array) -> None:
        self._path, (bends, d, c) = path, path.components
        # The scores' variance over the information, in the bends that the rule of thumb keeps.
        moves = system.moves(bends)
        noise = np.sum(moves * (meat[: len(moves), : len(moves)] @ moves), axis=0)[:, None]
        self._dispersion = float(np.fmax(np.sum(noise / (d + 1)) / np.sum(d / (d + 1)), 1))
        least = np.min(d / np.maximum(c**2 / d / self._dispersion, 1))
        self._penalties = penalties = np.geomspace(least / _REACH, d.max() * _REACH, _PENALTIES)
        criterion = path.reml(penalties**0.25, self._dispersion)
        prior = np.sum(d * penalties / (d + penalties) ** 2, axis=0)  # −d(edf) / d(log λ)
        weights = np.exp((criterion.min() - criterion) / 2) * prior
        self._weights = weights / weights.sum()

    def bias_root(self, own: float) -> Array:
        """At the knots, for a fit whose bandwidth stands for the penalty ``own``.

        If the truth has a λ above that, a bend's mean squared bias is ``(own/(d + own))² φ/λ``.
        If it has a λ below, the fit smooths away bends that the data can see. Its squared error
        given the data is then ``φ/(d + λ)`` plus its squared distance from the spline, and its
        sampling variance ``φd/(d + own)²`` is taken off.
        """
        (bends, d, _), penalties = self._path.components, self._penalties
        is_too_smooth = penalties <= own
        variances = self._dispersion * np.where(
            is_too_smooth,
            1 / (d + penalties) - d / (d + own) ** 2,
            (own / (d + own)) ** 2 / penalties,
        )
        distance = self._path.steps(penalties**0.25) @ (self._weights * is_too_smooth)
        return np.column_stack(
            [bends * np.sqrt(np.maximum(variances @ self._weights, 0)), distance]
        )

    def curve_root(self) -> Array:
        """At the knots: the root of the true bends' mean square, given the data."""
        (bends, d, c), weights = self._path.components, self._weights
        variances = self._dispersion / (d + self._penalties) @ weights
        means = c / (d + self._penalties) * np.sqrt(weights)
        return np.hstack([bends * np.sqrt(variances), bends @ means])

    @property
    def prior_variance(self) -> float:
        """The mean of ``φ/λ``."""
        return float(self._dispersion / self._penalties @ self._weights)
