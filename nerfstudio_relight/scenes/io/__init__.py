"""Scenes on disk: our own files, svox's octrees, other tools' splats, and compositions."""
