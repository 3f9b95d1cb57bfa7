"""A plain-torch twin of each operation: its specification, its test oracle, and the fallback without kernels."""
