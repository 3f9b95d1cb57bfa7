"""Writing one-light-at-a-time captures."""

import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import scipy.io

from nerfstudio_relight.dataparsers.camera import OPENCV_TO_OPENGL
from nerfstudio_relight.dataparsers.layouts.bigs import LAST_TRAINING_LIGHT, LIGHT_AXES
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.images import to_bytes, write_exr, write_png
from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight
from nerfstudio_relight.synth.encoding import (
    Renders,
    camera_angle_x,
    intrinsics_fields,
    split_name,
    srgb,
    srgb_with_alpha,
    transform_matrix,
    unpremultiplied,
    write_json,
    write_linear_png,
    write_mask,
    write_rows,
)
from nerfstudio_relight.synth.rigs import Shot

_DILIGENT_HEADROOM = 4  # linear values are divided by this, to leave room for the highlights
_HALF_PIXEL = np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]])  # for a K whose pixel centres are whole numbers
_BEST_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 100, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444]


def write_bigs(folder: Path, renders: Renders) -> None:
    """A numbered folder of EXR images for each point light. Training lights count from 1, and test lights from 41."""
    light_indices: dict[str, dict[PointLight, int]] = {"train": {}, "test": {}}
    frames_by_folder: dict[Path, list[dict[str, Any]]] = {}
    for index, (shot, pixels) in enumerate(renders):
        light = _point_light(shot)
        indices = light_indices[split_name(shot)]
        light_index = indices.setdefault(light, len(indices))
        first_number = LAST_TRAINING_LIGHT + 1 if shot.held_out else 1
        light_folder = folder / f"olat_{first_number + light_index}"
        image_name = f"{index:04}.exr"
        mask_name = f"{index:04}.png"
        write_exr(light_folder / image_name, pixels[..., :3])
        write_mask(light_folder / mask_name, pixels)
        frame = {
            "file_path": image_name,
            "obj_mask_path": mask_name,
            "com_mask_path": mask_name,
            **intrinsics_fields(shot.view),
            "transform_matrix": transform_matrix(shot.view),
            "light": {"position": np.multiply(light.position, LIGHT_AXES).tolist(), "intensity": light.intensity},
        }
        frames_by_folder.setdefault(light_folder, []).append(frame)
    for light_folder, frames in frames_by_folder.items():
        write_json(light_folder / "transforms_train.json", {"frames": frames})


def write_nrhints(folder: Path, renders: Renders, gs3: bool = False) -> None:
    """Blender's layout with a point light in each frame. The images are PNG, or EXR for `gs3`."""
    splits: dict[str, dict[str, Any]] = {}
    for index, (shot, pixels) in enumerate(renders):
        split = split_name(shot)
        name = f"{split}/r_{index}"
        light = _point_light(shot)
        frame: dict[str, Any] = {
            "transform_matrix": transform_matrix(shot.view),
            "pl_pos": light.position,
            "pl_intensity": light.intensity,
        }
        if gs3:
            write_exr(folder / f"{name}.exr", unpremultiplied(pixels))
            frame["img_path"] = f"{name}.exr"
        else:
            write_png(folder / f"{name}.png", srgb_with_alpha(pixels))
            frame["file_path"] = name
        content = splits.setdefault(split, {"camera_angle_x": camera_angle_x(shot.view), "frames": []})
        content["frames"].append(frame)
    for split, content in splits.items():
        write_json(folder / f"transforms_{split}.json", content)


def write_diligent(folder: Path, renders: Renders) -> None:
    """One view's linear 16-bit images, its mask, and its directional lights in text files."""
    names = []
    lights = []
    for number, (shot, pixels) in enumerate(renders, 1):
        name = f"{number:03}.png"
        write_linear_png(folder / name, pixels[..., :3] / _DILIGENT_HEADROOM)
        names.append(name)
        lights.append(_directional_light(shot))
    write_mask(folder / "mask.png", pixels)
    write_rows(folder / "filenames.txt", [[name] for name in names])
    write_rows(folder / "light_directions.txt", [light.direction for light in lights])
    write_rows(folder / "light_intensities.txt", [light.irradiance for light in lights])


def write_rti(folder: Path, renders: Renders) -> None:
    """One view's sRGB images, and an .lp file of their light directions."""
    rows = []
    for index, (shot, pixels) in enumerate(renders):
        name = f"{index:03}.png"
        write_png(folder / name, srgb(pixels))
        rows.append((name, *_directional_light(shot).direction))
    write_rows(folder / "lights.lp", [[len(rows)], *rows])


def write_diligent_mv(folder: Path, renders: Renders) -> None:
    """A DiLiGenT folder for each view, and the cameras, in OpenCV's conventions, in a MATLAB file."""
    calibration: dict[str, np.ndarray] = {}
    for number, group in enumerate(_group_by_view(renders), 1):
        write_diligent(folder / f"view_{number:02}", group)
        first_shot, _ = group[0]
        world_to_camera = first_shot.view.viewmat().numpy()
        calibration["KK"] = first_shot.view.intrinsics().numpy() - _HALF_PIXEL
        calibration[f"Rc_{number}"] = world_to_camera[:3, :3]
        calibration[f"Tc_{number}"] = world_to_camera[:3, 3:]
    content = io.BytesIO()
    scipy.io.savemat(content, calibration)
    write_bytes(folder / "Calib_Results.mat", content.getvalue())


