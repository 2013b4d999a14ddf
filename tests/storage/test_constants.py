"""The constants that a formula uses come back from a file, or saving says that they will not."""

from collections import Counter, defaultdict, namedtuple
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm

SCORES = {"a": 1.0, "b": 2.0, "c": 5.0}


def save(term, k, data, path):
    """The constant ``k`` is gone once this returns."""
    res = srm.gee(f"y ~ {term}", data).fit()
    res.save(path)
    return res


@pytest.mark.parametrize(
    ("term", "constant"),
    [
        ("arm.map(k)", pd.Series(SCORES, name="score")),
        ("arm.map(k)", pd.Series({"a": "low", "b": "high", "c": None}, dtype="category")),
        ("arm.map(k['score'])", pd.DataFrame({"score": SCORES})),
        ("arm.map(k)", Counter("aab")),
        ("arm.map(k)", SCORES | {"c": np.nan}),
        ("arm.isin(k)", {"a", "c"}),
        ("arm.isin(k)", frozenset("a")),
        ("arm.isin(k)", pd.Index(["a"])),
        ("arm.isin(k)", pd.Categorical(["a"])),
        ("arm.isin(k)", np.array(["a", None], dtype=object)),
        ("arm.isin(k['early'])", {"early": {"a"}, "none": pd.NA}),
        ("I(arm == k)", b"a"),
        ("visit.isin(k)", range(1, 3)),
        ("bs(x, knots=k[1])", [np.zeros(2), np.array([-0.5, 0.5])]),
        ("x.replace(k, 0)", np.nan),
        ("pd.cut(x, k)", pd.IntervalIndex.from_breaks([-9, 0, 9])),
    ],
)
def test_constants_come_back(data, tmp_path, term, constant):
    res = save(term, constant, data, tmp_path / "fit")
    assert_allclose(srm.load(tmp_path / "fit").predict(data), res.predict(data))


@pytest.mark.parametrize("constant", [SimpleNamespace(knot=0.5), namedtuple("K", "knot")(0.5)])
def test_saving_names_a_constant_that_it_leaves_out(data, tmp_path, constant):
    with pytest.warns(srm.SemirepWarning, match="'k', a .* that cannot be saved"):
        res = save("pos(x - k.knot)", constant, data, tmp_path / "fit")
    with pytest.raises(srm.SemirepError, match="uses 'k'"):
        srm.load(tmp_path / "fit")
    assert_allclose(srm.load(tmp_path / "fit", context={"k": constant}).params, res.params)


def test_saving_says_that_a_default_is_lost(data, tmp_path):
    with pytest.warns(srm.SemirepWarning, match="without its default"):
        res = save("arm.map(k)", defaultdict(lambda: 3, a=1), data, tmp_path / "fit")
    assert_allclose(srm.load(tmp_path / "fit").predict(data), res.fittedvalues)
