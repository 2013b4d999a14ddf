"""`PopulationSummary`: its table, contrasts, arithmetic and plots."""
