"""The panel that edits a PRTGS scene's materials, and shows the light that it recovered."""

from typing import Any, NamedTuple

import torch

from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.io.storage import scene_bytes
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.widgets import PanelImage, Slider, add_button_row, with_notifications

_GIZMO_SIZE = 0.4  # in scene radii
_PREVIEW_WHITE = 3  # the radiance that the light's preview shows as white, in multiples of the mean


class _Sphere(NamedTuple):
    """A selection of splats, in the scene's frame and units."""

    centre: tuple[float, ...]
    radius: float


class _MaterialEdit(NamedTuple):
    """The arguments of `PrtScene.edited`, in a form that can key a cache. A value that is None stays as it is."""

    sphere: _Sphere | None
    """None selects every splat."""
    albedo: tuple[float, ...] | None
    roughness: float | None
    metallic: float | None

    def is_empty(self) -> bool:
        return self.albedo is None and self.roughness is None and self.metallic is None

    def applied_to(self, scene: PrtScene) -> PrtScene:
        selected = None
        if self.sphere is not None:
            means = scene.splats.means
            distances = (means - means.new_tensor(self.sphere.centre)).norm(dim=-1)
            selected = distances < self.sphere.radius
        return scene.edited(albedo=self.albedo, roughness=self.roughness, metallic=self.metallic, where=selected)


class MaterialPanel:
    """A stack of kept edits, and one more that follows the controls. The host's own scene is never changed."""

    def __init__(self, host: Host[PrtScene]) -> None:
        self._host = host
        self._kept_edits: tuple[_MaterialEdit, ...] = ()
        self._edited_cache: LastValueCache[PrtScene] = LastValueCache()
        gui = host.server.gui

        def slider(label: str, value: float, lowest: float = 0.0, hint: str | None = None) -> Slider:
            return Slider(
                gui, label, limits=(lowest, 1), step=0.01, value=value, on_change=lambda _: host.rerender(), hint=hint
            )

        with host.add_folder("Materials"):
            self._only_part = gui.add_checkbox("Only a part", False, hint="What is near the gizmo")
            self._part_radius = slider("Part (radii)", 0.25, lowest=0.02, hint="Its radius, in the object's radii")
            self._set_albedo = gui.add_checkbox("Set albedo", False)
            self._albedo = gui.add_rgb("Albedo", (200, 60, 50))
            self._set_roughness = gui.add_checkbox("Set roughness", False)
            self._roughness = slider("Roughness", 0.3)
            self._set_metallic = gui.add_checkbox("Set metallic", False)
            self._metallic = slider("Metallic", 1.0)
            add_button_row(gui, "Edit", {"Keep": self._keep, "Undo": self._undo})
            gui.add_button("Save edited scene").on_click(with_notifications(self._save, "Saving the scene"))
        with host.add_folder("Recovered light"):
            self._light_preview = PanelImage(gui)
            gui.add_button("Refresh", hint="While training goes on").on_click(with_notifications(self._show_light))
        self._gizmo = host.server.scene.add_transform_controls(
            "/relight/part",
            scale=_GIZMO_SIZE * host.capture_info.radius * host.scale,
            disable_rotations=True,
            depth_test=False,
            position=host.to_viser(host.capture_info.centre),
            visible=False,
        )

        self._only_part.on_update(lambda _: self._show_or_hide_gizmo())
        self._checkboxes = (self._set_albedo, self._set_roughness, self._set_metallic)
        controls: list[Any] = [self._gizmo, self._only_part, *self._checkboxes, self._albedo]
        for control in controls:
            control.on_update(lambda _: host.rerender())
        self._show_light()

    def applied_to(self, scene: PrtScene) -> PrtScene:
        """`scene` with the kept edits and the current one. The result is cached, and with it its lighting."""
        edits = tuple(edit for edit in (*self._kept_edits, self._current_edit()) if not edit.is_empty())

        def apply_all() -> PrtScene:
            result = scene
            for edit in edits:
                result = edit.applied_to(result)
            return result

        return self._edited_cache.get((scene, edits), apply_all)

    def _current_edit(self) -> _MaterialEdit:
        sphere = None
        if self._only_part.value:
            centre = self._host.from_viser(self._gizmo.position)
            sphere = _Sphere(tuple(centre.tolist()), self._part_radius.value * self._host.capture_info.radius)
        albedo = None
        if self._set_albedo.value:
            linear = from_srgb(torch.tensor(self._albedo.value) / 255).clamp(0, 1)
            albedo = tuple(linear.tolist())
        return _MaterialEdit(
            sphere=sphere,
            albedo=albedo,
            roughness=self._roughness.value if self._set_roughness.value else None,
            metallic=self._metallic.value if self._set_metallic.value else None,
        )

    def _keep(self, _: Any) -> None:
        current = self._current_edit()
        if not current.is_empty():
            self._kept_edits += (current,)
        self._clear_current_edit()

    def _undo(self, _: Any) -> None:
        """Clears the current edit, or if there is none, drops the last that was kept."""
        if self._current_edit().is_empty():
            self._kept_edits = self._kept_edits[:-1]
        self._clear_current_edit()

    def _clear_current_edit(self) -> None:
        for checkbox in self._checkboxes:
            checkbox.value = False
        self._host.rerender()

    def _show_or_hide_gizmo(self) -> None:
        self._gizmo.visible = self._only_part.value

    def _save(self, event: Any) -> None:
        with self._host.scene_lock:
            content = scene_bytes(self.applied_to(self._host.scene()))
        event.client.send_file_download("edited.safetensors", content)

    def _show_light(self, _: Any = None) -> None:
        with self._host.scene_lock:
            radiance = self._host.scene().environment().radiance
        white = _PREVIEW_WHITE * radiance.mean() + 1e-12
        self._light_preview.show(to_srgb(radiance / white).numpy())
