"""Lights, environment maps, the BRDF, and which directions a capture has lit."""
