"""Formulas: their syntax, the two engines, smooth terms and the response."""
