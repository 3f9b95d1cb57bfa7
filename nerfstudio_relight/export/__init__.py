"""Scenes in forms that other programs draw."""
