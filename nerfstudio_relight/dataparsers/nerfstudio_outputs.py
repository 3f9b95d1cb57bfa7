"""What one of nerfstudio's own dataparsers gives, as a `Capture`."""

from typing import Any

from nerfstudio.cameras.cameras import Cameras, CameraType
from nerfstudio.data.dataparsers.base_dataparser import DataparserOutputs

from nerfstudio_relight.dataparsers.camera import pose
from nerfstudio_relight.dataparsers.camera_fields import CameraFields, calibrated_frame
from nerfstudio_relight.dataparsers.capture import Capture
from nerfstudio_relight.dataparsers.extent import with_seed_depths
from nerfstudio_relight.dataparsers.masks import with_mask_meaning
from nerfstudio_relight.files.schema import validate
from nerfstudio_relight.files.text import fields_of

_CURE = "Check its camera."


def capture_of(outputs: DataparserOutputs) -> Capture:
    """The split's frames, as `train`, in that parser's world frame."""
    frames = []
    for index, image in enumerate(outputs.image_filenames):
        camera = outputs.cameras[index]
        fields = validate(CameraFields, _transforms_fields(camera), image, _CURE)
        mask = outputs.mask_filenames[index] if outputs.mask_filenames else None
        with fields_of(image, _CURE):
            frames.append(calibrated_frame(image, pose(camera.camera_to_worlds.numpy()), fields, mask=mask))
    points = outputs.metadata.get("points3D_xyz")
    capture = Capture(
        frames, test=[], missing=[], points=None if points is None else points.numpy(), masks_are_outlines=False
    )
    return with_seed_depths(with_mask_meaning(capture, "auto"))


def _transforms_fields(camera: Cameras) -> dict[str, Any]:
    """One camera's intrinsics, under the names that they have in a transforms.json."""
    fields: dict[str, Any] = {
        "fl_x": float(camera.fx),
        "fl_y": float(camera.fy),
        "cx": float(camera.cx),
        "cy": float(camera.cy),
        "w": float(camera.width),
        "h": float(camera.height),
        "camera_model": CameraType(int(camera.camera_type)).name,
    }
    if camera.distortion_params is not None:
        fields["distortion_params"] = camera.distortion_params.tolist()
    crop_radius = (camera.metadata or {}).get("fisheye_crop_radius")
    if crop_radius is not None:
        fields["fisheye_crop_radius"] = float(crop_radius)
    return fields
