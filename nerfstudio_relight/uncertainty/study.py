"""A scene and its capture in, findings and advice out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.io.storage import capture_of, load
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.uncertainty.analysis import CERTAIN, FEWEST_VIEWS, Analysis, MaterialEstimate
from nerfstudio_relight.uncertainty.planning import Planner, light_gaps

REPORT_VERSION = 1
_MOST_VIEWS = 400


@dataclass(frozen=True)
class Uncertainty:
    report: dict[str, Any]
    """The content of report.json."""
    splats: MaterialEstimate | None
    """None for an OLAT scene, whose report is about its lights."""
    _scene: Scene = field(repr=False)
    _analysis: Analysis | None = field(repr=False)


def material_uncertainty(
    run: str | PathLike[str],
    envmap: EnvironmentLight | str | PathLike[str] | None = None,
    *,
    data: str | PathLike[str] | None = None,
) -> Uncertainty:
    """Analyses a run folder or an exported scene. `envmap` is the light of the photographs, at any exposure; `data` is
    the capture's folder, if it has moved or the scene is an exported one."""
    scene = load(run)
    if isinstance(scene, OlatScene):
        return Uncertainty(_light_report(scene), None, scene, None)
    if not isinstance(scene, PrtScene):
        raise InputError(f"{run}: is a {scene.kind} scene, which has no materials. Give a run of prtgs or bigs.")
    folder = Path(data) if data else capture_of(Path(run))
    if folder is None or not folder.exists():
        raise InputError(
            f"{run}: its photographs {f'are no longer in {folder}' if folder else 'are not in it'}. "
            "Name their folder with --data."
        )
    if envmap is not None and not isinstance(envmap, EnvironmentLight):
        envmap = EnvironmentLight.from_file(envmap, up=scene.capture_info.up)
    return study(scene, read_capture(folder).train, envmap)


def photographs(scene: Scene, frames: Sequence[Frame], most: int = _MOST_VIEWS) -> Iterator[tuple[View, Tensor]]:
    """No larger than the scene was trained on."""
    home = scene.capture_info.home_view()
    for frame in frames[:: -(-len(frames) // most)]:
        frame = frame.downscaled(max(1.0, max(frame.size) / max(home.width, home.height)))
        yield View.from_numbers(frame.view_numbers()), read_photograph(frame).linear


@torch.no_grad()
def study(scene: PrtScene, frames: Sequence[Frame], light: EnvironmentLight | None) -> Uncertainty:
    analysis = Analysis(scene.on_cpu(), photographs(scene, frames), light)
    estimate, planner = analysis.estimate, Planner(analysis)
    if not (shown := estimate.views > 0).any():
        raise InputError(
            f"{frames[0].image.parent}: no photograph shows the scene. Give the capture that it was trained on."
        )
    report = {
        "format_version": REPORT_VERSION,
        "light": "recovered" if light is None else "given",
        "photographs": len(analysis.observations.eyes),
        "fitted_degree": analysis.degree,
        "splats": len(shown),
        "splats_in_view": int(shown.sum()),
        "mean_entropy": float(estimate.entropy[shown].mean()),
        "certain_share": float((estimate.entropy < CERTAIN)[shown].float().mean()),
        "unknown_share": float((~estimate.known)[shown].float().mean()),
        "below_bound_share": float(estimate.below_bound[shown].float().mean()),
        "roughness_bound": float(estimate.roughness_bound[shown].median()),
        "expected_gain": planner.what_would_help(),
        "next_views": planner.next_views(),
    }
    return Uncertainty(report | {"advice": _advice(report)}, estimate, analysis.scene, analysis)


def _advice(report: dict[str, Any]) -> list[str]:
    views, light = report["expected_gain"]["more_views"], report["expected_gain"]["sharper_light"]
    better = (
        "A sharper light, such as the sun or one small lamp, would help more than more views"
        if light > 1.25 * views
        else "More views would help at least as much as a sharper light"
    )
    advice = [
        f"The photographs settle the material of {report['certain_share']:.0%} of the splats that they show.",
        f"{better}: as many photographs again should lower the mean entropy, now {report['mean_entropy']:.2f}, by "
        f"{views:.2f} under this light and by {light:.2f} under a sharp one.",
        f"These views resolve roughness down to about {report['roughness_bound']:.2f}; "
        f"{report['below_bound_share']:.0%} of the "
        "splats seem smoother than they can resolve.",
        f"{report['unknown_share']:.0%} of the splats are seen clearly in fewer than {FEWEST_VIEWS} photographs, "
        "and are unknown.",
    ]
    if report["light"] == "recovered":
        advice.append(
            "No map was given, so the recovered light was used, and the true light's sharpness is unknown. "
            "Give --envmap if you can."
        )
    return advice


def _light_report(scene: OlatScene) -> dict[str, Any]:
    gaps = light_gaps(scene)
    advice = [
        f"The training lights cover {gaps['covered_share_of_sphere']:.0%} of all directions; "
        "light from the rest fades out.",
        f"Half of the directions above the lowest light are within {gaps['median_gap_deg']:.0f} degrees of a "
        "light, and the "
        f"widest gap reaches {gaps['widest_gap_deg']:.0f} degrees from any. The next lights close the widest first.",
    ]
    return {"format_version": REPORT_VERSION, "lights": len(scene.capture_info.lights), **gaps, "advice": advice}
