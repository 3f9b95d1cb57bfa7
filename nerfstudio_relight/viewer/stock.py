"""Our panels and our render loop inside nerfstudio's viewer.

That viewer gives each page a `RenderStateMachine`, which draws at most 2048 pixels whatever the window, sends JPEG,
waits 0.4 s before it sharpens, and traces every line of Python. Each page's machine is stopped here, and a subclass
that passes the viewer's requests to our loop takes its place in `Viewer.render_statemachines`.
"""

import atexit
import contextlib
import dataclasses
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import viser
from nerfstudio.cameras.cameras import CameraType
from nerfstudio.utils.colormaps import apply_colormap
from nerfstudio.viewer.render_state_machine import RenderAction, RenderStateMachine
from nerfstudio.viewer.viewer import VISER_NERFSTUDIO_SCALE_RATIO, Viewer
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import MAPS_VARIABLE
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.pages import Page
from nerfstudio_relight.viewer.relighting import panel_for
from nerfstudio_relight.viewer.render_loop import FrameOptions, Picture, RenderLoop
from nerfstudio_relight.viewer.threads import release_openmp_team
from nerfstudio_relight.viewer.units import controls_labelled, convert_saved_camera_paths

_OUTPUTS = ["rgb", "accumulation", "depth"]
_MAX_RES = 2048  # the top of the viewer's slider, which limits our drafts
_SPLIT_LINE_COLOUR = (0.133, 0.157, 0.192)
_MARKER_POLL_SECONDS = 0.1
_EXIT_WAIT_SECONDS = 5.0


class _ForwardingMachine(RenderStateMachine):
    """Passes the viewer's requests for one page to `forward`. Its thread is never started."""

    def __init__(self, viewer: Viewer, client: viser.ClientHandle, forward: Callable[[RenderAction], None]) -> None:
        super().__init__(viewer, VISER_NERFSTUDIO_SCALE_RATIO, client)
        self._forward = forward

    def action(self, action: RenderAction) -> None:
        self._forward(action)


