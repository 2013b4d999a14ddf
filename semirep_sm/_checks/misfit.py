"""Checks of the outcome model, for the estimators that trust it."""

import numpy as np

from .._errors import SemirepError
from .._estimators.analysis import Analysis
from .._estimators.request import PLUG_IN, Request
from .._functionals.builtin import Tail
from .check import Case, Check, Outcome, Remedy
from .comparison import Comparison
from .remedies import least_trusting, trust_the_data
from .sample import pvalues
from .score_tests import FITTED_MEAN

_NOT_THE_RESPONSE = "The fitted distribution does not describe the response"
_SELECTED = "Drop-out depends on the responses, so those that are observed need not fit the model."
#: The levels of the single tests here. With the others they leave under 3% of false warnings.
_ZEROS_LEVEL, _SIZE_LEVEL = 0.002, 0.0035


class MeanFits(Check):
    """Within the subgroups of ``by``, and at the values of ``at``."""

    name = "mean"

    def run(self, case: Case) -> Outcome:
        if not (case.request.method == PLUG_IN and case.variables):
            return Outcome.passed()
        if case.has_dropout and not case.fit.likelihood.allows_for_dropout:
            return Outcome.not_possible(_SELECTED)
        if case.fit.likelihood.absorbs:
            return Outcome.not_possible("The fixed effects make each cluster's mean fit.")
        if "mean" not in case.score_tests.tested:
            return Outcome.not_possible("The likelihood gives no mean.")
        if (misfit := case.score_tests.clearest("mean")) is None:
            return Outcome.passed("The residuals show no trend in the variables of at and by.")
        in_by = misfit.variable in case.analysis.subgroups.names
        kind = "subgroups" if in_by else "responses at the values"
        finding = (
            f"The {kind} of {misfit.variable!r} differ in ways that the model does not describe"
        )
        return Outcome.warned(finding, trust_the_data(case))


class SpreadFits(Check):
    name = "spread"

    def matters(self, case: Case) -> bool:
        return case.functional.needs_law or case.functional.needs_variance

    def run(self, case: Case) -> Outcome:
        if not (case.analysis.trusts_model and self.matters(case)):
            return Outcome.passed()
        tests = case.score_tests
        if "spread" not in tests.tested:
            if case.has_dropout:
                return Outcome.not_possible(_SELECTED)
            return Outcome.passed("The mean of a binary response fixes its distribution.")
        if (misfit := tests.clearest(self.name)) is None:
            return Outcome.passed(
                f"The residuals' {self.name} is not seen to differ from the model's."
            )
        name = misfit.variable if misfit.variable == FITTED_MEAN else repr(misfit.variable)
        how = "is not the model's" if misfit.variable is None else f"changes with {name}"
        return Outcome.warned(f"{_NOT_THE_RESPONSE}: its {self.name} {how}", trust_the_data(case))


class ShapeFits(SpreadFits):
    name = "shape"


class DispersionFits(Check):
    """A GEE estimates a dispersion that the distribution of its family does not have."""

    name = "dispersion"

    def run(self, case: Case) -> Outcome:
        analysis = case.analysis
        if not analysis.trusts_distribution:
            return Outcome.passed()
        finding = case.fit.likelihood.check_distribution(case.fit.aux, analysis.inference.aux_se)
        if finding is None:
            return Outcome.passed("The fit has no dispersion that its distribution lacks.")
        otherwise = "Use srm.glmm, or for counts family='negativebinomial'."
        if case.request.how.parametric:
            return Outcome.warned(finding, Remedy(None, "Use inference='bootstrap'."))
        return Outcome.warned(finding, trust_the_data(case, otherwise))


class ZerosFit(Check):
    """Compares the model's share of zero counts with the data's, over the whole population."""

    name = "zeros"

    def run(self, case: Case) -> Outcome:
        analysis, sample = case.analysis, case.evidence.sample
        if not (analysis.trusts_model and case.functional.needs_law):
            return Outcome.passed()
        law = case.fit.likelihood.marginal(sample.rows, sample.eta, case.fit.aux)
        if not (law.discrete and law.support == (0, np.inf)):
            return Outcome.passed("The response is not a count.")
        if case.lacks_leavers:
            return Outcome.not_possible(_SELECTED)
        try:
            request = Request(PLUG_IN, Tail(np.zeros(1), -1))
            model = Analysis(case.design, analysis.inference, request)
            changes = least_trusting(case) | {"how": request.how}
            comparison = Comparison(model, model.amended(**changes))
        except SemirepError as error:
            return Outcome.not_possible(str(error))
        if not comparison.n_compared:
            return Outcome.not_possible("Too few responses are observed.")
        shares = (
            f"{comparison.theirs[0]:.0%} of responses are zero, and the model expects "
            f"{comparison.ours[0]:.0%}"
        )
        if not comparison.differs(_ZEROS_LEVEL):
            return Outcome.passed(f"{shares}.")
        otherwise = "Use family='negativebinomial', or a likelihood with a part for the zeros."
        return Outcome.warned(shares, trust_the_data(case, otherwise))


class SizeIsUninformative(Check):
    """A fit that joins a cluster's rows counts large clusters for less than a mean of rows does.

    So does a mean of clusters, beside a fit under independence.
    """

    name = "cluster size"

    def run(self, case: Case) -> Outcome:
        likelihood, sample, rows = case.fit.likelihood, case.evidence.sample, case.design.population
        weighted_alike = likelihood.independent and case.request.weighting != "cluster"
        if not case.analysis.trusts_model or weighted_alike or likelihood.absorbs:
            return Outcome.passed()
        if rows.groups.balanced:
            return Outcome.passed("Every cluster has as many rows as the others.")
        if case.lacks_leavers:
            return Outcome.not_possible("Drop-out has made the clusters' sizes differ.")
        # Missed visits that have a row count towards the size, so drop-out leaves it alone.
        sizes = rows.groups.expand(rows.groups.sizes)[case.evidence.in_fit][sample.index]
        weights = sample.weights / sample.rows.groups.expand(sample.rows.groups.sizes)
        terms = weights * (sizes - np.average(sizes, weights=weights)) * sample.resid
        terms = sample.rows.clusters.sum(terms)[None]
        if np.ptp(sizes) == 0 or pvalues(sample.sampling, terms)[0] >= _SIZE_LEVEL:
            return Outcome.passed("Large and small clusters are not seen to differ.")
        finding = "Cluster size is informative: large and small clusters differ in their responses"
        return Outcome.warned(finding, trust_the_data(case))
