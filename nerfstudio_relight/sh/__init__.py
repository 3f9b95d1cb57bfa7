"""Spherical harmonics and sampling of the sphere."""
