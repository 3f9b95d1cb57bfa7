"""The entry point: analyses a scene with its capture, and reports the findings and advice."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.dataparsers.photograph import WHOLLY
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.io.run_capture import training_frames
from nerfstudio_relight.scenes.io.storage import load
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.uncertainty.analysis import Analysis
from nerfstudio_relight.uncertainty.estimate import CERTAIN, MIN_KNOWN_VIEWS, MaterialEstimate
from nerfstudio_relight.uncertainty.light_gaps import light_gaps
from nerfstudio_relight.uncertainty.planning import Planner

REPORT_VERSION = 1
_MAX_PHOTOGRAPHS = 400
_SHARPER_LIGHT_MARGIN = 1.25  # a sharper light is advised if it gains this many times as much as more views


@dataclass(frozen=True)
class Uncertainty:
    """What `material_uncertainty` found."""

    report: dict[str, Any]
    """The content of report.json."""
    splats: MaterialEstimate | None
    """The estimate for each splat. It is None for an OLAT scene, whose report is about its lights."""
    _scene: Scene = field(repr=False)
    _analysis: Analysis | None = field(repr=False)


def material_uncertainty(
    run: str | PathLike[str],
    envmap: EnvironmentLight | str | PathLike[str] | None = None,
    *,
    data: str | PathLike[str] | None = None,
) -> Uncertainty:
    """Finds where the photographs leave a scene's materials uncertain, or for a BiGS scene, where its lights have gaps.

    Args:
        run: A run folder or an exported scene.
        envmap: The light of the photographs, at any exposure. The default is the light that the scene recovered.
        data: The capture's folder, if it has moved or the scene is an exported one.
    """
    scene = load(run)
    if isinstance(scene, OlatScene | ReliefScene):
        return Uncertainty(_light_report(scene), splats=None, _scene=scene, _analysis=None)
    if not isinstance(scene, PrtScene):
        raise InputError(f"{run}: is a {scene.kind} scene, which has no materials. Give a run of prtgs or bigs.")
    frames = training_frames(Path(run), scene.capture_info, Path(data) if data else None)
    if envmap is not None and not isinstance(envmap, EnvironmentLight):
        envmap = EnvironmentLight.from_file(envmap, up=scene.capture_info.up)
    return study(scene, frames, envmap)


def photographs(scene: Scene, frames: Sequence[Frame], most: int = _MAX_PHOTOGRAPHS) -> Iterator[tuple[View, Tensor]]:
    """Reads up to `most` evenly spaced frames as views and linear [H, W, 3] images, no larger than in training.

    Pixels to ignore are NaN.
    """
    home = scene.capture_info.home_view()
    trained_side = max(home.width, home.height)
    stride = math.ceil(len(frames) / most)
    for frame in frames[::stride]:
        frame = frame.downscaled(max(1.0, max(frame.size) / trained_side))
        photograph = read_photograph(frame)
        linear = photograph.linear.clamp(max=photograph.white)  # a wide gamut takes clipped values past white
        if photograph.valid is not None:
            linear = linear.where(photograph.valid > WHOLLY, torch.nan)
        yield View.from_numbers(frame.view_numbers()), linear


@torch.no_grad()
def study(scene: PrtScene, frames: Sequence[Frame], light: EnvironmentLight | None) -> Uncertainty:
    """Analyses a PRTGS scene on the CPU, and plans the next views. A `light` of None is the recovered one."""
    analysis = Analysis(scene.on_cpu(), photographs(scene, frames), light)
    estimate = analysis.estimate
    planner = Planner(analysis)
    in_view = estimate.views > 0
    if not in_view.any():
        raise InputError(
            f"{frames[0].image.parent}: no photograph shows the scene. Give the capture that it was trained on."
        )
    report: dict[str, Any] = {
        "format_version": REPORT_VERSION,
        "light": "recovered" if light is None else "given",
        "photographs": len(analysis.observations.eyes),
        "fitted_degree": analysis.degree,
        "splats": len(in_view),
        "splats_in_view": int(in_view.sum()),
        "mean_entropy": float(estimate.entropy[in_view].mean()),
        "certain_share": float((estimate.entropy < CERTAIN)[in_view].float().mean()),
        "unknown_share": float((~estimate.known)[in_view].float().mean()),
        "below_bound_share": float(estimate.below_bound[in_view].float().mean()),
        "roughness_bound": float(estimate.roughness_bound[in_view].median()),
        "expected_gain": planner.what_would_help(),
        "next_views": planner.next_views(),
    }
    report["advice"] = _advice(report)
    return Uncertainty(report, splats=estimate, _scene=analysis.scene, _analysis=analysis)


def _advice(report: dict[str, Any]) -> list[str]:
    """The findings on a PRTGS scene, as sentences."""
    views_gain = report["expected_gain"]["more_views"]
    light_gain = report["expected_gain"]["sharper_light"]
    if light_gain > _SHARPER_LIGHT_MARGIN * views_gain:
        verdict = "A sharper light, such as the sun or one small lamp, would help more than more views"
    else:
        verdict = "More views would help at least as much as a sharper light"
    advice = [
        f"The photographs settle the material of {report['certain_share']:.0%} of the splats that they show.",
        f"{verdict}: as many photographs again should lower the mean entropy, now {report['mean_entropy']:.2f}, by "
        f"{views_gain:.2f} under this light and by {light_gain:.2f} under a sharp one.",
        f"These views resolve roughness down to about {report['roughness_bound']:.2f}; "
        f"{report['below_bound_share']:.0%} of the splats seem smoother than they can resolve.",
        f"{report['unknown_share']:.0%} of the splats are seen clearly in fewer than {MIN_KNOWN_VIEWS} photographs, "
        "and are unknown.",
    ]
    if report["light"] == "recovered":
        advice.append(
            "No map was given, so the recovered light was used, and the true light's sharpness is unknown. "
            "Give --envmap if you can."
        )
    return advice


def _light_report(scene: OlatScene | ReliefScene) -> dict[str, Any]:
    """The content of report.json for an OLAT scene."""
    gaps = light_gaps(scene)
    advice = [
        f"The training lights cover {gaps['covered_share_of_sphere']:.0%} of all directions; "
        "light from the rest fades out.",
        f"Half of the directions above the lowest light are within {gaps['median_gap_deg']:.0f} degrees of a "
        f"light, and the widest gap reaches {gaps['widest_gap_deg']:.0f} degrees from any. "
        "The next lights close the widest first.",
    ]
    return {"format_version": REPORT_VERSION, "lights": len(scene.capture_info.lights), **gaps, "advice": advice}
