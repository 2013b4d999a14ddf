"""Likelihoods written as NumPyro models. This needs the extra ``ppl``."""

try:
    import jax  # noqa: F401
    import numpyro  # noqa: F401
except ImportError as error:
    raise ImportError(
        "semirep_sm.ppl needs JAX and NumPyro. In a clone, run: pip install '.[ppl]'."
    ) from error

from ._likelihood import NumPyroLikelihood

__all__ = ["NumPyroLikelihood"]
