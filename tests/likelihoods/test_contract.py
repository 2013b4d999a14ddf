"""Every likelihood's score and information against numerical derivatives."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semirep_sm as srm
from semirep_sm.ppl import NumPyroLikelihood

from ..simulated import MODELS, build, clustered


class Heavy(srm.Likelihood):
    positive = ("sigma",)

    def start(self, y):
        return {"sigma": y.std()}

    def loglike(self, eta, y, aux, data):
        return stats.t.logpdf(y, 5, eta, aux["sigma"])


class SharedHeavy(Heavy):
    def loglike(self, eta, y, aux, data):
        size, squares = y.shape[1], (((y - eta) / aux["sigma"]) ** 2).sum(1)
        return -(5 + size) / 2 * np.log1p(squares / 5) - size * np.log(aux["sigma"])


def frailty(eta, y, data):
    sd = numpyro.param("sd", 0.5, constraint=dist.constraints.positive)
    b = numpyro.sample("b", dist.Normal(0, sd))
    numpyro.sample("y", dist.Bernoulli(logits=eta + b), obs=y)


OWN = {
    "own rows": ("y", Heavy),
    "own clusters": ("y", SharedHeavy),
    "numpyro": ("event", lambda: NumPyroLikelihood(frailty, n_quad=25)),
}


def derivative(function, step=1e-4):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize("name", [*MODELS, *OWN])
def test_derivatives(name):
    rng = np.random.default_rng(0)
    data = clustered(rng, 40, (3, 4))
    if name in OWN:
        response, likelihood = OWN[name]
        options = {"groups": "id", "weights": "weight", "likelihood": likelihood()}
        model = srm.SemiparametricModel.from_formula(f"{response} ~ x", data, **options)
    else:
        model = build(name, data, "x", weights="weight", **{"n_quad": 35} if "glmm" in name else {})
    likelihood, rows = model._likelihood, model._design.observed
    eta, direction = 0.2 * rng.normal(size=(2, len(rows)))
    aux = likelihood.start_aux(rows, eta)
    if not likelihood.is_likelihood:
        # A quasi-score's information is its derivative on average, and so where y is its mean.
        rows = replace(rows, y=likelihood.family.mean(eta))

    def at(move=0.0, aux_move=0.0):
        return likelihood.evaluate(rows, eta + move * direction, aux + aux_move).weighted(rows)

    def close(found, expected):
        assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())

    here = at()
    close(here.information @ direction, -derivative(lambda t: at(t).score))
    if not likelihood.is_likelihood:
        return
    close(rows.clusters.sum(here.score * direction), derivative(lambda t: at(t).loglike))
    terms = here.aux_terms()
    for j, unit in enumerate(np.eye(len(aux))):
        close(terms.score[j], derivative(lambda t, u=unit: at(0, t * u).loglike))
        close(
            terms.information[j],
            -derivative(lambda t, u=unit: at(0, t * u).aux_terms().score.sum(1)),
        )
        if not likelihood.orthogonal:
            close(terms.cross[j], -derivative(lambda t, u=unit: at(0, t * u).score))
