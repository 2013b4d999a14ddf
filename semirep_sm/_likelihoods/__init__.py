"""Cluster likelihoods and the distributions they imply. Nothing here knows of kernels."""
