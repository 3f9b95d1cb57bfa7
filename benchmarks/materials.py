"""How near PRTGS comes to the true materials of eight balls under a map: `python -m benchmarks.materials MAP`."""

import itertools
import sys
from pathlib import Path
from typing import Any, NamedTuple

import torch

import nerfstudio_relight as nr
from benchmarks.common import RUNS, Figures, record, train_and_score
from nerfstudio_relight.files.atomic import new_folder
from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.synth.encoding import camera_angle_x, srgb_with_alpha, transform_matrix, write_json
from nerfstudio_relight.synth.stage import looking_at_origin, material, photograph

_RADIUS = 0.27
_VIEWS = 84
_HELD_OUT_EVERY = 21


class Ball(NamedTuple):
    """One ball of the capture."""

    centre: tuple[float, ...]
    roughness: float
    metallic: float


BALLS = [
    Ball(centre, roughness, metallic)
    for centre, (metallic, roughness) in zip(
        itertools.product((-0.42, 0.42), repeat=3), itertools.product((0.0, 1.0), (0.1, 0.25, 0.5, 0.8))
    )
]
"""Four painted and four metal balls, at the corners of a cube."""


def ball_shapes(balls: list[Ball]) -> dict[str, Any]:
    """The balls as Mitsuba shapes, of red paint or of brass."""
    shapes = {}
    for index, ball in enumerate(balls):
        colour = (0.9, 0.75, 0.5) if ball.metallic else (0.5, 0.15, 0.1)
        bsdf = material(colour, ball.roughness, ball.metallic)
        shapes[f"ball_{index}"] = {"type": "sphere", "center": ball.centre, "radius": _RADIUS, "bsdf": bsdf}
    return shapes


def write_balls(
    folder: Path, balls: list[Ball], light: nr.EnvironmentLight, size: int = 160, samples: int = 64
) -> None:
    """A capture of the balls from all around, in Blender's layout."""
    views = [looking_at_origin((4 * direction).tolist(), size) for direction in fibonacci_directions(_VIEWS)]
    frames: dict[str, list[dict[str, Any]]] = {"train": [], "test": []}
    for index, view in enumerate(views):
        split = "test" if index % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2 else "train"
        pixels = photograph(ball_shapes(balls), view, [light], samples, seed=index)
        write_png(folder / split / f"{index:04}.png", srgb_with_alpha(pixels))
        frames[split].append({"file_path": f"./{split}/{index:04}", "transform_matrix": transform_matrix(view)})
    for split, listed in frames.items():
        write_json(folder / f"transforms_{split}.json", {"camera_angle_x": camera_angle_x(views[0]), "frames": listed})


def ball_figures(scene: PrtScene, balls: list[Ball]) -> Figures:
    """Each ball's median roughness and metallic, and its median distance from the true surface, in ball radii."""
    figures = {}
    for ball in balls:
        heights = (scene.positions() - torch.tensor(ball.centre)).norm(dim=-1) / _RADIUS - 1
        on_ball = (heights < 0.3) & (scene.splats.opacities > 0.3)
        name = f"{'metal' if ball.metallic else 'paint'} {ball.roughness}"
        figures[name] = {
            "roughness": round(float(scene.surface.roughness[on_ball].median()), 2),
            "metallic": round(float(scene.surface.metallic[on_ball].median()), 2),
            "height": round(float(heights[on_ball].median()), 3),
        }
    return figures


def measure(envmap: Path) -> Figures:
    """The figures of a default run on the balls under one map."""
    folder = RUNS / "captures" / f"balls-{envmap.stem}"
    if not folder.exists():
        with new_folder(folder) as scratch:
            write_balls(scratch, BALLS, nr.EnvironmentLight.from_file(envmap))
    run = train_and_score("prtgs", folder, "balls")
    return run.figures | ball_figures(nr.load(run.folder), BALLS)


if __name__ == "__main__":
    record("materials balls", measure(Path(sys.argv[1])))
