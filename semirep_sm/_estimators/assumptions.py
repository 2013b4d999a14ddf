"""Which assumptions a requested summary rests on; each is checked where the data allow."""

from collections.abc import Iterator

import numpy as np

from .._errors import InputError, warn
from .._fitting.fit import Fit
from .._functionals.averaging import Estimate, Moment
from .._functionals.builtin import Functional, Tail
from .._functionals.domain import check_range
from .._functionals.scenario import Scenario, Subgroup
from .._inference.inference import Inference
from .._numeric import Array
from .._rows import Rows
from . import checks
from .bootstrap import ErrorMethod
from .estimator import PlugIn
from .missing import Missingness


def check_model(
    inference: Inference, functional: Functional, how: ErrorMethod, response: str, robust: bool
) -> None:
    """``robust`` says that the estimator survives a wrong outcome model."""
    fit = inference.fit
    if functional.needs_law or how.parametric:
        fit.likelihood.check_distribution(fit.aux, inference.aux_se)
    if how.parametric and functional.reads_response:
        raise InputError("F reads the observed responses, so use inference='bootstrap'.")
    if how.parametric and not fit.likelihood.is_likelihood:
        warn(
            "A GEE is not a full model: its parametric bootstrap trusts the working correlation. "
            "inference='bootstrap' does not."
        )
    if functional.needs_law and not robust:
        # One warning is enough, and one about the user's own threshold is the clearer.
        warned = isinstance(functional, Tail) and _check_thresholds(inference, functional, response)
        if not warned:
            checks.check_calibration(fit)


def check_weighting(fit: Fit, weighting: str) -> None:
    if not (fit.likelihood.independent and weighting == "row"):
        checks.check_cluster_sizes(fit)


def check_width(value: Array, se: Array) -> None:
    """For estimators that use the observed responses."""
    if np.any(np.isin(value.round(12), (0, 1)) & (se < 1e-12)):
        warn(
            "Every observed response gives the same value here, so the interval has no width and "
            "is too short. summary_functional uses the model instead."
        )


def within_range(fit: Fit, scenarios: Iterator[Scenario], population: Rows) -> Iterator[Scenario]:
    """Pass the scenarios on, with one warning if any goes beyond a curve's data."""
    warned = False
    for scenario in scenarios:
        # A few rows with no response will lie just beyond those that have one.
        unchanged = all(a is b for a, b in zip(scenario.rows.z, population.z))
        warned = warned or check_range(fit, scenario.rows.arguments(), 0.05 * unchanged)
        yield scenario


def _check_thresholds(inference: Inference, functional: Tail, response: str) -> bool:
    """Warn, and return True, if the fit misses the observed shares at these very thresholds."""
    fit = inference.fit
    rows, thresholds = fit.rows, np.sort(functional.thresholds)
    reach = np.ptp(rows.y)
    near = (thresholds > rows.y.min() - reach) & (thresholds < rows.y.max() + reach)
    if rows.trials is None and not near.any():
        warn(
            f"c is far outside the observed {response}, {rows.y.min():.4g} to {rows.y.max():.4g}. "
            "Thresholds are on the scale of the formula's left-hand side."
        )
        return True
    if len(rows) > checks.SAMPLE_ROWS:  # the cheaper general check has power enough
        return False
    everyone, scenario = Subgroup(fit, rows, None, "row"), Scenario(rows)
    inference = Inference(fit, inference.fitted_sampling, np.arange(rows.clusters.n))
    fitted, seen = (
        estimator.fitted(rows).averager(everyone, scenario, inference, True)
        for estimator in (PlugIn(), Missingness())
    )
    for c in np.unique(np.quantile(thresholds, [0.2, 0.5, 0.8], method="nearest")):
        shares = Estimate.stack([one.average(Moment.beyond(c, -1)) for one in (seen, fitted)])
        gap = shares.chain(shares.value[0] - shares.value[1], [1, -1])
        if abs(gap.value[0]) > max(0.03, 3.5 * fitted.error(gap)):
            warn(
                f"The fitted distribution does not describe the response: {shares.value[0]:.0%} of "
                f"the observed are at or below {c:g}, and the model says {shares.value[1]:.0%}, "
                f"so this summary may be biased. {checks.MISFIT_REMEDY}"
            )
            return True
    return False
