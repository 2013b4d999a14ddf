"""The statsmodels face of a fit: tests, tables, predictions, plots and saving."""
