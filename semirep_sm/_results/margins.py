"""statsmodels' ``get_margeff``, by way of population summaries."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Design
from .._design.formula import syntax
from .._design.panel import is_constant
from .._errors import InputError, InputTypeError, check_choice, check_fraction, checked_call
from .._functionals.builtin import Mean, Slope
from .._population.summary import PopulationSummary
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
    margeff, margeff_se, tvalues, pvalues : Series
    """

    def __init__(
        self, parts: list[PopulationSummary], names: list[str], facts: dict[str, str], note: str
    ) -> None:
        self._parts, self._names, self._facts, self._note = parts, names, facts, note
        self.margeff, self.margeff_se, self.pvalues = (
            pd.Series(np.concatenate([getattr(part, name) for part in parts]), names)
            for name in ("estimate", "se", "pvalues")
        )
        self.tvalues = self.margeff / self.margeff_se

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
        return Report("Marginal Effects", self._facts, [[headers, *rows]], [self._note])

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
    frame, rows = design.table.frame, design.population
    levels = {name: _levels(design, name) for name in _covariates(design)}
    fixed = {
        name: _CENTRES[at](design.sort(frame[name].to_numpy(dtype=float)), rows.row_weights)
        for name in levels
        if at != "overall" and levels[name] is None and design.table.columns[name].kind == "number"
    } | dict(atexog or {})
    parts, names = [], []
    for name, values in levels.items():
        if values is None and dummy and frame[name].isin((0, 1)).all():
            parts.append(summarise(Mean(), at=fixed | {name: [0, 1]}).contrast(over=name))
            names.append(name)
        elif values is None:
            parts.append(summarise(Slope(name), at=fixed))
            names.append(name)
        else:
            parts.append(summarise(Mean(), at=fixed | {name: values}).contrast(over=name))
            names += [f"{name}[T.{value}]" for value in values[1:]]
    if not parts:
        raise InputError("The model has no covariate, so it has no marginal effects.")
    note = "Slopes of the population mean; for a category, differences from its first level."
    if fixed:
        note += f" Set for everyone: {', '.join(map(str, fixed))}; the rest are as observed."
    facts = {"Dep. variable": design.response.name, "Method": method, "At": at}
    return MarginalEffects(parts, names, facts, note)


def _covariates(design: Design) -> list[str]:
    """The variables of the terms and curves; not offsets, nor what fixed effects absorb."""
    names = design.terms.variables + [name for s in design.smooths for name in s.variables]
    absorbed = {name for grouping in design.bars.absorbed for name in grouping}
    written = {name.text for name in syntax.names(design.bars.rest)}
    names = [name for name in dict.fromkeys(names) if name in written or name not in absorbed]
    return [name for name in names if not (absorbed and is_constant(design.population, name))]


def _levels(design: Design, name: str) -> list[Any] | None:
    """The values to compare, if the formula treats the variable as a category."""
    column = design.table.columns[name]
    if column.kind == "category":
        return list(column.levels)
    formula = design.bars.formula(design.group_labels.name)
    if column.kind == "bool" or any(
        n.categorical and n.text == name for n in syntax.names(formula)
    ):
        return sorted(design.table.original(name, "").unique())
    return None


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    middle = [np.searchsorted(total, total[-1] / 2, side) for side in ("left", "right")]
    return float(values[order[middle]].mean())
