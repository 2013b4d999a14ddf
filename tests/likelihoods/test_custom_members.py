"""Each member of a user's likelihood is used in full, or the error names what is at fault."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm._likelihoods.user.frozen import Frozen

from .test_custom_likelihood import ExactNormal, model, variant


@pytest.fixture(scope="module")
def data():
    rng, row = np.random.default_rng(0), np.arange(120)
    frame = pd.DataFrame({"id": row // 3, "x": rng.normal(size=120)})
    frame["open"] = 1.0 * ~np.isin(row, [4, 50])
    return frame.assign(y=frame.x + rng.normal(size=120))


def spoiled(part, place):
    """Exact derivatives, with one of them NaN in the rows that are not open."""

    def derivatives(self, eta, y, aux, data):
        found = ExactNormal.derivatives(self, eta, y, aux, data)
        found[part][(data["open"][:, 0] == 0, *place)] = np.nan
        return found

    return variant(derivatives=derivatives)


def finite_only_at_the_start(self, eta, y, aux, data):
    return -((y - eta) ** 2) + np.sqrt(np.where(data["open"], 1, aux["a"]))


ROWS = r"in 2 rows \(at 4, 50 of .*\), where open is 0"


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (spoiled(0, (0,)), f"its derivative in the linear predictor is not, {ROWS}"),
        (spoiled(1, (0, 0)), f"its second derivative in the linear predictor is not, {ROWS}"),
        (spoiled(0, (1,)), "its derivative in 'scale' is not, in 6 rows"),
        (
            variant(loglike=finite_only_at_the_start, start=lambda *_: {"a": 0.0}, positive=()),
            "its derivative in 'a' is not, in 6 rows",
        ),
        (
            variant(loglike=lambda _, eta, y, aux, data: np.log(data["open"]) - (y - eta) ** 2),
            f"log-likelihood is not finite at the starting values, {ROWS}",
        ),
        (variant(positive=None), "tuple of names"),
    ],
)
def test_a_start_that_fails_names_its_cause(data, likelihood, message):
    with pytest.raises(srm.SemirepError, match=message):
        model(likelihood, data, "y ~ x").fit()


def test_a_gap_in_a_column_that_only_the_likelihood_reads_is_named(data):
    likelihood = variant(loglike=lambda _, eta, y, aux, data: -data["w"] * (y - eta) ** 2)
    with pytest.raises(srm.SemirepError, match=r"in 2 rows .*4, 50.*, where w is missing"):
        model(likelihood, data.assign(w=data.open.mask(data.open == 0)), "y ~ x").fit()


def test_draws_are_not_broadcast(data):
    one_each = variant(simulate=lambda _, eta, aux, data, rng: rng.normal(size=(len(eta), 1)))
    with pytest.raises(srm.SemirepError, match="simulate must return one response for each row"):
        model(one_each, data, "y ~ x").fit().simulate(seed=0)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda eta: stats.vonmises(2, eta), "stats.vonmises, whose moments"),
        (lambda eta: stats.norm(eta[:, None]), r"has shape \(\d+, 1\)"),
    ],
)
def test_a_distribution_that_is_not_the_responses_is_refused(data, law, message):
    likelihood = variant(distribution=lambda _, eta, aux, data: law(eta))
    with pytest.raises(srm.SemirepError, match=message):
        model(likelihood, data, "y ~ x").fit().summary_functional(fn.mean())


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy has had it since 1.16")
def test_scipys_newer_distributions_are_read_as_the_older():
    p = special.expit(np.linspace(-1, 1, 5))
    pairs = (stats.Binomial(n=4, p=p), stats.binom(4, p)), (stats.Normal(mu=p), stats.norm(p))
    for (newer, older), discrete in zip(pairs, (True, False)):
        law = Frozen(newer, p.shape)
        assert law.discrete == discrete
        assert_allclose(law.var(), older.var())
        assert_allclose(law.sf(1.5), older.sf(1.5))
        assert_allclose(law.below(np.full(5, 2.0)), older.cdf(2 - discrete))
