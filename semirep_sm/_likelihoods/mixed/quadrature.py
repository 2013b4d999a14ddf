"""Gauss–Hermite rules for integrals over random effects."""

import itertools
from functools import cache

import numpy as np

from ..._numeric import Array

#: Nodes in each dimension, tried in turn until the estimates stop moving; by dimension.
LADDERS = {1: (7, 11, 17, 27, 45, 75), 2: (5, 7, 11, 17), 3: (5, 7, 9)}
#: The same at each of two nested levels.
NESTED_LADDER = (5, 7, 11, 17, 27, 45)


@cache
def hermite_rule(n_quad: int, dimension: int) -> tuple[Array, Array]:
    """Product nodes ``(dimension, nodes)``, and log weights for an integral over the plane."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_quad)
    log_weights = np.log(weights) + nodes**2 / 2
    index = np.array(list(itertools.product(range(n_quad), repeat=dimension)), dtype=int).T
    return nodes[index], log_weights[index].sum(0)