def write_psnerf(folder: Path, renders: Renders) -> None:
    """Linear 16-bit images and a mask for each view, with the cameras and lights in params.json."""
    fields: dict[str, Any] = {
        "light_is_same": False,
        "view_train": [],
        "view_test": [],
        "pose_c2w": [],
        "light_direction": [],
    }
    for view_index, group in enumerate(_group_by_view(renders)):
        view_name = f"view_{view_index + 1:02}"
        for number, (_, pixels) in enumerate(group, 1):
            write_linear_png(folder / f"img/{view_name}/{number:03}.png", pixels[..., :3])
        write_mask(folder / f"mask/{view_name}.png", pixels)
        first_shot, _ = group[0]
        fields[f"view_{split_name(first_shot)}"].append(view_index)
        fields["pose_c2w"].append(transform_matrix(first_shot.view))
        fields["light_direction"].append([_directional_light(shot).direction for shot, _ in group])
    fields["n_view"] = len(fields["pose_c2w"])
    fields["imhw"] = pixels.shape[:2]
    fields["K"] = (first_shot.view.intrinsics().numpy() - _HALF_PIXEL).tolist()
    write_json(folder / "params.json", fields)


def write_openillumination(folder: Path, renders: Renders) -> None:
    """A folder of JPEG images for each point light, a mask for each camera, and the cameras in OpenCV axes."""
    light_numbers: dict[tuple[float, ...], int] = {}
    camera_names: dict[tuple[float, ...], str] = {}
    splits: dict[str, dict[str, Any]] = {"train": {}, "test": {}}
    for shot, pixels in renders:
        light_number = light_numbers.setdefault(tuple(_point_light(shot).position), len(light_numbers))
        name = camera_names.setdefault(shot.view.numbers(), f"A{len(camera_names) + 1}")
        bgr = to_bytes(srgb(pixels))[..., ::-1]
        _, jpeg = cv2.imencode(".jpg", bgr, _BEST_JPEG)
        write_bytes(folder / f"Lights/{light_number:03}/raw_undistorted/{name}.JPG", jpeg.tobytes())
        write_mask(folder / f"output/com_masks/{name}.png", pixels)
        opencv_to_world = np.array(transform_matrix(shot.view)) * (*OPENCV_TO_OPENGL, 1)
        splits[split_name(shot)][name] = {
            "transform_matrix": opencv_to_world.tolist(),
            "camera_angle_x": camera_angle_x(shot.view),
            "calib_imgw": shot.view.width,
        }
    np.save(folder / "light_pos.npy", np.array(list(light_numbers)))
    for split, frames in splits.items():
        write_json(folder / f"output/transforms_{split}.json", {"frames": frames})


def write_lamp(folder: Path, renders: Renders) -> None:
    """Our own layout: a transforms.json with a point light or a flash in each frame."""
    content: dict[str, Any] = {"light_format_version": 1, "frames": [], "train_filenames": [], "test_filenames": []}
    for index, (shot, pixels) in enumerate(renders):
        name = f"images/{index:04}.png"
        write_png(folder / name, srgb_with_alpha(pixels))
        light = _point_light(shot)
        is_flash = list(light.position) == shot.view.eye.tolist()
        placement: dict[str, Any] = {"on_camera": True} if is_flash else {"position": light.position}
        frame = {
            "file_path": name,
            **intrinsics_fields(shot.view),
            "transform_matrix": transform_matrix(shot.view),
            "light": {**placement, "intensity": light.intensity},
        }
        content["frames"].append(frame)
        content[f"{split_name(shot)}_filenames"].append(name)
    write_json(folder / "transforms.json", content)


def _point_light(shot: Shot) -> PointLight:
    assert isinstance(shot.light, PointLight), "this layout holds only point lights"
    return shot.light


def _directional_light(shot: Shot) -> DirectionalLight:
    assert isinstance(shot.light, DirectionalLight), "this layout holds only directional lights"
    return shot.light


def _with_light_in_camera_axes(shot: Shot) -> Shot:
    light = _directional_light(shot)
    direction = shot.view.camera_to_world[:, :3].numpy().T @ light.direction
    return shot._replace(light=DirectionalLight(direction.tolist(), light.irradiance))


def _group_by_view(renders: Renders) -> Iterator[list[tuple[Shot, np.ndarray]]]:
    """Each run of renders that share a view, with their directional lights in that camera's axes."""
    for _, group in itertools.groupby(renders, key=lambda render: render[0].view.numbers()):
        yield [(_with_light_in_camera_axes(shot), pixels) for shot, pixels in group]
