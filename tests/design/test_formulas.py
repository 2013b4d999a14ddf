import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import STRAIGHT

ENGINES = pytest.mark.parametrize("engine", ["formulaic", "patsy"])


def fitted(formula, data, engine="formulaic", **options):
    return (
        srm.gee(formula, data, groups="id", formula_engine=engine, **options)
        .fit(bandwidth=0.2)
        .predict(data)
    )


@ENGINES
@pytest.mark.parametrize(
    ("formula", "parametric"),
    [
        ("y ~ x * arm + s(z)", "y ~ x * arm + z"),
        ("np.log(cost) ~ C(visit) + s(np.log(z))", "np.log(cost) ~ C(visit) + np.log(z)"),
        ("y ~ 0 + arm + s(z)", "y ~ arm + z"),
        ("y ~ s(z) + x - 1", "y ~ x + z"),
        ("y ~ s(z) + s(w)", "y ~ z + w"),
        ("y ~ s(z, by=x)", "y ~ x + x:z"),
        ("y ~ x + s(z) + s(z, by=x)", "y ~ x * z"),
        ("y ~ s(z, by=arm)", "y ~ arm * z"),
        ("y ~ s(z) + s(z, by=factor(side))", "y ~ side * z"),
        ("y ~ I(z > 0.5) + s(z)", "y ~ I(z > 0.5) + z"),
        ("y ~ bs(x, df=4) + s(center(z))", "y ~ bs(x, df=4) + z"),
        ("y ~ (x + w + arm)^2 + I(x^2)", "y ~ (x + w + arm)**2 + I(x**2)"),
    ],
)
def test_straight_lines_give_least_squares(data, formula, parametric, engine):
    res = srm.gee(formula, data, groups="id", formula_engine=engine).fit(**STRAIGHT)
    ols = smf.ols(parametric, data).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False}
    )
    new = data.iloc[:7]
    assert_allclose(
        res.get_prediction(new).summary_frame(),
        ols.get_prediction(new).summary_frame().iloc[:, :4],
        atol=1e-7,
    )
    assert_allclose(res.df_resid, ols.df_resid)


def test_varying_coefficients_are_recovered():
    rng = np.random.default_rng(0)
    data = srm.datasets.simulate_sine(2000, seed=0).assign(
        x=rng.normal(size=12000), w=rng.random(12000)
    )
    data["y"] += data["x"] * np.cos(4 * data["z"]) + (data["cluster"] % 2) * np.sin(6 * data["w"])
    formula = "y ~ x1 + x2 + s(z) + s(z, by=x) + s(w, by=odd)"
    res = srm.gls(
        formula, data.assign(odd=(data["cluster"] % 2).astype("category")), groups="cluster"
    ).fit()
    at = np.linspace(0.05, 0.95, 10)
    assert_allclose(res.smooth("s(z):x", at)["estimate"], np.cos(4 * at), atol=0.1)
    assert_allclose(res.smooth("s(w):odd[1]", at)["estimate"], np.sin(6 * at), atol=0.12)
    pvalues = res.smooth_tests()["pvalue_no_effect"]
    assert pvalues.pop("s(w):odd[0]") > 0.01
    assert (pvalues < 1e-6).all()
    assert res.bandwidth.nunique() == 4


def test_patsy_gives_its_own_names_and_the_same_fit(data):
    formula = "y ~ C(arm, Treatment('b')) + pos(x-1) + standardize(w) + s(z)"
    ours, theirs = (
        srm.gls(formula, data, groups="id", formula_engine=e).fit() for e in ("formulaic", "patsy")
    )
    expected = smf.ols("y ~ C(arm, Treatment('b'))", data).exog_names
    assert list(theirs.params.index) == [*expected, "pos(x - 1)", "standardize(w)"]
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse])


@ENGINES
def test_spellings_from_r(data, engine):
    r = fitted(
        "count ~ log(w) + factor(side) + offset(log(years)) + s(z)", data, engine, family="poisson"
    )
    ours = fitted("count ~ np.log(w) + C(side) + s(z)", data, family="poisson", exposure="years")
    assert_allclose(r, ours)


@ENGINES
def test_the_callers_names_are_used_but_hide_nothing(data, engine):
    def bend(x, at):
        return np.abs(x - at)

    knot, extra, C, s = 0.5, data["w"].to_numpy(), 3, "text"  # noqa: F841
    model = srm.gee(
        "y ~ bend(x, knot) + extra + C(side) + s(z)", data, groups="id", formula_engine=engine
    )
    assert_allclose(
        model.fit(bandwidth=0.2).predict(), fitted("y ~ np.abs(x - 0.5) + w + side + s(z)", data)
    )


