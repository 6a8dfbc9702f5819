"""A feature's cycles, and their profiles."""
