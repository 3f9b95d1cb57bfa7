"""The viewer's box around the object."""

from types import SimpleNamespace

import pytest
import torch
import viser

import nerfstudio_relight as nr
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.object_box import ObjectBoxPanel
from tests.support.scenes import BALL_CENTRE, FLOOR, ball_over_plate, prt_scene
from tests.viewer.browser import free_port


def test_a_turned_box_picks_the_object_which_can_be_saved(request, tmp_path):
    scene = prt_scene(*ball_over_plate(0.06), directions=32)
    server = viser.ViserServer("127.0.0.1", free_port(), verbose=False)
    request.addfinalizer(server.stop)
    host = Host(server=server, scene=lambda: scene, rerender=lambda: None, scale=3.0, origin=(1.0, 0.0, 0.0))
    panel = ObjectBoxPanel(host, lambda each: each.edited(metallic=1.0))
    panel._object_only.value = True
    panel._adjusting._impl.value = True  # its setter would place the box later, on another thread
    panel._show_or_hide_box()
    panel._use_box(None)
    assert len(panel.applied_to(scene).positions()) == len(scene.positions())  # the first box holds everything

    panel._gizmo.position = host.to_viser(BALL_CENTRE)
    panel._gizmo.wxyz = (0.5**0.5, 0.5**0.5, 0, 0)  # its long side, z, comes to lie level
    panel._size.value = (0.6, 0.6, 3.0)
    panel._use_box(None)
    client = SimpleNamespace(send_file_download=lambda name, content: (tmp_path / name).write_bytes(content))
    panel._save(SimpleNamespace(client=client))
    saved = nr.load(tmp_path / "object.safetensors")
    assert torch.equal(saved.positions(), scene.positions()[scene.positions()[:, 2] > FLOOR + 0.01])
    assert saved.surface.metallic.min() > 0.99

    panel._gizmo.position = host.to_viser((9, 9, 9))
    with pytest.raises(InputError, match="holds no splat"):
        panel._use_box(None)
    panel._reset_box()
    assert panel.applied_to(scene) is scene
