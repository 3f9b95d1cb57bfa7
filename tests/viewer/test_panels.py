"""The panels inside nerfstudio's own viewer, driven through viser's messages with no browser."""

import json
import shutil
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from nerfstudio.configs.base_config import ViewerConfig
from nerfstudio.data.scene_box import OrientedBox
from nerfstudio.viewer.viewer import Viewer
from viser._messages import CameraFrustumMessage, GuiUpdateMessage, LabelMessage, RemoveSceneNodeMessage

from nerfstudio_relight.dataparsers.configs import cameras_of
from nerfstudio_relight.scenes.io.camera_path import read_camera_path
from nerfstudio_relight.viewer import uncertainty
from tests.support.captures import edit_json
from tests.support.commands import trainer_for
from tests.support.paths import STORED


@pytest.fixture
def open_viewer(tmp_path, request):
    """Opens nerfstudio's viewer on a new PRTGS model of the stored capture, with all lengths times `scale`."""

    def start(scale):
        capture = shutil.copytree(STORED / "v1/capture", tmp_path / f"capture_{scale}")

        def rescale(content):
            for frame in content["frames"]:
                for row in frame["transform_matrix"][:3]:
                    row[3] *= scale

        edit_json(capture / "transforms.json", rescale)
        torch.manual_seed(0)
        trainer = trainer_for("prtgs", capture, tmp_path, 5, max_primitives=900)
        config = ViewerConfig(websocket_host="127.0.0.1", websocket_port_default=0)
        viewer = Viewer(config, trainer.base_dir / "log", capture, trainer.pipeline.eval())
        request.addfinalizer(viewer.viser_server.stop)
        viewer.init_scene(trainer.pipeline.datamanager.train_dataset, "completed")
        return viewer

    return start


def controls(viewer, label):
    return [each for each in viewer.viser_server.gui._gui_input_handle_from_id.values() if each._impl.label == label]


def click(viewer, label):
    """Clicks the first button with this label, as a page would."""
    server = viewer.viser_server
    message = GuiUpdateMessage(controls(viewer, label)[0]._impl.id, {"value": True})
    viewer.ready = False  # there is no page to draw for
    with mock.patch.object(server, "get_clients", lambda: {0: mock.MagicMock()}):
        server.gui._handle_gui_updates(0, message)


def test_a_capture_in_millimetres_looks_as_it_does_in_metres(open_viewer):
    metres = open_viewer(1)
    millimetres = open_viewer(1000)
    camera = cameras_of(metres.pipeline.datamanager.train_dataset.frames[:1])
    camera.metadata = None
    for box in (None, OrientedBox.from_params((0.0, 0, -1), (0.0, 0.0, 0.0), (4.0, 4, 2))):
        expected = metres.get_model().get_outputs_for_camera(camera, box)
        found = millimetres.get_model().get_outputs_for_camera(camera, box)
        assert expected["depth"].min() < 16
        assert expected["rgb"].max() > 0.1
        for name in expected:
            assert torch.isclose(found[name], expected[name], atol=0.02).float().mean() > 0.97
    assert np.allclose(millimetres.camera_handles[1].position, metres.camera_handles[1].position, atol=1e-3)

    # Keyframes need a page, so the Render tab's own callback gives way to one that saves a path, the first time only.
    matrix = [*camera.camera_to_worlds.flatten().tolist(), 0, 0, 0, 1]
    crop = {"crop_center": [0, 0, 1], "crop_scale": [2, 2, 2], "crop_bg_color": dict.fromkeys("rgb", 0)}
    saved = {"render_width": 8, "render_height": 8, "fps": 1, "camera_path": [{"camera_to_world": matrix, "fov": 40}]}
    path = millimetres.datapath / "camera_paths" / f"{controls(millimetres, 'Render name')[0].value}.json"
    path.parent.mkdir()
    callbacks = controls(millimetres, "Generate Command")[0]._impl.update_cb
    callbacks[0] = lambda _: path.exists() or path.write_text(json.dumps(saved | {"crop": crop}))
    for _ in range(2):
        click(millimetres, "Generate Command")
    converted = read_camera_path(path)
    assert torch.allclose(converted.views[0].eye, 1000 * camera.camera_to_worlds[0, :, 3])
    assert converted.crop.size == (2000, 2000, 2000)


def test_every_click_adds_a_light_and_a_new_analysis_replaces_the_last(open_viewer, monkeypatch):
    viewer = open_viewer(1)
    for label in ("Point", "Point", "Directional", "Directional"):
        click(viewer, label)
    assert len(controls(viewer, "Remove")) == 5
    assert len(controls(viewer, "Shines from")) == 2

    shown = set()

    def follow(message):
        if isinstance(message, CameraFrustumMessage | LabelMessage):
            shown.add(message.name)
        elif isinstance(message, RemoveSceneNodeMessage):
            shown.remove(message.name)

    monkeypatch.setattr(viewer.viser_server.scene._websock_interface, "queue_message", follow)
    for count in (3, 1):
        report = {"next_views": [{"camera_to_world": np.eye(4)[:3]}] * count, "advice": []}
        found = SimpleNamespace(report=report, splats=SimpleNamespace(entropy=None))
        monkeypatch.setattr(uncertainty, "study", lambda *_, found=found: found)
        monkeypatch.setattr(uncertainty, "heat_colours", lambda *_: None)
        click(viewer, "Analyse")
        assert len(shown) == 2 * count  # a camera and its label
