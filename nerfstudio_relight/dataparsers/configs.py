"""The dataparsers as nerfstudio sees them. Every ns-* command imports this, so the readers load only when used."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.data.dataparsers.base_dataparser import DataParser, DataParserConfig, DataparserOutputs
from nerfstudio.plugins.registry_dataparser import DataParserSpecification
from tyro.conf import Suppress

from nerfstudio_relight.errors import InputError

if TYPE_CHECKING:
    from nerfstudio_relight.dataparsers.capture import Capture, Frame

_NAMES_SHOWN = 5  # of the files that are left out for each reason


def standard_image_side(*, on_gpu: bool) -> int:
    """The longest side, in pixels, that suits training on a device."""
    return 1600 if on_gpu else 640


@dataclass
class CaptureDataParserConfig(DataParserConfig):
    """The options that all the layouts share."""

    layouts: ClassVar[tuple[str, ...]]
    """The keys of `detection.LAYOUTS` to try, in order."""

    _target: type = field(default_factory=lambda: CaptureDataParser)
    downscale_factor: float | None = None
    """Divides the image size, for training and for scoring."""
    max_image_side: int | None = None
    """Without a downscale factor, images are divided by the smallest whole number that meets this many pixels a side,
    for training and for scoring. By default --quality sets the training size, and scores are at the full size."""
    chosen_image_side: Suppress[int | None] = None
    """The model's limit on the training images' side, if the user gave no size. Readers of the run reuse it."""
    eval_split: Literal["test", "validation", "none"] = "test"
    """What is held out and scored. Use validation, every eighth training light or view, to choose settings, and none
    to train on every image."""
    masks: Literal["auto", "object", "ignore", "none"] = "auto"
    """What black in a mask means: empty space around the object, or pixels to ignore. By default it is told from the
    masks. With none, they are not used."""

    def read(self) -> Capture:
        """The capture in `data`, at its full size and with its own test split."""
        from nerfstudio_relight.dataparsers.detection import read_capture

        return read_capture(self.data, self.layouts, self.masks)


@dataclass
class OlatDataParserConfig(CaptureDataParserConfig):
    """One-light-at-a-time photographs, in whichever layout the folder has."""

    layouts = (
        *("bigs", "nrhints", "gs3", "diligent", "rti", "diligent-mv", "psnerf", "openillumination", "lamp"),
        "mirror-ball",
    )

    light_on_camera: bool = False
    """The light is a flash, so a transforms.json from ns-process-data trains as it is."""
    mirror_ball: tuple[float, float, float] | None = None
    """For a plain folder of photographs from one view: x, y and radius, in pixels, of a mirror ball that shows the
    lights. By default the ball is found."""

    def read(self) -> Capture:
        from nerfstudio_relight.dataparsers.detection import read_unlisted_lights

        if self.mirror_ball is None and not self.light_on_camera:
            return super().read()
        return read_unlisted_lights(self.data, self.mirror_ball, self.light_on_camera, self.masks)


@dataclass
class PhotoDataParserConfig(CaptureDataParserConfig):
    """Photographs under one light, in whichever layout the folder has."""

    layouts = ("tensoir", "orb", "nerfstudio", "colmap")

    def read(self) -> Capture:
        from nerfstudio_relight.dataparsers import detection
        from nerfstudio_relight.dataparsers.layouts import colmap

        # A config.yml without this field is of a run that took COLMAP's first model, and is in that model's frame.
        if "masks" not in vars(self) and detection.detect_layout(self.data, self.layouts) == "colmap":
            return detection.read_capture(colmap.model_folders(self.data)[0], ["colmap"])
        return super().read()


@dataclass
class TensoirDataParserConfig(CaptureDataParserConfig):
    """The layout of TensoIR-Synthetic."""

    layouts = ("tensoir",)


@dataclass
class OrbDataParserConfig(CaptureDataParserConfig):
    """The layout of Stanford-ORB."""

    layouts = ("orb",)


@dataclass
class BigsDataParserConfig(CaptureDataParserConfig):
    """The layout of the BiGS release."""

    layouts = ("bigs",)


@dataclass
class NrHintsDataParserConfig(CaptureDataParserConfig):
    """The layout of NRHints."""

    layouts = ("nrhints",)


@dataclass
class Gs3DataParserConfig(CaptureDataParserConfig):
    """The layout of GS3."""

    layouts = ("gs3",)


@dataclass
class DiligentDataParserConfig(CaptureDataParserConfig):
    """The layout of single-view DiLiGenT."""

    layouts = ("diligent",)


@dataclass
class RtiDataParserConfig(CaptureDataParserConfig):
    """RTI photographs with an .lp file."""

    layouts = ("rti",)


@dataclass
class DiligentMvDataParserConfig(CaptureDataParserConfig):
    """The layout of DiLiGenT-MV."""

    layouts = ("diligent-mv",)


@dataclass
class PsNerfDataParserConfig(CaptureDataParserConfig):
    """The layout of PS-NeRF."""

    layouts = ("psnerf",)


@dataclass
class OpenIlluminationDataParserConfig(CaptureDataParserConfig):
    """The layout of OpenIllumination."""

    layouts = ("openillumination",)


class CaptureDataParser(DataParser):
    """Leaves the world frame and units as they are. Each frame's light travels in `Cameras.metadata["light"]`."""

    config: CaptureDataParserConfig
    _capture: Capture | None = None

    def _read(self) -> Capture:
        from nerfstudio_relight.dataparsers.account import account_of
        from nerfstudio_relight.dataparsers.capture import with_no_split, with_validation_split

        sizes = (self.config.downscale_factor, self.config.max_image_side, self.config.chosen_image_side)
        if not all(size is None or 0 < size < math.inf for size in sizes):
            raise InputError("expected --downscale-factor and --max-image-side to be positive")
        capture = self.config.read()
        if self.config.eval_split == "validation":
            capture = with_validation_split(capture)
        elif self.config.eval_split == "none":
            capture = with_no_split(capture)
        print(*account_of(capture, _NAMES_SHOWN), sep="\n")
        return capture

    def _full_size_capture(self) -> Capture:
        if self._capture is None:
            self._capture = self._read()
        return self._capture

    def _size_is_given(self) -> bool:
        return self.config.downscale_factor is not None or self.config.max_image_side is not None

    def choose_training_size(self, image_side: Callable[[list[Frame]], int]) -> None:
        """Stores in the config the side chosen for the full-size training frames, unless the size is settled."""
        if not self._size_is_given() and self.config.chosen_image_side is None:
            self.config.chosen_image_side = int(image_side(self._full_size_capture().train))

    def _training_factor(self) -> float:
        config = self.config
        side = (
            config.max_image_side or config.chosen_image_side or standard_image_side(on_gpu=torch.cuda.is_available())
        )
        longest_side = max(max(frame.size) for frame in self._full_size_capture().train)
        return config.downscale_factor or math.ceil(longest_side / side)

    def _generate_dataparser_outputs(self, split: str = "train", **kwargs: Any) -> DataparserOutputs:
        """The held-out frames are in both "val", at the training size, and "test", at the size for scoring."""
        capture = self._full_size_capture()
        factor = 1 if split == "test" and not self._size_is_given() else self._training_factor()
        full_size = capture.train if split == "train" else capture.test
        frames = [frame.downscaled(factor) for frame in full_size]
        relit = [dataclasses.replace(each, frame=each.frame.downscaled(factor)) for each in capture.relit]
        metadata: dict[str, Any] = {
            "frames": frames,
            "points": capture.points,
            "object_box": capture.object_box,
            "relit": relit,
            "origin": capture.origin,
        }
        metadata["full_sizes"] = [frame.size for frame in full_size]
        return DataparserOutputs([frame.image for frame in frames], cameras_of(frames), metadata=metadata)


