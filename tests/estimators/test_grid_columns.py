"""An ``at`` grid over a wide model, against predictions and against the columns written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm._design.formula.engines import Terms
from semirep_sm._estimators import settings

pytestmark = pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
LEVELS = 45
AT = {"g": [0, 7, 44]}


@pytest.fixture(scope="module")
def wide():
    rng, n = np.random.default_rng(0), 2400
    frame = pd.DataFrame({"g": rng.permutation(n) % LEVELS, "x": rng.normal(size=n)})
    frame = frame.assign(id=rng.permutation(n) // 8, z=rng.random(n), h=rng.choice(list("abc"), n))
    frame["year"] = rng.uniform(2000, 2020, n)
    frame["y"] = frame.g / 20 + frame.x + rng.normal(size=n)
    frame["count"] = rng.poisson(np.exp(1 + frame.g / 50 + frame.x / 3))
    frame["gappy"] = frame.y.where(rng.random(n) > 0.2)
    return frame


def assert_same_when_written_out(monkeypatch, summarise):
    found = summarise()
    monkeypatch.setattr(settings, "grid_columns", lambda *args: None)
    expected = summarise()
    assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6, atol=1e-8)
    assert list(found.checks.result) == list(expected.checks.result)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "terms",
    [
        "C(g)",
        "0 + C(g) + x",
        "C(g) * x + s(z)",
        "C(g, Sum) * h",
        "C(g) + x:h + I(x * (g > 9))",
        "C(g) + year + I(year ** 2) + I(year ** 3)",
    ],
)
def test_means_are_those_of_the_predictions(wide, monkeypatch, terms, engine):
    model = srm.gee(f"count ~ {terms}", wide, groups="id", family="poisson", formula_engine=engine)
    res = model.fit(**({"bandwidth": 0.3} if "s(z)" in terms else {}))
    expected = [res.predict(wide.assign(g=level)).mean() for level in AT["g"]]
    assert_allclose(res.summary_functional(fn.mean(), at=AT).estimate, expected, rtol=1e-7)
    assert_same_when_written_out(monkeypatch, lambda: res.summary_functional(fn.mean(), at=AT))


REQUESTS = {
    "by": lambda res: res.summary_functional(fn.cdf([0, 1]), at=AT, by="h"),
    "two variables": lambda res: res.summary_functional(fn.mean(), at=AT | {"z": [0.2, 0.6]}),
    "a number": lambda res: res.summary_functional(fn.mean(), at={"x": [0, 1]}),
    "slope": lambda res: res.summary_functional(fn.slope("x"), at=AT),
    "slope at": lambda res: res.summary_functional(fn.slope("x"), at=AT | {"x": [0, 1]}),
    "slope of a curve": lambda res: res.summary_functional(fn.slope("z"), at=AT),
    "own": lambda res: res.summary_functional(lambda p: p.mean * p.exog[:, 7], at=AT),
    "robust": lambda res: res.summary_doubly_robust(fn.mean(), "x", at=AT),
    "imputed": lambda res: res.summary_imputed(fn.mean(), at=AT),
    "bootstrap": lambda res: res.summary_functional(
        fn.mean(), at=AT, inference="bootstrap", n_boot=20, seed=1
    ),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_every_route_is_unchanged(wide, monkeypatch, name):
    res = srm.gls("gappy ~ C(g) * x + s(z)", wide, groups="id").fit(bandwidth=0.3)
    assert_same_when_written_out(monkeypatch, lambda: REQUESTS[name](res))


def test_under_fixed_effects(wide, monkeypatch):
    res = srm.gee("count ~ C(g) + x | id", wide, family="poisson").fit()
    assert_same_when_written_out(monkeypatch, lambda: res.summary_functional(fn.mean(), at=AT))


def test_a_far_row_with_no_response_is_still_noticed(wide):
    frame = wide.assign(x=wide.x.mask(wide.index == wide.gappy.isna().idxmax(), 999))
    res = srm.gls("gappy ~ C(g) + x", frame, groups="id").fit()
    assert res.summary_functional(fn.mean(), at=AT).checks.result["range"] == "warned"


def test_the_formula_is_not_computed_for_every_row_at_every_level(wide, monkeypatch):
    res, rows, matrix = srm.gls("y ~ C(g) + x", wide).fit(), [], Terms.matrix
    monkeypatch.setattr(Terms, "matrix", lambda self, f: rows.append(len(f)) or matrix(self, f))
    res.summary_functional(fn.mean(), at={"g": range(LEVELS)})
    assert sum(rows) < len(wide)
