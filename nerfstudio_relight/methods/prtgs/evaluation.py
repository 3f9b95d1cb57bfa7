"""Scores against a benchmark's true relit pictures, albedo and normals."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, Relit, read_photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import read_image, resized, write_png
from nerfstudio_relight.lighting.environment import MAPS_VARIABLE, EnvironmentLight, radiance_along
from nerfstudio_relight.lighting.patches import map_directions
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.training.metrics import psnr

_CLIPPED = 0.99  # a true pixel this bright may have been clipped


class _ImagePair(NamedTuple):
    """A render and its ground truth, in linear light on the CPU."""

    predicted: Float[Tensor, "H W 3"]
    truth: Float[Tensor, "H W 3"]


def maps_folder(named: Path | None, capture: Path) -> Path | None:
    """The folder of a benchmark's maps: `named`, or the environment variable's, or one in or beside the capture."""
    chosen = named or os.environ.get(MAPS_VARIABLE)
    if chosen:
        if not Path(chosen).is_dir():
            raise InputError(f"{chosen}: there is no such folder of maps. Check the path.")
        return Path(chosen)
    for folder in (capture / "envmaps", capture.parent / "envmaps"):
        if folder.is_dir():
            return folder
    return None


def truth_scores(
    scene: PrtScene, frames: Sequence[Frame], relit: Sequence[Relit], maps: Path | None, pictures: Path | None
) -> dict[str, float]:
    """Those of `relight_psnr`, `albedo_psnr` and `normal_error_deg` for which there is a truth.

    Light and albedo can trade a colour, so the first two are scored after one gain for each channel of the whole set.

    Args:
        scene: The trained scene.
        frames: The held-out frames, which may name images of their true albedo and normals.
        relit: Photographs of the object under other environment maps.
        maps: The folder of those maps, where `relit` gives only their names.
        pictures: A folder in which to write each truth beside its render.
    """
    scores = {}
    map_files = _find_maps(relit, maps)
    shots = [shot for shot in relit if shot.map in map_files]
    if shots:
        scores["relight_psnr"] = _relight_psnr(scene, shots, map_files, pictures)
    with_albedo = [frame for frame in frames if frame.albedo]
    if with_albedo:
        scores["albedo_psnr"] = _albedo_psnr(scene, with_albedo, pictures)
    normal_errors = [_normal_error_deg(scene, frame) for frame in frames if frame.normals]
    if normal_errors:
        scores["normal_error_deg"] = sum(normal_errors) / len(normal_errors)
    return scores


def _find_maps(relit: Sequence[Relit], folder: Path | None) -> dict[Path | str, Path]:
    """The file of each map that can be found. Warns of the others."""
    files = {shot.map: _map_file(shot.map, folder) for shot in relit}
    absent = sorted(str(name) for name, file in files.items() if file is None)
    if absent:
        warnings.warn(
            f"Relighting under {', '.join(absent)} is not scored. Set {MAPS_VARIABLE} to the folder of those maps.",
            stacklevel=3,
        )
    return {name: file for name, file in files.items() if file is not None}


def _map_file(name: Path | str, folder: Path | None) -> Path | None:
    if isinstance(name, Path):
        return name
    if folder is None:
        return None
    for suffix in (".exr", ".hdr"):
        file = folder / f"{name}{suffix}"
        if file.is_file():
            return file
    return None


def _relight_psnr(
    scene: PrtScene, shots: list[Relit], map_files: Mapping[Path | str, Path], pictures: Path | None
) -> float:
    # Shots under one map come together, so that one map at a time is in memory.
    shots = sorted(shots, key=lambda shot: str(shot.map))
    light_cache: LastValueCache[EnvironmentLight] = LastValueCache()

    def pair_of(shot: Relit) -> _ImagePair:
        key = (shot.map, shot.map_to_world)
        light = light_cache.get(key, lambda: _read_light(map_files[shot.map], shot.map_to_world))
        predicted = scene.render(shot.frame.view(), [light])["linear"].cpu()
        return _ImagePair(predicted, truth=read_photograph(shot.frame).linear)

    return _psnr_after_gain(lambda: map(pair_of, shots), pictures, prefix="relit")


def _read_light(file: Path, map_to_world: tuple[float, ...]) -> EnvironmentLight:
    """The map in `file`, resampled into the world frame by a row-major 3 x 3 rotation."""
    light = EnvironmentLight.from_file(file)
    rotation = torch.tensor(map_to_world, dtype=torch.float32).view(3, 3)
    if torch.equal(rotation, torch.eye(3)):
        return light
    height, width, _ = light.radiance.shape
    directions_in_map = map_directions(height, width) @ rotation
    return dataclasses.replace(light, radiance=radiance_along(light, directions_in_map))


def _albedo_psnr(scene: PrtScene, frames: list[Frame], pictures: Path | None) -> float:
    def pair_of(frame: Frame) -> _ImagePair:
        predicted = _render_component(scene, frame, "albedo")
        return _ImagePair(predicted, truth=_read_truth(frame.albedo, frame) * _coverage(frame))

    return _psnr_after_gain(lambda: map(pair_of, frames), pictures, prefix="albedo")


def _normal_error_deg(scene: PrtScene, frame: Frame) -> float:
    """The mean angle between the rendered and the true normals, over the object's pixels."""
    predicted = normalize(_render_component(scene, frame, "normal"), dim=-1)
    truth = normalize(2 * _read_truth(frame.normals, frame) - 1, dim=-1)
    cosines = (predicted * truth).sum(-1).clamp(-1, 1)
    angles_deg = cosines.acos().rad2deg()
    on_object = _coverage(frame)[..., 0] > 0.5
    return float(angles_deg[on_object].mean())


def _render_component(scene: PrtScene, frame: Frame, name: str) -> Float[Tensor, "H W 3"]:
    return scene.render(frame.view(), lights=[], components=[name])[name].cpu()


def _read_truth(path: Path | None, frame: Frame) -> Float[Tensor, "H W 3"]:
    assert path is not None
    width, height = frame.size
    return torch.from_numpy(resized(read_image(path), width, height)[..., :3])


def _coverage(frame: Frame) -> Float[Tensor, "H W 1"]:
    coverage = read_photograph(frame).coverage
    width, height = frame.size
    return torch.ones(height, width, 1) if coverage is None else coverage


def _psnr_after_gain(make_pairs: Callable[[], Iterable[_ImagePair]], pictures: Path | None, prefix: str) -> float:
    """The mean PSNR in sRGB, after the RGB gain that makes the sums of the unclipped pixels equal.

    The pairs are made twice, once for the gain and once for the score, so that none has to be kept.
    """
    sums = torch.zeros(2, 3)
    for predicted, truth in make_pairs():
        unclipped = truth < _CLIPPED
        sums += torch.stack([(image * unclipped).sum((0, 1)) for image in (predicted, truth)])
    predicted_sum, truth_sum = sums

    scores = []
    for index, (predicted, truth) in enumerate(make_pairs()):
        truth_srgb = to_srgb(truth)
        predicted_srgb = to_srgb(predicted * truth_sum / predicted_sum.clamp(min=1e-12))
        scores.append(float(psnr(truth_srgb, predicted_srgb)))
        if pictures is not None:
            side_by_side = torch.cat([truth_srgb, predicted_srgb], 1)
            write_png(pictures / f"{prefix}_{index:04}.png", side_by_side.numpy())
    return sum(scores) / len(scores)
