"""Scores against a benchmark's true relit pictures, albedo and normals."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, Relit, read_photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import read_image, resized, write_png
from nerfstudio_relight.lighting.environment import MAPS_VARIABLE, EnvironmentLight, radiance_along
from nerfstudio_relight.lighting.patches import map_directions
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.training.framing import view_of
from nerfstudio_relight.training.metrics import psnr


def maps_folder(named: Path | None, capture: Path) -> Path | None:
    if chosen := named or os.environ.get(MAPS_VARIABLE):
        if not Path(chosen).is_dir():
            raise InputError(f"{chosen}: there is no such folder of maps. Check the path.")
        return Path(chosen)
    return next(filter(Path.is_dir, (capture / "envmaps", capture.parent / "envmaps")), None)


def truth_scores(
    scene: PrtScene, frames: Sequence[Frame], relit: Sequence[Relit], maps: Path | None, pictures: Path | None
) -> dict[str, float]:
    """Those of `relight_psnr`, `albedo_psnr` and `normal_error_deg` for which there is a truth.

    Light and albedo can trade a colour, so the first two are scored after one gain for each channel of the whole set.
    """
    scores = {}
    files = {each.map: _map_file(each.map, maps) for each in relit}
    if absent := sorted(str(name) for name, file in files.items() if file is None):
        warnings.warn(
            f"Relighting under {', '.join(absent)} is not scored. Set {MAPS_VARIABLE} to the folder of those maps.",
            stacklevel=2,
        )
    shots = sorted((each for each in relit if files[each.map]), key=lambda each: str(each.map))
    lights: dict[object, EnvironmentLight] = {}

    def relit_pair(index: int) -> tuple[Tensor, Tensor]:
        shot = shots[index]
        if (key := (shot.map, shot.map_to_world)) not in lights:
            lights.clear()
            lights[key] = _in_world(EnvironmentLight.from_file(files[shot.map] or ""), shot.map_to_world)
        return scene.render(view_of(shot.frame), [lights[key]])["linear"].cpu(), read_photograph(shot.frame).linear

    if shots:
        scores["relight_psnr"] = _psnr_after_gain(relit_pair, len(shots), pictures and pictures / "relit")
    with_albedo = [frame for frame in frames if frame.albedo]

    def albedo_pair(index: int) -> tuple[Tensor, Tensor]:
        frame = with_albedo[index]
        return _component(scene, frame, "albedo"), _truth(frame.albedo, frame) * _coverage(frame)

    if with_albedo:
        scores["albedo_psnr"] = _psnr_after_gain(albedo_pair, len(with_albedo), pictures and pictures / "albedo")
    if errors := [_normal_error(scene, frame) for frame in frames if frame.normals]:
        scores["normal_error_deg"] = sum(errors) / len(errors)
    return scores


def _map_file(name: Path | str, maps: Path | None) -> Path | None:
    if isinstance(name, Path):
        return name
    return maps and next(filter(Path.is_file, (maps / f"{name}{suffix}" for suffix in (".exr", ".hdr"))), None)


def _in_world(light: EnvironmentLight, map_to_world: tuple[float, ...]) -> EnvironmentLight:
    rotation = torch.tensor(map_to_world, dtype=torch.float32).view(3, 3)
    if torch.equal(rotation, torch.eye(3)):
        return light
    return dataclasses.replace(
        light, radiance=radiance_along(light, map_directions(*light.radiance.shape[:2]) @ rotation)
    )


def _component(scene: PrtScene, frame: Frame, name: str) -> Tensor:
    return scene.render(view_of(frame), [], components=[name])[name].cpu()


def _truth(path: Path | None, frame: Frame) -> Tensor:
    assert path is not None
    return torch.from_numpy(resized(read_image(path), *frame.size)[..., :3])


def _coverage(frame: Frame) -> Tensor:
    coverage = read_photograph(frame).coverage
    return torch.ones(*frame.size[::-1], 1) if coverage is None else coverage


def _normal_error(scene: PrtScene, frame: Frame) -> float:
    predicted, truth = (
        normalize(values, dim=-1)
        for values in (_component(scene, frame, "normal"), 2 * _truth(frame.normals, frame) - 1)
    )
    return float((predicted * truth).sum(-1).clamp(-1, 1).acos().rad2deg()[_coverage(frame)[..., 0] > 0.5].mean())


def _psnr_after_gain(pair: Callable[[int], tuple[Tensor, Tensor]], count: int, stem: Path | None) -> float:
    """The gain makes the sums of the unclipped pixels equal. Each pair is made twice, so that none has to be kept."""
    sums = torch.zeros(2, 3)
    for predicted, truth in map(pair, range(count)):
        sums += (torch.stack([predicted, truth]) * (truth < 0.99)).sum((1, 2))
    total = 0.0
    for index, (predicted, truth) in enumerate(map(pair, range(count))):
        shown = to_srgb(truth), to_srgb(predicted * sums[1] / sums[0].clamp(min=1e-12))
        total += float(psnr(*shown))
        if stem:
            write_png(stem.with_name(f"{stem.name}_{index:04}.png"), torch.cat(shown, 1).numpy())
    return total / count
