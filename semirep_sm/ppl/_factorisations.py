"""How many clusters compiled code may take at once, if the model factorises matrices.

jaxlib 0.10 splits a large batch of factorisations over its thread pool, from a thread of that pool,
and waits. When every thread does so at once, as two easily can, none is left and it hangs for ever.
A batch of little work is not split.
"""

import math
from collections.abc import Iterator
from typing import Any

#: Operations in a batch: jaxlib splits from twice this.
_UNSPLIT = 100_000
#: Each primitive's operations on an m × m matrix, over m³, with room to spare.
_COSTS = {"triangular_solve": 1, "cholesky": 1, "lu": 1} | dict.fromkeys(
    ("qr", "geqrf", "geqp3", "householder_product", "eig", "eigh", "svd", "schur"), 30
)


def most_clusters(traced: Any) -> int:
    """``traced`` is the jaxpr for one cluster."""
    return max(_UNSPLIT // max(_works(traced), default=1), 1)


def _works(jaxpr: Any) -> Iterator[int]:
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if cost := _COSTS.get(equation.primitive.name):
            shapes = [variable.aval.shape for variable in equation.invars]
            yield max(cost * max(map(math.prod, shapes)) * shapes[0][-1], 1)
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else [value]:
                if hasattr(getattr(inner, "jaxpr", inner), "eqns"):
                    yield from _works(inner)
