"""A user's own functional: what it sees, and its numerical derivatives."""
