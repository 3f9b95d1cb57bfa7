"""Kernels and frames, each beside a reference from the same run: `python -m benchmarks.speed [SECTION ...]`."""

import dataclasses
import itertools
import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch.nn.functional import normalize

import nerfstudio_relight as nr
from benchmarks.common import FOCAL_OVER_HEIGHT, ROOT, Figures, milliseconds, record, run_command, sphere_scene
from nerfstudio_relight.cpu import library
from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.points import InitialPoints
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.environment import turn_about
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.methods.bigs.initialization import (
    initial_deferred_parameters,
    initial_parameters,
    initial_probes,
)
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.per_splat import PerSplatScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import capture_info_around
from nerfstudio_relight.scenes.io.composition import with_materials
from nerfstudio_relight.scenes.prtgs.scene import PrtScene, uniform_environment
from nerfstudio_relight.scenes.prtgs.transfer import TransferOptions
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.synth.stage import looking_at_origin
from nerfstudio_relight.uncertainty.analysis import Analysis
from nerfstudio_relight.uncertainty.planning import Planner

DIFFERENTIABLE = ("means", "quats", "scales", "opacities", "colors")


def forward(scene: dict[str, Any]) -> torch.Tensor:
    with torch.no_grad():
        colours, _, _ = nr.ops.rasterization(**scene, packed=False)
    return colours


def with_backward(scene: dict[str, Any]) -> Callable[[], object]:
    """A function that runs the rasterizer forward and backward."""
    inputs = {name: scene[name].clone().requires_grad_() for name in DIFFERENTIABLE}
    cotangent = torch.rand(1, scene["height"], scene["width"], 3)

    def run() -> object:
        colours, _, _ = nr.ops.rasterization(**scene | inputs, packed=False)
        return torch.autograd.grad(colours, list(inputs.values()), cotangent)

    return run


def working_bytes(scene: dict[str, Any]) -> int:
    """The memory that one forward pass allocates."""
    with torch.profiler.profile(profile_memory=True, activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        forward(scene)
    return sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())


def rasterizer() -> Figures:
    """The CPU rasterizer, by thread count, instruction set and scene size, and beside its torch twin."""
    scene = sphere_scene(100_000, 800, 800)
    large = sphere_scene(1_000_000, 800, 800)
    small = sphere_scene(3000, 128, 128)
    figures: Figures = {
        "forward_ms": milliseconds(lambda: forward(scene)),
        "with_backward_ms": milliseconds(with_backward(scene)),
    }
    reference_image = forward(scene)

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    figures["one_thread_forward_ms"] = milliseconds(lambda: forward(scene))
    figures["one_thread_with_backward_ms"] = milliseconds(with_backward(scene), repeats=10)
    torch.set_num_threads(threads)

    for build in library.supported_builds()[:-1]:
        with mock.patch.object(library, "load", return_value=library.CpuKernels(build)):
            figures[f"{build}_forward_ms"] = milliseconds(lambda: forward(scene), repeats=15)
            rms_difference = (forward(scene) - reference_image).square().mean().sqrt()
            figures[f"{build}_rms_difference"] = float(f"{rms_difference:.1e}")
    figures["1m_forward_ms"] = milliseconds(lambda: forward(large), repeats=8)
    figures["1m_memory_ratio"] = round(working_bytes(large) / working_bytes(scene), 1)
    for name, kernels in (("kernels", library.load()), ("twin", None)):
        with mock.patch.object(library, "load", return_value=kernels):
            figures[f"3k_128px_{name}_ms"] = [
                milliseconds(lambda: forward(small), repeats=3),
                milliseconds(with_backward(small), repeats=3),
            ]
    return figures


def mitsuba() -> Figures:
    """The same scene in Mitsuba. It runs in its own process, because an unsupported LLVM makes it abort."""
    process = subprocess.run([sys.executable, "-m", "benchmarks.ellipsoids"], cwd=ROOT, capture_output=True, text=True)
    if process.returncode:
        return {"skipped": "needs LLVM 19 in DRJIT_LIBLLVM_PATH"}
    return json.loads(process.stdout.splitlines()[-1])


