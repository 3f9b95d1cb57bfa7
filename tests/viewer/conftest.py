"""Fixtures for the viewers' tests."""

import pytest
from viser import _client_autobuild


@pytest.fixture(autouse=True)
def no_search_for_yarn(monkeypatch):
    """viser looks through all processes for its developers' server, and fails if one of them ends meanwhile."""
    monkeypatch.setattr(_client_autobuild, "_check_viser_yarn_running", lambda: False)
