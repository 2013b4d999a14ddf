"""Grids and the local-linear smoother. Nothing here knows of likelihoods."""
