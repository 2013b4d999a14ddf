"""From a formula and a data frame to validated arrays. The only code that reads formulas."""
