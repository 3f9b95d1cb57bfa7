"""Cameras, rotations, directions on the sphere, and fitting of spherical harmonics (SH)."""
