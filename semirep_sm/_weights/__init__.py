"""Weights that let observed responses stand for others: balancing, treatment, response, staying."""
