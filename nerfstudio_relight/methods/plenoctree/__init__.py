"""`ns-train nerf-sh` and `ns-train plenoctree`."""
