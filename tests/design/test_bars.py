"""lme4's and fixest's bars in a formula, and a fuzz test of the whole syntax."""

import warnings
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm

from ..simulated import clustered


@pytest.fixture(scope="module")
def school():
    data = clustered(np.random.default_rng(0), 30, (4, 6))
    data["child"] = "c" + (2 * data["id"] + data["side"]).astype(str)
    return data.assign(**{"school id": data["id"], "school.id": data["id"]})


@pytest.mark.parametrize(
    "same",
    [
        ["(1|id)", "(1 | `school id`)", "(1 | school.id)", "(1 || factor(id))", "(1|id) + (1|id)"],
        ["(x | id)", "(1 + x | id)"],
        ["(1 + x || id)", "(x || id)", "(0 + x | id) + (1 | id)", "(1 | id) + (x - 1 | id)"],
        ["(1 | id/side)", "(1 | id) + (1 | side:id)", "(1 | child) + (1 | id)", "(1 | id/child)"],
        ["(1 | child)", "(1 | id:side)"],
    ],
    ids=lambda same: same[0],
)
@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_spellings_of_one_model(school, same, engine):
    fits = [srm.glmm(f"y ~ {bars} + x", school, formula_engine=engine).fit() for bars in same]
    assert_allclose([fit.llf for fit in fits], fits[0].llf, atol=1e-6)
    assert len({len(fit.aux_params) for fit in fits}) == 1


def test_bars_and_arguments_agree(school):
    old = srm.glmm("y ~ x", school, groups="id", re_formula="1 + x").fit()
    for data, options in ((school, {"groups": "id"}), (school.set_index("id"), {})):
        new = srm.glmm("y ~ x + (1 + x | id)", data, **options).fit()
        assert new.aux_params.equals(old.aux_params)
        assert new.random_effects.equals(old.random_effects)


def test_effects_carry_the_users_labels(school):
    data = school.sample(frac=1, random_state=0)
    data["y"] += 30 * (data["child"] == "c21")
    data.loc[data["id"] == 3, "y"] = np.nan
    effects = srm.glmm("y ~ x + (1 | child) + (1 | id)", data).fit().random_effects
    assert list(effects) == ["id", "child"]
    assert effects["child"]["Intercept"].idxmax() == (10, "c21")
    assert 3 not in effects["id"].index


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1 | id) + (1 | visit)", {}, r"crossed.*cluster=\['id', 'visit'\]"),
        ("y ~ (1 | arm/id/side)", {}, "two levels.*cluster="),
        ("y ~ (1 | id) + (1 | school.id)", {}, "cannot be told apart"),
        ("y ~ (1 | id/time)", {}, "Every subgroup has one response"),
        ("y ~ (1 | id) + (x | id)", {}, "collinear"),
        ("y ~ (0 | id)", {}, "no terms"),
        ("y ~ (s(z) | id)", {}, r"s\(\)"),
        ("y ~ (1 | idd)", {}, "Did you mean 'id'"),
        ("y ~ (1 | id > 3)", {}, "must be a column"),
        ("y ~ (1 | id)", {"groups": "arm"}, "leave out groups="),
        ("y ~ (1 | id)", {"re_formula": "x"}, "Leave out re_formula"),
        ("y ~ x:(1 | id)", {"groups": "id"}, "a term of its own"),
        ("y ~ x + 1 | id", {}, r"\(1 \| id\)"),
        ("y ~ (1 | id) | visit", {}, "cannot be combined"),
        ("y ~ x", {}, r"groups=, or a term such as \(1 \| id\)"),
        ("event ~ (x | id/side)", {"family": "binomial"}, "only random intercepts"),
        ("y ~ (1 | id)", {"cov_struct": "ar1"}, "needs time="),
        ("y ~ (1 | id)", {"cov_struct": "exchangeable"}, "can only be 'ar1'"),
        ("count ~ (1 | id)", {"cov_struct": "ar1", "time": "time", "family": "poisson"}, "srm.gee"),
    ],
)
def test_refusals(school, formula, options, message):
    with pytest.raises(srm.SemirepError, match=message):
        srm.glmm(formula, school, **options)


TERMS = [
    *("x", "arm", "C(side)", "x:arm", "x*w", "I(x^2)", "log(years)", "pos(x - 1)", "1", "0"),
    *(
        "s(z)",
        "s(z, by=x)",
        "s(w, by=arm)",
        "offset(w)",
        "bs(w, df=4)",
        "(x + w)^2",
        "I(side | side)",
    ),
]
RANDOM = [
    *("(1|id)", "(x | id)", "(1 + x || id)", "(1 | id/side)", "(0 + x | id)", "(1 | child)"),
    *("(1 | visit)", "(1 | `school id`:side)", "(C(side) || id)"),
]
ABSORBED = ["| id", "| id + visit", "| child", "| id^side", "| `school id`", "| id + arm^side"]
NOISE = [*"|()/:~+-*^,`'.[]{}0= ", "||", "s(", "id", "C(", "\n"]


def random_model(rng):
    """A sensible formula, half of the time with a few marks put in or taken out."""
    kind = rng.choice(["gls", "gee", "glmm"])
    terms = list(rng.choice(TERMS, rng.integers(1, 4), replace=False))
    if rng.random() < (0.9 if kind == "glmm" else 0.05):
        terms += list(rng.choice(RANDOM, rng.integers(1, 3)))
    formula = "y ~ " + " + ".join(rng.permutation(terms))
    if rng.random() < (0.05 if kind == "glmm" else 0.6):
        formula += " " + rng.choice(ABSORBED)
    for _ in range(rng.choice([0, 0, 0, 1, 1, 2, 4])):
        place = rng.integers(len(formula) + 1)
        cut, noise = (1, "") if rng.random() < 0.4 else (0, rng.choice(NOISE))
        formula = formula[:place] + noise + formula[place + cut :]
    engine = str(rng.choice(["formulaic", "patsy"]))
    return (
        getattr(srm, kind),
        formula,
        {"formula_engine": engine, "groups": rng.choice([None, None, "id"])},
    )


def outcome(seed, data):
    constructor, formula, options = random_model(np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", srm.SemirepWarning)
        try:
            res = constructor(formula, data, **options).fit(bandwidth=0.2)
        except srm.SemirepError:
            return "refused"
        except Exception as error:
            raise AssertionError(f"{constructor.__name__}({formula!r}, {options})") from error
        assert np.isfinite([*res.params, *res.bse, *res.fittedvalues]).all(), formula
    return "fitted with bars" if "|" in formula else "fitted"


def test_any_formula_gives_a_fit_or_one_of_our_errors(school):
    counts = Counter(outcome(seed, school) for seed in range(200))
    assert min(counts[kind] for kind in ("refused", "fitted", "fitted with bars")) >= 10
