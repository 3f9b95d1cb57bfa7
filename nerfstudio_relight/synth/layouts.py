"""Writing a capture in each layout."""

import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from nerfstudio_relight.dataparsers.bigs import LAST_TRAINING_LIGHT, LIGHT_AXES
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.images import write_exr, write_png
from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.view import View
from nerfstudio_relight.synth.rigs import Shot, fixed_view, free_rig, light_stage, walk_around
from nerfstudio_relight.synth.stage import photograph, still_life

Pictures = Iterable[tuple[Any, np.ndarray]]
"""Each shot with its linear, premultiplied RGBA."""


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_bytes(path, json.dumps(content, indent=1).encode())


def _write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    write_bytes(path, "".join(" ".join(map(str, row)) + "\n" for row in rows).encode())


def _matrix(view: View) -> list[list[float]]:
    return [*view.camera_to_world.tolist(), [0, 0, 0, 1]]


def _pinhole(view: View) -> dict[str, float]:
    return {"fl_x": view.fx, "fl_y": view.fy, "cx": view.cx, "cy": view.cy, "w": view.width, "h": view.height}


def _angle(view: View) -> float:
    return 2 * math.atan(view.width / 2 / view.fx)


def _srgb(linear: np.ndarray) -> np.ndarray:
    return to_srgb(torch.from_numpy(linear[..., :3])).numpy()


def _straight(pixels: np.ndarray) -> np.ndarray:
    return np.dstack([pixels[..., :3] / pixels[..., 3:].clip(min=1e-6), pixels[..., 3]])


def _srgb_with_alpha(pixels: np.ndarray) -> np.ndarray:
    return np.dstack([_srgb(_straight(pixels)), pixels[..., 3]])


def _write_mask(path: Path, pixels: np.ndarray) -> None:
    write_png(path, (pixels[..., 3] > 0).astype(np.float32))


def _bigs(folder: Path, pictures: Pictures) -> None:
    numbers: dict[bool, dict[Any, int]] = {False: {}, True: {}}
    files: dict[Path, list[dict[str, Any]]] = {}
    for index, (shot, pixels) in enumerate(pictures):
        known = numbers[shot.held_out]
        place = folder / f"olat_{known.setdefault(shot.light, len(known) + 1 + LAST_TRAINING_LIGHT * shot.held_out)}"
        write_exr(place / f"{index:04}.exr", pixels[..., :3])
        _write_mask(place / f"{index:04}.png", pixels)
        light = {"position": np.multiply(shot.light.position, LIGHT_AXES).tolist(), "intensity": shot.light.intensity}
        paths = {"file_path": f"{index:04}.exr", "obj_mask_path": f"{index:04}.png", "com_mask_path": f"{index:04}.png"}
        files.setdefault(place, []).append(
            {**paths, **_pinhole(shot.view), "transform_matrix": _matrix(shot.view), "light": light}
        )
    for place, frames in files.items():
        _write_json(place / "transforms_train.json", {"frames": frames})


def _nrhints(folder: Path, pictures: Pictures, gs3: bool = False) -> None:
    splits: dict[str, dict[str, Any]] = {}
    for index, (shot, pixels) in enumerate(pictures):
        split = "test" if shot.held_out else "train"
        name = f"{split}/r_{index}"
        frame = {
            "transform_matrix": _matrix(shot.view),
            "pl_pos": shot.light.position,
            "pl_intensity": shot.light.intensity,
        }
        if gs3:
            write_exr(folder / f"{name}.exr", _straight(pixels))
        else:
            write_png(folder / f"{name}.png", _srgb_with_alpha(pixels))
        frame |= {"img_path": f"{name}.exr"} if gs3 else {"file_path": name}
        splits.setdefault(split, {"camera_angle_x": _angle(shot.view), "frames": []})["frames"].append(frame)
    for split, content in splits.items():
        _write_json(folder / f"transforms_{split}.json", content)


def _write_linear_png(path: Path, linear: np.ndarray) -> None:
    write_png(path, (linear.clip(0, 1) * 65535 + 0.5).astype(np.uint16))


