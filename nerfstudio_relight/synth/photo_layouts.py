"""Writing captures that were taken under one light."""

from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.files.images import write_exr, write_png
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight
from nerfstudio_relight.synth.encoding import (
    Renders,
    camera_angle_x,
    split_name,
    srgb_with_alpha,
    transform_matrix,
    write_json,
    write_mask,
)
from nerfstudio_relight.synth.stage import photograph, still_life

_GROUND_TRUTH_SAMPLES = 16  # per pixel, for albedo and normals
_RELIT_SAMPLES = 64  # per pixel


def write_blender(folder: Path, renders: Renders, orb: bool = False) -> None:
    """Blender's layout, with RGBA PNG images; or for `orb` Stanford-ORB's, with EXR images and separate masks."""
    splits: dict[str, dict[str, Any]] = {}
    for index, (shot, pixels) in enumerate(renders):
        split = split_name(shot)
        if orb:
            write_exr(folder / split / f"{index:04}.exr", pixels[..., :3])
            write_mask(folder / f"{split}_mask" / f"{index:04}.png", pixels)
        else:
            write_png(folder / split / f"{index:04}.png", srgb_with_alpha(pixels))
        frame = {"file_path": f"./{split}/{index:04}", "transform_matrix": transform_matrix(shot.view)}
        content = splits.setdefault(split, {"camera_angle_x": camera_angle_x(shot.view), "frames": []})
        content["frames"].append(frame)
    for split, content in splits.items():
        write_json(folder / f"transforms_{split}.json", content)


def write_tensoir(folder: Path, renders: Renders) -> None:
    """A folder for each view. A test view also gets its albedo, its normals, and images under the other maps."""
    for name in BUILT_IN_MAPS:
        write_exr(folder / "envmaps" / f"{name}.exr", EnvironmentLight.built_in(name).radiance.numpy())
    for index, (shot, pixels) in enumerate(renders):
        assert isinstance(shot.light, EnvironmentLight), "this layout holds only environment maps"
        view = shot.view
        view_folder = folder / f"{split_name(shot)}_{index:04}"
        metadata = {
            "imw": view.width,
            "imh": view.height,
            "cam_angle_x": camera_angle_x(view),
            "cam_transform_mat": ",".join(str(value) for row in transform_matrix(view) for value in row),
        }
        write_json(view_folder / "metadata.json", metadata)
        write_png(view_folder / f"rgba_{shot.light.source}_000.png", srgb_with_alpha(pixels))
        if shot.held_out:
            _write_albedo_and_normals(view_folder, view, alpha=pixels[..., 3:])
            for name in set(BUILT_IN_MAPS) - {shot.light.source}:
                relit = photograph(still_life(), view, [EnvironmentLight.built_in(name)], samples=_RELIT_SAMPLES)
                write_png(view_folder / f"rgba_{name}.png", srgb_with_alpha(relit))


def _write_albedo_and_normals(folder: Path, view: View, alpha: np.ndarray) -> None:
    channels = photograph(still_life(), view, lights=[], samples=_GROUND_TRUTH_SAMPLES, truths=True)
    unpremultiplied = channels[..., -6:] / alpha.clip(min=1e-6)
    albedo, normals = np.split(unpremultiplied, 2, axis=-1)
    write_png(folder / "albedo.png", np.dstack([albedo, alpha]))
    write_png(folder / "normal.png", np.dstack([(normals + 1) / 2, alpha]))
