"""One module for each layout of capture folder, each with `LOOKED_FOR`, `matches` and `read`."""
