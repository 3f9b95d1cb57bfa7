"""Lights, environment maps, and which directions a capture has lit."""
