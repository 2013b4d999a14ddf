"""The statsmodels face of a fit: tests, tables, predictions and plots."""
