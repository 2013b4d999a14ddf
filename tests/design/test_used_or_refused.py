"""A term or argument has the meaning that it has in R or statsmodels, or is refused by name."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn


def refused(message):
    return pytest.raises(srm.SemirepError, match=message)


@pytest.mark.parametrize("argument", ["propensity", "dropout", "treatment"])
def test_an_offset_is_refused_in_the_models_for_weights(data, argument):
    data.loc[(data["visit"] > 1) & (data["id"] % 3 == 0), "y"] = np.nan
    res = srm.gee("y ~ x + side", data, groups="id", time="visit").fit()
    with refused(f"{argument} cannot hold offset"):
        res.summary_doubly_robust(fn.mean(), at={"side": [0, 1]}, **{argument: "x + offset(z)"})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ np.maximum(x, z, w)", {}, "has 3 arguments but takes 2"),
        ("y ~ log(w, 2)", {}, "to the base b"),
        ("y ~ s(visit | id)", {}, "bitwise or"),
        ("y + 1 ~ x", {}, "1 uses no column"),
        ("y ~ x + offset()", {}, "with one argument"),
        ("y ~ s(z) + s(z, by=C(arm, Sum))", {}, "this contrast has none"),
        ("y ~ x", {"scale_formula": "0 + x"}, "without an intercept"),
        ("y ~ x", {"scale_formula": "x - 1"}, "without an intercept"),
        ("y ~ x", {"cov_struct": np.eye(3)}, "cov_struct must be one of"),
    ],
)
def test_what_would_be_ignored_is_refused(data, formula, options, message):
    with refused(message):
        srm.gee(formula, data, **options)


def test_r_spellings_of_the_intercept_and_of_a_repeated_offset(data):
    ours = srm.gee("y ~ x + -1 + offset(z) + offset(z)", data).fit()
    assert_allclose(ours.params, smf.ols("I(y - z) ~ 0 + x", data).fit().params)


def test_a_comparison_beside_and_needs_brackets(data):
    with pytest.warns(srm.SemirepWarning, match="bind more tightly"):
        srm.gee("y ~ I(side & visit > 0)", data)
    srm.glmm("y ~ np.where((side > 0) & (visit > 0), x > 0, 2) + (I(x > 0) | id)", data)


def test_the_curves_of_a_category_differ_from_its_chosen_reference(data):
    recoded = data.assign(arm=pd.Categorical(data["arm"], ["b", "a", "c"]))
    ours = srm.gee("y ~ s(z) + s(z, by=C(arm, Treatment('b')))", data).fit(bandwidth=0.2)
    expected = srm.gee("y ~ s(z) + s(z, by=arm)", recoded).fit(bandwidth=0.2)
    assert list(ours.bandwidth.index) == list(expected.bandwidth.index)
    assert_allclose(ours.fittedvalues, expected.fittedvalues)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("s(z, by=x * w)", "s(z, by=product)"),
        ("s(z) + s(z, by=arm)", "s(z, by=arm)"),
        ("0 + arm", "arm"),
    ],
)
def test_scale_formula_reads_terms_as_the_formula_does(data, written, meant):
    data["product"] = data["x"] * data["w"]
    ours, expected = (srm.gls("y ~ x", data, scale_formula=f).fit() for f in (written, meant))
    assert_allclose(ours.llf, expected.llf)


def test_a_fit_of_an_earlier_release_keeps_its_meaning(data):
    model = srm.gee("y ~ x", data)

    def released(**changes):
        spec = replace(model._design.specification, rules=2, **changes)
        return srm.SemiparametricModel(spec, model._recipe).fit(bandwidth=0.3)

    twice = smf.ols("I(y - 2 * z) ~ x", data).fit()
    assert_allclose(released(formula="y ~ x + offset(z) + offset(z)").params, twice.params)
    curves = released(formula="y ~ s(z) + s(z, by=C(arm, Treatment('b')))").bandwidth.index
    assert "s(z):arm[b]" in curves
    assert "sd_ratio[x:w]" in released(scale_formula="0 + s(z, by=x * w)").aux_params
    released(formula="y ~ z.pow(2) + s(z) + s(visit | id)")


@pytest.mark.parametrize("expression", [pl.col("x") > 0, pc.field("x"), lambda frame: frame["x"]])
def test_an_expression_in_place_of_a_column_is_refused(data, expression):
    data.loc[::7, "y"] = np.nan
    res = srm.gee("y ~ x", data, offset="z").fit()
    roles = ("groups", "time", "subset", "weights", "offset", "cluster")
    for attempt in (
        *(lambda role=role: srm.gee("y ~ x", data, **{role: expression}) for role in roles),
        lambda: srm.gee("y ~ x", data, groups=["id", expression]),
        lambda: srm.gee("y ~ x", data, survey=srm.Survey(fpc=expression)),
        lambda: res.predict({"x": expression, "z": 0}),
        lambda: res.predict(data, offset=expression),
        lambda: res.summary_functional(fn.mean(), by=expression),
        lambda: res.summary_doubly_robust(fn.mean(), propensity=expression),
        lambda: res.summary_doubly_robust(fn.mean(), propensity="x", delta=1, delta_for=expression),
    ):
        with pytest.raises(TypeError, match="an expression or function"):
            attempt()


def test_weights_keep_their_labels_and_masks(data):
    shuffled, light = data.sample(frac=1, random_state=0), data["w"] < 0.7
    for frame, weights, expected in [
        (shuffled, data[["w"]], data),
        (data, pl.from_pandas(data[["w"]]), data),
        (data, pa.table({"w": data["w"]}), data),
        (data, ["w"], data),
        (data, np.ma.masked_where(~light, data["w"].to_numpy()), data[light]),
    ]:
        theirs = smf.wls("y ~ x", expected, weights=expected["w"]).fit()
        assert_allclose(srm.gee("y ~ x", frame, weights=weights).fit().params, theirs.params)


def test_two_way_clusters_may_come_as_a_table(data):
    data["wave"] = np.arange(len(data)) % 25
    expected, both = srm.gee("y ~ x", data, cluster=["id", "wave"]).fit(), data[["id", "wave"]]
    for cluster in (both, both.to_numpy(), both.columns):
        assert_allclose(srm.gee("y ~ x", data, cluster=cluster).fit().bse, expected.bse)


def test_a_table_as_long_as_the_data_is_still_a_table(data):
    data["key"] = np.arange(len(data))[::-1] + 1000
    lookup = data.set_index("key")["x"].sort_index()  # noqa: F841
    assert_allclose(srm.gee("y ~ key.map(lookup)", data).exog[:, 1], data["x"])


def test_a_bandwidth_may_be_a_numpy_duration(data):
    model = srm.gee("y ~ s(z)", data)
    for bandwidth in (np.timedelta64(6, "h"), np.array(0.25)):
        assert_allclose(model.fit(bandwidth=bandwidth).bandwidth, 0.25)


def test_attributes_set_on_a_family_are_named(data):
    for name, value in (("alpha", 2.0), ("weights", np.ones_like)):
        family = sm.families.Gamma(sm.families.links.Log())
        setattr(family, name, value)
        with refused(f"has its own {name}"):
            srm.gee("cost ~ x", data, family=family)
    family = sm.families.Gaussian()
    family.scale = 2.0
    with pytest.warns(srm.SemirepWarning, match="scale that was set .* no effect"):
        srm.glmm("y ~ x", data, groups="id", family=family)
