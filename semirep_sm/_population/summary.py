"""`PopulationSummary`: estimates with their joint sampling error, and Corollary 2.1."""

import html
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .. import _limits
from .._errors import InputError, InputTypeError, check_choice, check_fraction, checked_call, warn
from .._inference.intervals import critical_values, distance, interval
from .._inference.uncertainty import Uncertainty
from .._numeric import Array, jacobian
from . import plots, verdicts
from .algebra import OPERATIONS, UNBOUNDED, combined_bounds, joint_index, mapped_bounds
from .contrasts import COMPARISONS, choose_level, pair_up
from .propensity import Propensity
from .tipping import describe


@dataclass(frozen=True, eq=False)
class Contents:
    value: Array
    index: pd.Index
    uncertainty: Uncertainty
    bounds: Array  #: ``(2, k)``, the least and greatest value each estimate could have
    title: str
    fit: str
    clusters: pd.Index
    weights: Array  #: the clusters' sampling weights
    groups: Array | None = None  #: each cluster's group, if the design has split the groups
    whole: bool = False
    compared: tuple[Any, ...] = ()  #: the levels of the index that come from at and by
    null: float | None = None  #: the value that a contrast is tested against
    notes: tuple[str, ...] = ()
    checks: tuple[verdicts.Verdict, ...] = ()
    n_failed: int = 0
    reports: tuple[Propensity, ...] = ()
    delta: Any = None  #: the level of the index that holds the shifts, if there is one
    observed: Callable[[], Array] | None = None  #: gives each estimate's raw counterpart

    def __getstate__(self) -> dict[str, Any]:
        # That function holds the whole fit, and code that may not pickle.
        return {**vars(self), "observed": None}


