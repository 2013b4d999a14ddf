"""Grids, and one class for each smoother. Nothing here knows of likelihoods."""
