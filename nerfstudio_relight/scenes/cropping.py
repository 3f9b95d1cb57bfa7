"""Parts of a scene: what lies in a box, and the object without its background."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar, cast

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.splats.scene import SplatScene

if TYPE_CHECKING:
    from nerfstudio.data.scene_box import OrientedBox

SceneT = TypeVar("SceneT", bound=Scene)
_TRANSPARENT_LOGIT = -30.0
_BOUNDS_MARGIN = 0.01  # in scene radii


@dataclass(frozen=True)
class CropBox:
    """An oriented box in a scene's frame. It can be the key of a cache."""

    rotation: tuple[float, ...]
    """From the box's axes to the world's, row by row."""
    centre: tuple[float, ...]
    size: tuple[float, ...]
    """The full length of each side."""

    @classmethod
    def of(cls, box: "OrientedBox", unit: float = 1.0) -> "CropBox":
        """nerfstudio's box, whose lengths are multiples of `unit`."""
        return cls(tuple(box.R.flatten().tolist()), tuple((unit * box.T).tolist()), tuple((unit * box.S).tolist()))

    def contains(self, points: Float[Tensor, "*batch 3"]) -> Bool[Tensor, "*batch"]:
        """Whether each point is inside."""
        local = (points - points.new_tensor(self.centre)) @ points.new_tensor(self.rotation).view(3, 3)
        return (local.abs() < points.new_tensor(self.size) / 2).all(-1)


def has_background(scene: Scene) -> bool:
    """Whether some of the scene is the object's surroundings. Those are the splats of PRTGS that block no light."""
    return isinstance(scene, PrtScene) and bool(scene.is_object.any()) and not bool(scene.is_object.all())


def object_only(scene: SceneT) -> SceneT:
    """The scene without its background: a copy, or the scene itself if it has none."""
    if isinstance(scene, PrtScene) and has_background(scene):
        return cast(SceneT, scene.cropped(scene.is_object))
    return scene


def object_bounds(scene: PrtScene) -> CropBox:
    """The box, along the world's axes, that just holds the centres of the object's splats."""
    means = object_only(scene).splats.means
    lowest, highest = means.aminmax(dim=0)
    size = highest - lowest + _BOUNDS_MARGIN * scene.capture_info.radius
    return CropBox(
        tuple(torch.eye(3).flatten().tolist()), tuple(((lowest + highest) / 2).tolist()), tuple(size.tolist())
    )


def with_object_in(scene: PrtScene, box: CropBox) -> PrtScene:
    """A copy in which the splats in the box are the object, and all others are background."""
    blocks = box.contains(scene.splats.means)[:, None].float()
    return scene.rebuilt(scene.parameters | {"blocks": blocks}, scene.options)


def cropped(scene: SceneT, box: CropBox) -> SceneT:
    """A copy with only the splats, pixels, leaves or cells whose centres are in the box."""
    if isinstance(scene, FieldScene):
        return cast(SceneT, _cropped_field(scene, box))
    if isinstance(scene, ReliefScene | OctreeScene):
        return cast(SceneT, scene.cropped(box.contains))
    assert isinstance(scene, SplatScene)
    return cast(SceneT, _cropped_splats(scene, box))


def _cropped_splats(scene: SplatScene, box: CropBox) -> SplatScene:
    inside = box.contains(scene.splats.means)
    if inside.any():
        return scene.cropped(inside)
    # Tracing needs a splat, so an empty box keeps a transparent one.
    inside[0] = True
    single = scene.cropped(inside)
    transparent = torch.full_like(single.parameters["opacities"], _TRANSPARENT_LOGIT)
    return single.restore(single.parameters | {"opacities": transparent}, single.capture_info, single.stored_options())


def _cropped_field(scene: FieldScene, box: CropBox) -> FieldScene:
    low, high = scene.box
    fractions = [(torch.arange(count, device=low.device) + 0.5) / count for count in scene.occupied.shape]
    centres = low + (high - low) * torch.stack(torch.meshgrid(fractions, indexing="ij"), -1)
    parameters = scene.parameters | {"occupied": scene.occupied * box.contains(centres)}
    return FieldScene(parameters, scene.capture_info, **scene.stored_options())