def stored_geometry(count: int) -> dict[str, torch.Tensor]:
    """The sphere scene's splats as a scene stores them, with log scales and logit opacities."""
    scene = sphere_scene(count, 1, 1)
    return {
        "means": scene["means"],
        "quats": scene["quats"],
        "scales": scene["scales"].log(),
        "opacities": scene["opacities"].logit()[:, None],
    }


def sphere_view(width: int, height: int, degrees: float = 0) -> View:
    """A camera 3 units from the origin, at an azimuth of `degrees`."""
    pose = looking_at_origin((3, 0, 0), size=1).camera_to_world
    focal = FOCAL_OVER_HEIGHT * height
    view = View(pose, fx=focal, fy=focal, cx=width / 2, cy=height / 2, width=width, height=height)
    return view.turned(turn_about("+z", degrees), pivot=torch.zeros(3))


def fps(draw: Callable[[int], object], repeats: int = 40) -> float:
    """Frames a second of `draw`, which takes the frame's number."""
    frames = itertools.count()
    return round(1000 / milliseconds(lambda: draw(next(frames)), repeats), 1)


def turning(scene: Scene, view: View, light: nr.EnvironmentLight) -> Callable[[int], object]:
    """A function that draws the scene with the map turned by one degree a frame."""
    return lambda frame: scene.render(view, [dataclasses.replace(light, rotation_deg=frame)])


def orbiting_light(frame: int) -> list[nr.PointLight]:
    return [nr.PointLight((3 * math.cos(frame / 20), 3 * math.sin(frame / 20), 2), 30)]


def bigs() -> Figures:
    """Each form of BiGS, with 30k splats at 512 x 512."""
    geometry = stored_geometry(30_000)
    view = sphere_view(512, 512)
    sky = nr.EnvironmentLight.built_in("sunny")
    lights = light_table(nr.PointLight(4 * direction, 50) for direction in fibonacci_directions(40, lowest=0))
    capture_info = dataclasses.replace(capture_info_around(torch.zeros(3), 1.1, "+z"), lights=lights.rows())
    points = InitialPoints(geometry["means"], normals=geometry["means"], size=1, opacity=0.5)
    probes = initial_probes(InitialPoints(points.points[::3], points.normals[::3], size=0.1, opacity=0.5))
    deferred = DeferredBigsScene(
        initial_deferred_parameters(points) | geometry | probes, capture_info, pixel_size=0.003
    )
    figures = {}
    for scene_class in (BigsScene, BigsPaperScene):
        parameters = initial_parameters(scene_class, points, capture_info) | geometry
        scene = scene_class(parameters, capture_info)
        figures[scene_class.kind] = _relighting_times(scene, view, sky)
    figures["bigs at pixels"] = _relighting_times(deferred, view, sky)
    figures["paper_shading"] = _shading_times(scene, view.eye)
    return figures


def _relighting_times(scene: OlatScene, view: View, sky: nr.EnvironmentLight) -> Figures:
    def draw_under_new_map() -> object:
        return scene.render(view, [nr.EnvironmentLight(sky.radiance.clone())])

    start = time.perf_counter()
    scene.render(view, [sky])
    first_map_ms = round(1000 * (time.perf_counter() - start))
    return {
        "first_map_ms": first_map_ms,
        "moving_light_fps": fps(lambda frame: scene.render(view, orbiting_light(frame))),
        "moving_camera_under_a_map_fps": fps(lambda frame: scene.render(sphere_view(512, 512, degrees=frame), [sky])),
        "turn_the_map_ms": round(1000 / fps(turning(scene, view, sky), repeats=15), 1),
        "change_the_map_ms": milliseconds(draw_under_new_map, repeats=10),
    }


def _shading_times(scene: PerSplatScene, eye: torch.Tensor) -> Figures:
    """Shading alone, beside the time that it takes just to read the parameters, and beside the torch twin."""
    frames = itertools.count()

    def shade() -> object:
        return scene.primitive_radiance(eye, orbiting_light(next(frames)))

    figures = {
        "shading_ms": milliseconds(shade),
        "reading_the_parameters_ms": milliseconds(lambda: [values.sum() for values in scene.parameters.values()]),
    }
    with mock.patch.object(library, "load", return_value=None):
        figures["twin_ms"] = milliseconds(shade, repeats=2)
    return figures


