"""A distribution's mean, variance and cdf are used only where they are those of the response."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import transforms
from scipy import integrate, special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm.ppl import _laws
from semirep_sm.ppl._batches import double_precision

from .models import build, clusters, estimate, fit

CHANCES = np.array([0.3, 0.7])
CUMULATIVE = np.r_[0, special.expit([-1.3, 0.7]), 1]


def table(chances):
    return stats.rv_discrete(values=(np.arange(len(chances)), chances))


WITH_SCIPY = {
    "Normal": ((0.3, 2.0), stats.norm(0.3, 2)),
    "StudentT": ((5.0, 0.3, 2.0), stats.t(5, 0.3, 2)),
    "LogNormal": ((0.3, 0.5), stats.lognorm(0.5, scale=np.exp(0.3))),
    "Gamma": ((3.0, 2.0), stats.gamma(3, scale=0.5)),
    "Beta": ((3.0, 2.0), stats.beta(3, 2)),
    "BetaProportion": ((0.6, 5.0), stats.beta(3, 2)),
    "Poisson": ((2.0,), stats.poisson(2)),
    "NegativeBinomial2": ((2.0, 3.0), stats.nbinom(3, 0.6)),
    "BernoulliProbs": ((0.3,), stats.bernoulli(0.3)),
    "BernoulliLogits": ((0.3,), stats.bernoulli(special.expit(0.3))),
    "BinomialProbs": ((0.3, 4), stats.binom(4, 0.3)),
    "BinomialLogits": ((0.3, 4), stats.binom(4, special.expit(0.3))),
    "CategoricalProbs": ((CHANCES,), table(CHANCES)),
    "CategoricalLogits": ((np.log(CHANCES),), table(CHANCES)),
    "OrderedLogistic": ((0.3, np.array([-1.0, 1.0])), table(np.diff(CUMULATIVE))),
    "ZeroInflatedPoisson": (
        (0.3, 2.0),
        table(0.3 * (np.arange(40) == 0) + 0.7 * stats.poisson(2).pmf(np.arange(40))),
    ),
}


@pytest.mark.parametrize("kind", _laws.TESTED, ids=lambda kind: kind.__name__)
def test_the_distributions_that_go_unchecked_agree_with_scipy(kind):
    arguments, theirs = WITH_SCIPY[kind.__name__]
    with double_precision():
        law = kind(*map(jnp.asarray, arguments))
        assert_allclose(_laws.moment(law, "mean"), theirs.mean())
        assert_allclose(_laws.moment(law, "variance"), theirs.var())
        found = float(_laws.cdf(law, 0.6))
    assert np.isnan(found) or found == pytest.approx(theirs.cdf(0.6))


def shifted(base, *before, scale=1.0):
    return dist.TransformedDistribution(base, [*before, transforms.AffineTransform(1.0, scale)])


def mixed(kind, parts, **options):
    return kind(dist.Categorical(jnp.array(CHANCES)), parts, **options)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (lambda: shifted(dist.Exponential(1.0)), stats.expon(1).cdf),
        (lambda: shifted(dist.Exponential(1.0), scale=-1.0), lambda c: stats.expon.sf(1 - c)),
        (lambda: shifted(dist.Normal(), transforms.ExpTransform()), stats.lognorm(1, 1).cdf),
        (
            lambda: mixed(
                dist.MixtureGeneral,
                [dist.Normal(), dist.Exponential(1.0)],
                support=dist.constraints.real,
            ),
            lambda c: 0.3 * stats.norm.cdf(c) + 0.7 * stats.expon.cdf(c),
        ),
        (
            lambda: mixed(dist.MixtureSameFamily, dist.Poisson(jnp.array([1.0, 4.0]))),
            lambda c: stats.poisson.cdf(c, [1, 4]) @ CHANCES,
        ),
    ],
)
def test_a_cdf_holds_beyond_the_support_of_a_part(law, cdf):
    with double_precision():
        for c in -1.0, 0.5, 2.5:
            assert_allclose(_laws.cdf(law(), c), cdf(c), atol=1e-12)


def test_an_angle_has_the_moments_of_its_density():
    def model(eta, y, data):
        numpyro.sample("y", dist.VonMises(eta, 1.5), obs=y)

    data, rng = clusters(50)
    res = fit(model, data.assign(y=rng.vonmises(2.0, 1.5, len(data))), "y ~ 1")
    law = stats.vonmises(1.5, res.params.iloc[0])
    first, second = (
        integrate.quad(lambda y, k=k: y**k * law.pdf(y), -np.pi, np.pi)[0] for k in (1, 2)
    )
    assert_allclose(estimate(res, fn.mean()), first, rtol=1e-5)
    assert_allclose(estimate(res, fn.variance()), second - first**2, rtol=1e-5)


def test_members_that_contradict_the_density_are_not_used():
    class Careless(dist.Normal):
        mean = property(lambda self: self.loc + 1)
        variance = property(lambda self: self.scale)

        def cdf(self, value):
            return 1 - super().cdf(value)

    def model(eta, y, data):
        numpyro.sample("y", Careless(eta, 2.0), obs=y)

    data, rng = clusters(50)
    y = rng.normal(1, 2, len(data))
    res = fit(model, data.assign(y=y), "y ~ 1")
    found = [estimate(res, f) for f in (fn.mean(), fn.variance(), fn.cdf(0))]
    assert_allclose(found, [y.mean(), 4, stats.norm.cdf(0, y.mean(), 2)], rtol=1e-4)


def test_the_rows_that_spoil_a_start_are_named():
    def model(eta, y, data):
        numpyro.sample("y", dist.Poisson(jnp.sqrt(data["area"] * jnp.exp(eta))), obs=y)

    data, rng = clusters(50)
    data = data.assign(area=1.0 * ~data.index.isin([5, 30]))
    data = data.assign(y=rng.poisson(data.area))
    rows = r"in 2 rows \(at 5, 30 of .*\), where"
    with pytest.raises(srm.SemirepError, match=f"derivative in the linear .* {rows} area is 0"):
        build(model, data).fit()
    with pytest.raises(srm.SemirepError, match=f"log-likelihood is not finite .* {rows}"):
        build(model, data.assign(y=data.y.mask(data.area == 0, 9))).fit()
