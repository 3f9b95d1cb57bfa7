"""The panels inside nerfstudio's own viewer, driven over its websocket with no browser."""

import json
import shutil
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from nerfstudio.configs.base_config import ViewerConfig
from nerfstudio.viewer.viewer import Viewer

from benchmarks.viewer_client import ViewerClient
from nerfstudio_relight.scenes.io.camera_path import read_camera_path
from nerfstudio_relight.viewer import uncertainty
from nerfstudio_relight.viewer.lamps import MAX_LAMPS
from nerfstudio_relight.viewer.units import controls_labelled
from nerfstudio_relight.viewer.uploads import MAX_UPLOAD_BYTES
from tests.support.captures import edit_json
from tests.support.commands import method_config, set_up_trainer, trainer_for
from tests.support.paths import STORED
from tests.viewer.browser import eventually, free_port

WIDTH = 90
HEIGHT = 60


@pytest.fixture
def connect(request):
    """Gives a client of nerfstudio's viewer, which is closed after the test."""

    def connected(viewer, width=WIDTH, height=HEIGHT):
        request.addfinalizer(viewer.viser_server.stop)
        request.addfinalizer(viewer.get_model().panels.stock_viewer.stop)
        return ViewerClient(viewer.viser_server.get_port(), width, height)

    return connected


@pytest.fixture
def open_viewer(tmp_path, connect):
    """nerfstudio's viewer on a new PRTGS model of the stored capture with all lengths times `scale`, and a client."""

    def start(scale=1):
        capture = shutil.copytree(STORED / "v1/capture", tmp_path / f"capture_{scale}")

        def rescale(content):
            for frame in content["frames"]:
                for row in frame["transform_matrix"][:3]:
                    row[3] *= scale

        edit_json(capture / "transforms.json", rescale)
        torch.manual_seed(0)
        trainer = trainer_for("prtgs", capture, tmp_path, 5, max_primitives=900)
        config = ViewerConfig(websocket_host="127.0.0.1", websocket_port=free_port())
        viewer = Viewer(config, trainer.base_dir / "log", capture, trainer.pipeline.eval())
        viewer.init_scene(trainer.pipeline.datamanager.train_dataset, "completed")
        return viewer, connect(viewer)

    return start


def picture(client, check=lambda _: True, shape=(HEIGHT, WIDTH, 3)):
    """Waits until the latest frame is sharp and passes `check`."""

    def passing():
        images = [frame.rgb() for frame in client.frames[-1:] if frame.is_lossless]
        return [image for image in images if image.shape == shape and check(image)]

    return client.wait_for(passing)[0]


def like(expected):
    return lambda image: np.isclose(image, expected, atol=0.02).mean() > 0.97


def notified(client, text):
    client.wait_for(lambda: any(text in each["body"] for each in client.received("NotificationMessage")))


def test_a_capture_in_millimetres_looks_as_it_does_in_metres(open_viewer):
    metres, metres_client = open_viewer(1)
    millimetres, client = open_viewer(1000)
    whole = picture(metres_client)
    assert whole.max() > 0.1
    picture(client, like(whole))
    eventually(lambda: not metres.camera_handles[1].visible and not millimetres.camera_handles[1].visible)
    assert np.allclose(millimetres.camera_handles[1].position, metres.camera_handles[1].position, atol=1e-3)

    for viewer in (metres, millimetres):
        viewer.control_panel.background_color = (0, 0, 255)
        controls_labelled(viewer, "Crop center")[0].value = (0.0, 0.0, -1.0)
        controls_labelled(viewer, "Crop scale")[0].value = (4.0, 4.0, 2.0)
        viewer.control_panel.crop_viewport = True
    is_blue = picture(metres_client, lambda image: image[0, 0, 2] == 1)[..., 0] == 0
    assert (whole[..., 0] == 0).mean() + 0.02 < is_blue.mean() < 0.98
    picture(client, like(picture(metres_client)))

    # Keyframes need a page, so the Render tab's own callback gives way to one that saves a path, the first time only.
    matrix = [1, 0, 0, 1, 0, 1, 0, 2, 0, 0, 1, 3, 0, 0, 0, 1]
    crop = {"crop_center": [0, 0, 1], "crop_scale": [2, 2, 2], "crop_bg_color": dict.fromkeys("rgb", 0)}
    saved = {"render_width": 8, "render_height": 8, "fps": 1, "camera_path": [{"camera_to_world": matrix, "fov": 40}]}
    path = millimetres.datapath / "camera_paths" / f"{controls_labelled(millimetres, 'Render name')[0].value}.json"
    path.parent.mkdir()
    callbacks = controls_labelled(millimetres, "Generate Command")[0]._impl.update_cb
    callbacks[0] = lambda _: path.exists() or path.write_text(json.dumps(saved | {"crop": crop}))
    for callback in 2 * callbacks:
        callback(None)
    converted = read_camera_path(path)
    assert converted.views[0].eye.tolist() == [1000, 2000, 3000]
    assert converted.crop.size == (2000, 2000, 2000)


