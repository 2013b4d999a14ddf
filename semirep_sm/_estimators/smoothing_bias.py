"""Which summaries allow for smoothing bias, and by how much.

The undersmoothed fit's bias is negligible in an average over the observed Z. At one value of Z it
is not, above all when a gentle bend was taken for a straight line. The allowance follows an
estimate's gradient, so it vanishes for one that corrects the curve by the responses.
"""

import numpy as np

from .._errors import InputError
from .._functionals.scenario import Scenario
from .._numeric import Array
from .analysis import Analysis
from .estimand import Estimand
from .request import PLUG_IN

#: Subgroups follow a curve if they explain this share of its argument's variance, as visits do
#: of time. Each then averages over too short a stretch for the bias to cancel.
_FOLLOWS = 0.5


class SmoothingBias:
    """Collects the root of a summary's allowance, as its estimates are made.

    Attributes
    ----------
    is_along_curve : bool
        Whether ``at`` or ``by`` picks out values of a curve's argument.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._roots = analysis, list[Array]()
        self.is_along_curve = _subgroups_follow_a_curve(analysis)

    def _applies(self, scenario: Scenario) -> bool:
        observed = self._analysis.design.population.z
        self.is_along_curve |= any(a is not b for a, b in zip(scenario.rows.z, observed))
        return self.is_along_curve or (bool(observed) and not self._analysis.request.undersmooth)

    def add(self, scenario: Scenario, gradient: Array) -> None:
        """For the next estimates, given their gradients in the parameters."""
        if not self._applies(scenario):
            return
        allowance, places = self._analysis.inference.allowance, {}
        if self._analysis.request.method == PLUG_IN:
            arguments = {j: scenario.rows.z[j] for j in allowance.gaps}
            places = {j: z[0] for j, z in arguments.items() if z.min() == z.max()}
        self._roots.append(allowance.of_estimates(gradient, places))

    def add_all(self, estimand: Estimand) -> None:
        """For a bootstrap, whose replicates share the fit's bias and so cannot show it."""
        analysis = self._analysis
        if not self._applies(next(iter(estimand.scenarios))):
            return
        try:
            for averager in estimand.averagers(analysis.fit, analysis.inference, True):
                self.add(averager.scenario, analysis.functional.estimate(averager).gradient)
        except InputError:  # a user's F that only a bootstrap can handle; the footer says so
            self._roots = []

    @property
    def root(self) -> Array | None:
        """A row for each estimate; None if there is no allowance."""
        return np.vstack(self._roots) if self._roots else None

    @property
    def is_lacking(self) -> bool:
        """Whether an allowance is due, but could not be found."""
        analysis = self._analysis
        is_due = self.is_along_curve or not analysis.request.undersmooth
        return is_due and bool(analysis.fit.bandwidths) and not self._roots


def _subgroups_follow_a_curve(analysis: Analysis) -> bool:
    codes, arguments = analysis.subgroups.codes, analysis.design.population.z
    if codes is None or not arguments:
        return False
    known = codes >= 0
    codes, sizes = codes[known], np.maximum(np.bincount(codes[known]), 1)
    for z in np.vstack(arguments):
        within = z[known] - (np.bincount(codes, z[known]) / sizes)[codes]
        if np.mean(within**2) < (1 - _FOLLOWS) * z.var():
            return True
    return False
