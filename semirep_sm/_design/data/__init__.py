"""Reading columns: dtypes, text, dates and missing values."""
