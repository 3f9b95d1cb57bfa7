"""The folders that tests read."""

import os
from pathlib import Path

TESTS = Path(__file__).parents[1]
REPOSITORY = TESTS.parent
PACKAGE = REPOSITORY / "nerfstudio_relight"
STORED = TESTS / "stored"
OUTSIDE_DATA = os.environ.get("NERFSTUDIO_RELIGHT_DATA")
"""The folder of third-party captures, if one is named. Otherwise the tests that need them are skipped."""
