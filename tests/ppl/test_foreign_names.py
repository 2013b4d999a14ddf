"""What the bridge relies on that NumPyro and JAX do not promise. A failure says what to mend."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan

from semirep_sm.ppl import _factorisations, _laws
from semirep_sm.ppl._batches import double_precision

from .models import needs_censoring


def test_a_masked_distribution_keeps_its_mask():
    mask = np.array([True, False])
    found = getattr(dist.Normal().mask(mask), "_mask", None)
    assert np.array_equal(found, mask), "ppl/_laws.py reads MaskedDistribution._mask"


@pytest.mark.parametrize(
    ("group", "count"),
    [
        ("CATEGORICAL", 2),
        ("MIXTURE", 2),
        ("INFLATED", 1),
        ("_WRAPPERS", 3),
        ("_LOCATION_SCALE", 5),
        ("TESTED", 16),
        pytest.param("CENSORED", 2, marks=needs_censoring),
    ],
)
def test_classes_that_are_looked_up_by_name_are_found(group, count):
    assert len(getattr(_laws, group)) == count, f"NumPyro has moved a class of _laws.{group}"


def test_hurdles_share_the_class_that_is_looked_up():
    hurdles = [kind for name, kind in vars(dist).items() if name == "HurdlePoisson"]
    assert all(issubclass(kind, _laws._HURDLE) for kind in hurdles), "see _laws._HURDLE"


@pytest.mark.parametrize("name", ["boolean", "circular"])
def test_these_constraints_have_classes_of_their_own(name):
    kind = type(getattr(dist.constraints, name))
    others = dist.constraints.interval(0, 1), dist.constraints.integer_interval(0, 1)
    assert not any(isinstance(other, kind) for other in others), "ppl/_laws.py tells them by class"


def test_messages_have_the_fields_that_are_read():
    seen = {}

    class Spy(numpyro.primitives.Messenger):
        def process_message(self, site):
            seen[site["type"]] = seen[site.get("name")] = dict(site)

    def body(carry, _):
        return carry, None

    with handlers.seed(rng_seed=0), Spy():
        numpyro.param("p", 2.0, constraint=dist.constraints.positive)
        numpyro.primitives.mutable("m", 1.0)
        numpyro.prng_key()
        numpyro.plate("rows", 5, subsample_size=2)
        scan(body, 0.0, None, 2)
        with handlers.scale(scale=3.0):
            numpyro.sample("s", dist.Normal(), obs=1.0, obs_mask=jnp.array(True))
    blame = "NumPyro's messages have changed: see ppl/_statements.py and ppl/_program.py"
    assert {"param", "mutable", "prng_key", "plate", "control_flow", "sample"} <= set(seen), blame
    assert {"s_observed", "s_unobserved"} <= set(seen), blame
    assert seen["plate"]["args"] == (5, 2), blame
    assert seen["control_flow"]["args"][0] is body, blame
    assert (seen["p"]["args"], list(seen["p"]["kwargs"])) == ((2.0,), ["constraint"]), blame
    assert "rng_key" in seen["prng_key"]["kwargs"], blame
    site = seen["s_observed"]
    assert (site["scale"], site["is_observed"], site["value"]) == (3, True, 1), blame
    assert site["kwargs"]["sample_shape"] == (), blame


@pytest.mark.parametrize(
    "factorise",
    [
        *(getattr(jnp.linalg, name) for name in ("cholesky", "inv", "qr", "eigh", "eig", "svd")),
        jax.scipy.linalg.lu_factor,
        jax.scipy.linalg.schur,
        lambda matrix: jax.scipy.linalg.solve_triangular(matrix, matrix),
    ],
)
def test_factorisations_are_found_in_a_jaxpr(factorise):
    most = _factorisations.most_clusters(jax.make_jaxpr(jax.jit(factorise))(np.eye(10)))
    assert most <= 100, "JAX has renamed a primitive, or changed its jaxprs: see _factorisations"


def test_a_jaxpr_links_outputs_to_inputs_by_identity():
    graph = jax.make_jaxpr(lambda a, b: jnp.sin(b))(1.0, 1.0).jaxpr
    (equation,) = graph.eqns
    linked = equation.invars[0] is graph.invars[1] and equation.outvars[0] is graph.outvars[0]
    assert linked, "ppl/_roles.py follows a jaxpr's variables by their id"


def test_double_precision_is_a_context():
    with double_precision():
        assert jnp.zeros(1).dtype == np.float64, "JAX has moved enable_x64: see ppl/_batches.py"
