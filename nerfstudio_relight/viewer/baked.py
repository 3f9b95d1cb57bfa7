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


class BakedPanel(Panel):
    title = "Radiance field"

    def _add_controls(self, host: Host) -> None:
        gui, degree = host.server.gui, host.scene().degree
        gui.add_markdown("The light is baked in, and cannot be changed.")
        self._degree = gui.add_slider("SH degree", 0, max(degree, 1), 1, degree)
        self._cells = gui.add_checkbox("Show cells", False, hint="Once there is an octree")
        self._level = gui.add_slider("Cell depth", 1, 12, 1, 6)
        self._tinted: LastValueCache[OctreeScene] = LastValueCache()
        for control in (self._degree, self._cells, self._level):
            control.on_update(lambda _: host.rerender())

    @torch.no_grad()
    def _outputs(self, scene: BakedScene, view: View, background: Sequence[float]) -> dict[str, Tensor]:
        if self._cells.value and isinstance(tree := scene, OctreeScene):
            scene = self._tinted.get((tree, level := self._level.value), lambda: tree.with_cells_shown(level))
        return scene.picture(view.to(scene.device), torch.tensor(background, device=scene.device), self._degree.value)
