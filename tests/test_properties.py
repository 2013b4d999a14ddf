import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import semirep_sm as srm
from semirep_sm import functionals as fn

from .simulated import MODELS, build, clustered, links

SEEDED = settings(derandomize=True, deadline=None, database=None)
LABELS = [
    lambda codes: codes,
    lambda codes: "family " + codes.astype(str),
    lambda codes: codes / 3,
    lambda codes: codes.astype("category"),
    lambda codes: pd.to_datetime(codes, unit="D"),
]
DTYPES = [
    lambda d: d,
    lambda d: d.convert_dtypes(),
    lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
]


def outputs(res):
    summary = res.summary_functional(fn.mean(), at={"x": 0.5}).to_frame().iloc[0]
    return np.concatenate([res.params, res.bse, res.edf, res.predict().sort_index(), summary])


@settings(SEEDED, max_examples=25)
@given(
    name=st.sampled_from(sorted(set(MODELS) - {"glmm poisson slope"})),
    seed=st.integers(0, 1000),
    label=st.sampled_from(LABELS),
    dtype=st.sampled_from(DTYPES),
    unit=st.sampled_from([1e-9, 1, 365.25, 1e9]),
    origin=st.sampled_from([0, -40, 1e4]),
)
def test_order_labels_dtypes_and_units_change_nothing(name, seed, label, dtype, unit, origin):
    rng = np.random.default_rng(seed)
    data = clustered(rng)
    other = data.assign(
        id=label(pd.Series(rng.permutation(80)[data["id"]])), z=(data["z"] + origin) * unit
    )
    other = dtype(other).iloc[rng.permutation(len(data))]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cluster size is informative")
        first, second = (build(name, frame).fit() for frame in (data, other))
        assert_allclose(outputs(second), outputs(first), rtol=1e-5, atol=1e-6)
    assert_allclose(second.bandwidth, first.bandwidth * unit, rtol=1e-5)


COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "positive": lambda rng, n: rng.lognormal(0, 2, n),
    "huge": lambda rng, n: 1e12 * rng.normal(size=n),
    "count": lambda rng, n: rng.poisson(2, n),
    "binary": lambda rng, n: rng.integers(0, 2, n),
    "rare": lambda rng, n: np.arange(n) == 0,
    "constant": lambda rng, n: np.ones(n),
    "text": lambda rng, n: rng.choice(["a", "b", "c"], n),
    "numeric text": lambda rng, n: rng.random(n).round(2).astype(str),
    "category": lambda rng, n: pd.Categorical(rng.integers(0, 3, n), range(5)),
    "date": lambda rng, n: pd.to_datetime(rng.integers(0, 900, n), unit="D"),
    "mixed": lambda rng, n: np.array([1, "a", 2.5, None], object)[rng.integers(0, 4, n)],
}
TERMS = [
    *(
        "a",
        "b",
        "a:b",
        "a*c",
        "C(a)",
        "log(a)",
        "pos(b - 1)",
        "I(a > 0)",
        "center(b)",
        "bs(a, df=4)",
    ),
    *("s(c)", "s(c)", "s(c)", "s(a)", "s(c, by=a)", "s(log(b))", "offset(b)", "0"),
    *("a^2", "(1|g)", "s()", "d", "a b", "s(c, by=)", "poly(a, 2)", "2", "a/b", "`a`"),
]
USUAL = ["normal", "normal", "normal", "positive", "count", "binary"]


@st.composite
def frames(draw):
    rng, n = (
        np.random.default_rng(draw(st.integers(0, 99))),
        draw(st.sampled_from([60, 150, 150, 8, 2])),
    )
    kinds = st.sampled_from(USUAL * 3 + sorted(COLUMNS))
    frame = pd.DataFrame({name: COLUMNS[draw(kinds)](rng, n) for name in "yabc"})
    frame["g"] = rng.integers(0, draw(st.sampled_from([20, 20, 2, 1000])), n)
    frame["t"] = frame.groupby("g").cumcount()
    for name in draw(st.sets(st.sampled_from("yag"), max_size=2)):
        frame[name] = frame[name].where(rng.random(n) < 0.8)
    return frame


@settings(SEEDED, max_examples=300)
@given(
    frame=frames(),
    response=st.sampled_from(["y", "y", "y", "log(y)", "I(y > 0)", "cbind(y, t)"]),
    terms=st.lists(st.sampled_from(TERMS), min_size=1, max_size=3),
    model=st.sampled_from(
        [
            (srm.gls, {}),
            (srm.gls, {"cov_struct": "ar1", "time": "t"}),
            (srm.gls, {"cov_struct": "nested", "subgroups": "b"}),
            (srm.gee, {"cov_struct": "unstructured", "time": "t"}),
            (srm.gee, {"family": "binomial", "cov_struct": "exchangeable"}),
            (srm.gee, {"family": "poisson"}),
            (srm.gee, {"family": "gamma"}),
            (srm.glmm, {"re_formula": "a"}),
            (srm.glmm, {"family": "poisson"}),
        ]
    ),
    engine=st.sampled_from(["formulaic", "patsy"]),
)
def test_anything_gives_a_finite_fit_or_our_error(frame, response, terms, model, engine):
    constructor, options = model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srm.SemirepWarning)
        try:
            formula = f"{response} ~ {' + '.join(terms)}"
            res = constructor(formula, frame, groups="g", formula_engine=engine, **options).fit(
                maxiter=30
            )
            summary = res.summary_functional(fn.mean())
        except srm.SemirepError:
            return
        assert np.isfinite(
            [*res.params, *res.bse, *res.predict(), *summary.estimate, *summary.se]
        ).all()
        assert str(res.nobs) in str(res.summary())


def small_study(seed):
    """A small, unevenly followed study and a model for it: where fits meet their boundaries."""
    rng = np.random.default_rng(seed)
    data = clustered(rng, rng.choice([6, 12, 30]), (1, 4))
    data.loc[rng.random(len(data)) < 0.15, ["y", "event", "count", "cost", "spread"]] = np.nan
    name = rng.choice(sorted(set(MODELS) - {"glmm poisson slope"}))
    options = {"terms": rng.choice(["x + s(z)", "x * side + s(z)", "x + arm"]).item()}
    if name.startswith("gee logit") and rng.random() < 0.5:
        options["family"] = families.Binomial(links.Log())
    if name.startswith(("gls", "lmm", "gee ga")) and rng.random() < 0.4:
        options["scale_formula"] = "side"
    return name, data, options


def test_small_studies_fit_alike_in_any_units_or_are_refused():
    def outcome(name, data, options, unit):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", srm.SemirepWarning)
            try:
                res = build(name, data.assign(x=data["x"] * unit), **options).fit(maxiter=50)
                str(res.summary())
                mean = res.summary_functional(fn.mean())
            except srm.SemirepError:
                return None
        assert np.isfinite([*res.params, *res.bse, *mean.estimate, *mean.se]).all()
        assert (res.bse > 0).all()
        return res.converged, np.array([res.params["x"], res.bse["x"]]) * unit

    fitted = 0
    for seed in range(24):
        name, data, options = small_study(seed)
        first, second = outcome(name, data, options, 1), outcome(name, data[::-1], options, 1e3)
        assert (first is None) == (second is None), seed
        if first is not None and first[0]:
            assert_allclose(second[1], first[1], atol=0.01 * first[1][1], err_msg=f"seed {seed}")
            fitted += 1
    assert fitted >= 15