class PopulationSummary:
    """Estimates of population quantities, with their standard errors and covariances.

    The ``summary_*`` methods of a fit return one. Summaries of one fit combine with
    ``+ - * /``, with each other and with numbers, and keep their covariance when they do.
    """

    __array_ufunc__ = None  # so that a NumPy number on the left defers to our arithmetic

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def __len__(self) -> int:
        return len(self._contents.value)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._contents.index, name=name, copy=True)

    @property
    def estimate(self) -> pd.Series:
        """The estimates, indexed by ``at``, ``by`` and the functional's own argument."""
        return self._series(self._contents.value, "estimate")

    @property
    def se(self) -> pd.Series:
        """The standard errors. Along a curve they include the allowance for smoothing bias."""
        return self._series(self._contents.uncertainty.se, "se")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against 0; for a ratio from `contrast`, against 1."""
        c = self._contents
        gap = np.abs(distance(c.value, c.null or 0.0, c.bounds))
        statistic = np.minimum(gap, 1e150) / np.maximum(c.uncertainty.se, 1e-150)
        return self._series(2 * stats.t.sf(statistic, np.minimum(c.uncertainty.df, 1e12)), "pvalue")

    @property
    def influence(self) -> pd.DataFrame:
        """Each cluster's influence on each estimate: about what leaving it out would take away."""
        c = self._contents
        if c.uncertainty.influence is None:
            raise InputError("A bootstrap has no influence values. Use inference='analytic'.")
        values = c.uncertainty.influence.T
        values.flags.writeable = False
        return pd.DataFrame(values, c.clusters, c.index, copy=False)

    @property
    def design_effect(self) -> pd.Series:
        """Each variance over that from a simple random sample of as many rows, or ``groups``."""
        c = self._contents
        if c.uncertainty.influence is None:
            raise InputError("A design effect needs influence values. Use inference='analytic'.")
        return self._series(c.uncertainty.design_effect(c.weights, c.groups), "design_effect")

    @property
    def checks(self) -> pd.DataFrame:
        """A row for each check of the summary's assumptions.

        The ``result`` is "passed", "warned" or "not possible", and ``detail`` says what was found,
        or why nothing could be. A contrast keeps the checks of the summary that it came from.
        """
        return verdicts.tabulate(self._contents.checks)

    @property
    def n_failed(self) -> int:
        """How many bootstrap replicates failed and were left out."""
        return self._contents.n_failed

    @property
    def propensity(self) -> Propensity | None:
        """The model for being observed or for staying, or else for the treatment, if any."""
        return next(iter(self._contents.reports), None)

    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        c = self._contents
        return pd.DataFrame(c.uncertainty.cov(), c.index, c.index)

    @checked_call
    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Confidence intervals, formed on the logit or log scale where the quantity is bounded.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            Whether the intervals should all cover at once.

        Returns
        -------
        DataFrame
            With columns ``lower`` and ``upper``.
        """
        limits = self._limits(alpha, simultaneous)
        return pd.DataFrame(limits.T, self._contents.index, ["lower", "upper"])

    def _limits(self, alpha: float, simultaneous: bool) -> Array:
        c, spread = self._contents, self._contents.uncertainty
        cov = spread.cov() if simultaneous else None
        half = critical_values(check_fraction("alpha", alpha), spread.df, cov) * spread.se
        if c.whole:
            # A neighbour with a chance of 2.5% gives a half-width of 0.3, and must be included.
            half = np.ceil(half - 0.3)
            return np.clip([c.value - half, c.value + half], *c.bounds)
        return interval(c.value, half, c.bounds)

    @checked_call
    def to_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """The estimates, standard errors and `conf_int`; for a contrast, p-values too."""
        c = self._contents
        values = np.vstack([c.value, c.uncertainty.se, self._limits(alpha, simultaneous)])
        frame = pd.DataFrame(values.T, c.index, ["estimate", "se", "lower", "upper"])
        if self._contents.null is not None:
            frame["pvalue"] = self.pvalues.to_numpy()
        return frame

    def _text(self) -> tuple[str, list[str]]:
        c = self._contents
        fewest, most = (f"{df:.0f}" for df in (c.uncertainty.df.min(), c.uncertainty.df.max()))
        df = f", on {fewest if fewest == most else f'{fewest} to {most}'} degrees of freedom"
        df *= bool(np.isfinite(c.uncertainty.most_df))
        sample = c.uncertainty.sampling.describe()
        errors = f"95% intervals{df}; errors: {c.uncertainty.method}; {sample}."
        tipping = []
        if c.null is not None and c.delta is not None and c.delta in c.index.names:
            tipping = list(describe(self.conf_int(), c.delta, c.null))
        return c.title, [
            errors,
            *tipping,
            *c.notes,
            *verdicts.footer(c.checks),
            *map(str, c.reports),
        ]

    def __repr__(self) -> str:
        title, notes = self._text()
        return "\n".join(
            [title, self.to_frame().to_string(float_format=_number, max_rows=200), *notes]
        )

    def _repr_html_(self) -> str:
        title, notes = self._text()
        table = self.to_frame().to_html(float_format=_number, max_rows=200)
        title, footer = html.escape(title), html.escape("\n".join(notes))
        return f"<p><b>{title}</b></p>{table}<pre>{footer}</pre>"

    @checked_call
    def plot(
        self,
        x: str | None = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        observed: bool = False,
        ax: Any = None,
    ) -> Any:
        """Plot the estimates with their intervals, one line for each value of the other variables.

        A contrast over a grid of ``delta`` is plotted against that, with its tipping point marked.

        Parameters
        ----------
        x : str, optional
            The variable for the horizontal axis; by default the one with most values.
        alpha, simultaneous
            As in `conf_int`.
        observed : bool
            Add the raw value of the responses in each subgroup, at or near the ``at`` values, under
            any sampling weights. It is not adjusted for covariates or for missing responses.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        c, table = self._contents, self.to_frame(alpha, simultaneous)
        if observed:
            if c.observed is None:
                raise InputError(
                    "observed=True needs a summary as the fit returned it, before any contrast, "
                    "arithmetic or pickling."
                )
            table["observed"] = c.observed()
        return plots.plot_estimates(table, x, c.title, c.null, c.delta, ax)

    @checked_call
    def plot_overlap(self, ax: Any = None) -> Any:
        """Plot the propensities of the observed and of the missing, and return the figure."""
        if self.propensity is None:
            raise InputError(
                "This summary has no propensity: either it had no propensity=, dropout= or "
                "treatment=, or no response is missing."
            )
        return plots.plot_overlap(self.propensity, ax)

    def _derived(self, value: Array, bounds: Array, **changes: Any) -> "PopulationSummary":
        if not np.isfinite(value).all():
            raise InputError("The result is not finite at these estimates.")
        bounds = np.broadcast_to(bounds, (2, len(value)))
        changes = {"whole": False, "null": None, "observed": None, **changes}
        return PopulationSummary(replace(self._contents, value=value, bounds=bounds, **changes))

    @checked_call
    def contrast(
        self,
        kind: str = "difference",
        *,
        over: str | None = None,
        reference: Any = None,
        pairwise: bool = False,
    ) -> "PopulationSummary":
        """Compare estimates across one variable, at each value of the others.

        Parameters
        ----------
        kind : {"difference", "ratio", "odds_ratio"}
            Intervals and p-values for the last two are formed on the log scale.
        over : str, optional
            The variable to compare across; needed only if several could be meant.
        reference : optional
            The value to compare with; by default the first.
        pairwise : bool
            Compare every pair instead.

        Returns
        -------
        PopulationSummary
        """
        c, how = self._contents, COMPARISONS[check_choice("kind", kind, COMPARISONS)]
        level = choose_level(c.index, c.compared, over)
        if pairwise:
            count = len(self) * (c.index.get_level_values(level).nunique() - 1) / 2
            _limits.enforce(count, _limits.ESTIMATES, "The number of pairs", "Use reference=.")
            size = 4 * count * len(c.weights) * (c.uncertainty.influence is not None)
            _limits.require_memory(size, f"{count:,.0f} pairs", "Use reference=.")
        a, b, index = pair_up(c.index, level, reference, pairwise, how.sign)
        with np.errstate(all="ignore"):
            scaled, slope = how.forth(c.value), how.slope(c.value)[:, None]
        if not np.isfinite(scaled).all():
            raise InputError(f"kind={kind!r} needs {how.needs}. Use kind='difference'.")
        value = np.exp(scaled[a] - scaled[b]) if how.is_ratio else scaled[a] - scaled[b]
        outer = value[:, None] if how.is_ratio else 1.0
        return self._derived(
            value,
            np.array([[0.0], [np.inf]]) if how.is_ratio else UNBOUNDED,
            index=index,
            uncertainty=c.uncertainty.map(lambda r: outer * (slope[a] * r[a] - slope[b] * r[b])),
            title=f"{kind.replace('_', ' ')} in {c.title}",
            null=float(how.is_ratio),
        )

    def transform(self, g: Callable[[pd.Series], Any]) -> "PopulationSummary":
        """A smooth function of the estimates, with its standard error by the delta method.

        Parameters
        ----------
        g : callable
            Takes `estimate`, a Series, and returns a number, an array or a Series.

        Returns
        -------
        PopulationSummary
        """
        c = self._contents
        if not callable(g):
            raise InputTypeError(f"g must be a function of the estimates, not {g!r}.")
        _limits.enforce(
            len(self),
            _limits.COVARIANCE_ESTIMATES,
            "For transform the number of estimates",
            "Use arithmetic.",
        )

        def at(value: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.ravel(np.asarray(g(self._series(value, "estimate")), dtype=float))

        try:
            value = at(c.value)
        except (TypeError, ValueError) as error:
            raise InputTypeError(
                f"g must return a number, an array or a Series: {error}."
            ) from error
        except KeyError as error:
            raise InputError(
                f"g asked for {error}, which is not a label of the estimates; use .iloc for places."
            ) from error
        step = 1e-4 * c.uncertainty.se + 1e-8 * np.abs(c.value) + 1e-150
        slope = jacobian(at, c.value, step)
        if not np.isfinite(slope).all():
            raise InputError("g or its derivative is not finite at these estimates.")
        if np.any(~slope.any(1) & jacobian(at, c.value, 3e4 * step).any(1)):
            raise InputError("g is a step near these estimates, so it has no standard error.")
        returned = g(self.estimate)
        elementwise = len(value) == len(self) and not (slope - np.diag(np.diag(slope))).any()
        index = c.index if elementwise else pd.RangeIndex(len(value))
        return self._derived(
            value,
            mapped_bounds(at, c.value, c.bounds) if elementwise else UNBOUNDED,
            index=returned.index if isinstance(returned, pd.Series) else index,
            uncertainty=c.uncertainty.map(lambda rows: slope @ rows),
            title=f"function of {c.title}",
        )

    def _arithmetic(self, other: Any, sign: str, reflected: bool = False) -> "PopulationSummary":
        c, is_number = self._contents, isinstance(other, numbers.Real)
        if is_number:
            number = float(other)
            fixed = c.uncertainty.map(lambda rows: np.zeros_like(rows[:1]))
            d = replace(
                c, value=np.array([number]), bounds=np.full((2, 1), number), uncertainty=fixed
            )
            d = replace(d, title=f"{number:g}", index=c.index[:1])
        elif isinstance(other, PopulationSummary):
            d = other._contents
        else:
            raise InputTypeError(
                f"A summary combines with a summary or a number, not {type(other).__name__}."
            )
        if d.fit != c.fit:
            raise InputError(
                "These summaries are of different fits, so their covariance is unknown. "
                "Take both from one result, with the same undersmooth=."
            )
        index = joint_index(c.index, d.index)
        a, b = (d, c) if reflected else (c, d)
        if sign == "/" and np.any((np.abs(b.value) < 2 * b.uncertainty.se) & (b.bounds[0] < 0)):
            warn(
                "The divisor may be zero, so the quotient's interval is misleading. Report the "
                "divisor's own interval, or its reciprocal limits."
            )
        operation, partials = OPERATIONS[sign]
        with np.errstate(all="ignore"):
            x, y = np.broadcast_arrays(a.value, b.value)
            value, (dx, dy) = operation(x, y), partials(x[:, None], y[:, None])
            bounds = combined_bounds(sign, a.bounds, b.bounds, is_number)
            uncertainty = a.uncertainty.combine(b.uncertainty, lambda u, v: dx * u + dy * v)
        title = f" {sign} ".join(f"({t})" if " " in t else t for t in (a.title, b.title))
        # A difference of summaries is tested against zero, and still is in other units.
        rescaled = is_number and (sign == "*" or (sign == "/" and not reflected))
        is_difference = (sign == "-" and not is_number) or (rescaled and c.null == 0)
        compared = c.compared + d.compared
        return self._derived(
            value,
            bounds,
            index=index,
            uncertainty=uncertainty,
            title=title,
            null=0.0 if is_difference else None,
            compared=compared,
            checks=verdicts.worse(c.checks, d.checks),
        )

    def __add__(self, other: Any) -> "PopulationSummary":
        return self._arithmetic(other, "+")

    def __sub__(self, other: Any) -> "PopulationSummary":
        return self._arithmetic(other, "-")

    def __mul__(self, other: Any) -> "PopulationSummary":
        return self._arithmetic(other, "*")

    def __truediv__(self, other: Any) -> "PopulationSummary":
        return self._arithmetic(other, "/")

    def __radd__(self, other: Any) -> "PopulationSummary":
        return self._arithmetic(other, "+", reflected=True)

    def __rsub__(self, other: Any) -> "PopulationSummary":
        return self._arithmetic(other, "-", reflected=True)

    def __rmul__(self, other: Any) -> "PopulationSummary":
        return self._arithmetic(other, "*", reflected=True)

    def __rtruediv__(self, other: Any) -> "PopulationSummary":
        return self._arithmetic(other, "/", reflected=True)

    def __neg__(self) -> "PopulationSummary":
        return self._arithmetic(-1, "*", reflected=True)


def _number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.3e}"