class StockViewer:
    """Draws for nerfstudio's viewer, as our panels and its own controls ask.

    Args:
        viewer: It is still being constructed, and has its controls but no camera markers.
        scene: Gives the model's scene as it is now, inside the model's `crop_box`.
        frames: The training photographs.
        unit: The scene's length that counts as 1 in the viewer's cameras and crop box.
    """

    def __init__(self, viewer: Viewer, scene: Callable[[], Scene], frames: Sequence[Frame], unit: float) -> None:
        self._viewer = viewer
        self._shown_resolution = ""
        map_folder = os.environ.get(MAPS_VARIABLE)
        self._host = Host(
            server=viewer.viser_server,
            scene=scene,
            rerender=self._rerender,
            scale=VISER_NERFSTUDIO_SCALE_RATIO / unit,
            viewer_unit=unit,
            frames=frames,
            held_out_frames=lambda: getattr(viewer.pipeline.datamanager.eval_dataset, "frames", ()),
            map_folder=Path(map_folder) if map_folder else None,
            scene_lock=viewer.train_lock or contextlib.nullcontext(),
            first_order=viewer.resume_train.order if viewer.trainer else -1.0,  # Pause Training stays on top
        )
        is_lossless = viewer.config.image_format == "png"
        self._options = FrameOptions(jpeg_quality=None if is_lossless else viewer.config.jpeg_quality)
        self._loop = RenderLoop(self._host.pages, self.draw, self._host.scene_lock, self._options)
        self._panel = panel_for(self._host)
        self._set_stock_controls()
        if unit != 1:
            convert_saved_camera_paths(viewer, unit)

        viewer.viser_server.on_client_connect(self._take_over)
        self._torch_threads = torch.get_num_threads()
        if viewer.trainer is None:
            # This thread has only the markers left to make, and then sleeps.
            torch.set_num_threads(1)
            release_openmp_team()
            keep_freed_memory()  # as the trainer does
        self._thread = threading.Thread(target=self._run_loop, name="render loop", daemon=True)
        self._thread.start()
        threading.Thread(target=self._place_markers, daemon=True).start()
        atexit.register(self.stop)  # Python aborts if it ends while a thread is inside torch

    def stop(self) -> None:
        """Ends the render loop, and gives torch's threads back to the caller."""
        self._loop.stop()
        self._thread.join(_EXIT_WAIT_SECONDS)
        torch.set_num_threads(self._torch_threads)

    def draw(self, page: Page, width: int, height: int) -> Picture:
        """The page's picture, with the viewer's crop, output type, split screen and preview of a camera path."""
        controls = self._viewer.control_panel
        self._show_resolution(width, height)
        model: Any = self._viewer.get_model()  # a SceneModel, which this layer cannot import
        model.crop_box = controls.crop_obb if controls.crop_viewport else None
        background = [value / 255 for value in controls.background_color] if controls.crop_viewport else None
        view = self._panel.view_for(page, width, height)
        if self._viewer.render_tab_state.preview_render:
            view = self._preview_view(page, view)
        outputs = self._panel.draw(self._host.scene(), view, background)

        rgb = _letterboxed(self._chosen_output(outputs), width, height)
        if not controls.layer_depth:
            return Picture(rgb, None)
        return Picture(rgb, _letterboxed(outputs["depth"], width, height) * VISER_NERFSTUDIO_SCALE_RATIO)

    def _run_loop(self) -> None:
        torch.get_num_threads()  # a thread's first torch call resets its count, so that must come first
        torch.set_num_threads(self._torch_threads)
        self._loop.run()

    def _set_stock_controls(self) -> None:
        viewer = self._viewer
        viewer.control_panel.update_output_options(_OUTPUTS)
        viewer.control_panel.update_control_panel()
        viewer.toggle_cameravis_button()  # the training cameras start hidden, since they stand all around the object
        [max_res] = controls_labelled(viewer, "Max res")
        max_res.value = _MAX_RES

    def _take_over(self, client: viser.ClientHandle) -> None:
        machines = self._viewer.render_statemachines
        page = self._host.pages.of(client)
        stock_machine = machines[client.client_id]
        machines[client.client_id] = _ForwardingMachine(self._viewer, client, lambda action: self._act(page, action))
        stock_machine.running = False
        stock_machine.next_action = None
        stock_machine.render_trigger.set()  # or it would draw once more, when its wait ends

    def _act(self, page: Page, action: RenderAction) -> None:
        controls = self._viewer.control_panel
        self._options.draft_side = max(controls.max_res, 1)
        if action.action == "step":
            self._loop.refresh(page, time_share=1 - controls.train_util)
        else:
            self._loop.redraw(page)

    def _rerender(self) -> None:
        if not self._host.is_animating:
            # Training then waits, as it does while the camera moves.
            self._viewer.last_move_time = time.time()  # type: ignore[assignment]
        self._loop.redraw()

    def _place_markers(self) -> None:
        """Moves the training cameras' frustums into the viewer's unit, and hides them if its button says so.

        The viewer adds them after it has set up our panels, and has no hook for that, so this thread watches it.
        """
        viewer = self._viewer
        placed = 0
        has_all = False
        while not has_all:
            time.sleep(_MARKER_POLL_SECONDS)
            has_all = hasattr(viewer, "train_state")  # the last thing that `init_scene` sets
            for index, camera_to_world in list(getattr(viewer, "original_c2w", {}).items())[placed:]:
                marker = viewer.camera_handles[index]
                marker.position = self._host.to_viser(camera_to_world[:, 3])
                marker.visible = viewer.hide_images.visible
                placed += 1

    def _show_resolution(self, width: int, height: int) -> None:
        resolution = f"{width}x{height}px"
        if resolution != self._shown_resolution:
            self._viewer.stats_markdown.content = self._viewer.make_stats_markdown(None, resolution)
            self._shown_resolution = resolution

    def _preview_view(self, page: Page, view: View) -> View:
        """The Render tab's camera, whose picture has its own shape, as large as fits in `view`."""
        camera = self._viewer.get_camera_state(page.client)
        if camera.camera_type != CameraType.PERSPECTIVE:
            raise InputError("Only perspective cameras are drawn. Set the Render tab's Camera type to Perspective.")
        height = max(1, min(view.height, round(view.width / camera.aspect)))
        width = max(1, min(view.width, round(view.height * camera.aspect)))
        focal = height / 2 / math.tan(camera.fov / 2)
        return dataclasses.replace(view, fx=focal, fy=focal, cx=width / 2, cy=height / 2, width=width, height=height)

    def _chosen_output(self, outputs: dict[str, Tensor]) -> Tensor:
        """The Control tab's output type in its colour map, and to the right of any split, the second one."""
        viewer = self._viewer
        controls = viewer.control_panel
        first = outputs[controls.output_render]
        viewer.update_colormap_options(first.shape[-1], first.dtype)  # type: ignore[arg-type]
        rgb = apply_colormap(first, controls.colormap_options)
        if not controls.split:
            return rgb
        second = outputs[controls.split_output_render]
        viewer.update_split_colormap_options(second.shape[-1], second.dtype)  # type: ignore[arg-type]
        column = min(max(int(controls.split_percentage * rgb.shape[1]), 0), rgb.shape[1] - 1)
        split = torch.cat([rgb[:, :column], apply_colormap(second, controls.split_colormap_options)[:, column:]], 1)
        split[:, column] = split.new_tensor(_SPLIT_LINE_COLOUR)
        return split


def _letterboxed(image: Tensor, width: int, height: int) -> Tensor:
    """An [h, w, C] image in the middle of zeros of this size."""
    spare_height = height - image.shape[0]
    spare_width = width - image.shape[1]
    if not spare_width and not spare_height:
        return image
    left = spare_width // 2
    top = spare_height // 2
    return pad(image, (0, 0, left, spare_width - left, top, spare_height - top))