def with_frames(outputs: DataparserOutputs) -> DataparserOutputs:
    """The outputs of one of nerfstudio's own parsers as ours would give them, in that parser's world frame."""
    from nerfstudio_relight.dataparsers.account import notes_of
    from nerfstudio_relight.dataparsers.nerfstudio_outputs import capture_of

    capture = capture_of(outputs)
    for line in notes_of(capture):
        print(line)
    metadata = {"frames": capture.train, "points": capture.points, "relit": []}
    return dataclasses.replace(outputs, cameras=cameras_of(capture.train), mask_filenames=None, metadata=metadata)


def cameras_of(frames: list[Frame]) -> Cameras:
    """The frames' pinhole cameras. Where they have lights, `metadata["light"]` is the packed light table, [N, 8]."""
    from nerfstudio_relight.lighting.lights import light_table

    intrinsics = torch.tensor([frame.intrinsics.in_pixels(*frame.size) for frame in frames]).reshape(-1, 4, 1)
    sizes = torch.tensor([frame.size for frame in frames], dtype=torch.int64).reshape(-1, 2, 1)
    poses = torch.tensor([frame.camera_to_world for frame in frames], dtype=torch.float32).reshape(-1, 3, 4)
    lights = [frame.light for frame in frames if frame.light is not None]
    metadata = {"light": light_table(lights).packed} if lights else {}
    fx, fy, cx, cy = intrinsics.unbind(1)
    width, height = sizes.unbind(1)
    return Cameras(poses, fx, fy, cx, cy, width, height, metadata=metadata)


olat_data = DataParserSpecification(OlatDataParserConfig(), OlatDataParserConfig.__doc__)
photo_data = DataParserSpecification(PhotoDataParserConfig(), PhotoDataParserConfig.__doc__)
tensoir_data = DataParserSpecification(TensoirDataParserConfig(), TensoirDataParserConfig.__doc__)
orb_data = DataParserSpecification(OrbDataParserConfig(), OrbDataParserConfig.__doc__)
bigs_data = DataParserSpecification(BigsDataParserConfig(), BigsDataParserConfig.__doc__)
nrhints_data = DataParserSpecification(NrHintsDataParserConfig(), NrHintsDataParserConfig.__doc__)
gs3_data = DataParserSpecification(Gs3DataParserConfig(), Gs3DataParserConfig.__doc__)
diligent_data = DataParserSpecification(DiligentDataParserConfig(), DiligentDataParserConfig.__doc__)
rti_data = DataParserSpecification(RtiDataParserConfig(), RtiDataParserConfig.__doc__)
diligent_mv_data = DataParserSpecification(DiligentMvDataParserConfig(), DiligentMvDataParserConfig.__doc__)
psnerf_data = DataParserSpecification(PsNerfDataParserConfig(), PsNerfDataParserConfig.__doc__)
openillumination_data = DataParserSpecification(
    OpenIlluminationDataParserConfig(), OpenIlluminationDataParserConfig.__doc__
)
