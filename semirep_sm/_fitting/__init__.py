"""The kernel estimating equations, their solution and its influence values. Arrays only."""
