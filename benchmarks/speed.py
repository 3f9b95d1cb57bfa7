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
from benchmarks.common import ROOT, milliseconds, record, run_command, sphere_scene
from nerfstudio_relight.cpu import library
from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.environment import turn_about
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.methods.bigs.initialization import initial_parameters
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import capture_info_around
from nerfstudio_relight.scenes.io.composition import with_materials
from nerfstudio_relight.scenes.prtgs.scene import PrtScene, uniform_environment
from nerfstudio_relight.scenes.prtgs.transfer import TransferOptions
from nerfstudio_relight.synth.stage import looking_at_origin
from nerfstudio_relight.training.initialization import InitialPoints
from nerfstudio_relight.uncertainty.analysis import Analysis
from nerfstudio_relight.uncertainty.planning import Planner

GEOMETRY = "means", "quats", "scales", "opacities"


def forward(scene: dict[str, Any]) -> torch.Tensor:
    with torch.no_grad():
        return nr.ops.rasterization(**scene, packed=False)[0]


def with_backward(scene: dict[str, Any]) -> Callable[[], object]:
    inputs = {name: scene[name].clone().requires_grad_() for name in (*GEOMETRY, "colors")}
    cotangent = torch.rand(1, scene["height"], scene["width"], 3)
    return lambda: torch.autograd.grad(
        nr.ops.rasterization(**scene | inputs, packed=False)[0], list(inputs.values()), cotangent
    )


def working_bytes(scene: dict[str, Any]) -> int:
    with torch.profiler.profile(profile_memory=True, activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        forward(scene)
    return sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())


def rasterizer() -> dict[str, Any]:
    scene, large, small = (
        sphere_scene(100_000, 800, 800),
        sphere_scene(1_000_000, 800, 800),
        sphere_scene(3000, 128, 128),
    )
    figures: dict[str, Any] = {
        "forward_ms": milliseconds(lambda: forward(scene)),
        "with_backward_ms": milliseconds(with_backward(scene)),
    }
    threads, fastest = torch.get_num_threads(), forward(scene)
    torch.set_num_threads(1)
    figures["one_thread_forward_ms"] = milliseconds(lambda: forward(scene))
    figures["one_thread_with_backward_ms"] = milliseconds(with_backward(scene), 10)
    torch.set_num_threads(threads)
    for build in library.supported_builds()[:-1]:
        with mock.patch.object(library, "load", return_value=library.CpuKernels(build)):
            figures[f"{build}_forward_ms"] = milliseconds(lambda: forward(scene), 15)
            figures[f"{build}_rms_difference"] = float(f"{(forward(scene) - fastest).square().mean().sqrt():.1e}")
    figures["1m_forward_ms"] = milliseconds(lambda: forward(large), 8)
    figures["1m_memory_ratio"] = round(working_bytes(large) / working_bytes(scene), 1)
    for name, kernels in (("kernels", library.load()), ("twin", None)):
        with mock.patch.object(library, "load", return_value=kernels):
            figures[f"3k_128px_{name}_ms"] = [
                milliseconds(lambda: forward(small), 3),
                milliseconds(with_backward(small), 3),
            ]
    return figures


def mitsuba() -> dict[str, Any]:
    """In its own process, since its LLVM variants abort with an LLVM that they do not like."""
    done = subprocess.run([sys.executable, "-m", "benchmarks.ellipsoids"], cwd=ROOT, capture_output=True, text=True)
    return (
        json.loads(done.stdout.splitlines()[-1])
        if done.returncode == 0
        else {"skipped": "needs LLVM 19 in DRJIT_LIBLLVM_PATH"}
    )


def stored_geometry(count: int) -> dict[str, torch.Tensor]:
    scene = sphere_scene(count, 1, 1)
    return {
        "means": scene["means"],
        "quats": scene["quats"],
        "scales": scene["scales"].log(),
        "opacities": scene["opacities"].logit()[:, None],
    }


def sphere_view(width: int, height: int, degrees: float = 0) -> View:
    view = View(
        looking_at_origin((3, 0, 0), 1).camera_to_world,
        1.2 * height,
        1.2 * height,
        width / 2,
        height / 2,
        width,
        height,
    )
    return view.turned(turn_about("+z", degrees), torch.zeros(3))


def fps(draw: Callable[[int], object], repeats: int = 40) -> float:
    frames = itertools.count()
    return round(1000 / milliseconds(lambda: draw(next(frames)), repeats), 1)


def turning(scene: Any, view: View, light: nr.EnvironmentLight) -> Callable[[int], object]:
    return lambda frame: scene.render(view, [dataclasses.replace(light, rotation_deg=frame)])


