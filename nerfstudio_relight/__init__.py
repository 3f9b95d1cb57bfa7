"""Relightable Gaussian splats for nerfstudio."""
