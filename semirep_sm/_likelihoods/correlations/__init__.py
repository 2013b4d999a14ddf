"""Correlations within a cluster, one file for each kind."""
