"""statsmodels' ``get_margeff``, by way of population summaries."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Design
from .._design.formula import syntax
from .._design.panel import is_constant
from .._errors import (
    InputError,
    InputTypeError,
    check_choice,
    check_fraction,
    checked_call,
    listing,
    silenced,
    suggest,
    warn,
)
from .._estimators.grid_columns import variables_in
from .._estimators.slopes import NoSlope
from .._functionals.builtin import Mean, Slope
from .._population.summary import PopulationSummary
from .._population.verdicts import WARNED
from .arguments import check_flag
from .tables import Report

_CENTRES: dict[str, Callable[..., Any]] = {
    "mean": lambda values, weights: np.average(values, weights=weights),
    "median": lambda values, weights: _median(values, weights),
    "zero": lambda values, weights: 0.0,
}
_HEADERS = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]


class MarginalEffects:
    """Each covariate's effect on the population mean, as `get_margeff` returns them.

    Attributes
    ----------
    margeff, margeff_se, tvalues : Series
    """

    def __init__(
        self,
        parts: list[PopulationSummary],
        names: list[str],
        facts: dict[str, str],
        notes: list[str],
    ) -> None:
        self._parts, self._names, self._facts, self._notes = parts, names, facts, notes
        self.margeff, self.margeff_se = self._joined("estimate"), self._joined("se")
        self.tvalues = self.margeff / self.margeff_se

    def _joined(self, name: str) -> pd.Series:
        return pd.Series(np.concatenate([getattr(part, name) for part in self._parts]), self._names)

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided, each on its own degrees of freedom."""
        return self._joined("pvalues")

    @checked_call
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, in columns 0 and 1."""
        return pd.DataFrame(np.vstack([part.conf_int(alpha) for part in self._parts]), self._names)

    @checked_call
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table, under statsmodels' own column names."""
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.concat(columns, axis=1).set_axis(_HEADERS, axis=1)

    @checked_call
    def summary(self, alpha: float = 0.05) -> Report:
        """The table to print."""
        alpha = check_fraction("alpha", alpha)
        headers = ["", "dy/dx", "std err", "t", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        formats = [".4g", ".4g", ".3f", ".3f", ".4g", ".4g"]
        rows = [
            [str(name), *map(format, row, formats)]
            for name, row in self.summary_frame(alpha).iterrows()
        ]
        return Report("Marginal Effects", self._facts, [[headers, *rows]], self._notes)

    def __repr__(self) -> str:
        return self.summary().as_text()


def marginal_effects(
    design: Design,
    summarise: Callable[..., PopulationSummary],
    at: str,
    method: str,
    atexog: Any,
    dummy: bool,
    count: bool,
) -> MarginalEffects:
    """``summarise`` is the fit's ``summary_functional``."""
    _check_options(design, at, method, atexog, count)
    dummy = check_flag("dummy", dummy)
    frame, rows = design.table.frame, design.population
    levels = {name: _levels(design, name) for name in _covariates(design)}
    if not levels:
        raise InputError("The model has no covariate, so it has no marginal effects.")
    fixed = {
        name: _CENTRES[at](design.sort(frame[name].to_numpy(dtype=float)), rows.row_weights)
        for name in levels
        if at != "overall" and levels[name] is None and design.table.columns[name].kind == "number"
    } | dict(atexog or {})
    parts: list[PopulationSummary] = []
    names: list[str] = []
    refused: dict[str, NoSlope] = {}
    for name, values in levels.items():
        is_dummy = values is None and dummy and frame[name].isin((0, 1)).all()
        compared = [0, 1] if is_dummy else values
        try:
            # Most findings are about the fit, and would come again for every covariate.
            with silenced() if parts else nullcontext():
                if compared is None:
                    part = summarise(Slope(name), at=fixed)
                else:
                    part = summarise(Mean(), at=fixed | {name: compared}).contrast(over=name)
        except NoSlope as error:
            refused[name] = error
            continue
        except InputError as error:
            if not fixed:
                raise
            # The fault may lie in values that the user never typed.
            setting = ", ".join(f"{key} = {value}" for key, value in fixed.items())
            raise InputError(
                f"With {setting} for everyone, as at= and atexog= ask: {error}"
            ) from None
        parts.append(part)
        names += [name] if values is None else [f"{name}[T.{value}]" for value in values[1:]]
    if not parts:
        raise next(iter(refused.values()))
    notes = ["Slopes of the population mean; for a category, differences from its reference."]
    if fixed:
        notes[0] += f" Set for everyone: {', '.join(map(str, fixed))}; the rest are as observed."
    for name, refusal in refused.items():
        notes.append(f"Left out, having no slope: {name}.")
        warn(f"get_margeff leaves out {name!r}. {refusal}")
    findings = [part.checks.detail[part.checks.result == WARNED].tolist() for part in parts]
    for finding in dict.fromkeys(finding for found in findings for finding in found):
        notes.append(f"Warning: {finding}")
        if finding not in findings[0]:
            answered = [name for name in levels if name not in refused]
            concerned = [name for name, found in zip(answered, findings) if finding in found]
            warn(f"For the effect of {listing(concerned)}: {finding} summary_functional says more.")
    facts = {"Dep. variable": design.response.name, "Method": method, "At": at}
    return MarginalEffects(parts, names, facts, notes)


def _check_options(design: Design, at: Any, method: Any, atexog: Any, count: bool) -> None:
    if isinstance(at, Mapping):
        raise InputTypeError("In get_margeff at is a word such as 'mean'. Give values as atexog=.")
    if isinstance(at, str) and at == "all":
        raise InputError(
            "at='all' is not offered: every effect is an average. For effects within subgroups "
            "use summary_functional(fn.slope('x'), by=...)."
        )
    check_choice("at", at, ("overall", *_CENTRES))
    if method != "dydx" or count:
        raise InputError(
            "get_margeff has only method='dydx', without count=. For a relative or a one-unit "
            "change use summary_functional(fn.mean(), at={'x': [a, b]}).contrast('ratio') or "
            ".contrast()."
        )
    if atexog is not None and not (
        isinstance(atexog, Mapping) and all(np.ndim(value) == 0 for value in atexog.values())
    ):
        raise InputTypeError(
            "atexog must be a dict with one value for each name, such as {'age': 30}. For a grid "
            "use summary_functional(fn.slope('x'), at=...)."
        )
    for name, value in (atexog or {}).items():
        # A likelihood of the user's may read any column.
        if name not in design.predictors and name not in design.specification.data:
            raise InputError(
                f"atexog takes the names of covariates, not places or terms, and {name!r} is "
                f"none. {suggest(name, design.predictors)}"
            )
        if pd.isna(value):
            raise InputError(f"atexog[{name!r}] is missing. Give a value, or leave it out.")


def _covariates(design: Design) -> list[str]:
    """The variables of the terms and curves; not offsets, nor what fixed effects absorb."""
    names = design.terms.variables + [name for s in design.smooths for name in s.variables]
    absorbed = {name for grouping in design.bars.absorbed for name in grouping}
    written = {name.text for name in syntax.names(design.bars.rest)}
    names = [name for name in dict.fromkeys(names) if name in written or name not in absorbed]
    return [name for name in names if not (absorbed and is_constant(design.population, name))]


def _levels(design: Design, name: str) -> list[Any] | None:
    """The values to compare, the reference first, if the formula treats it as a category."""
    column = design.table.columns[name]
    if column.kind == "category":
        return _as_coded(design, name, list(column.levels))
    formula = design.bars.formula(design.group_labels.name)
    if column.kind == "bool" or any(
        n.categorical and n.text == name for n in syntax.names(formula)
    ):
        return _as_coded(design, name, sorted(design.table.original(name, "").unique()))
    return None


def _as_coded(design: Design, name: str, levels: list[Any]) -> list[Any]:
    """In the order of the formula's dummies, after the level that has none; else as they are."""
    terms, rows = design.terms, design.population
    coded = [
        term
        for term in terms.slices
        if any(n.categorical and n.text == name and "," in n.rest for n in syntax.names(term))
    ]
    for term in sorted(coded, key=lambda term: len(variables_in(term, terms.variables))):
        known = np.asarray(design.table.columns[name].read(pd.Series(levels)))
        codes = design.sort(
            pd.Index(known).get_indexer(np.asarray(rows.frame[name], dtype=known.dtype))
        )
        columns = rows.exog[terms.slices[term]]
        used = np.array([np.bincount(codes, column != 0, len(levels)) > 0 for column in columns])
        if np.count_nonzero(~used.any(0)) == 1 and np.all(used.sum(1) <= 1):
            first = np.where(used.any(0), used.argmax(0), -1)
            return [levels[j] for j in np.argsort(first, kind="stable")]
    return levels


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    middle = [np.searchsorted(total, total[-1] / 2, side) for side in ("left", "right")]
    return float(values[order[middle]].mean())