def bigs() -> dict[str, Any]:
    geometry, view, sky = stored_geometry(30_000), sphere_view(512, 512), nr.EnvironmentLight.built_in("sunny")
    lights = light_table(nr.PointLight(4 * direction, 50) for direction in fibonacci_directions(40, lowest=0))
    capture_info = dataclasses.replace(
        capture_info_around(torch.zeros(3), 1.1, "+z"), lights=tuple(map(tuple, lights.tolist()))
    )
    figures = {}
    for kind in (BigsScene, BigsPaperScene):
        scene = kind(
            initial_parameters(kind, InitialPoints(geometry["means"], geometry["means"], 1, 0.5), capture_info)
            | geometry,
            capture_info,
        )

        def lamp(frame: int) -> list[nr.PointLight]:
            return [nr.PointLight((3 * math.cos(frame / 20), 3 * math.sin(frame / 20), 2), 30)]

        def new_map(scene: Any = scene) -> object:
            return scene.render(view, [nr.EnvironmentLight(sky.radiance.clone())])

        start = time.perf_counter()
        first = scene.render(view, [sky]) and round(1000 * (time.perf_counter() - start))
        figures[kind.kind] = {
            "first_map_ms": first,
            "moving_light_fps": fps(lambda frame, scene=scene: scene.render(view, lamp(frame))),
            "moving_camera_under_a_map_fps": fps(
                lambda frame, scene=scene: scene.render(sphere_view(512, 512, frame), [sky])
            ),
            "turn_the_map_ms": round(1000 / fps(turning(scene, view, sky), 15), 1),
            "change_the_map_ms": milliseconds(new_map, 10),
        }
    frames, eye = itertools.count(), view.eye
    figures["paper_shading"] = {
        "shading_ms": milliseconds(lambda: scene.primitive_radiance(eye, lamp(next(frames)))),
        "reading_the_parameters_ms": milliseconds(lambda: [values.sum() for values in scene.parameters.values()]),
    }
    with mock.patch.object(library, "load", return_value=None):
        figures["paper_shading"]["twin_ms"] = milliseconds(lambda: scene.primitive_radiance(eye, lamp(next(frames))), 2)
    return figures


def prt_scene(count: int, directions: int = 256) -> PrtScene:
    """The sphere scene pulled apart into eight balls, which shade each other."""
    plain = stored_geometry(count) | {"colours": torch.rand(count, 3)}
    normals, corners = plain["means"], torch.randint(2, (count, 3)) - 0.5
    plain |= {"means": 0.36 * normals + 0.75 * corners}
    capture_info = capture_info_around(torch.zeros(3), 1.1, "+z")
    return PrtScene(
        with_materials(plain, normals, 0.4, 0.0) | uniform_environment(),
        capture_info,
        TransferOptions(directions=directions),
    )


def prtgs() -> dict[str, Any]:
    figures, sky = {}, nr.EnvironmentLight.built_in("sunny")
    for name, count, size in (("100k_800px", 100_000, (800, 800)), ("1m_1080p", 1_000_000, (1920, 1080))):
        scene, view, start = prt_scene(count, 256 if count < 10**6 else 32), sphere_view(*size), time.perf_counter()
        scene.sight()
        figures[f"{name}_tracing_{scene.options.directions // 2}_directions_s"] = round(time.perf_counter() - start, 1)
        for label, light in (("sun", sky), ("no_sun", nr.EnvironmentLight.built_in("overcast"))):
            figures[f"{name}_turning_map_{label}_fps"] = fps(turning(scene, view, light), 20 if count < 10**6 else 5)
    return figures


def uncertainty() -> dict[str, Any]:
    geometry, sky = stored_geometry(100_000), nr.EnvironmentLight.built_in("sunny")
    stored = with_materials(
        geometry | {"colours": torch.rand(100_000, 3)}, normalize(geometry["means"], dim=-1), 0.4, 0.0
    )
    scene = PrtScene(stored | uniform_environment(), capture_info_around(torch.zeros(3), 1.1, "+z"), TransferOptions())
    photographs = [
        (looking_at_origin((4 * direction).tolist(), 400), torch.rand(400, 400, 3) / 2)
        for direction in fibonacci_directions(100)
    ]
    start = time.perf_counter()
    analysis = Analysis(scene, photographs, sky)
    planner = Planner(analysis)
    planner.next_views(), planner.what_would_help()
    return {"all_s": round(time.perf_counter() - start, 1), "entropy_step_ms": milliseconds(analysis.weigh, 3)}


def start_up() -> dict[str, Any]:
    """`ns-train --help` with our entry points, and with them hidden."""
    script = (
        "import importlib.metadata as m; found = m.entry_points; "
        "others = lambda **k: m.EntryPoints(e for e in found(**k) if 'relight' not in e.value) if k else found(); "
        "m.entry_points = found if {} else others; "
        "from nerfstudio.scripts.train import entrypoint; entrypoint()"
    )
    runs = [
        [run_command("python", "-c", script.format(shown), "--help")["seconds"] for shown in (True, False)]
        for _ in range(4)
    ]
    return dict(zip(("help_s", "help_without_us_s"), map(min, zip(*runs))))


SECTIONS = {section.__name__: section for section in (rasterizer, mitsuba, bigs, prtgs, uncertainty, start_up)}

if __name__ == "__main__":
    keep_freed_memory()  # as our commands and the trainer do
    for name in sys.argv[1:] or SECTIONS:
        record(f"speed {name}", SECTIONS[name]())