def _diligent(folder: Path, pictures: Pictures) -> None:
    rows = []
    for index, (shot, pixels) in enumerate(pictures, 1):
        _write_linear_png(folder / f"{index:03}.png", pixels[..., :3] / 4)  # leaves room for the highlights
        rows.append(([f"{index:03}.png"], shot.light.direction, shot.light.irradiance))
    _write_mask(folder / "mask.png", pixels)
    for name, column in zip(("filenames", "light_directions", "light_intensities"), zip(*rows)):
        _write_rows(folder / f"{name}.txt", column)


def _rti(folder: Path, pictures: Pictures) -> None:
    rows = []
    for index, (shot, pixels) in enumerate(pictures):
        write_png(folder / f"{index:03}.png", _srgb(pixels))
        rows.append((f"{index:03}.png", *shot.light.direction))
    _write_rows(folder / "lights.lp", [[len(rows)], *rows])


def _blender(folder: Path, pictures: Pictures, orb: bool = False) -> None:
    splits: dict[str, dict[str, Any]] = {}
    for index, (shot, pixels) in enumerate(pictures):
        split = "test" if shot.held_out else "train"
        if orb:
            write_exr(folder / split / f"{index:04}.exr", pixels[..., :3])
            _write_mask(folder / f"{split}_mask" / f"{index:04}.png", pixels)
        else:
            write_png(folder / split / f"{index:04}.png", _srgb_with_alpha(pixels))
        frame = {"file_path": f"./{split}/{index:04}", "transform_matrix": _matrix(shot.view)}
        splits.setdefault(split, {"camera_angle_x": _angle(shot.view), "frames": []})["frames"].append(frame)
    for split, content in splits.items():
        _write_json(folder / f"transforms_{split}.json", content)


def _tensoir(folder: Path, pictures: Pictures) -> None:
    """A test view also gets its albedo, its normals, and pictures under the other built-in maps."""
    for name in BUILT_IN_MAPS:
        write_exr(folder / "envmaps" / f"{name}.exr", EnvironmentLight.built_in(name).radiance.numpy())
    for index, (shot, pixels) in enumerate(pictures):
        view, place = shot.view, folder / f"{'test' if shot.held_out else 'train'}_{index:04}"
        matrix = ",".join(str(value) for row in _matrix(view) for value in row)
        _write_json(
            place / "metadata.json",
            {"imw": view.width, "imh": view.height, "cam_angle_x": _angle(view), "cam_transform_mat": matrix},
        )
        write_png(place / f"rgba_{shot.light.source}_000.png", _srgb_with_alpha(pixels))
        if shot.held_out:
            truths = photograph(still_life(), view, [], 16, truths=True)[..., -6:] / pixels[..., 3:].clip(min=1e-6)
            write_png(place / "albedo.png", np.dstack([truths[..., :3], pixels[..., 3]]))
            write_png(place / "normal.png", np.dstack([(truths[..., 3:] + 1) / 2, pixels[..., 3]]))
            for name in set(BUILT_IN_MAPS) - {shot.light.source}:
                relit = photograph(still_life(), view, [EnvironmentLight.built_in(name)], 64)
                write_png(place / f"rgba_{name}.png", _srgb_with_alpha(relit))


class Writer(NamedTuple):
    rig: Callable[[int, int, np.random.Generator], list[Shot]]
    write: Callable[[Path, Pictures], None]


WRITERS = {
    "bigs": Writer(light_stage, _bigs),
    "nrhints": Writer(free_rig, _nrhints),
    "gs3": Writer(free_rig, lambda folder, pictures: _nrhints(folder, pictures, gs3=True)),
    "diligent": Writer(fixed_view, _diligent),
    "rti": Writer(fixed_view, _rti),
    "tensoir": Writer(walk_around, _tensoir),
    "orb": Writer(walk_around, lambda folder, pictures: _blender(folder, pictures, orb=True)),
    "nerfstudio": Writer(walk_around, _blender),
}
