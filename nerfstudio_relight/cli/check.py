"""`ns-relight check`."""

import functools
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from tyro.conf import Positional

from nerfstudio_relight.cli.device_option import Device, DeviceOption
from nerfstudio_relight.errors import InputError

if TYPE_CHECKING:
    from nerfstudio_relight.dataparsers.capture import Capture


@dataclass(kw_only=True)
class Command(DeviceOption):
    """Checks a capture or the kernels, and exits with 1 on a fault; or repairs a run that has moved."""

    capture: Positional[Path | None] = None
    """The folder of a capture, in any layout; or of a run, with --repair."""
    picture: Path | None = None
    """A .png to draw the cameras and lights in, or the mirror ball and its highlights. By default, check.png in
    the working directory."""
    masks: Literal["auto", "object", "ignore", "none"] = "auto"
    """What black in a mask means, as for training."""
    mirror_ball: tuple[float, float, float] | None = None
    """For a plain folder of photographs from one view: x, y and radius, in pixels, of a mirror ball. By default the
    ball is found."""
    light_on_camera: bool = False
    """The light is a flash."""
    devices: bool = False
    """In place of a capture: run every operation on each device against its torch twin."""
    device: Device = "auto"
    """With --devices: which to check; auto checks them all. A capture is checked on the CPU."""
    repair: bool = False
    """Rewrite the config.yml of a run that has moved, so that ns-viewer, ns-eval, ns-render and ns-export open it."""
    data: Path | None = None
    """With --repair: where the capture is now."""

    def run(self) -> None:
        """Does the one job that the options select: the capture's check, the kernels' check, or the repair."""
        has_capture = self.capture is not None
        if self.devices == has_capture:
            raise InputError("expected either the folder of a capture or --devices")
        has_reading_options = self.masks != "auto" or self.mirror_ball is not None or self.light_on_camera
        if has_reading_options and (self.devices or self.repair):
            raise InputError("expected --masks, --mirror-ball and --light-on-camera only when a capture is checked")
        if self.device == "cuda" and not self.devices:
            raise InputError("--device cuda: captures and runs are checked only on the CPU. Leave it out.")
        # Each job is imported only when it runs, since each takes seconds to import.
        if self.capture is not None and self.repair:
            from nerfstudio_relight.checking.repair import repair_run

            config_path = repair_run(self.capture, self.data)
            print(f"Repaired {config_path}.")
            return
        if self.capture is None:
            from nerfstudio_relight.cli.devices import check_devices

            self.require_gpu_if_named()
            passed = check_devices(self.device)
        else:
            from nerfstudio_relight.checking.report import check_capture

            passed = check_capture(functools.partial(self._read, self.capture), self.picture or Path("check.png"))
        if not passed:
            sys.exit(1)

    def _read(self, place: Path) -> "Capture":
        from nerfstudio_relight.dataparsers.detection import read_capture, read_unlisted_lights

        if self.mirror_ball is None and not self.light_on_camera:
            return read_capture(place, masks=self.masks)
        return read_unlisted_lights(place, self.mirror_ball, self.light_on_camera, self.masks)
