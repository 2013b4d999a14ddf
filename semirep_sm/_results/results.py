"""`SemiparametricResults`: what ``fit()`` returns."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, check_choice, check_fraction, checked_call, warn
from .._estimators.bootstrap import seed_sequence
from .._functionals.domain import check_range
from .._inference.smooth_tests import smooth_pvalues
from .._numeric import Array
from .._storage import archive
from .._storage.records import encode_specification
from . import description, diagnostic_plots, diagnostics, effects, plots
from .arguments import check_scale
from .coefficients import Coefficients
from .margins import MarginalEffects, marginal_effects
from .prediction import Prediction, read_newdata
from .state import FitState
from .summarising import Summarising
from .tables import Report, build_report
from .terms import smooth_table


class SemiparametricResults(Summarising, Coefficients):
    """A fitted model: a statsmodels results object with curves and population summaries.

    Attributes
    ----------
    model : SemiparametricModel
    nobs, n_groups : int
        The rows and clusters that have a response.
    converged : bool
    cov_type : str
    """

    def __init__(self, model: Any, state: FitState) -> None:
        super().__init__(model, model._design, model._infer(state.fit))
        self._state = state
        self.converged = state.fit.converged

    def __reduce__(self) -> tuple[Any, ...]:
        return self.model._restore, (self._state.to_record(with_companion=False),)

    def __repr__(self) -> str:
        return f"<SemiparametricResults: {self.model.formula}>"

    @property
    def aux_params(self) -> pd.Series:
        """The scale, correlation, dispersion and random-effect parameters, by name.

        One that the data do not identify is NaN.
        """
        return pd.Series(self._inference.reported, dtype=float)

    @property
    def aux_bse(self) -> pd.Series:
        """The standard errors of `aux_params`."""
        return pd.Series(self._inference.reported_se(), self.aux_params.index)

    def _by_smooth(self, values: Any) -> pd.Series:
        return pd.Series(values, self._design.smooth_keys, dtype=float)

    @property
    def bandwidth(self) -> pd.Series:
        """Each kernel's standard deviation in the units of its variable; days for a date.

        For ``te`` and ``ti`` it is in standard deviations: the geometric mean over both variables.
        """
        return self._by_smooth(self._fit.bandwidths)

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom; a centred straight line has 1."""
        traces, basis = np.diag(self._fit.hat), self._fit.basis
        return self._by_smooth(
            [
                traces[b].sum() - (j == basis.layout.intercept_curve)
                for j, b in enumerate(basis.blocks)
            ]
        )

    @cached_property
    def undersmoothed(self) -> "SemiparametricResults":
        """The companion fit that summaries use (Remark 2.1); this fit if bandwidths were given."""
        state = self._state
        if state.companion is state.fit:
            return self
        return SemiparametricResults(self.model, FitState(state.companion, {}, state.identity))

    @property
    def df_model(self) -> float:
        """The effective number of coefficients, curves included, less one for an intercept."""
        has_level = self._design.layout.intercept is not None or self._fit.likelihood.absorbs
        return self.nobs - self.df_resid - has_level

    @property
    def df_resid(self) -> float:
        """Rows less effective coefficients. Tests have at most ``df_resid_inference``."""
        absorbed = self.n_groups * self._fit.likelihood.absorbs
        return self.nobs - absorbed - float(np.trace(self._fit.hat))

    @property
    def llf(self) -> float:
        """The log-likelihood; NaN for a GEE, which has none."""
        loglike = self._fit.loglike
        return np.nan if loglike is None else loglike

    @property
    def _n_aux(self) -> int:
        return len(self._fit.aux) - len(self._fit.unidentified)

    @property
    def aic(self) -> float:
        """Akaike's criterion with effective degrees of freedom; NaN for a GEE, which has `qic`."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid + self._n_aux)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counted as `aic` is, with the log of `nobs` for its 2."""
        size = self.nobs - self.df_resid + self._n_aux
        return -2 * self.llf + float(np.log(self.nobs)) * size

    @checked_call
    def qic(self, scale: float | None = None) -> tuple[float, float]:
        """Pan's QIC and QICu for a GEE, with the quasi-likelihood zero at a saturated fit.

        Parameters
        ----------
        scale : float, optional
            Give every model that you compare the same one. The default is this fit's.
        """
        if self._fit.likelihood.is_likelihood:
            raise InputError("qic is for a GEE. This model has a likelihood, so use aic.")
        if self._fit.likelihood.absorbs:
            raise InputError("qic is not defined under fixed effects. Compare by wald_test.")
        return diagnostics.qic(self._inference, check_scale(self.scale if scale is None else scale))

    def _by_row(self, values: Array) -> pd.Series:
        return self._design.series(self._fit.rows, values)

    @property
    def fittedvalues(self) -> pd.Series:
        """The population-averaged mean of each row that has a response."""
        return self._by_row(diagnostics.fitted(self._fit))

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._by_row(self._fit.rows.y - diagnostics.fitted(self._fit))

    resid_response = resid

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over its standard deviation, with `scale` taken as 1 as in statsmodels."""
        return self._by_row(diagnostics.pearson(self._fit))

    @property
    def resid_working(self) -> pd.Series:
        """`resid` on the scale of the linear predictor."""
        return self._by_row(diagnostics.working(self._fit))

    @property
    def resid_deviance(self) -> pd.Series:
        """The family's deviance residuals about `fittedvalues`."""
        return self._by_row(diagnostics.deviance(self._fit))

    @property
    def random_effects(self) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """The conditional modes of the random effects, one row for each cluster with a response.

        With two levels it is a dict of two such tables, by the names of the levels.
        """
        return effects.random_effects(self._design, self._fit)

    @property
    def fixed_effects(self) -> pd.Series:
        """The absorbed effect of each cluster, for a formula that ends in ``| id``."""
        return effects.fixed_effects(self._design, self._fit)

    @checked_call
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: dict[str, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Each covariate's effect on the population mean, through every term and curve it is in.

        A number gets `semirep_sm.functionals.slope`; a category, contrasts with its reference.
        A covariate in which a term jumps has no slope, and is left out with a warning.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Leave the numeric covariates as observed, or set them for everyone.
        atexog : dict, optional
            Values to set for everyone, by name.
        dummy : bool
            For a covariate that is 0 or 1, give the contrast and not the slope.
        method, count
            Only their defaults are offered.

        Returns
        -------
        MarginalEffects
        """
        summarise = self.summary_functional
        return marginal_effects(self._design, summarise, at, method, atexog, dummy, count)

    @checked_call
    def smooth(self, name: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """One curve or surface with its standard error, and its pointwise and simultaneous bands.

        The bands allow for smoothing bias, so they are wider than ``se`` alone implies.

        Parameters
        ----------
        name : str, optional
            The variable, such as ``"age"``, or the term, such as ``"s(age):sex[F]"`` or
            ``"te(age, year)"``.
            It may be left out if there is one curve.
        at : array_like, dict or DataFrame, optional
            Values of a curve's argument; by default its grid. For a surface, a frame of points,
            or a dict of values for each variable, which are crossed; by default a lattice over
            the data.
        alpha : float

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, ``lower_simultaneous`` and
            ``upper_simultaneous``, indexed by the values.
        """
        j, alpha = self._design.layout.find_smooth(name), check_fraction("alpha", alpha)
        return smooth_table(self._design, self._inference, j, at, alpha)

    def smooth_tests(self) -> pd.DataFrame:
        """Each curve's bandwidth, `edf`, and p-values for no effect and for a straight line.

        A cyclic curve cannot be a straight line, so its second p-value is NaN. For ``s(a, b)``
        "straight" means a plane, and for ``te`` and ``ti`` it allows the product ab too.
        """
        pvalues = np.reshape(
            [smooth_pvalues(self._inference, j) for j in range(len(self._fit.bandwidths))], (-1, 2)
        )
        columns = [self.bandwidth, self.edf, *pvalues.T]
        names = ["bandwidth", "edf", "pvalue_no_effect", "pvalue_linear"]
        return pd.DataFrame(np.column_stack(columns), self._design.layout.smooths, names)

    @checked_call
    def get_prediction(
        self, newdata: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """As `predict`, with standard errors and intervals: call ``.summary_frame()`` on it."""
        design, fit = self._design, self._fit
        linear = check_choice("which", which, ("mean", "linear")) == "linear"
        if fit.likelihood.absorbs:
            raise InputError(
                "Under fixed effects one row's mean has no consistent standard error. Use predict, "
                "or summary_functional(fn.mean(), at=...) for an average."
            )
        if newdata is None:
            if offset is not None or exposure is not None:
                raise InputError("offset= and exposure= belong to new rows. Give newdata too.")
            present, places = np.unique(fit.rows.position, return_inverse=True)
            return Prediction(
                self._inference, fit.rows, linear, places, design.table.index[present]
            )
        frame = read_newdata(design, newdata)
        rows, places = design.new_rows(frame, offset=offset, exposure=exposure)
        check_range(fit, rows.arguments())
        return Prediction(self._inference, rows, linear, places, frame.index)

    @checked_call
    def predict(
        self, newdata: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """Predict the population-averaged mean, or the linear predictor.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default the rows that were fitted.
        which : {"mean", "linear"}
        offset, exposure : array_like, optional
            For the new rows, if the model was given them as arrays and not as columns.

        Returns
        -------
        Series
            Under the index of the data; NaN for a row that lacks a covariate.
        """
        if self._fit.likelihood.absorbs:
            linear = check_choice("which", which, ("mean", "linear")) == "linear"
            given = {"offset": offset, "exposure": exposure}
            return effects.predict_with_effects(self._design, self._fit, newdata, linear, **given)
        return self.get_prediction(newdata, which, offset=offset, exposure=exposure).predicted_mean

    @checked_call
    def simulate(self, seed: Any = None) -> pd.Series:
        """Draw new responses, with new random effects, for the rows that were fitted.

        A GEE has no joint distribution, so its responses come from a Gaussian copula with
        about the working correlation.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
        """
        fit, rng = self._fit, np.random.default_rng(seed_sequence(seed))
        if doubt := fit.likelihood.check_distribution(fit.aux, self._inference.aux_se):
            warn(f"{doubt}, so the simulated responses vary otherwise. srm.glmm may fit better.")
        return self._by_row(fit.likelihood.simulate(fit.rows, fit.eta, fit.aux, rng))

    @checked_call
    def summary(self, alpha: float = 0.05) -> Report:
        """The fit as a table: print it, or call ``as_text``, ``as_html`` or ``as_latex``."""
        facts, notes = description.facts(self), description.notes(self)
        return build_report(self, facts, notes, check_fraction("alpha", alpha))

    @checked_call
    def plot_smooth(
        self,
        name: str | None = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        rug: bool = True,
        partial_residuals: bool = False,
        ax: Any = None,
    ) -> Any:
        """Plot curves with their pointwise bands, one panel for each term.

        A surface gets a contour plot, which is blank far from the data. It is hatched where its
        band includes zero, the surface's mean; ``rug`` marks the data, and ``partial_residuals``
        colours them.

        Parameters
        ----------
        name : str, optional
            A variable or term; by default all.
        alpha : float
        simultaneous : bool
            Add the simultaneous band, dashed; for a surface, hatch by that band.
        rug, partial_residuals : bool
        ax : Axes or list of Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        alpha = check_fraction("alpha", alpha)
        return plots.plot_smooth(
            self._design, self._inference, name, alpha, simultaneous, rug, partial_residuals, ax
        )

    @checked_call
    def plot_bandwidth(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Plot the cross-validation criterion against the bandwidth, and return the figure."""
        return plots.plot_bandwidth(self._design, self._fit, self._state.searches, name, ax)

    @checked_call
    def plot_diagnostics(self, which: str | None = None, *, ax: Any = None) -> Any:
        """Plot residuals against fitted values, their normal quantiles, and cluster influence.

        A second row shows the observed and the model's spread against time and the fitted mean,
        and the mean residual against time. Without ``time=``, a covariate stands in for it.

        Parameters
        ----------
        which : {"residuals", "qq", "influence", "spread", "spread_fitted", "trend"}, optional
            By default all six, or as many as there are axes.
        ax : Axes or list of Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return diagnostic_plots.plot_diagnostics(self._design, self._inference, which, ax)

    @checked_call
    def save(self, path: Any) -> None:
        """Write the fit to a file that `semirep_sm.load` reads.

        The file holds every column of the data, so guard it as you guard them.

        Parameters
        ----------
        path : str or path
            Replaced only once the new file is complete.
        """
        record = {
            "specification": encode_specification(self._design.specification),
            "likelihood": self.model._recipe.to_record(),
            "fit": self._state.to_record(with_companion=True),
        }
        archive.write(path, record)

    @classmethod
    def load(cls, path: Any) -> Any:
        """Not offered here, since statsmodels' method reads pickles: use `semirep_sm.load`."""
        raise InputError("Open a saved fit with semirep_sm.load(path).")
