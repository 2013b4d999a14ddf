"""The undocumented parts of formulaic and patsy that we rely on.

A failure here says that an engine has changed, and which of our files must follow.
"""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from numpy.testing import assert_allclose

X = np.linspace(1, 9, 20)


@pytest.mark.parametrize("name", ["center", "scale", "standardize", "poly", "bs", "cr", "cc"])
def test_formulaic_marks_the_transforms_that_learn(name):
    marked = getattr(TRANSFORMS[name], "__is_stateful_transform__", False)
    assert marked, "factors._is_stateful would miss it, and new rows would be coded afresh"


def test_formulaic_keeps_what_it_learns_in_the_state_that_we_pass():
    state = {}
    TRANSFORMS["center"](X, _state=state)
    found = TRANSFORMS["center"](np.array([7.0]), _state=state)
    assert_allclose(found, 2, err_msg="factors._learn passes _state=")


@pytest.mark.parametrize("name", ["center", "standardize", "bs", "cr", "cc"])
def test_patsy_marks_the_transforms_that_learn(name):
    kind = getattr(getattr(patsy, name), "__patsy_stateful_transform__", None)
    steps = ("memorize_chunk", "memorize_finish", "transform")
    assert all(hasattr(kind, step) for step in steps), "factors._learn calls these"


def test_b_splines_keep_their_names_and_forms():
    names = {TRANSFORMS["bs"].__name__, patsy.bs.__name__}
    assert names <= {"BS", "bs", "basis_spline"}, "factors._learn knows a B-spline by its name"
    assert isinstance(TRANSFORMS["bs"](X, df=4), dict), "factors._continued and other_rows._by_row"


def test_the_engines_wrap_labels_as_we_unwrap_them():
    labels = pd.Series(list("aba"), dtype="category")
    box = patsy.builtins.C(labels, patsy.Sum)
    assert hasattr(box, "contrast"), "engines._n_levels and other_rows._by_row know the box by it"
    assert box.data is labels, "engines._n_levels and other_rows._by_row read .data"
    assert isinstance(TRANSFORMS["C"](labels), formulaic.FactorValues), "factors._Run._one_column"


def test_formulaic_terms_can_be_read_and_rebuilt():
    factors = [(f.expr, f.eval_method.value) for t in formulaic.Formula("x") for f in t.factors]
    assert factors == [("1", "literal"), ("x", "lookup")], "engines.Formulaic._parse reads these"
    formula = formulaic.Formula([Term([Factor("f(x)", eval_method="lookup")])])
    matrix = formula.get_model_matrix(pd.DataFrame(index=range(20)), context={"f(x)": X})
    assert_allclose(matrix["f(x)"], X, err_msg="engines.Formulaic._learn looks factors up")


def test_formulaic_has_no_transform_that_we_have_not_judged():
    judged = "np log log10 log2 exp exp10 exp2 bs cc cr cs center lag poly scale C contr I hashed "
    judged += "standardize Q Treatment Poly Sum Helmert Diff"
    new = set(TRANSFORMS) - set(judged.split())
    assert not new, "namespace._FUNCTIONS must leave out any of these that looks at other rows"
