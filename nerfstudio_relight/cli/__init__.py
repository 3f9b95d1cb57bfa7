"""`ns-relight`, one module for each subcommand."""
