"""Writing one-light-at-a-time captures."""

import io
import itertools
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import scipy.io

from nerfstudio_relight.dataparsers.layouts.bigs import LAST_TRAINING_LIGHT, LIGHT_AXES
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.images import to_bytes, write_exr, write_png
from nerfstudio_relight.lighting.lights import DirectionalLight
from nerfstudio_relight.synth.encoding import (
    Pictures,
    angle,
    matrix,
    pinhole,
    srgb,
    srgb_with_alpha,
    straight,
    write_json,
    write_linear_png,
    write_mask,
    write_rows,
)


def write_bigs(folder: Path, pictures: Pictures) -> None:
    numbers: dict[bool, dict[Any, int]] = {False: {}, True: {}}
    files: dict[Path, list[dict[str, Any]]] = {}
    for index, (shot, pixels) in enumerate(pictures):
        known = numbers[shot.held_out]
        place = folder / f"olat_{known.setdefault(shot.light, len(known) + 1 + LAST_TRAINING_LIGHT * shot.held_out)}"
        write_exr(place / f"{index:04}.exr", pixels[..., :3])
        write_mask(place / f"{index:04}.png", pixels)
        light = {"position": np.multiply(shot.light.position, LIGHT_AXES).tolist(), "intensity": shot.light.intensity}
        paths = {"file_path": f"{index:04}.exr", "obj_mask_path": f"{index:04}.png", "com_mask_path": f"{index:04}.png"}
        files.setdefault(place, []).append(
            {**paths, **pinhole(shot.view), "transform_matrix": matrix(shot.view), "light": light}
        )
    for place, frames in files.items():
        write_json(place / "transforms_train.json", {"frames": frames})


def write_nrhints(folder: Path, pictures: Pictures, gs3: bool = False) -> None:
    splits: dict[str, dict[str, Any]] = {}
    for index, (shot, pixels) in enumerate(pictures):
        split = "test" if shot.held_out else "train"
        name = f"{split}/r_{index}"
        frame = {
            "transform_matrix": matrix(shot.view),
            "pl_pos": shot.light.position,
            "pl_intensity": shot.light.intensity,
        }
        if gs3:
            write_exr(folder / f"{name}.exr", straight(pixels))
        else:
            write_png(folder / f"{name}.png", srgb_with_alpha(pixels))
        frame |= {"img_path": f"{name}.exr"} if gs3 else {"file_path": name}
        splits.setdefault(split, {"camera_angle_x": angle(shot.view), "frames": []})["frames"].append(frame)
    for split, content in splits.items():
        write_json(folder / f"transforms_{split}.json", content)


def write_diligent(folder: Path, pictures: Pictures) -> None:
    rows = []
    for index, (shot, pixels) in enumerate(pictures, 1):
        write_linear_png(folder / f"{index:03}.png", pixels[..., :3] / 4)  # leaves room for the highlights
        rows.append(([f"{index:03}.png"], shot.light.direction, shot.light.irradiance))
    write_mask(folder / "mask.png", pixels)
    for name, column in zip(("filenames", "light_directions", "light_intensities"), zip(*rows)):
        write_rows(folder / f"{name}.txt", column)


def write_rti(folder: Path, pictures: Pictures) -> None:
    rows = []
    for index, (shot, pixels) in enumerate(pictures):
        write_png(folder / f"{index:03}.png", srgb(pixels))
        rows.append((f"{index:03}.png", *shot.light.direction))
    write_rows(folder / "lights.lp", [[len(rows)], *rows])


def _in_camera_axes(shot: Any) -> Any:
    direction = shot.view.camera_to_world[:, :3].numpy().T @ shot.light.direction
    return shot._replace(light=DirectionalLight(direction.tolist(), shot.light.irradiance))


def _by_view(pictures: Pictures) -> Any:
    groups = itertools.groupby(
        ((_in_camera_axes(shot), pixels) for shot, pixels in pictures), lambda pair: pair[0].view.numbers()
    )
    return enumerate((list(group) for _, group in groups), 1)


