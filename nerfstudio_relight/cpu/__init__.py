"""The CPU kernels and their loader."""