def test_nerfstudios_own_controls_still_work(open_viewer):
    viewer, client = open_viewer()
    relit = picture(client)
    client.set("Output type", "accumulation")
    coverage = picture(client, lambda image: not like(relit)(image))
    client.set("Output render split", "rgb")
    client.set("Enable", True)
    middle = WIDTH // 2
    picture(client, like(np.hstack([coverage[:, :middle], relit[:, middle:]])))

    preview = viewer.render_tab_state
    preview.preview_aspect = 0.5
    preview.preview_fov = 0.2
    preview.preview_render = True
    client.set("Enable", False)
    picture(client, lambda image: np.flatnonzero(image.any((0, 2))).tolist() == list(range(30, 60)))
    preview.preview_camera_type = "Fisheye"
    client.set("Max res", 64)
    notified(client, "Only perspective cameras")
    preview.preview_render = False
    client.set("Output type", "rgb")
    client.wait_for(lambda: any(frame.rgb().shape[1] == 64 for frame in client.frames))

    client.set("Set", "Held-out")
    held_out = viewer.pipeline.datamanager.eval_dataset[0]["image"].numpy()
    client.set("Wipe (%)", 100)
    picture(client, lambda image: np.allclose(image[:, 15:75].mean((0, 1)), held_out.mean((0, 1)), atol=0.003))


def test_limits_on_lamps_and_uploads_and_a_new_analysis_replaces_the_last(open_viewer, monkeypatch):
    viewer, client = open_viewer()
    [lamp] = controls_labelled(viewer, "Lamp")
    for count in range(2, MAX_LAMPS + 1):
        client.set("Lamps", "Add")
        eventually(lambda count=count: lamp.value == f"{count} of {count}")
    client.set("Lamps", "Add")
    notified(client, "16 lamps already")

    def upload(name, content, size=None):
        button = controls_labelled(viewer, "Load lighting")[0]._impl.id
        transfer = {"source_component_id": button, "transfer_uuid": name}
        size = size or len(content)
        client.send("FileTransferStart", **transfer, filename=name, mime_type="", part_count=1, size_bytes=size)
        if content:
            eventually(lambda: name in viewer.viser_server.gui._current_file_upload_states)
            client.send("FileTransferPart", **transfer, part=0, content=content)

    upload("huge.json", b"", MAX_UPLOAD_BYTES + 1)
    notified(client, "huge.json: is over 128 MB")
    upload("broken.json", b"{")
    notified(client, "broken.json")
    on_disk = {"type": "environment", "map": str(STORED / "v1/map.exr")}
    upload("path.json", json.dumps({"format_version": 1, "lights": [on_disk]}).encode())
    notified(client, "there is no map map.exr here")
    upload("two.json", json.dumps({"format_version": 1, "lights": 2 * [on_disk | {"map": "dusk"}]}).encode())
    notified(client, "two.json: has 0 lamps and 2 maps")
    assert len(lamp.options) == MAX_LAMPS

    def shown_labels():
        last_messages = {each["name"]: each["type"] for each in client.messages if each["type"] in added_or_removed}
        return list(last_messages.values()).count("LabelMessage")

    added_or_removed = ("LabelMessage", "RemoveSceneNodeMessage")
    for count in (3, 1):
        report = {"next_views": [{"camera_to_world": np.eye(4)[:3]}] * count, "advice": []}
        found = SimpleNamespace(report=report, splats=SimpleNamespace(entropy=None))
        monkeypatch.setattr(uncertainty, "study", lambda *_, found=found: found)
        monkeypatch.setattr(uncertainty, "heat_colours", lambda *_: torch.ones(len(viewer.get_model().means), 3))
        client.set("Analyse", True)
        client.wait_for(lambda count=count: shown_labels() == count)


def test_ns_train_sends_sharp_pictures_as_it_learns(tmp_path, connect):
    config = method_config("bigs", STORED / "v2/capture", tmp_path, 100_000)
    config.vis = "viewer"
    config.viewer.websocket_port = free_port()
    config.pipeline.model.max_primitives = 500
    trainer = set_up_trainer(config)
    client = connect(trainer.viewer_state, 2100, 40)  # wider than nerfstudio would draw
    client.set("Train Util", 0.0)
    training = threading.Thread(target=trainer.train, daemon=True)
    training.start()
    try:
        first = picture(client, shape=(40, 2100, 3))
        later = picture(client, lambda image: np.abs(image - first).max() > 0.02, shape=first.shape)
        start = time.monotonic()
        client.set("Brightness (EV)", -6.0)
        picture(client, lambda image: image.mean() < 0.5 * later.mean(), shape=first.shape)
        assert any(not frame.is_lossless for frame in client.frames if frame.time > start)
    finally:
        trainer.stop_training = True
        training.join()
