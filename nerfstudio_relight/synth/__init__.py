"""Captures of a procedural still life, path-traced with Mitsuba and written in any layout that we read."""