def prt_scene(count: int, directions: int = 256) -> PrtScene:
    """The sphere scene pulled apart into eight balls, which shade each other."""
    splats = stored_geometry(count) | {"colours": torch.rand(count, 3)}
    normals = splats["means"]
    cube_corners = torch.randint(2, (count, 3)) - 0.5
    splats["means"] = 0.36 * normals + 0.75 * cube_corners
    return _with_uniform_material(splats, normals, TransferOptions(directions=directions))


def _with_uniform_material(
    splats: dict[str, torch.Tensor], normals: torch.Tensor, options: TransferOptions
) -> PrtScene:
    parameters = with_materials(splats, normals, roughness=0.4, metallic=0.0) | uniform_environment()
    return PrtScene(parameters, capture_info_around(torch.zeros(3), 1.1, "+z"), options)


def prtgs() -> Figures:
    """Tracing PRTGS's visibility rays, and drawing under a turning map, at two sizes."""
    small = _prtgs_times("100k_800px", prt_scene(100_000), sphere_view(800, 800), repeats=20)
    large = _prtgs_times("1m_1080p", prt_scene(1_000_000, directions=32), sphere_view(1920, 1080), repeats=5)
    return small | large


def _prtgs_times(name: str, scene: PrtScene, view: View, repeats: int) -> Figures:
    start = time.perf_counter()
    scene.visibility_rays()
    tracing_seconds = round(time.perf_counter() - start, 1)
    figures = {f"{name}_tracing_{scene.options.directions // 2}_directions_s": tracing_seconds}
    for label, map_name in (("sun", "sunny"), ("no_sun", "overcast")):
        draw = turning(scene, view, nr.EnvironmentLight.built_in(map_name))
        figures[f"{name}_turning_map_{label}_fps"] = fps(draw, repeats)
    return figures


def uncertainty() -> Figures:
    """The uncertainty analysis of 100k splats in 100 photographs."""
    splats = stored_geometry(100_000) | {"colours": torch.rand(100_000, 3)}
    scene = _with_uniform_material(splats, normalize(splats["means"], dim=-1), TransferOptions())
    sky = nr.EnvironmentLight.built_in("sunny")
    photographs = [
        (looking_at_origin((4 * direction).tolist(), size=400), torch.rand(400, 400, 3) / 2)
        for direction in fibonacci_directions(100)
    ]
    start = time.perf_counter()
    analysis = Analysis(scene, photographs, sky)
    planner = Planner(analysis)
    planner.next_views()
    planner.what_would_help()
    total_seconds = round(time.perf_counter() - start, 1)
    return {"all_s": total_seconds, "entropy_step_ms": milliseconds(analysis.weigh, repeats=3)}


_NS_TRAIN_SCRIPT = """
import importlib.metadata as metadata

all_entry_points = metadata.entry_points

def other_entry_points(**selection):
    if not selection:
        return all_entry_points()
    return metadata.EntryPoints(entry for entry in all_entry_points(**selection) if "relight" not in entry.value)

if {hide_ours}:
    metadata.entry_points = other_entry_points

from nerfstudio.scripts.train import entrypoint

entrypoint()
"""


def start_up() -> Figures:
    """`ns-train --help` with our entry points, and with them hidden. Each time is the best of four."""

    def help_seconds(*, hide_ours: bool) -> float:
        return run_command("python", "-c", _NS_TRAIN_SCRIPT.format(hide_ours=hide_ours), "--help")["seconds"]

    with_ours = []
    without_ours = []
    for _ in range(4):
        with_ours.append(help_seconds(hide_ours=False))
        without_ours.append(help_seconds(hide_ours=True))
    return {"help_s": min(with_ours), "help_without_us_s": min(without_ours)}


SECTIONS = {section.__name__: section for section in (rasterizer, mitsuba, bigs, prtgs, uncertainty, start_up)}

if __name__ == "__main__":
    keep_freed_memory()  # as our commands and the trainer do
    for name in sys.argv[1:] or SECTIONS:
        record(f"speed {name}", SECTIONS[name]())
