"""scripts/install.py, with stand-ins for pip and uv that record how they were called."""

import re
import shutil
import sys

import pytest

from scripts import install
from tests.support.paths import REPOSITORY

STAND_IN = """#!/bin/sh
echo "$(basename "$0") $* [$UV_FIND_LINKS]" >>"$(dirname "$0")/calls"
case "$(basename "$0") $*" in
    *"config list") cat "$(dirname "$0")/settings" ;;
    {failing}) {failure} ;;
esac
"""


def installs(folder, failing="nothing", failure="exit 1", settings="", wants_cpu_torch=True):
    """The calls that installed the package or tried to, when those that match the shell pattern `failing` fail."""
    (folder / "settings").write_text(settings)
    for name in ("python", "uv"):
        (folder / name).write_text(STAND_IN.format(failing=failing, failure=failure))
        (folder / name).chmod(0o755)
    install.install(folder / "python", ["the-package"], wants_cpu_torch)
    calls = [line for line in (folder / "calls").read_text().splitlines() if "the-package" in line]
    return [call.split()[0] + (" cpu" if "--torch-backend cpu" in call else "") for call in calls]


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, ["uv cpu"]),
        ({"wants_cpu_torch": False}, ["uv"]),
        ({"failing": "*--dry-run*"}, ["uv"]),
        ({"failing": "*backend*the-package"}, ["uv cpu", "uv"]),
        ({"failing": "uv*"}, ["uv", "python"]),
        ({"failing": "*--quiet?uv*"}, ["python"]),
        ({"settings": "global.require-hashes='true'"}, ["python"]),
        ({"settings": "global.progress-bar='off'\nfreeze.all='true'"}, ["uv cpu"]),
    ],
)
def test_each_way_falls_back_to_the_next(options, expected, tmp_path):
    assert installs(tmp_path, **options) == expected


def test_an_index_that_never_answers_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(install, "_PROBE_SECONDS", 0.2)
    assert installs(tmp_path, failing="*--dry-run*", failure="exec sleep 60") == ["uv"]


def test_a_failure_of_pip_fails_the_install(tmp_path):
    with pytest.raises(SystemExit, match="the install failed"):
        installs(tmp_path, failing="*the-package")


def test_the_users_own_sources_are_the_only_ones(tmp_path):
    settings = ":env:.find-links='\\n/first\\n/second'\nglobal.find-links='/overridden'"
    assert installs(tmp_path, settings=settings) == ["uv"]
    calls = (tmp_path / "calls").read_text()
    assert "the-package [/first,/second]" in calls
    assert "--torch-backend" not in calls


def test_all_that_is_missing_is_named_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(shutil, "which", lambda _: None)
    monkeypatch.setattr(install.sysconfig, "get_path", lambda _: tmp_path)
    monkeypatch.setattr(install, "_can_load", lambda library: "libGL" not in library)
    with pytest.raises(SystemExit, match=r"apt install g\+\+ python3-dev libgl1$"):
        install.check_system(driver_version=13000)


def test_an_old_driver_and_a_missing_library_only_warn(monkeypatch, capsys):
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(install, "_can_load", lambda _: False)
    install.check_system(driver_version=12040)
    said = capsys.readouterr().err
    assert "580" in said
    assert "libgl1" in said


def test_the_python_versions_are_those_of_pyproject(monkeypatch):
    bounds = re.search(r'requires-python = ">=3\.(\d+),<3\.(\d+)"', (REPOSITORY / "pyproject.toml").read_text())
    assert [minor for _, minor in install.PYTHON_VERSIONS] == list(range(int(bounds[1]), int(bounds[2])))
    monkeypatch.setattr(install, "PYTHON_VERSIONS", ((3, 7),))
    with pytest.raises(SystemExit, match=r"make PYTHON=python3\.7"):
        install.check_system(None)
