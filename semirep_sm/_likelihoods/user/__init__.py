"""A user's own likelihood, and its adapter to the contract."""
