"""No correlation within a cluster."""

import numpy as np

from ..._numeric import Array
from ..._rows import Rows
from ..information import Information
from ..structure import Deviance
from .correlation import Correlation, MomentEstimate


class Independence(Correlation):
    name = "independence"

    def start(self, rows: Rows, resid: Array) -> Array:
        return np.empty(0)

    def constrain(self, free: Array) -> Array:
        return free

    def report(self, params: Array, scale: float) -> dict[str, float]:
        return {}

    def caution(self, rows: Rows) -> None:
        return None

    def precision(self, rows: Rows, params: Array) -> Information:
        return Information(np.ones(len(rows)))

    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        terms = np.stack([np.zeros(rows.clusters.n), rows.clusters.sum(resid**2)])
        return lambda params: terms

    def moments(self, rows: Rows, resid: Array, ddof: float) -> MomentEstimate:
        return MomentEstimate(np.empty(0), np.empty((0, rows.clusters.n)), list)

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        return np.broadcast_to(np.eye(index.shape[1]), (*index.shape, index.shape[1]))

    def conditional(
        self, rows: Rows, resid: Array, params: Array, given: Array
    ) -> tuple[Array, Array]:
        return np.zeros(len(rows)), np.ones(len(rows))

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        return rng.standard_normal(len(rows))
