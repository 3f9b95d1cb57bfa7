"""`ns-train bigs` and `ns-train bigs-paper`."""
