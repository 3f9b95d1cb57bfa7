"""Cameras, rotations, points, directions on the sphere, photometric stereo, and fitting of spherical harmonics (SH)."""
