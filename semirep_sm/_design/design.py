"""A specification, checked and turned into `Rows`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from .._errors import InputError, check_choice
from .._numeric import Array
from .._rows import Clusters, Rows
from .blocks import Blocks
from .data.columns import Column, aligned, without_index
from .data.table import Table
from .formula import syntax
from .formula.effects import RandomColumns, read_bars
from .formula.engines import ENGINES, Expression, Scope, Terms
from .formula.overlap import check_overlap
from .formula.response import Response
from .formula.smooths import Phase, arrange, build_smooths, with_main_effects
from .panel import WithinTerms, informative, without_levels
from .sampling import Sampling, outside_subset
from .scale_terms import ScaleTerms, parse_scale
from .specification import Specification, array_column
from .subjects import History

#: Nobody reads the coefficients of a factor with more levels than this; it is there to adjust.
_MOST_READ = 20


class Design:
    """``population`` is every row with whole covariates; ``observed`` is those with a response."""

    def __init__(
        self,
        spec: Specification,
        independent_rows: bool = False,
        counts: bool = False,
        single_levels: bool = False,
    ) -> None:
        """``independent_rows`` says that the fit does not join the rows of a group.

        ``counts`` says that under fixed effects a cluster of zeros carries no information.
        ``single_levels`` lets a category have only one level.
        """
        check_choice("missing", spec.missing, ("drop", "raise"))
        check_choice("formula_engine", spec.engine, ENGINES)
        self.bars, self.counts = read_bars(spec.formula, spec.re_formula), counts
        formula = syntax.parse(self.bars.formula(spec.roles.get("groups")))
        spread = None if spec.scale_formula is None else parse_scale(spec.scale_formula)
        for text in (spec.formula, spec.re_formula, spec.scale_formula):
            syntax.warn_of_precedence(text or "")
        scope = Scope(spec.engine, spec.data, spec.context, spec.rules)
        left = scope.variables(" + ".join(formula.response))
        right = scope.variables(f"{formula.right_side} + {self.bars.random_terms}")
        right += scope.variables(spread.right_side) if spread else []
        for name, values in scope.arrays.items():
            spec.data[name] = aligned(values, spec.data.index, name).array
        self.specification = replace(spec, context=scope.captured)
        self.response_variables = [name.text for name in left]
        if not left or set(self.response_variables) <= {name.text for name in right}:
            fault = "also stands among the terms" if left else "uses no column of the data"
            raise InputError(f"The response {formula.response[0]!r} {fault}. Mend the formula.")

        self.table = Table(spec, left, right, outside_subset(spec))
        if not single_levels:
            self.table.refuse_single_levels()
        frame = self.table.frame
        self.response = Response.read(formula.response, self.table, scope)
        self.terms = scope.engine(with_main_effects(formula, frame, scope), frame, scope)
        random = self.bars.random
        self.re_terms = RandomColumns(random, spec.roles, frame, scope) if random else None
        self.scale_terms = spread and ScaleTerms(spread, frame, scope, ~np.isnan(self.response.y))
        self.smooths = build_smooths(formula.smooths, frame, scope)
        # As in R, a term that is written twice counts once.
        offsets = dict.fromkeys(formula.offsets) if spec.rules > 2 else formula.offsets
        self._offsets = [Expression(part, frame, scope) for part in offsets]

        self.blocks, self.grouped = Blocks(self.table), "groups" in spec.roles
        self.group_labels = self.blocks.group_labels
        self.population = rows = self._rows(independent_rows)
        fitted = ~np.isnan(rows.y)
        if self.bars.absorbed:
            fitted = informative(rows, counts)
            within = WithinTerms(
                self.terms, rows.where(fitted)[0], self.smooths, spec.roles["groups"]
            )
            self.terms = cast(Terms, within)
            self.population = rows = replace(rows, exog=rows.exog[within.kept])
        self.observed, self.observed_clusters = rows.where(fitted)
        if spec.rules > 2:  # a fit of an earlier release passed the check of its day
            check_overlap(self.terms, rows.exog, self.smooths, frame, self.sort)
        self.layout = arrange(self.terms, rows.exog, self.smooths, rows.by)
        self.layout = replace(self.layout, nuisance=self._nuisance())
        if self.bars.absorbed:
            self.layout = without_levels(self.layout, self.observed)
        if not self.layout.n_linear:
            raise InputError(f"The formula {spec.formula!r} has no terms to estimate.")
        self._check_observed()

    def _rows(self, independent_rows: bool) -> Rows:
        table, frame, blocks, pick = self.table, self.table.frame, self.blocks, self.sort
        self.sampling = Sampling.read(self.specification, own_units=False)
        blocks.follow(self.sampling, independent_rows, bool(self.bars.absorbed))
        if blocks.are_split:
            self.sampling = Sampling.read(self.specification, own_units=True)
        clusters = blocks.clusters
        subgroups, time = table.labels.get("subgroups", [None])[0], table.role("time", frame)
        weights = pick(table.role("weights", frame))
        if weights is not None:
            weights = weights[clusters.starts] / weights[clusters.starts].mean()
        #: Each cluster's sampling unit, by the name of the column; two for crossed units.
        self.units = {
            name: self.sampling.of_clusters(name, pick(codes[table.kept]), clusters)
            for name, codes in self.sampling.units.items()
        }
        return Rows(
            clusters,
            frame,
            position=pick(np.arange(len(frame), dtype=np.int32)),
            exog=pick(self.terms.learnt_matrix()),
            z=tuple(pick(smooth.values(frame)) for smooth in self.smooths),
            by=tuple(pick(smooth.multiplier(frame)) for smooth in self.smooths),
            y=pick(self.response.y),
            trials=pick(self.response.trials),
            offset=pick(self._offset(frame)),
            time=pick(time),
            spell_times=table.timeline.spell if table.timeline else None,
            subgroups=pick(subgroups),
            re_exog=pick(self.re_terms and self.re_terms.learnt_matrix()),
            scale_exog=pick(self.scale_terms and self.scale_terms.learnt_matrix()),
            weights=weights,
            # Of two crossed kinds of unit, the scarcer limits what the data can tell.
            sampling_units=min(self.units.values(), key=np.max, default=None),
            group_codes=blocks.groups.codes if blocks.are_split else None,
        )

    def _nuisance(self) -> frozenset[str]:
        """The dummies of further fixed effects, of the clusters, and of any long factor."""
        adjusted = [set(grouping) for grouping in self.bars.absorbed]
        adjusted += [{name} for name in (self.group_labels.name, *self.units)]
        found: set[str] = set()
        for term, place in self.terms.slices.items():
            names, used = self.terms.names[place], {n.text for n in syntax.names(term)} - {"C"}
            if len(names) > _MOST_READ or (len(names) > 1 and used in adjusted):
                found.update(names)
        return frozenset(found)

    def sort(self, values: Any) -> Any:
        """From the user's order to that of `population`."""
        return self.blocks.sort(values)

    @cached_property
    def places(self) -> Array:
        """Where each row of the population stands in the user's whole data."""
        return np.arange(len(self.specification.data))[self.table.kept][self.population.position]

    @cached_property
    def history(self) -> History | None:
        """Each subject's visits; None unless the model has both ``groups`` and ``time``."""
        if not self.grouped or self.population.time is None:
            return None
        return History(self.specification, self.table, self.places, self.response_only)

    @property
    def n_absent(self) -> int:
        """How many of the population's scheduled visits have no row."""
        return 0 if self.history is None else self.history.n_absent

    def series(self, rows: Rows, values: Array, name: str | None = None) -> pd.Series:
        """Values for sorted rows, in the user's order and under the user's index."""
        order = np.argsort(rows.position, kind="stable")
        return pd.Series(values[order], self.table.index[rows.position[order]], name=name)

    def _offset(self, frame: pd.DataFrame) -> Array | None:
        parts = [offset.values(frame) for offset in self._offsets]
        if "offset" in self.table.roles:
            parts.append(self.table.role("offset", frame))
        if "exposure" in self.table.roles:
            parts.append(np.log(self.table.role("exposure", frame)))
        return np.sum(parts, axis=0) if parts else None

    def check_distinct_times(self) -> None:
        rows = self.population
        tied = (np.diff(rows.required("time")) == 0) & (np.diff(rows.subjects.codes) == 0)
        self.blocks.refuse(
            rows.groups.codes[1:][tied],
            f"This correlation needs distinct times, but {self.table.roles['time']!r} repeats",
            "Remove the repeats, or use cov_struct='exchangeable'.",
        )

    def _check_observed(self) -> None:
        name, rows = self.response.name, self.observed
        if rows.clusters.n < 2:
            raise InputError(
                f"Standard errors need several clusters, but {self.group_labels.name!r} has "
                f"{rows.clusters.n} with an observed {name!r}. Check groups=."
            )
        if rows.y.min() == rows.y.max():
            raise InputError(f"The response {name!r} is constant, so there is nothing to fit.")

    @cached_property
    def predictors(self) -> list[str]:
        """The columns that a response's distribution depends on."""
        spread = self.scale_terms.variables if self.scale_terms else []
        return list(dict.fromkeys(self._mean_predictors + spread))

    @property
    def needed_columns(self) -> list[str]:
        """The `predictors`, and the columns of the weights, the sampling design and the subset."""
        spec = self.specification
        names = [*self.predictors, spec.roles.get("weights"), *spec.sampling.values()]
        return [name for name in dict.fromkeys(names) if name is not None]

    @cached_property
    def _mean_predictors(self) -> list[str]:
        """The columns that the linear predictor and the random effects depend on."""
        parts: list[Any] = [self.terms, *self.smooths, *self._offsets, self.re_terms]
        names = [name for part in parts if part is not None for name in part.variables]
        names += [name for role, name in self.table.roles.items() if role in ("offset", "exposure")]
        return list(dict.fromkeys(names))

    def phase(self, name: str) -> Phase | None:
        """The cycle of a column that the model knows only as the argument of cyclic curves."""
        parts: list[Any] = [self.terms, *self._offsets, self.re_terms, self.scale_terms]
        if any(part is not None and name in part.variables for part in parts):
            return None
        parts = [z for smooth in self.smooths for z in (*smooth.arguments, smooth.by) if z]
        uses = [z for z in parts if name in z.variables]
        phases = [z for z in uses if isinstance(z, Phase) and z.column == name]
        one_cycle = len(phases) == len(uses) and len({z.cycle for z in phases}) == 1
        return phases[0] if one_cycle else None

    @property
    def is_simple_sample(self) -> bool:
        """Whether the groups are independent and count alike, as a likelihood assumes."""
        return self.population.weights is None and not self.units

    @property
    def response_only(self) -> list[str]:
        """The response's columns, less any that is also a covariate."""
        return [name for name in self.response_variables if name not in self.predictors]

    @property
    def smooth_keys(self) -> list[str]:
        """Short names for the curves: a plain smooth goes by its variable."""
        return [smooth.key for smooth in self.smooths]

    def _z_column(self, j: int, axis: int) -> Column:
        z = self.smooths[j].arguments[axis]
        column = self.table.columns.get(z.column or "")
        return column if column and column.kind != "category" else Column(z.text, "number")

    def read_z(self, j: int, values: Any, axis: int = 0) -> Array:
        """Values that the user gives for a smooth's first argument, or its second."""
        z = self._z_column(j, axis).read(pd.Series(list(values) if np.ndim(values) else [values]))
        if np.isnan(z).any() or not len(z):
            raise InputError("at must give at least one value, and no missing ones.")
        return z

    def show_z(self, j: int, z: Array, axis: int = 0) -> Any:
        return self._z_column(j, axis).display(z)

    def changed(self, values: Mapping[str, Any], spread: bool = True, exog: Any = None) -> Rows:
        """The population with some columns replaced, and whatever depends on them recomputed.

        Without ``spread`` the columns of ``scale_formula`` stay, as no mean depends on them.
        ``exog`` gives the formula's columns, if the caller has them already.
        """
        rows, frame, pick = self.population, self.table.frame.copy(deep=False), self.sort
        if not values:
            return rows
        for name, column in values.items():
            frame[name] = column

        def touched(part: Any) -> bool:
            return part is not None and not values.keys().isdisjoint(part.variables)

        def matrix(terms: Any, before: Any) -> Array:
            return pick(terms.matrix(frame)) if touched(terms) else before

        roles = [self.table.roles.get(role) for role in ("offset", "exposure")]
        moves_offset = any(map(touched, self._offsets)) or not values.keys().isdisjoint(roles)
        smooths = list(zip(self.smooths, rows.z, rows.by))
        return replace(
            rows,
            frame=frame,
            exog=matrix(self.terms, rows.exog) if exog is None else exog,
            z=tuple(
                pick(s.values(frame)) if any(map(touched, s.arguments)) else z
                for s, z, _ in smooths
            ),
            by=tuple(pick(s.multiplier(frame)) if touched(s) else by for s, _, by in smooths),
            offset=pick(self._offset(frame)) if moves_offset else rows.offset,
            re_exog=matrix(self.re_terms, rows.re_exog),
            scale_exog=matrix(self.scale_terms if spread else None, rows.scale_exog),
        )

    def new_rows(self, data: pd.DataFrame, **given: Any) -> tuple[Rows, Array]:
        """The complete rows of new data, and their places; ``given`` is offset and exposure."""
        roles, frame = self.table.roles, without_index(data)
        for role, values in given.items():
            if values is not None and role not in roles:
                raise InputError(f"The model was fitted without {role}=, so it cannot be given.")
            if values is not None:
                full = np.full(len(data), values) if np.ndim(values) == 0 else values
                frame[roles[role]] = aligned(full, data.index, role)
            elif roles.get(role) == array_column(role):
                raise InputError(f"The model was given its {role} as an array; pass {role}= too.")
        frame, places = self.table.read_new(frame, self._mean_predictors)
        rows = Rows(
            Clusters(np.ones(len(frame), dtype=int)),
            frame,
            position=np.arange(len(frame)),
            exog=self.terms.matrix(frame),
            z=tuple(smooth.values(frame) for smooth in self.smooths),
            by=tuple(smooth.multiplier(frame) for smooth in self.smooths),
            offset=self._offset(frame),
            re_exog=self.re_terms.matrix(frame) if self.re_terms else None,
            # A prediction is of the mean, so the new data need not say what the spread is.
            scale_exog=self.scale_terms.unknown(len(frame)) if self.scale_terms else None,
            y=np.full(len(frame), np.nan),
            trials=None if self.response.trials is None else np.full(len(frame), np.nan),
        )
        return rows, places