@ENGINES
def test_awkward_column_names(data, engine):
    expected = fitted("y ~ x + pos(w - 0.5) + np.log(years) + time + arm + s(z)", data)
    names = {
        "y": "my y",
        "x": "pos",
        "w": "s",
        "years": "bdi.pre",
        "time": "log",
        "arm": "côté é",
        "z": "âge (ans)",
    }
    formula = "`my y` ~ pos + pos(s - 0.5) + log(bdi.pre) + log + Q('côté é') + s(`âge (ans)`)"
    assert_allclose(fitted(formula, data.rename(columns=names), engine), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1|id)", "random effect. Use srm.glmm"),
        ("y ~ x + (1 + x | id) + s(z)", "random effect. Use srm.glmm"),
        ("y ~ s(id, bs='re')", "srm.glmm"),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ x + log(w)**2", r"I\(log\(w\)\*\*2\)"),
        ("y ~ x:s(z)", r"s\(z, by=x\)"),
        ("y ~ .", "List the terms"),
        ("y ~ x +", "no term after it"),
        ("y ~ s(z", "brackets"),
        ("x + s(z)", "response ~ terms"),
        ("y ~ yeers", "Did you mean 'years'"),
        ("y ~ yeers.fillna(0)", "Did you mean 'years'"),
        ("y ~ s(z, by=arm.str[0])", "gives labels"),
        ("y ~ scale", "'scale', which is not a column"),
        ("y ~ spline(x)", "not defined here"),
        ("y ~ y + x", "also stands among the terms"),
        ("y ~ z + s(z)", r"z and s\(z\) are aliased"),
        ("y ~ I(z**2) + s(z)", "aliased"),
        ("y ~ s(z) + s(log(z))", "same curve"),
        ("y ~ x:z + s(z, by=x)", r"aliased.*x:z, s\(z\):x"),
        ("y ~ x + w + I(x - w)", r"aliased.*x, w, I\(x - w\)"),
        ("y ~ I(0 * x + 1) + w", "constant"),
        ("y ~ s(side)", r"s\(side\) needs at least 3"),
        ("y ~ s(arm)", "must be numeric"),
        ("y ~ log(count)", r"log\(count\) is -inf where count = 0"),
        ("log(count) ~ x", r"log\(count\) is -inf where count = 0"),
        ("arm ~ x", "two levels"),
        ("cbind(successes, failures) ~ x", "Binomial"),
        ("y ~ 0", "no terms"),
    ],
)
@ENGINES
def test_mistakes_get_a_hint(data, formula, message, engine):
    with pytest.raises(srm.SemirepError, match=message):
        fitted(formula, data, engine)


@ENGINES
def test_missing_values_are_dropped_before_transforms(data, engine):
    formula = "I(y > 0) ~ center(x) + I(w > 0.5) + s(z)"
    data.loc[3, "x"] = data.loc[4, "w"] = data.loc[5, "y"] = np.nan
    res = srm.gee(formula, data, groups="id", formula_engine=engine).fit(bandwidth=0.2)
    assert_allclose(res.predict(), fitted(formula, data.dropna()))
    assert len(res.summary_functional(lambda p: np.ones(len(data) - 2)).estimate) == 1
    assert list(np.flatnonzero(res.predict(data).isna())) == [3, 4]
    text = " ".join(str(res.summary()).split())
    assert "Missing responses: 1" in text
    assert "Rows dropped: 2" in text
    with pytest.raises(srm.SemirepError, match="'x' in 1 rows"):
        srm.gee(formula, data, groups="id", missing="raise")


@ENGINES
def test_at_recomputes_terms_with_what_the_fit_learnt(data, engine):
    res = srm.gls(
        "y ~ center(x) * arm + pos(x) + s(z)", data, groups="id", formula_engine=engine
    ).fit(bandwidth=0.2)
    found = res.summary_functional(fn.mean(), at={"x": 2, "arm": "b"}).estimate
    assert_allclose(found, res.predict(data.assign(x=2, arm="b")).mean())
    assert_allclose(res.predict(data.iloc[[5]]), res.predict().iloc[5])
    assert_allclose(res.predict(data.iloc[5][["x", "arm", "z"]].to_dict()), res.predict().iloc[5])
    for attempt in (
        lambda: res.predict(data.assign(arm="d")),
        lambda: res.summary_functional(fn.mean(), at={"arm": "d"}),
    ):
        with pytest.raises(srm.SemirepError, match="level 'd', which the fit has not seen"):
            attempt()


def test_unused_levels_make_no_columns(data):
    data["arm"] = pd.Categorical(data["arm"], ["none", "c", "b", "a"])
    assert list(srm.gls("y ~ arm", data, groups="id").exog_names) == [
        "Intercept",
        "arm[T.b]",
        "arm[T.a]",
    ]


@ENGINES
@pytest.mark.parametrize(
    "terms",
    [
        "I(x - x.mean())",
        "I(x > np.median(x))",
        "I(x / x.max())",
        "s(x / x.std())",
        "z + offset(x - np.mean(x))",
    ],
)
def test_a_term_that_uses_other_rows_fits_but_takes_no_new_values(data, terms, engine):
    res = srm.gls(f"y ~ {terms}", data, groups="id", formula_engine=engine).fit()
    assert_allclose(res.summary_functional(fn.mean()).estimate, res.undersmoothed.predict().mean())
    for attempt in (
        lambda: res.predict(data),
        lambda: res.summary_functional(fn.mean(), at={"x": 1}),
    ):
        with pytest.raises(srm.SemirepError, match=r"depends on other rows.*center"):
            attempt()


@ENGINES
def test_a_flag_gives_a_curve_to_each_side(data, engine):
    flagged = fitted("y ~ s(z, by=side)", data.astype({"side": bool}), engine)
    assert_allclose(flagged, fitted("y ~ s(z, by=C(side))", data))
    with pytest.warns(srm.SemirepWarning, match="no curve where it is 0"):
        fitted("y ~ s(z, by=side)", data, engine)


def test_a_function_that_changes_after_the_fit_is_noticed(data):
    knots = [0.0]

    def hinge(x):
        return np.maximum(x, knots[0])

    res = srm.gls("y ~ hinge(x)", data, groups="id").fit()
    res.predict(data)
    knots[0] = 1.0
    with pytest.raises(srm.SemirepError, match="changed since the fit"):
        res.predict(data)
