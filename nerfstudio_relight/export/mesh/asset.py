"""The steps from a splat scene to a textured mesh, in order."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.mesh.atlas import find_texels, unwrap
from nerfstudio_relight.export.mesh.baking import bake_textures
from nerfstudio_relight.export.mesh.bigs_materials import fit_materials, fit_psnr
from nerfstudio_relight.export.mesh.decimation import decimate
from nerfstudio_relight.export.mesh.fusion import fuse
from nerfstudio_relight.export.mesh.outlines import fit_to_outlines
from nerfstudio_relight.export.mesh.scanning import Scan, Scanner
from nerfstudio_relight.export.mesh.surface import extract_surface
from nerfstudio_relight.files.gltf import PbrTextures, UvMesh
from nerfstudio_relight.lighting.environment import UpAxis, up_frame
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.cropping import object_only
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.splats.scene import SplatScene

_VOXELS_PER_ROOT_TRIANGLE = 1.5  # along the longest side, which gives several times the triangles that are kept
_RESOLUTIONS = (200, 448)
_PIXELS_PER_VOXEL = 1.5
_MIN_TEXELS_PER_TRIANGLE = 4
_MIN_CONCENTRATION = 0.85  # of a pixel that shows a surface


@dataclass(frozen=True)
class MeshOptions:
    """How fine a mesh is."""

    triangles: int = 40_000
    texture_size: int = 1024
    """The side of each texture, in texels."""

    def __post_init__(self) -> None:
        for flag, value, low, high in (
            ("--triangles", self.triangles, 100, 500_000),
            ("--texture-size", self.texture_size, 64, 4096),
        ):
            if not low <= value <= high:
                raise InputError(f"expected {flag} from {low:,} to {high:,}, got {value:,}")


class MeshAsset(NamedTuple):
    """What a .glb holds, in the capture's units, with y up."""

    mesh: UvMesh
    textures: PbrTextures
    fit_psnr: float | None = None
    """For BiGS: how well the materials that were fitted give the model's pictures, in dB."""
    is_closed: bool = True


@torch.no_grad()
def mesh_of_splats(scene: SplatScene, source: object, options: MeshOptions) -> MeshAsset:
    """A closed mesh of a PRTGS scene's object, or of a BiGS scene. The work is done on the CPU.

    Args:
        scene: What is meshed.
        source: The scene's name in warnings and errors.
        options: How fine the result is.
    """
    triangles = options.triangles
    texture_size = options.texture_size
    scene = _object_on_cpu(scene)
    if not len(scene.splats.means):
        raise _nothing_solid(source)
    smallest, largest = _RESOLUTIONS
    resolution = min(max(round(_VOXELS_PER_ROOT_TRIANGLE * math.sqrt(triangles)), smallest), largest)
    scan_size = round(_PIXELS_PER_VOXEL * resolution)
    scanner = Scanner(scene)
    seen = [scanner.scan(direction, scan_size) for direction in scanner.seen_directions]
    unseen = [scanner.scan(direction, scan_size) for direction in scanner.unseen_directions]
    _check_for_a_surface(seen, source)
    field = fuse(seen, unseen, resolution)
    if field.values.min() >= 0:
        raise _nothing_solid(source)
    dense = fit_to_outlines(extract_surface(field), seen, field.voxel_size)
    mesh = unwrap(decimate(dense, triangles), texture_size)
    if len(mesh.triangles) > triangles:
        warnings.warn(
            f"{source}: the mesh has {len(mesh.triangles):,} triangles, since with {triangles:,} it would lose "
            "pieces or fold over.",
            stacklevel=2,
        )

    if texture_size**2 < _MIN_TEXELS_PER_TRIANGLE * len(mesh.triangles):
        warnings.warn(
            f"{source}: a texture {texture_size} texels wide is too small for {len(mesh.triangles):,} triangles, so "
            "colours will bleed across its seams. Raise --texture-size, or lower --triangles.",
            stacklevel=2,
        )

    psnr = None
    if isinstance(scene, OlatScene):
        fitted = fit_materials(scene)
        psnr = fit_psnr(scene, fitted)
        scene = fitted
    assert isinstance(scene, PrtScene)
    textures = bake_textures(scene, scanner, seen, find_texels(mesh, texture_size, texture_size))
    return MeshAsset(with_y_up(mesh, scene.capture_info.up), textures, psnr)


def with_y_up(mesh: UvMesh, up: UpAxis) -> UvMesh:
    """The mesh, turned about the origin so that `up` becomes +y. From +z, that is as Blender exports."""
    x, y, z = up_frame(up).numpy()
    rotation = np.stack([x, z, -y])
    tangents = np.hstack([mesh.tangents[:, :3] @ rotation.T, mesh.tangents[:, 3:]])
    return mesh._replace(positions=mesh.positions @ rotation.T, normals=mesh.normals @ rotation.T, tangents=tangents)


def _object_on_cpu(scene: SplatScene) -> SplatScene:
    scene = object_only(scene)
    parameters = {name: values.detach().cpu() for name, values in scene.parameters.items()}
    return scene.restore(parameters, scene.capture_info, scene.stored_options())


def _check_for_a_surface(scans: Sequence[Scan], source: object) -> None:
    concentrations = torch.cat([scan.concentration[scan.is_covered] for scan in scans])
    if len(concentrations) < 2:
        raise _nothing_solid(source)
    cloudy_share = float((concentrations < _MIN_CONCENTRATION).float().mean())
    if cloudy_share > 0.5:
        warnings.warn(
            f"{source}: has no surface. In {cloudy_share:.0%} of its pixels the light comes from many depths, as in "
            "smoke, so the mesh is a solid lump that will not look like it. Export a .html or a .ply to keep its look.",
            stacklevel=3,
        )


def _nothing_solid(source: object) -> InputError:
    return InputError(f"{source}: has no surface: nothing in it is solid enough for a mesh. Export a .html or a .ply.")
