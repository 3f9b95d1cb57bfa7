"""A plain-torch twin of each operation: its specification, its test oracle and the last resort."""
