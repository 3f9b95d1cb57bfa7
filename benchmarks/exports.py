"""What small files and meshes cost: `python -m benchmarks.exports {compression,mesh} SCENE CAPTURE`."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any, cast

import torch

import nerfstudio_relight as nr
from nerfstudio_relight.cli.main import main as run_relight
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.prtgs.evaluation import maps_folder, truth_scores
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.io.storage import save_compressed_scene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.synth.stage import photograph
from nerfstudio_relight.training.metrics import psnr
from tests.support.glb import mitsuba_shapes


class PathTracedMesh:
    """A .glb that stands in for a scene in `truth_scores`, which asks for each picture twice."""

    def __init__(self, path: Path, samples: int) -> None:
        self._shapes = mitsuba_shapes(path)
        self._samples = samples
        self._pictures: dict[Any, torch.Tensor] = {}

    def render(self, view: View, lights: list[Any]) -> dict[str, torch.Tensor]:
        key = (view.numbers(), float(lights[0].radiance.sum()))
        if key not in self._pictures:
            self._pictures[key] = torch.from_numpy(photograph(self._shapes, view, lights, self._samples)[..., :3])
        return {"linear": self._pictures[key]}


def compression(scene_path: Path, capture_path: Path, folder: Path) -> None:
    """Prints the bytes for each splat, and the PSNR on the held-out images before and after."""
    scene = cast(SplatScene, nr.load(scene_path))
    path = folder / "small.safetensors"
    save_compressed_scene(scene, path)
    count = len(scene.splats.means)
    print(f"{count:,} splats in {path.stat().st_size / 1e6:.2f} MB: {path.stat().st_size / count:.1f} bytes each")
    frames = read_capture(capture_path).test
    truths = [to_srgb(read_photograph(frame).linear) for frame in frames]
    for name, each in (("whole", scene), ("compressed", nr.load(path))):
        pictures = (each.render(frame.view(), frame.light and [frame.light])["rgb"] for frame in frames)
        scores = [float(psnr(truth, picture)) for truth, picture in zip(truths, pictures)]
        print(f"{name}: {sum(scores) / len(scores):.3f} dB")


def mesh(scene_path: Path, capture_path: Path, folder: Path, samples: int) -> None:
    """Prints the time of an export, and the mesh's score under the capture's other maps."""
    path = folder / "object.glb"
    start = time.perf_counter()
    start_cpu = time.process_time()
    run_relight(["export", str(scene_path), "--output", str(path)])
    print(f"{time.perf_counter() - start:.0f} s, and {time.process_time() - start_cpu:.0f} CPU seconds", flush=True)
    if samples:
        traced = cast(PrtScene, PathTracedMesh(path, samples))
        print(truth_scores(traced, [], read_capture(capture_path).relit, maps_folder(None, capture_path), folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["compression", "mesh"])
    parser.add_argument("scene", type=Path)
    parser.add_argument("capture", type=Path)
    parser.add_argument("--samples", type=int, default=64, help="paths for each pixel; with 0 the mesh is not scored")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the files and the pictures")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        if arguments.what == "mesh":
            mesh(arguments.scene, arguments.capture, folder, arguments.samples)
        else:
            compression(arguments.scene, arguments.capture, folder)


if __name__ == "__main__":
    main()
