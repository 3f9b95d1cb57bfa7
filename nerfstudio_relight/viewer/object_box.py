"""The panel that tells a PRTGS scene's object from its background, by a box that the user can move."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull
from viser.transforms import SO3

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.cropping import CropBox, object_bounds, object_only, with_object_in
from nerfstudio_relight.scenes.io.storage import scene_bytes
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.widgets import with_notifications

_NODE = "/relight/object_box"
_GIZMO_SIZE = 0.5  # in scene radii
_SHORTEST_SIDE = 0.01  # in scene radii
_OUTLINE_COLOUR = (255, 200, 0)
_CUBE_CORNERS = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))


class ObjectBoxPanel:
    """A box takes effect on a button, since the scene must then be traced again. The host's scene is never changed.

    Args:
        host: The viewer.
        with_edits: Gives a scene with the other panels' edits, for saving.
    """

    def __init__(self, host: Host[PrtScene], with_edits: Callable[[PrtScene], PrtScene]) -> None:
        self._host = host
        self._with_edits = with_edits
        self._box: CropBox | None = None  # None keeps the scene's own object
        self._scene_cache: LastValueCache[PrtScene] = LastValueCache()
        gui = host.server.gui
        with host.add_folder("Object"):
            self._object_only = gui.add_checkbox("Object only", False, hint="Leave out the background")
            self._adjusting = gui.add_checkbox("Adjust box", False, hint="Move and turn it by its gizmo")
            self._size = gui.add_vector3(
                "Size (radii)", (1.0, 1.0, 1.0), min=(_SHORTEST_SIDE,) * 3, step=_SHORTEST_SIDE, visible=False
            )
            self._use_button = gui.add_button("Use this box", visible=False)
            self._reset_button = gui.add_button("Reset box", visible=False)
            gui.add_button("Save this scene").on_click(with_notifications(self._save, "Saving the scene"))
        self._gizmo = host.server.scene.add_transform_controls(
            _NODE, scale=_GIZMO_SIZE * host.capture_info.radius * host.scale, depth_test=False, visible=False
        )
        self._object_only.on_update(lambda _: host.rerender())
        self._adjusting.on_update(lambda _: self._show_or_hide_box())
        self._size.on_update(lambda _: self._draw_outline())
        self._use_button.on_click(with_notifications(self._use_box))
        self._reset_button.on_click(lambda _: self._reset_box())

    def applied_to(self, scene: PrtScene) -> PrtScene:
        """`scene` with the box that is in use, and without its background if that is asked for. It is cached."""
        box = self._box
        hides_background = self._object_only.value
        if box is None and not hides_background:
            return scene

        def apply() -> PrtScene:
            boxed = scene if box is None else with_object_in(scene, box)
            return object_only(boxed) if hides_background else boxed

        return self._scene_cache.get((scene, box, hides_background), apply)

    def _show_or_hide_box(self) -> None:
        if self._adjusting.value:
            with self._host.scene_lock:
                box = self._box or object_bounds(self._host.scene())
            self._gizmo.position = self._host.to_viser(box.centre)
            self._gizmo.wxyz = SO3.from_matrix(np.reshape(box.rotation, (3, 3))).wxyz
            self._size.value = np.divide(box.size, self._host.capture_info.radius).clip(min=_SHORTEST_SIDE)
        for control in (self._gizmo, self._size, self._use_button, self._reset_button):
            control.visible = self._adjusting.value
        self._draw_outline()

    def _draw_outline(self) -> None:
        """The outline is the gizmo's child, and so moves with it. A new one replaces the last."""
        self._host.server.scene.add_mesh_simple(
            f"{_NODE}/outline",
            vertices=_CUBE_CORNERS * self._shown_box().size * self._host.scale,
            faces=ConvexHull(_CUBE_CORNERS).simplices,
            color=_OUTLINE_COLOUR,
            wireframe=True,
            side="double",
            visible=self._adjusting.value,
        )

    def _shown_box(self) -> CropBox:
        return CropBox(
            rotation=tuple(SO3(np.array(self._gizmo.wxyz)).as_matrix().flatten().tolist()),
            centre=tuple(self._host.from_viser(self._gizmo.position).tolist()),
            size=tuple(side * self._host.capture_info.radius for side in self._size.value),
        )

    def _use_box(self, _: Any) -> None:
        box = self._shown_box()
        with self._host.scene_lock:
            is_empty = not box.contains(self._host.scene().splats.means).any()
        if is_empty:
            raise InputError("the box holds no splat. Move it onto the object, or make it larger.")
        self._box = box
        self._host.rerender()

    def _reset_box(self) -> None:
        self._box = None
        self._show_or_hide_box()
        self._host.rerender()

    def _save(self, event: Any) -> None:
        with self._host.scene_lock:
            content = scene_bytes(self._with_edits(self.applied_to(self._host.scene())))
        event.client.send_file_download("object.safetensors", content)
