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
from nerfstudio_relight.viewer.widgets import Slider


class BakedPanel(Panel[BakedScene]):
    """Limits the SH degree that is drawn, and can show an octree's cells."""

    def _add_controls(self, host: Host[BakedScene]) -> None:
        gui = host.server.gui
        degree = host.scene().degree

        def redraw(_: object) -> None:
            host.rerender()

        with host.add_folder("Radiance field", is_open=True):
            gui.add_markdown("The light is baked in, and cannot be changed.")
            self._degree = Slider(gui, "SH degree", limits=(0, max(degree, 1)), step=1, value=degree, on_change=redraw)
            self._show_cells = gui.add_checkbox("Show cells", False, hint="Once there is an octree")
            self._cell_depth = Slider(gui, "Cell depth", limits=(1, 12), step=1, value=6, on_change=redraw)
        self._show_cells.on_update(redraw)
        self._tinted_cache: LastValueCache[OctreeScene] = LastValueCache()

    @torch.no_grad()
    def _outputs(self, scene: BakedScene, view: View, background: Sequence[float]) -> dict[str, Tensor]:
        if self._show_cells.value and isinstance(scene, OctreeScene):
            scene = self._tinted(scene)
        backdrop = torch.tensor(background, device=scene.device)
        return scene.picture(view.to(scene.device), backdrop, round(self._degree.value))

    def _tinted(self, scene: OctreeScene) -> OctreeScene:
        depth = round(self._cell_depth.value)
        return self._tinted_cache.get((scene, depth), lambda: scene.with_cells_shown(depth))
