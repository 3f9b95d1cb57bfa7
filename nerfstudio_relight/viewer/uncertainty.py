"""The panel that shows where a PRTGS scene's materials are a guess, and where to photograph next."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from viser.transforms import SO3

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats
from nerfstudio_relight.uncertainty.page import heat_colours
from nerfstudio_relight.uncertainty.study import study
from nerfstudio_relight.viewer.host import Host, reporting
from nerfstudio_relight.viewer.maps import MapPanel


class UncertaintyPanel:
    def __init__(self, host: Host, maps: MapPanel) -> None:
        self._host, self._maps, gui = host, maps, host.server.gui
        self._found: tuple[PrtScene, Tensor] | None = None
        with gui.add_folder("Uncertainty", expand_by_default=False):
            self._map_is_true = gui.add_checkbox(
                "Shot under the map", False, hint="The photographs were taken under the map chosen above"
            )
            self._button = gui.add_button("Analyse", disabled=not host.frames, hint="Needs the run's photographs")
            self._show = gui.add_checkbox(
                "Show uncertainty", False, disabled=True, hint="Purple is certain, yellow a guess, grey unknown"
            )
            self._advice = gui.add_markdown("")
        self._cameras = host.server.scene.add_frame("/relight/next_views", show_axes=False)
        self._button.on_click(reporting(self._analyse))
        self._show.on_update(lambda _: self._changed())

    def outputs(self, view: View) -> dict[str, Tensor] | None:
        """The heat map, of the scene as it was analysed, if that is what is to be shown."""
        if not self._show.value or (found := self._found) is None:
            return None
        with torch.no_grad():
            image, coverage, depth = ProjectedSplats(found[0].splats, view.to(torch.device("cpu"))).draw_with_depth(
                found[1]
            )
        return {"rgb": image.clamp(0, 1), "accumulation": coverage, "depth": depth}

    def _changed(self) -> None:
        self._cameras.visible = self._show.value
        self._host.rerender()

    def _analyse(self, _: Any) -> None:
        host, self._button.disabled = self._host, True
        try:
            with host.scene_lock:
                scene = host.scene().on_cpu(copy=True)
            result = study(
                scene, host.frames, next(iter(self._maps.lights()), None) if self._map_is_true.value else None
            )
        finally:
            self._button.disabled = False
        assert result.splats is not None
        for rank, view in enumerate(result.report["next_views"], 1):
            name, pose = f"/relight/next_views/{rank}", np.array(view["camera_to_world"])
            placing: dict[str, Any] = {
                "wxyz": SO3.from_matrix(pose[:, :3] * (1, -1, -1)).wxyz,
                "position": host.to_viser(pose[:, 3] - host.capture_info.origin),
            }
            host.server.scene.add_camera_frustum(
                name, 0.6, 1.0, 0.15 * host.capture_info.radius * host.scale, (255, 80, 80), **placing
            )
            host.server.scene.add_label(f"{name}/rank", f"next {rank}")
        self._found, self._advice.content = (
            (scene, heat_colours(result.splats.entropy, result.splats)),
            "\n\n".join(result.report["advice"]),
        )
        self._show.disabled, self._show.value = False, True
        self._changed()
