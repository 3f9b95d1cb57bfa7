"""The panel that edits a PRTGS scene's materials, and shows the light that it recovered."""

from typing import Any

import torch

from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.io.storage import scene_bytes
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.viewer.host import Host, Picture, reporting

Edit = tuple[tuple[float, ...] | None, tuple[tuple[str, Any], ...]]
"""A sphere (x, y, z, radius), or None for everything; and the arguments of `PrtScene.edited`."""


class MaterialPanel:
    def __init__(self, host: Host) -> None:
        self._host, gui = host, host.server.gui
        self._kept: tuple[Edit, ...] = ()
        self._edited: LastValueCache[PrtScene] = LastValueCache()
        with gui.add_folder("Materials", expand_by_default=False):
            self._part = gui.add_checkbox("Only a part", False, hint="What is near the gizmo")
            self._reach = gui.add_slider("Part's radius", 0.02, 1.0, 0.01, 0.25, hint="In scene radii")
            self._controls: dict[str, tuple[Any, Any]] = {
                "albedo": (gui.add_checkbox("Set albedo", False), gui.add_rgb("Albedo", (200, 60, 50))),
                "roughness": (
                    gui.add_checkbox("Set roughness", False),
                    gui.add_slider("Roughness", 0.0, 1.0, 0.01, 0.3),
                ),
                "metallic": (gui.add_checkbox("Set metallic", False), gui.add_slider("Metallic", 0.0, 1.0, 0.01, 1.0)),
            }
            gui.add_button_group("Edit", ("Keep", "Undo")).on_click(self._keep_or_undo)
            gui.add_button("Save edited scene").on_click(reporting(self._save))
        with gui.add_folder("Recovered light", expand_by_default=False):
            self._picture = Picture(gui)
            gui.add_button("Refresh", hint="While training goes on").on_click(lambda _: self._show_light())
        size, place = 0.4 * host.capture_info.radius * host.scale, host.to_viser(host.capture_info.centre)
        self._gizmo = host.server.scene.add_transform_controls(
            "/relight/part", scale=size, disable_rotations=True, depth_test=False, position=place, visible=False
        )
        self._part.on_update(lambda _: setattr(self._gizmo, "visible", self._part.value))
        controls: list[Any] = [self._gizmo, self._part, self._reach]
        for control in controls + [each for pair in self._controls.values() for each in pair]:
            control.on_update(lambda _: host.rerender())
        self._show_light()

    def applied_to(self, scene: PrtScene) -> PrtScene:
        edits = tuple(edit for edit in (*self._kept, self._current()) if edit[1])

        def edited(scene: PrtScene = scene) -> PrtScene:
            for sphere, values in edits:
                means = scene.splats.means
                where = None if sphere is None else (means - means.new_tensor(sphere[:3])).norm(dim=-1) < sphere[3]
                scene = scene.edited(where=where, **dict(values))
            return scene

        return self._edited.get((scene, edits), edited)

    def _current(self) -> Edit:
        values = {name: control.value for name, (wanted, control) in self._controls.items() if wanted.value}
        if "albedo" in values:
            values["albedo"] = tuple(from_srgb(torch.tensor(values["albedo"]) / 255).clamp(0, 1).tolist())
        sphere = (
            *self._host.from_viser(self._gizmo.position).tolist(),
            self._reach.value * self._host.capture_info.radius,
        )
        return sphere if self._part.value else None, tuple(values.items())

    def _keep_or_undo(self, event: Any) -> None:
        current = self._current()
        if event.target.value == "Keep" and current[1]:
            self._kept += (current,)
        elif event.target.value == "Undo" and not current[1]:
            self._kept = self._kept[:-1]
        for wanted, _ in self._controls.values():
            wanted.value = False
        self._host.rerender()

    def _save(self, event: Any) -> None:
        with self._host.scene_lock:
            content = scene_bytes(self.applied_to(self._host.scene()))
        event.client.send_file_download("edited.safetensors", content)

    def _show_light(self) -> None:
        with self._host.scene_lock:
            radiance = self._host.scene().environment().radiance
        self._picture.show(to_srgb(radiance / (3 * radiance.mean() + 1e-12)).numpy())
