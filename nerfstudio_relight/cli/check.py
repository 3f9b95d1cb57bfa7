"""`ns-relight check`."""

import sys
from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from nerfstudio_relight.errors import InputError


@dataclass(kw_only=True)
class Command:
    """Checks a capture or the kernels, and exits with 1 on a fault; or repairs a run that has moved."""

    capture: Positional[Path | None] = None
    """The folder of a capture, in any layout; or of a run, with --repair."""
    picture: Path | None = None
    """A .png to draw the cameras and lights in. By default, check.png in the working directory."""
    devices: bool = False
    """In place of a capture: run every operation on each device against its torch twin."""
    repair: bool = False
    """Rewrite the config.yml of a run that has moved, so that ns-viewer, ns-eval, ns-render and ns-export open it."""
    data: Path | None = None
    """With --repair: where the capture is now."""

    def run(self) -> None:
        """Does the one job that the options select: the capture's check, the kernels' check, or the repair."""
        has_capture = self.capture is not None
        if self.devices == has_capture:
            raise InputError("expected either the folder of a capture or --devices")
        # Each job is imported only when it runs, since each takes seconds to import.
        if self.capture is not None and self.repair:
            from nerfstudio_relight.checking.repair import repair_run

            config_path = repair_run(self.capture, self.data)
            print(f"Repaired {config_path}.")
            return
        if self.capture is None:
            from nerfstudio_relight.cli.devices import check_devices

            passed = check_devices()
        else:
            from nerfstudio_relight.checking.report import check_capture

            passed = check_capture(self.capture, self.picture or Path("check.png"))
        if not passed:
            sys.exit(1)
