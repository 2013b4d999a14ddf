"""Grids and surfaces, and one class for each smoother. Nothing here knows of likelihoods."""
