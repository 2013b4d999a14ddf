"""Which assumptions a requested summary rests on; each is checked where the data allow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._design.design import Design
from .._design.subjects import count_absent, schedule
from .._errors import InputError, listing, warn
from .._estimators import arguments
from .._estimators.augmented import Augmented
from .._estimators.bootstrap import ErrorMethod
from .._estimators.estimand import Estimand
from .._estimators.request import Settings, Subgroups
from .._functionals.builtin import Tail, quoted, thresholds
from .._inference.inference import Inference
from .._numeric import Array
from .._weights.missing import InverseProbability, ObservedOnly
from .dropout_check import (
    allows_for_dropout,
    completion,
    depends_on_last_response,
    dropout_formula,
    warn_of_dropout,
)
from .misfit import FITTED_MEAN, Misfit, Sample, find_misfit, size_is_informative

#: The most values to compute for the sake of quoting the worst estimate.
_QUOTED_VALUES = 3_000_000


@dataclass(frozen=True, eq=False)
class Assumptions:
    design: Design
    inference: Inference
    estimand: Estimand
    settings: Settings
    subgroups: Subgroups

    def check_request(self, how: ErrorMethod) -> None:
        """Refuse, before any work, what this fit cannot answer."""
        fit, functional, estimator = (
            self.inference.fit,
            self.estimand.functional,
            self.estimand.estimator,
        )
        if (functional.needs_law and estimator.trusts_model) or how.parametric:
            fit.likelihood.check_distribution(fit.aux, self.inference.aux_se)
        if (
            self.estimand.weighting == "cluster"
            and "groups" in self.design.table.roles
            and not self.design.grouped
        ):
            raise InputError(
                "weighting='cluster' needs weights and sampling units that are constant within "
                "groups=. Divide the weights by each group's size instead."
            )
        if isinstance(estimator, Augmented):
            self._check_distinct_roles()
        if not how.parametric:
            return
        if functional.reads_response:
            raise InputError("F reads the observed responses, so use inference='bootstrap'.")
        if isinstance(estimator, Augmented) and estimator.missingness.sequential:
            raise InputError(
                "The parametric bootstrap draws responses but not who drops out, so it does not "
                "suit dropout=. Use inference='bootstrap'."
            )
        if not fit.likelihood.is_likelihood:
            warn(
                "A GEE is not a full model: its parametric bootstrap trusts the working "
                "correlation. inference='bootstrap' does not."
            )

    def _check_distinct_roles(self) -> None:
        for name in self.settings.labels.keys() & self.subgroups.names:
            raise InputError(
                f"at and by both name {name!r}. The correction comes from a subgroup's own rows, "
                "so an effect on the treated is not offered here. summary_functional gives it from "
                "the model."
            )

    def check_data(self, index: pd.Index, value: Array, se: Array) -> None:
        """Warn of what the data say against the estimates."""
        estimator = self.estimand.estimator
        if self.inference.fit.likelihood.absorbs:  # the effects make every cluster's mean fit
            return
        for report in estimator.reports:
            report.check_overlap()
        if isinstance(estimator, Augmented):
            self._check_absent_rows(estimator)
        if self._check_dropout() or self._check_thresholds():
            return
        if estimator.trusts_model and (fault := self._fault()) is not None:
            finding, minor = fault
            quote, gap = self._quote(index, value, se)
            if not minor or gap > 1:
                warn(f"{finding}, so this summary may be biased. {quote}{self._remedy()}")

    def _check_absent_rows(self, estimator: Augmented) -> None:
        only_standardises = estimator.at and isinstance(estimator.missingness, ObservedOnly)
        if not only_standardises and (count := count_absent(self.design)):
            remedy = completion(self.design).strip()
            if dropped := self.design.table.n_dropped:
                remedy += f" {dropped} rows were dropped for lack of a covariate; fill it in."
            warn(
                f"{count} visits have no row, so they are not counted as missing, and this "
                f"describes only the visits that took place. {remedy}"
            )

    @cached_property
    def _dropout(self) -> bool:
        estimator, covariates = self.estimand.estimator, None
        if isinstance(estimator, Augmented) and isinstance(
            estimator.missingness, InverseProbability
        ):
            covariates = estimator.missingness.covariates()
        return depends_on_last_response(self.design, self.inference, covariates)

    def _check_dropout(self) -> bool:
        estimator = self.estimand.estimator
        if isinstance(estimator, Augmented) and estimator.missingness.robust:
            if estimator.missingness.sequential:
                return False
            weighted = isinstance(estimator.missingness, InverseProbability)
            biased = (
                "an estimate with propensity="
                if weighted
                else "an estimate that rests on the observed responses"
            )
        elif allows_for_dropout(self.inference):
            return False
        else:
            biased = "a GEE, or any fit under independence, and so this summary"
        if self._dropout:
            warn_of_dropout(self.design, biased)
        return self._dropout

    def _check_thresholds(self) -> bool:
        functional, rows = self.estimand.functional, self.inference.fit.rows
        if functional.column is not None:
            cuts = thresholds(self.design.population, functional.column)
            self._check_carried_thresholds(functional.column, cuts)
        elif isinstance(functional, Tail):
            cuts = functional.thresholds
        else:
            return False
        low, high = rows.y.min(), rows.y.max()
        if rows.trials is not None or np.any((cuts > 2 * low - high) & (cuts < 2 * high - low)):
            return False
        warn(
            f"c is far outside the observed {self.design.response.name}, {low:.4g} to {high:.4g}. "
            "Thresholds are on the scale of the formula's left-hand side."
        )
        return True

    def _check_carried_thresholds(self, column: str, cuts: Array) -> None:
        """A threshold that is set by age, say, does not follow when ``at`` sets the age."""
        for name, variable in (
            {} if column in self.settings.labels else self.settings.coordinates.items()
        ):
            edges = np.unique(np.quantile(variable.column, np.linspace(0, 1, 11), method="nearest"))
            bins = pd.Series(cuts).groupby(np.searchsorted(edges, variable.column))
            if bins.transform("mean").var() > 0.25 * cuts.var() > 0:
                warn(
                    f"The threshold {column!r} varies with {name!r}, but each row keeps its own "
                    f"when at sets {name!r}. Use by={name!r}, or set {column!r} in at too."
                )
                return

    def _fault(self) -> tuple[str, bool] | None:
        """What the data show, and whether it matters only if it moves the estimate."""
        design, estimand, fit = self.design, self.estimand, self.inference.fit
        sample, plug_in = Sample(self.inference), not isinstance(estimand.estimator, Augmented)
        variables = self.subgroups.variables | {
            name: self.settings.coordinates[name]
            for name in self.settings.labels
            if name in design.predictors
        }
        seen = np.flatnonzero(~np.isnan(design.population.y))
        misfit = find_misfit(sample, estimand.functional, variables, seen, plug_in, self._dropout)
        if misfit is not None and misfit.variable != FITTED_MEAN:
            return self._describe(misfit), False
        # Missed visits that have a row count towards a cluster's size, so drop-out leaves it alone.
        sizes = design.population.clusters.sizes[design.observed_clusters]
        weighted_alike = fit.likelihood.independent and estimand.weighting == "row"
        if not (weighted_alike or (self._dropout and count_absent(design))) and size_is_informative(
            sample, sizes
        ):
            return (
                "Cluster size is informative: large and small clusters differ in their responses",
                False,
            )
        return None if misfit is None else (self._describe(misfit), True)

    def _describe(self, misfit: Misfit) -> str:
        name = misfit.variable if misfit.variable == FITTED_MEAN else repr(misfit.variable)
        if misfit.aspect == "mean":
            kind = (
                "subgroups"
                if misfit.variable in self.subgroups.names
                else "responses at the values"
            )
            return f"The {kind} of {name} differ in ways that the model does not describe"
        how = "is not the model's" if misfit.variable is None else f"changes with {name}"
        return f"The fitted distribution does not describe the response: its {misfit.aspect} {how}"

    @property
    def _dropout_formula(self) -> str | None:
        return dropout_formula(self.design) if self._dropout else None

    def _remedy(self) -> str:
        functional, design = self.estimand.functional, self.design
        if not functional.of_response or self.settings.labels.keys() & self.subgroups.names:
            return (
                "Mend the model: add terms or the cluster's size to the formula, give a "
                "scale_formula, transform the response or change the family."
            )
        parts = [functional.call]
        if self.settings.labels:
            values = (f"{name!r}: {quoted(given)}" for name, given in self.settings.labels.items())
            parts.append(f"at={{{', '.join(values)}}}")
        if self.subgroups.names:
            parts.append(
                f"by={quoted(self.subgroups.names) if self.subgroups.are_columns else '...'}"
            )
        parts += ["weighting='cluster'"] * (self.estimand.weighting == "cluster")
        parts += [f"dropout={self._dropout_formula!r}"] * self._dropout
        first = completion(design) if self._dropout else ""
        advice = (
            f"{first}Use res.summary_doubly_robust({', '.join(parts)}), which corrects for that."
        )
        return advice + self._caveat()

    def _caveat(self) -> str:
        """Where drop-out cannot be checked, it may be the whole reason for the gap."""
        design, rows = self.design, self.design.population
        if not design.grouped or (design.observed is rows and rows.clusters.balanced):
            return ""
        if rows.time is None:
            return " If subjects may have left because of their responses, first give time=."
        if schedule(rows) is None and not self._dropout:
            return (
                " That describes the visits that took place. If subjects left because of their "
                "responses, a likelihood's own summary describes those who left too."
            )
        return ""

    def _quote(self, index: pd.Index, value: Array, se: Array) -> tuple[str, float]:
        """The estimate furthest from the doubly robust one, and how many errors away it is."""
        estimand, fit, functional = self.estimand, self.inference.fit, self.estimand.functional
        if not functional.of_response or estimand.estimator.labels:
            return "", np.inf
        work = len(value) * len(estimand.population) / estimand.n_subgroups
        stride = max(int(work / _QUOTED_VALUES), 1)
        places = np.arange(len(value)).reshape(self.settings.size, -1)[::stride].ravel()
        try:
            robust = arguments.doubly_robust(
                self.design, self.settings, dropout=self._dropout_formula
            )
            other = replace(
                estimand,
                estimator=robust.fitted(fit, estimand.population, functional, None),
                scenarios=self.settings.scenarios(None, stride),
            )
            found = np.concatenate(
                [functional.estimate(a).value for a in other.averagers(fit, None, False)]
            )
        except InputError:
            return "", np.inf
        found = np.clip(found, 0, 1) if functional.is_share else found
        gaps = np.abs(found - value[places]) / (se[places] + 1e-150)
        # A share near 0 or 1 has so small an error that a trivial gap can be the most errors.
        j = np.argmax(np.abs(found - value[places]) if functional.is_share else gaps)
        k = places[j]
        labels = index[k] if index.nlevels > 1 else [index[k]]
        where = ", ".join(f"{n} = {listing([v])}" for n, v in zip(index.names, labels) if n)
        start = f"At {where} it" if where else "It"
        ours, theirs = (f"{v:.3g}" if abs(v) < 999 else f"{v:,.0f}" for v in (value[k], found[j]))
        return f"{start} is {ours}, where the data support {theirs}. ", float(gaps.max())
