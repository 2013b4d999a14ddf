"""AR(1) errors beside random effects."""

import numpy as np

from ..._numeric import Array
from ..._rows import Rows
from ..correlations.autoregressive import Autoregressive


class SerialErrors(Autoregressive):
    """The correlation E with its bidiagonal root: ``E⁻¹ = TᵀT``."""

    def whiten(self, rows: Rows, params: Array, values: Array) -> Array:
        """``Tv``: each row's innovation."""
        rho = self._neighbour(rows, params)
        return (values - rho * np.roll(values, 1, axis=-1)) / np.sqrt(1 - rho**2)

    def whiten_transposed(self, rows: Rows, params: Array, values: Array) -> Array:
        """``Tᵀv``."""
        rho = self._neighbour(rows, params)
        scaled = values / np.sqrt(1 - rho**2)
        return scaled - np.roll(rho * scaled, -1, axis=-1)

    def logdet(self, rows: Rows, params: Array) -> Array:
        """Each row's part of ``log|E|``."""
        return np.log1p(-(self._neighbour(rows, params) ** 2))
