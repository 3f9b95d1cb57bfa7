"""The folders that tests read."""

from pathlib import Path

TESTS = Path(__file__).parents[1]
REPOSITORY = TESTS.parent
PACKAGE = REPOSITORY / "nerfstudio_relight"
STORED = TESTS / "stored"
SHARED_DATA = REPOSITORY.parent / "shared" / "data"
"""Third-party captures. Tests that need them are skipped where they are absent."""