def write_diligent_mv(folder: Path, pictures: Pictures) -> None:
    calibration: dict[str, np.ndarray] = {}
    for number, group in _by_view(pictures):
        write_diligent(folder / f"view_{number:02}", group)
        view = group[0][0].view
        to_camera, K = (
            view.viewmat().numpy(),
            view.intrinsics().numpy() - np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]]),
        )
        calibration |= {"KK": K, f"Rc_{number}": to_camera[:3, :3], f"Tc_{number}": to_camera[:3, 3:]}
    scipy.io.savemat(content := io.BytesIO(), calibration)
    write_bytes(folder / "Calib_Results.mat", content.getvalue())


def write_psnerf(folder: Path, pictures: Pictures) -> None:
    fields: dict[str, Any] = {
        "light_is_same": False,
        "view_train": [],
        "view_test": [],
        "pose_c2w": [],
        "light_direction": [],
    }
    for number, group in _by_view(pictures):
        for index, (_, pixels) in enumerate(group, 1):
            write_linear_png(folder / f"img/view_{number:02}/{index:03}.png", pixels[..., :3])
        write_mask(folder / f"mask/view_{number:02}.png", pixels)
        shot = group[0][0]
        fields["view_test" if shot.held_out else "view_train"].append(number - 1)
        fields["pose_c2w"].append(matrix(shot.view))
        fields["light_direction"].append([shot.light.direction for shot, _ in group])
    write_json(
        folder / "params.json",
        fields | {"n_view": number, "imhw": pixels.shape[:2], "K": shot.view.intrinsics().tolist()},
    )


def write_openillumination(folder: Path, pictures: Pictures) -> None:
    lights: dict[Any, int] = {}
    cameras: dict[Any, str] = {}
    splits: dict[str, dict[str, Any]] = {"train": {}, "test": {}}
    for shot, pixels in pictures:
        light, name = (
            lights.setdefault(shot.light.position, len(lights)),
            cameras.setdefault(shot.view.numbers(), f"A{len(cameras) + 1}"),
        )
        quality = [
            cv2.IMWRITE_JPEG_QUALITY,
            100,
            cv2.IMWRITE_JPEG_SAMPLING_FACTOR,
            cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444,
        ]
        write_bytes(
            folder / f"Lights/{light:03}/raw_undistorted/{name}.JPG",
            cv2.imencode(".jpg", to_bytes(srgb(pixels))[..., ::-1], quality)[1].tobytes(),
        )
        write_mask(folder / f"output/com_masks/{name}.png", pixels)
        to_world = (np.array(matrix(shot.view)) * (1, -1, -1, 1)).tolist()
        splits["test" if shot.held_out else "train"][name] = {
            "transform_matrix": to_world,
            "camera_angle_x": angle(shot.view),
            "calib_imgw": shot.view.width,
        }
    np.save(folder / "light_pos.npy", np.array(list(lights)))
    for split, frames in splits.items():
        write_json(folder / f"output/transforms_{split}.json", {"frames": frames})


def write_lamp(folder: Path, pictures: Pictures) -> None:
    content: dict[str, Any] = {"light_format_version": 1, "frames": [], "train_filenames": [], "test_filenames": []}
    for index, (shot, pixels) in enumerate(pictures):
        write_png(folder / (name := f"images/{index:04}.png"), srgb_with_alpha(pixels))
        place = (
            {"on_camera": True}
            if list(shot.light.position) == shot.view.eye.tolist()
            else {"position": shot.light.position}
        )
        light = place | {"intensity": shot.light.intensity}
        content["frames"].append(
            {"file_path": name, **pinhole(shot.view), "transform_matrix": matrix(shot.view), "light": light}
        )
        content["test_filenames" if shot.held_out else "train_filenames"].append(name)
    write_json(folder / "transforms.json", content)
