"""`ns-relight export`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rich.progress import track

from nerfstudio_relight.cli.options import LightOptions, SceneOptions
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.baked_splats import bake
from nerfstudio_relight.export.mesh.asset import MeshOptions, mesh_of_splats
from nerfstudio_relight.export.mesh.relief import mesh_of_relief
from nerfstudio_relight.export.rti_fit import HshTerms, PtmFormat, export_ptm, export_rti
from nerfstudio_relight.export.web.page import write_page
from nerfstudio_relight.files.gltf import write_glb
from nerfstudio_relight.files.images import write_exr
from nerfstudio_relight.files.ply import write_vertices
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.flat import FlatView, is_relightable
from nerfstudio_relight.scenes.io.plain_splats import splat_columns
from nerfstudio_relight.scenes.io.storage import save_compressed_scene, save_scene
from nerfstudio_relight.scenes.io.svox import write_npz
from nerfstudio_relight.scenes.plenoctree.conversion import to_octree
from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.splats.scene import SplatScene

_LARGE_PAGE_BYTES = 100e6


@dataclass(kw_only=True)
class Command(LightOptions, SceneOptions):
    """Writes a scene in the format that the output's suffix names."""

    output: Path
    """.safetensors: the scene itself. .ply: for any splat viewer, with the lighting baked in, and from PRTGS with
    normals and materials too. .exr: the light that PRTGS recovered. .npz: an octree in svox's format, to which a
    nerf-sh field is first converted. .html: one web page that relights the scene. It opens with the lighting that is
    given, or else BiGS with a lamp and PRTGS with its own light. .ptm and .rti: one view at its full size, for RTI
    viewers. .glb: a mesh with PBR textures."""
    title: str | None = None
    """For .html: the page's heading. By default, the output's name."""
    max_image_side: int | None = None
    """For .html of a single view: halves its pixels until neither side has more. By default, all are kept."""
    compress: bool = False
    """For .safetensors of splats, and for .npz: a quantized form, which is several times smaller."""
    octree_resolution: int | None = None
    """For converting a field: voxels along a side, a power of two. By default a voxel is about a pixel wide."""
    samples_per_voxel: int | None = None
    """For converting a field: how many samples a voxel averages."""
    ptm_format: PtmFormat = "rgb"
    """For .ptm: a polynomial for each colour, or in half the bytes one for luminance."""
    rti_terms: HshTerms = 9
    """For .rti: how many hemispherical harmonics a colour has."""
    triangles: int = MeshOptions.triangles
    """For .glb: the number of triangles."""
    texture_size: int = MeshOptions.texture_size
    """For .glb: the side of each texture, in texels."""

    def run(self) -> None:
        """Raises InputError, before it loads the scene, for an unknown suffix or a flag of another format."""
        output_format = _FORMATS.get(self.output.suffix.lower())
        if output_format is None:
            raise InputError(f"{self.output}: no format has that suffix. End the name in one of {', '.join(_FORMATS)}.")
        self._refuse_flags_outside(output_format.flags)
        scene = self.load_scene()
        output_format.write(self, scene)
        if any(scene.capture_info.origin) and output_format.loses_origin:
            print(f"The capture is far from its origin, so positions are measured from {scene.capture_info.origin}.")
        print(f"Wrote {self.output} ({self.output.stat().st_size / 1e6:.1f} MB).")

    def _refuse_flags_outside(self, accepted: tuple[str, ...]) -> None:
        for field in dataclasses.fields(self):
            suffixes = [suffix for suffix, each in _FORMATS.items() if field.name in each.flags]
            # A field that no format lists, such as the scene, belongs to them all.
            if not suffixes or field.name in accepted or getattr(self, field.name) == field.default:
                continue
            cause = "holds no lighting, so it takes no" if field.name in _LIGHT_FLAGS else "takes no"
            raise InputError(
                f"{self.output}: that format {cause} --{field.name.replace('_', '-')}. "
                f"Leave it out, or write {' or '.join(suffixes)}."
            )

    def _write_scene(self, scene: Scene) -> None:
        if not self.compress:
            save_scene(scene, self.output)
        elif isinstance(scene, SplatScene):
            save_compressed_scene(scene, self.output)
        else:
            raise InputError(
                f"{self.scene}: is a {scene.kind} scene without splats, and --compress packs splats. "
                "Leave it out. A field or an octree can be compressed as .npz."
            )

    def _write_page(self, scene: Scene) -> None:
        title = self.output.stem if self.title is None else self.title
        write_page(scene, self.load_lights(scene), self.output, title=title, max_image_side=self.max_image_side)
        if self.output.stat().st_size > _LARGE_PAGE_BYTES:
            cure = (
                "Give --max-image-side" if isinstance(scene, ReliefScene) else "Crop the scene, or train fewer splats"
            )
            warnings.warn(f"{self.output} is large, and a phone may not open it. {cure}.", stacklevel=2)

    def _write_splats(self, scene: Scene) -> None:
        if isinstance(scene, ReliefScene):
            raise InputError(
                f"{self.scene}: is a relief, which has no splats. Write another format, or train it with "
                "--pipeline.model.shading splat."
            )
        if not isinstance(scene, SplatScene):
            raise InputError(f"{self.scene}: is a {scene.kind} scene, which has no splats. Write another format.")
        lights = self.load_lights(scene)
        print("Fitting ordinary splat colours to the lighting.")
        baked = bake(scene, lights)
        columns = splat_columns(scene.parameters | baked, baked["colours"])
        if isinstance(scene, PrtScene):
            columns |= {
                "albedo_": scene.surface.albedo,
                "roughness": scene.surface.roughness,
                "metallic": scene.surface.metallic,
            }
        write_vertices(self.output, columns)

    def _write_mesh(self, scene: Scene) -> None:
        options = MeshOptions(self.triangles, self.texture_size)
        if not isinstance(scene, SplatScene | ReliefScene):
            raise InputError(f"{self.scene}: is a {scene.kind} scene, which has no materials. Write another format.")
        print("Making the mesh and its textures, which may take a minute or two.")
        if isinstance(scene, ReliefScene):
            asset = mesh_of_relief(scene, self.scene, options)
        else:
            asset = mesh_of_splats(scene, self.scene, options)
        write_glb(self.output, asset.mesh, asset.textures, double_sided=not asset.is_closed)
        print(f"The mesh has {len(asset.mesh.triangles):,} triangles.")
        if asset.fit_psnr is not None:
            print(
                f"The fitted materials give the model's pictures to {asset.fit_psnr:.1f} dB over the object. "
                "They cannot hold translucency, anisotropy or the sheen of fur."
            )

    def _write_octree(self, scene: Scene) -> None:
        if isinstance(scene, FieldScene):
            views = [View.from_numbers(view) for view in scene.capture_info.views]
            progress_bar = functools.partial(track, transient=True)
            scene = to_octree(scene, views, self.octree_resolution, self.samples_per_voxel, progress_bar)
        elif isinstance(scene, OctreeScene) and (self.octree_resolution, self.samples_per_voxel) != (None, None):
            raise InputError(
                f"{self.scene}: is an octree already. Leave out --octree-resolution and --samples-per-voxel, "
                "which are for converting a field."
            )
        if not isinstance(scene, OctreeScene):
            raise InputError(f"{self.scene}: is a {scene.kind} scene, not a field or an octree. Write another format.")
        write_npz(self.output, scene, self.compress)

    def _write_for_rti_viewers(self, scene: Scene) -> None:
        if not is_relightable(scene):
            raise InputError(f"{self.scene}: is a {scene.kind} scene, which cannot be relit. Write another format.")
        progress_bar = functools.partial(track, description="Fitting", transient=True)
        if self.output.suffix.lower() == ".ptm":
            export_ptm(FlatView(scene), self.output, self.ptm_format, progress_bar)
        else:
            export_rti(FlatView(scene), self.output, self.rti_terms, progress_bar)

    def _write_environment_map(self, scene: Scene) -> None:
        if not isinstance(scene, PrtScene):
            raise InputError(
                f"{self.scene}: is a {scene.kind} scene, which recovers no map. For pictures, use ns-relight render."
            )
        write_exr(self.output, scene.environment().radiance.numpy())


class _Format(NamedTuple):
    """One kind of output."""

    write: Callable[[Command, Scene], None]
    flags: tuple[str, ...] = ()
    """The fields of `Command` that apply to it. A field that only other formats list is refused."""
    loses_origin: bool = False
    """Whether it holds positions, but not the origin from which the scene measures them."""


_LIGHT_FLAGS = tuple(field.name for field in dataclasses.fields(LightOptions))
_FORMATS = {
    ".safetensors": _Format(Command._write_scene, ("compress",)),
    ".html": _Format(Command._write_page, (*_LIGHT_FLAGS, "title", "max_image_side")),
    ".ply": _Format(Command._write_splats, _LIGHT_FLAGS, loses_origin=True),
    ".ptm": _Format(Command._write_for_rti_viewers, ("ptm_format",)),
    ".rti": _Format(Command._write_for_rti_viewers, ("rti_terms",)),
    ".glb": _Format(Command._write_mesh, ("triangles", "texture_size"), loses_origin=True),
    ".exr": _Format(Command._write_environment_map),
    ".npz": _Format(Command._write_octree, ("compress", "octree_resolution", "samples_per_voxel"), loses_origin=True),
}
