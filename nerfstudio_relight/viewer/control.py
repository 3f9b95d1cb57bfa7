"""How stock `ns-viewer` and `ns-train` come to show our panels."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from nerfstudio.viewer.viewer_elements import ViewerControl

from nerfstudio_relight.dataparsers.capture import Frame, is_single_view
from nerfstudio_relight.errors import exit_on_input_error
from nerfstudio_relight.scenes.scene import Scene

if TYPE_CHECKING:
    from nerfstudio_relight.viewer.stock import StockViewer


class PanelControl(ViewerControl):
    """Adds our panels to nerfstudio's viewer, which finds this on a model and calls `_setup`.

    Without a viewer, `stock_viewer` stays None.

    Args:
        scene: Gives the model's scene as it is now, inside the model's `crop_box`.
        frames: The training photographs.
    """

    def __init__(self, scene: Callable[[], Scene], frames: Sequence[Frame]) -> None:
        self._scene = scene
        self._frames = frames
        self.stock_viewer: StockViewer | None = None
        self.unit = 1.0
        """The scene's length that counts as 1 in the viewer's cameras and crop box."""

    def _setup(self, viewer: Any) -> None:
        from nerfstudio_relight.viewer.stock import StockViewer
        from nerfstudio_relight.viewer.units import viewer_unit

        super()._setup(viewer)
        if is_single_view(self._frames):  # their thumbnails would coincide, and each costs a whole photograph
            viewer.config.max_num_display_images = 1
        self.unit = viewer_unit(self._scene().capture_info)
        with exit_on_input_error():
            self.stock_viewer = StockViewer(viewer, self._scene, self._frames, self.unit)
