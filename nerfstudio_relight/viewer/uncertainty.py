"""The panel that shows where a PRTGS scene's materials are a guess, and where to photograph next."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from viser import SceneNodeHandle
from viser.transforms import SO3

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats
from nerfstudio_relight.uncertainty.page import heat_colours
from nerfstudio_relight.uncertainty.study import study
from nerfstudio_relight.viewer.host import FLIP_CAMERA_AXES, Host
from nerfstudio_relight.viewer.maps import MapPanel
from nerfstudio_relight.viewer.widgets import with_notifications

_NEXT_VIEWS_NODE = "/relight/next_views"
_FRUSTUM_FOV = 0.6  # radians
_FRUSTUM_SIZE = 0.15  # in scene radii
_FRUSTUM_COLOUR = (255, 80, 80)


class _HeatMap(NamedTuple):
    """A CPU copy of the scene as it was analysed, and the colour of each splat's entropy."""

    scene: PrtScene
    colours: Float[Tensor, "N 3"]


class UncertaintyPanel:
    """Runs the uncertainty analysis on request, and shows its heat map, its advice and the views that it suggests."""

    def __init__(self, host: Host[PrtScene], maps: MapPanel) -> None:
        self._host = host
        self._maps = maps
        self._heat_map: _HeatMap | None = None
        gui = host.server.gui
        with host.add_folder("Uncertainty"):
            self._shot_under_map = gui.add_checkbox(
                "Shot under map", False, hint="The photographs were taken under the map chosen in Environment"
            )
            self._button = gui.add_button("Analyse", disabled=not host.frames, hint="Needs the run's photographs")
            self._show = gui.add_checkbox(
                "Heat map", False, disabled=True, hint="Purple is certain, yellow a guess, grey unknown"
            )
            self._advice = gui.add_markdown("")
        self._next_views = host.server.scene.add_frame(_NEXT_VIEWS_NODE, show_axes=False)
        self._suggestions: list[SceneNodeHandle] = []  # the cameras and labels of the last analysis
        self._button.on_click(with_notifications(self._analyse, "Analysing the photographs"))
        self._show.on_update(lambda _: self._changed())

    def outputs(self, view: View) -> dict[str, Tensor] | None:
        """The heat map's `rgb`, `accumulation` and `depth`, or None while it is not to be shown."""
        heat_map = self._heat_map  # read once, since another thread may change it
        if not self._show.value or heat_map is None:
            return None
        with torch.no_grad():
            projected = ProjectedSplats(heat_map.scene.splats, view.to(torch.device("cpu")))
            image, alpha, depth = projected.draw_with_depth(heat_map.colours)
        return {"rgb": image.clamp(0, 1), "accumulation": alpha, "depth": depth}

    def _changed(self) -> None:
        self._next_views.visible = self._show.value
        self._host.rerender()

    def _analyse(self, _: Any) -> None:
        self._button.disabled = True
        try:
            with self._host.scene_lock:
                scene = self._host.scene().on_cpu(copy=True)
            result = study(scene, self._host.frames, self._known_light())
        finally:
            self._button.disabled = False
        assert result.splats is not None
        while self._suggestions:
            self._suggestions.pop().remove()
        for rank, view in enumerate(result.report["next_views"], start=1):
            self._add_next_view(rank, np.array(view["camera_to_world"]))
        self._heat_map = _HeatMap(scene, heat_colours(result.splats.entropy, result.splats))
        self._advice.content = "\n\n".join(result.report["advice"])
        self._show.disabled = False
        self._show.value = True
        self._changed()

    def _known_light(self) -> EnvironmentLight | None:
        """The chosen map, if the photographs were taken under it."""
        lights = self._maps.lights() if self._shot_under_map.value else []
        return lights[0] if lights else None

    def _add_next_view(self, rank: int, camera_to_world: Float[np.ndarray, "3 4"]) -> None:
        """Draws a suggested camera, whose pose is in the capture's world frame."""
        host = self._host
        name = f"{_NEXT_VIEWS_NODE}/{rank}"
        frustum = host.server.scene.add_camera_frustum(
            name,
            fov=_FRUSTUM_FOV,
            aspect=1.0,
            scale=_FRUSTUM_SIZE * host.capture_info.radius * host.scale,
            color=_FRUSTUM_COLOUR,
            wxyz=SO3.from_matrix(camera_to_world[:, :3] * FLIP_CAMERA_AXES).wxyz,
            position=host.to_viser(camera_to_world[:, 3] - host.capture_info.origin),
        )
        label = host.server.scene.add_label(f"{name}/rank", f"next {rank}")
        self._suggestions += [frustum, label]
