"""Writing captures that were taken under one light."""

from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.files.images import write_exr, write_png
from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight
from nerfstudio_relight.synth.encoding import Pictures, angle, matrix, srgb_with_alpha, write_json, write_mask
from nerfstudio_relight.synth.stage import photograph, still_life


def write_blender(folder: Path, pictures: Pictures, orb: bool = False) -> None:
    splits: dict[str, dict[str, Any]] = {}
    for index, (shot, pixels) in enumerate(pictures):
        split = "test" if shot.held_out else "train"
        if orb:
            write_exr(folder / split / f"{index:04}.exr", pixels[..., :3])
            write_mask(folder / f"{split}_mask" / f"{index:04}.png", pixels)
        else:
            write_png(folder / split / f"{index:04}.png", srgb_with_alpha(pixels))
        frame = {"file_path": f"./{split}/{index:04}", "transform_matrix": matrix(shot.view)}
        splits.setdefault(split, {"camera_angle_x": angle(shot.view), "frames": []})["frames"].append(frame)
    for split, content in splits.items():
        write_json(folder / f"transforms_{split}.json", content)


def write_tensoir(folder: Path, pictures: Pictures) -> None:
    """A test view also gets its albedo, its normals, and pictures under the other built-in maps."""
    for name in BUILT_IN_MAPS:
        write_exr(folder / "envmaps" / f"{name}.exr", EnvironmentLight.built_in(name).radiance.numpy())
    for index, (shot, pixels) in enumerate(pictures):
        view, place = shot.view, folder / f"{'test' if shot.held_out else 'train'}_{index:04}"
        numbers = ",".join(str(value) for row in matrix(view) for value in row)
        write_json(
            place / "metadata.json",
            {"imw": view.width, "imh": view.height, "cam_angle_x": angle(view), "cam_transform_mat": numbers},
        )
        write_png(place / f"rgba_{shot.light.source}_000.png", srgb_with_alpha(pixels))
        if shot.held_out:
            truths = photograph(still_life(), view, [], 16, truths=True)[..., -6:] / pixels[..., 3:].clip(min=1e-6)
            write_png(place / "albedo.png", np.dstack([truths[..., :3], pixels[..., 3]]))
            write_png(place / "normal.png", np.dstack([(truths[..., 3:] + 1) / 2, pixels[..., 3]]))
            for name in set(BUILT_IN_MAPS) - {shot.light.source}:
                relit = photograph(still_life(), view, [EnvironmentLight.built_in(name)], 64)
                write_png(place / f"rgba_{name}.png", srgb_with_alpha(relit))
