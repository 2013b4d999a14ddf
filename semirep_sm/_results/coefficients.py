"""The part of a results object that statsmodels defines: coefficients and tests of them."""

import re
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._design.design import Design
from .._design.formula import syntax
from .._errors import InputError, check_fraction, checked_call, listing, suggest
from .._inference.inference import Inference
from .._numeric import Array, standard_errors
from . import arguments


class Coefficients(LikelihoodModelResults):
    """statsmodels' inference, labelled with pandas and computed on first use."""

    def __init__(self, model: Any, design: Design, inference: Inference) -> None:
        self.model, self._design, self._inference = model, design, inference
        self._fit = fit = inference.fit
        self._names = list(design.layout.columns)
        self.cov_type = fit.options.cov_type
        self.use_t = fit.options.small_sample
        self.nobs = len(fit.rows)
        self.n_groups = fit.rows.groups.n
        self.df_resid_inference = inference.fitted_sampling.df

    def _series(self, values: Array) -> pd.Series:
        series = pd.Series(values, self._names, dtype=float, copy=True)
        lost = self._inference.unidentified_params
        return series.mask(lost) if lost.any() else series

    @cached_property
    def _plain(self) -> LikelihoodModelResults:
        """The same estimates as bare arrays, for statsmodels' own code to work on."""
        return self._bare(self._fit.params, self._inference.params_cov)

    def _bare(self, params: Array, cov: Array) -> LikelihoodModelResults:
        names = self._names if len(params) == len(self._names) else [*map(str, range(len(params)))]
        model = SimpleNamespace(
            data=SimpleNamespace(cov_names=names), exog_names=names, k_constant=0
        )
        plain = LikelihoodModelResults(model, params, cov, use_t=self.use_t)
        plain.df_resid = self.df_resid_inference
        return plain

    def _df(self, matrix: Array) -> Any:
        """Degrees of freedom for each combination of the coefficients."""
        return self._inference.degrees_of_freedom(matrix @ self._fit.basis.to_params, False)

    @cached_property
    def _own_df(self) -> pd.Series:
        return self._series(self._df(np.eye(len(self._names))))

    @property
    def _reference(self) -> Any:
        """The distribution of each of `tvalues`."""
        return stats.t(self._own_df.to_numpy()) if self.use_t else stats.norm()

    @property
    def params(self) -> pd.Series:
        """The coefficients. ``Intercept`` is the level of the model with its curves centred."""
        return self._series(self._fit.params)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._series(self._plain.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._series(self._plain.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the coefficients."""
        return self._series(2 * self._reference.sf(np.abs(self._plain.tvalues)))

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance over `scale`."""
        return self.cov_params() / self.scale

    @property
    def scale(self) -> float:
        """The error variance or dispersion; 1 for a family that fixes it."""
        if np.isnan(self._inference.reported.get("scale", 1.0)):
            return np.nan
        return self._fit.likelihood.scale(self._fit.aux)

    @checked_call
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients, in columns 0 and 1."""
        half = self.bse * self._reference.isf(check_fraction("alpha", alpha) / 2)
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The coefficients' covariance matrix; it takes statsmodels' arguments."""
        options = arguments.cov_options(self._names, self.scale, *args, **kwargs)
        cov = self._plain.cov_params(**options)
        if args or kwargs:
            return cov
        lost = self._inference.unidentified_params
        return pd.DataFrame(np.where(lost | lost[:, None], np.nan, cov), self._names, self._names)

    def _constraints(self, given: Any) -> Any:
        """Read hypotheses in words, whatever their spacing: ``pos(month-4) = 0``."""
        several = isinstance(given, list | tuple) and all(isinstance(part, str) for part in given)
        if not (several or isinstance(given, str)):
            try:
                given = arguments.in_order(given, self._names)
                parsed = patsy.DesignInfo(self._names).linear_constraint(given)
            except (TypeError, ValueError, patsy.PatsyError):
                raise InputError(
                    f"A hypothesis must be text, or a matrix with {len(self._names)} columns."
                ) from None
            if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
                raise InputError("A hypothesis must hold finite numbers, and this one does not.")
            return parsed.coefs, parsed.constants
        text = ", ".join(given) if several else given
        if not text.strip():
            raise InputError("The hypothesis is empty. Name a coefficient, as in 'x = 0'.")
        codes = {"".join(name.split()): f"coefficient_{j}_" for j, name in enumerate(self._names)}
        patterns = (
            r"\s*".join(map(re.escape, key)) for key in sorted(codes, key=len, reverse=True)
        )
        pattern = rf"(?<![\w.])(?:{'|'.join(patterns)})(?![\w.\[])"
        coded = re.sub(pattern, lambda match: codes["".join(match[0].split())], text)
        for name in syntax.names(coded.replace("=", "+")):
            if name.text not in codes.values():
                raise InputError(
                    f"The hypothesis {text!r} uses {name.text!r}, which is not a coefficient. "
                    f"{suggest(name.text, self._names)}"
                )
        try:
            parsed = patsy.DesignInfo(list(codes.values())).linear_constraint(coded)
        except patsy.PatsyError as error:
            raise InputError(f"The hypothesis {text!r} cannot be read: {error.message}.") from None
        return parsed.coefs, parsed.constants

    @checked_call
    def _identified(self, matrix: Array) -> Array:
        if self._fit.unidentified.moves(matrix @ self._fit.basis.to_params).any():
            lost = np.array(self._names)[self._inference.unidentified_params]
            raise InputError(
                f"The data do not identify {listing(lost)}, so this cannot be tested. Fit a "
                "simpler model."
            )
        return matrix

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time, given as a matrix or as text: ``"a = b"``.

        Each has its own degrees of freedom, ``df_denom``: fewer if it rests on a few clusters.
        """
        matrix, constants = self._constraints(r_matrix)
        cov_p = arguments.read_cov(cov_p, self._names)
        use_t = arguments.check_flag("use_t", self.use_t if use_t is None else use_t)
        plain, rows = self._plain, matrix
        if cov_p is None:
            # Not by way of cov_params(): beside powers of a year it has too few digits for a
            # combination, and under two-way clustering it has been made positive.
            variances = self._inference.of_combinations(self._identified(matrix)).variances()
            estimates = matrix @ self._fit.basis.to_params @ self._fit.coef
            plain, rows = self._bare(estimates, np.diag(variances)), np.eye(len(matrix))
        test = plain.t_test((rows, constants), cov_p=cov_p, use_t=use_t)
        if test.distribution != "t" or cov_p is not None:
            return test
        df = np.squeeze(self._df(matrix))[()]
        return ContrastResults(effect=test.effect, t=test.tvalue, sd=test.sd, df_denom=df)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> ContrastResults:
        """Test linear hypotheses jointly; it takes statsmodels' arguments.

        Under ``small_sample=True`` the robust statistic is referred to Hotelling's distribution,
        which allows for a covariance that is estimated from few clusters.
        """
        matrix, constants = self._constraints(r_matrix)
        options = {"use_f": bool(self.use_t)} | arguments.wald_test(*args, **kwargs)
        own_cov = "cov_p" in options or "invcov" in options
        options["cov_p"] = arguments.read_cov(options.get("cov_p"), self._names)
        if "invcov" in options:
            options["invcov"] = arguments.read_invcov(options["invcov"], len(matrix))
        else:  # rows of zeros, as in np.diag([0, 1, 1])
            stated = matrix.any(1)
            if not stated.any() or constants[~stated].any():
                raise InputError("A hypothesis has no coefficient in it. Leave that one out.")
            matrix, constants = matrix[stated], constants[stated]
            arguments.check_consistent(matrix, constants)
        rank = np.linalg.matrix_rank(matrix)
        if self.cov_type == "robust" and not own_cov and rank > self.df_resid_inference:
            other = ", or use cov_type='model'" * self._design.is_simple_sample
            raise InputError(
                f"A robust test of {len(matrix)} constraints needs more than "
                f"{self._inference.fitted_sampling.describe()}. "
                f"Test fewer at once{other}."
            )
        plain, gradient = self._plain, self._identified(matrix) @ self._fit.basis.to_params
        if self._inference.covariance.ways and not own_cov:
            cov = self._inference.of_combinations(matrix).for_joint_test()
            plain, matrix = self._bare(gradient @ self._fit.coef, cov), np.eye(len(matrix))
        elif self._fit.basis.mixing is not None and not own_cov and rank == len(matrix):
            # The same hypotheses as orthonormal ones in the fit's coordinates; see t_test.
            basis, root = np.linalg.qr(gradient.T)
            plain = self._bare(self._fit.coef, self._inference.coef_cov)
            matrix = gradient = basis.T
            constants = np.linalg.solve(root.T, constants)
        if "invcov" not in options:
            # statsmodels would take a coefficient in small units for a loss of rank.
            size = standard_errors(matrix, plain.cov_params(cov_p=options["cov_p"]))[:, None]
            if own_cov and not size.all():
                raise InputError("cov_p gives a hypothesis no variance, so it cannot be tested.")
            matrix, constants, gradient = matrix / size, constants / size, gradient / size
        test = plain.wald_test((matrix, constants), **options)
        if test.distribution != "F" or self.cov_type != "robust" or own_cov:
            return test
        df = self._inference.degrees_of_freedom(gradient, True)
        left = max(df - test.df_num + 1, 1)
        statistic = test.fvalue * left / (left + test.df_num - 1)
        return ContrastResults(F=statistic, df_denom=left, df_num=test.df_num)

    @checked_call
    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """`wald_test`, always referred to the F distribution."""
        return self.wald_test(r_matrix, cov_p=cov_p, invcov=invcov, use_f=True)

    @checked_call
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each parametric term, all its columns at once. Smooths are in `smooth_tests`.

        Parameters
        ----------
        skip_single : bool
            Leave out terms of one column.
        extra_constraints : list of (str, hypothesis), optional
        combine_terms : list of str, optional
            For each, also test together all the terms whose names contain it.
        scalar : bool
            If False, each statistic is a 1 × 1 array, as in statsmodels.
        """
        extra, combined = arguments.term_options(extra_constraints, combine_terms)
        skip_single = arguments.check_flag("skip_single", skip_single)
        identity = np.eye(len(self._names))
        terms = {name: identity[place] for name, place in self._design.terms.slices.items()}
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
        for part in combined:
            if not any(part in name for name in terms):
                raise InputError(f"No term contains {part!r}. The terms are {listing(terms)}.")
            tests.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))
        tests += extra
        found = []
        for name, constraint in tests:
            try:
                found.append(self.wald_test(constraint, scalar=scalar))
            except InputError as error:
                raise InputError(f"In the test of {name}: {error}") from None
        rows = [
            (
                t.statistic,
                np.asarray(t.pvalue).item(),
                *((int(t.df_num), t.df_denom) if self.use_t else [int(t.df_denom)]),
            )
            for t in found
        ]
        columns = ["statistic", "pvalue", "df_constraint"] + ["df_denom"] * self.use_t
        table = pd.DataFrame(rows, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, term_name: str, *args: Any, **kwargs: Any) -> Any:
        """Not offered: compare levels with ``summary_functional(...).contrast(pairwise=True)``."""
        raise InputError(
            f"Compare levels with summary_functional(fn.mean(), at={{{term_name!r}: [...]}})"
            ".contrast(pairwise=True), or test coefficients with t_test."
        )

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Not offered: every result is computed from the fit itself."""
        raise InputError("A fit cannot be given other parameters. Fit the model again.")

    def remove_data(self) -> None:
        """Not offered: summaries and standard errors are computed from the data."""
        raise InputError(
            "A fit needs its data for every summary. Keep params and cov_params() instead."
        )
