"""A scene's caches save work and never change a picture."""

import dataclasses
import sys

import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.scenes.bigs import deferred
from nerfstudio_relight.scenes.bigs import per_splat as olat
from nerfstudio_relight.scenes.bigs import scene as bigs
from nerfstudio_relight.scenes.splats import geometry as splats
from nerfstudio_relight.synth.stage import looking_at_origin
from tests.support.assertions import assert_near
from tests.support.scenes import VIEW, linear_render, olat_scene

LAMP = nr.PointLight((1, -3, 3), (30, 20, 10))
SUN = nr.DirectionalLight((-1, 0.2, 1), (1, 2, 1))
OTHER_VIEW = looking_at_origin((-3.0, 1.0, 2.0), 64)
KINDS = pytest.mark.parametrize("kind", [deferred.DeferredBigsScene, bigs.BigsScene])


def fresh(scene):
    return scene.restore(scene.parameters, scene.capture_info, scene.stored_options())


def count_calls(monkeypatch, module, name):
    calls = []
    original = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **options: calls.append(1) or original(*args, **options))
    return calls


def test_only_what_changed_is_worked_out_again(monkeypatch):
    scene = olat_scene()
    sky = nr.EnvironmentLight.built_in("dusk")
    linear_render(scene, LAMP, sky)
    sorts = count_calls(monkeypatch, splats, "SortedSplats")
    transfers = count_calls(monkeypatch, olat, "transfer")
    shadows = count_calls(monkeypatch, bigs, "visibility")
    linear_render(scene, LAMP, dataclasses.replace(sky), view=OTHER_VIEW)
    assert (len(sorts), len(transfers), len(shadows)) == (1, 0, 0)
    linear_render(scene, SUN, sky, view=OTHER_VIEW)
    assert (len(sorts), len(transfers), len(shadows)) == (1, 1, 1)


def test_deferred_shading_draws_again_only_the_light_that_moved(monkeypatch):
    scene = olat_scene(deferred.DeferredBigsScene)
    linear_render(scene, LAMP, SUN)
    work = [count_calls(monkeypatch, deferred, name) for name in ("Picture", "Shadows", "shade_pixels")]
    linear_render(scene, LAMP, nr.PointLight((0, 0, 3)))
    assert list(map(len, work)) == [0, 1, 1]
    linear_render(scene, LAMP, nr.PointLight((0, 0, 3)), view=OTHER_VIEW)
    assert list(map(len, work)) == [1, 1, 3]


@KINDS
def test_changing_a_result_does_not_change_the_next(kind):
    scene = olat_scene(kind)
    for _ in range(2):
        for value in scene.render(VIEW, [LAMP]).values():
            value.zero_()
    for name, value in fresh(scene).render(VIEW, [LAMP]).items():
        assert_near(scene.render(VIEW, [LAMP])[name], value)


class Cancelled(Exception):
    pass


def cancelled_after(lines, work):
    """Stops `work` as nerfstudio's viewer does, and says whether it came to that."""

    def trace(frame, event, _):
        nonlocal lines
        if event == "line" and "nerfstudio_relight" in frame.f_code.co_filename:
            lines -= 1
            if lines < 0:
                raise Cancelled
        return trace

    sys.settrace(trace)
    try:
        with torch.no_grad():
            work()
    except Cancelled:
        return True
    finally:
        sys.settrace(None)
    return False


@KINDS
def test_a_render_cancelled_at_any_line_leaves_the_caches_right(kind):
    scene = olat_scene(kind).cropped(torch.rand(len(olat_scene().albedo)) < 0.1)
    before = (VIEW, [LAMP])
    after = (OTHER_VIEW, [SUN, nr.EnvironmentLight.built_in("sunny")])
    expected = [scene.render(*shot) for shot in (before, after)]
    line = 0
    while scene.render(*before) and cancelled_after(line, lambda: scene.render(*after)):
        which = line % 2
        out = scene.render(*(before, after)[which])
        assert all(torch.allclose(out[name], expected[which][name], atol=1e-5) for name in out), line
        line += 5 if kind is bigs.BigsScene else 23
    assert line > 200
