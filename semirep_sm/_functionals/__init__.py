"""What a summary averages: the built-in functionals, expectations, and a user's own."""
