"""The panel of a field or an octree, whose light is baked in."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.panel import Panel


class BakedPanel(Panel[BakedScene]):
    """Limits the SH degree that is drawn, and can show an octree's cells."""

    title = "Radiance field"

    def _add_controls(self, host: Host[BakedScene]) -> None:
        gui = host.server.gui
        degree = host.scene().degree
        gui.add_markdown("The light is baked in, and cannot be changed.")
        self._degree = gui.add_slider("SH degree", min=0, max=max(degree, 1), step=1, initial_value=degree)
        self._show_cells = gui.add_checkbox("Show cells", False, hint="Once there is an octree")
        self._cell_depth = gui.add_slider("Cell depth", min=1, max=12, step=1, initial_value=6)
        self._tinted_cache: LastValueCache[OctreeScene] = LastValueCache()
        for control in (self._degree, self._show_cells, self._cell_depth):
            control.on_update(lambda _: host.rerender())

    @torch.no_grad()
    def _outputs(self, scene: BakedScene, view: View, background: Sequence[float]) -> dict[str, Tensor]:
        if self._show_cells.value and isinstance(scene, OctreeScene):
            scene = self._tinted(scene)
        backdrop = torch.tensor(background, device=scene.device)
        return scene.picture(view.to(scene.device), backdrop, self._degree.value)

    def _tinted(self, scene: OctreeScene) -> OctreeScene:
        depth = self._cell_depth.value
        return self._tinted_cache.get((scene, depth), lambda: scene.with_cells_shown(depth))
