"""`ns-relight check --devices`."""

from nerfstudio_relight.ops.agreement import cases
from tests.support.commands import run_relight


def test_check_devices_reports_agreement(capsys):
    run_relight("check", "--devices")
    said = capsys.readouterr().out
    assert said.count(" ok\n") >= len(list(cases(1)))
    assert "gsplat 1.4.0" in said
