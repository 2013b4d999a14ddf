"""Random effects, and the quadrature that integrates them out."""
