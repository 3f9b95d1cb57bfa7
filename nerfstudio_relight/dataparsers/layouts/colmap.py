"""A COLMAP reconstruction, binary or text, beside its images."""

import dataclasses
from pathlib import Path

from scipy.spatial.transform import Rotation

from nerfstudio_relight.dataparsers.camera import from_opencv
from nerfstudio_relight.dataparsers.camera_fields import CameraFields, calibrated_frame
from nerfstudio_relight.dataparsers.capture import Capture, Frame, LeftOut, hold_out
from nerfstudio_relight.dataparsers.lens import term_names
from nerfstudio_relight.dataparsers.masks import with_masks_found
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files import colmap
from nerfstudio_relight.files.faults import FaultList
from nerfstudio_relight.files.schema import validate
from nerfstudio_relight.files.text import find_file, first_file, natural_order

LOOKED_FOR = "images/, and cameras.bin or cameras.txt in sparse/<n>, colmap/sparse/<n> or sparse"
_MODEL_FOLDERS = ("sparse/*", "colmap/sparse/*", "sparse", "colmap/sparse")
_IMAGE_FOLDERS = ("images", "images_2", "images_4", "images_8", "input", ".")
_MAX_MODEL_DEPTH = 3  # below the capture's folder
_CURE = "Check that the images are those that COLMAP was given."


def _cameras_file(model: Path) -> Path | None:
    return first_file([model / "cameras.bin", model / "cameras.txt"])


def model_folders(place: Path) -> list[Path]:
    """The folders that hold a model, in the usual places under `place`; or else `place`, if it is one."""
    usual = [folder for pattern in _MODEL_FOLDERS for folder in sorted(place.glob(pattern), key=natural_order)]
    return [folder for folder in usual if _cameras_file(folder)] or [place] * bool(_cameras_file(place))


def matches(place: Path) -> bool:
    """Whether there is a model."""
    return bool(model_folders(place))


def read(place: Path) -> Capture:
    """The largest model's images in order of name, every eighth held out, and its points if there are any.

    `place` is the capture's folder, or the folder of the model to use.
    """
    models = {folder: _read_poses(folder) for folder in model_folders(place)}
    model = max(models, key=lambda folder: len(models[folder]))
    poses = sorted(models[model], key=lambda image: image.name)
    cameras_file = _cameras_file(model) or model
    cameras = colmap.read_cameras(cameras_file)
    root, image_folder = _locate_images(place, is_model=model == place, names=[image.name for image in poses])

    listed = []
    faults = FaultList(model, "image", _CURE)
    for image in poses:
        with faults.at(image.name):
            if image.camera_id not in cameras:
                raise ValueError(f"its camera, {image.camera_id}, is not in {cameras_file.name}")
            listed.append(_frame(model, image_folder, image, cameras[image.camera_id]))
    faults.raise_if_any()

    points_file = cameras_file.with_stem("points3D")
    capture = dataclasses.replace(
        hold_out(listed),
        points=colmap.read_points(points_file) if points_file.exists() else None,
        root=root,
        masks_are_outlines=False,
        unlisted_reason="since the model has no camera for them",
        left_out=tuple(
            LeftOut(folder, f"as a model of {len(images)} images")
            for folder, images in models.items()
            if folder != model
        ),
    )
    if len(models) > 1:
        capture = capture.with_notes(
            f"Of {len(models)} models the largest is used: {model}, with {len(poses)} images. For another, give --data "
            "that model's folder."
        )
    return with_masks_found(capture, root)


def _read_poses(model: Path) -> list[colmap.RegisteredImage]:
    path = (_cameras_file(model) or model).with_stem("images")
    if not path.is_file():
        raise InputError(f"{path}: is missing. {colmap.CURE}")
    return colmap.read_images(path)


def _locate_images(place: Path, is_model: bool, names: list[str]) -> tuple[Path, Path]:
    """The capture's folder, and the folder in it to which the images' names are relative."""
    roots = [place, *place.resolve().parents[:_MAX_MODEL_DEPTH]] if is_model else [place]
    for root in roots:
        for folder in (root / name for name in _IMAGE_FOLDERS):
            if folder.is_dir() and any(find_file(folder, name).is_file() for name in names[:: len(names) // 8 + 1]):
                return root, folder
    return place, place / "images"


def _frame(model: Path, folder: Path, image: colmap.RegisteredImage, camera: colmap.Camera) -> Frame | Path:
    path = find_file(folder, image.name)
    if not path.is_file():
        return path
    term_names(camera.model)  # raises for a panorama
    parameters = {"fx" if name == "f" else name: value for name, value in camera.parameters.items()}
    content = {**parameters, "camera_model": camera.model, "w": camera.width, "h": camera.height}
    w, x, y, z = image.wxyz
    camera_to_world = from_opencv(Rotation.from_quat([x, y, z, w]).as_matrix(), image.translation)
    return calibrated_frame(path, camera_to_world, validate(CameraFields, content, model, _CURE))
