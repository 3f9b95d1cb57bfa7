"""The page in a visitor's hands."""

import base64
import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import nerfstudio_relight as nr
from nerfstudio_relight.export.web.page import write_page
from nerfstudio_relight.files.packing import pack_tensors, unpack_tensors
from nerfstudio_relight.lighting.environment import turn_about
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.display import DisplaySettings, develop
from tests.support.page import WITHOUT_EXTENSION, decibels, decoded, opened
from tests.support.paths import STORED
from tests.support.scenes import BALL_CENTRE, FLOOR, VIEW, olat_scene, prt_scene

TITLE = """</title></script><!-- <b id="planted">$style & "é"</b>"""
PHONE = (300, 380)
FLOATS = st.floats(-1e4, 1e4, width=32)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    torch.manual_seed(0)
    scene = olat_scene(DeferredBigsScene, lowest_light=0.0)
    scene.capture_info = dataclasses.replace(scene.capture_info, views=(VIEW.numbers(), VIEW.resized(9, 9).numbers()))
    path = tmp_path_factory.mktemp("page") / "page.html"
    write_page(scene, [nr.PointLight((2, 1.6, 3), 50)], path, title=TITLE)
    return scene, path


@pytest.fixture(scope="module")
def shared_visit(browser, exported):
    with opened(browser, exported[1], PHONE, has_touch=True) as visit:
        yield visit


@pytest.fixture
def visit(shared_visit):
    """The page as it opens, on a small upright screen."""
    shared_visit.page.get_by_label("Reset").click()
    return shared_visit


def open_tab(visit, name):
    visit.page.locator("nav").get_by_text(name).click()


def saved(visit, button, path):
    open_tab(visit, "View")
    with visit.page.expect_download() as started:
        visit.page.get_by_role("button", name=button).click()
    started.value.save_as(path)
    return path


def view_of(picture):
    return VIEW.resized(picture.shape[1], picture.shape[0])


def middle_of(locator):
    box = locator.bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def drag_mouse(visit, start, end):
    visit.page.mouse.move(*start)
    visit.page.mouse.down()
    visit.page.mouse.move(*end, steps=2)
    visit.page.mouse.up()


def drag_fingers(visit, starts, ends):
    session = visit.page.context.new_cdp_session(visit.page)
    for kind, points in (("touchStart", starts), ("touchMove", ends), ("touchEnd", [])):
        fingers = [{"x": x, "y": y, "id": index} for index, (x, y) in enumerate(points)]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    visit.page.evaluate("new Promise(requestAnimationFrame)")


def drag_finger(visit, start, end):
    drag_fingers(visit, [start], [end])


def brightness_in_shadow_of(lamp, picture):
    """Where the line from the lamp through the ball's centre meets the plate."""
    ball = torch.tensor(BALL_CENTRE)
    ray = ball - torch.tensor(lamp.position)
    pixels, _ = view_of(picture).to_pixels((ball + ray * (FLOOR - ball[2]) / ray[2])[None])
    column, row = pixels[0].int()
    return picture[row, column].mean()


@pytest.mark.parametrize("drag", [drag_mouse, drag_finger])
def test_dragging_the_lamp_moves_its_shadow(visit, drag, tmp_path):
    before = visit.settled()
    (first,) = nr.load_lights(saved(visit, "Save lighting", tmp_path / "first.json"))
    start = middle_of(visit.page.get_by_label("Lamp 1"))
    mirrored = (PHONE[0] - start[0], start[1])
    drag(visit, start, mirrored)
    after = visit.settled()
    (second,) = nr.load_lights(saved(visit, "Save lighting", tmp_path / "second.json"))

    assert middle_of(visit.page.get_by_label("Lamp 1")) == pytest.approx(mirrored, abs=1)
    assert second.position == pytest.approx((-2, -1.6, 3), abs=0.2)
    assert brightness_in_shadow_of(first, before) < 0.6 * brightness_in_shadow_of(first, after)
    assert brightness_in_shadow_of(second, after) < 0.6 * brightness_in_shadow_of(second, before)


def test_dragging_the_picture_orbits_and_pinching_zooms(visit, exported):
    start = np.array([20.0, 100.0])
    drag_mouse(visit, start, start + np.array([40, 0]))
    turned = visit.settled()
    degrees = -np.degrees(3.5 * 40 / len(turned))
    view = view_of(turned).turned(turn_about("+z", degrees), torch.zeros(3))
    assert decibels(turned, exported[0].render(view, [nr.PointLight((2, 1.6, 3), 50)])["rgb"]) > 45
    drag_fingers(visit, [(20, 100), (280, 100)], [(85, 100), (215, 100)])
    covered = [(picture.sum(-1) > 0).sum() for picture in (turned, visit.settled())]
    assert covered[1] / covered[0] == pytest.approx(1 / 4, rel=0.15)


def test_a_chosen_map_turns_and_a_component_shows_and_is_saved(visit, exported, tmp_path):
    open_tab(visit, "Lamps")
    visit.page.get_by_label("Lamps on").uncheck()
    open_tab(visit, "Surroundings")
    visit.page.get_by_role("button", name="Dusk").click()
    visit.page.get_by_label("Turn").fill("-60")
    visit.page.get_by_label("Backdrop").check()
    open_tab(visit, "View")
    visit.page.get_by_label("Exposure").fill("-0.5")
    visit.page.get_by_role("button", name="direct", exact=True).click()
    shown = visit.settled()
    (dusk,) = nr.load_lights(saved(visit, "Save lighting", tmp_path / "lights.json"))
    assert (dusk.source, dusk.rotation_deg) == ("dusk", -60)
    settings = DisplaySettings("direct", exposure=-0.5, show_map=True)
    assert decibels(shown, develop(exported[0], view_of(shown), [dusk], settings)["rgb"]) > 45
    assert torch.equal(decoded(saved(visit, "Save picture", tmp_path / "saved.png").read_bytes()), shown)


def test_the_sliders_change_the_lamp_that_was_added(visit, exported, tmp_path):
    open_tab(visit, "Lamps")
    visit.page.get_by_role("button", name="Remove").click()
    visit.page.get_by_role("button", name="Add a lamp").click()
    visit.page.get_by_label("Distance").fill("2")
    visit.page.get_by_label("Lamp colour").fill("#ff0000")
    (lamp,) = nr.load_lights(saved(visit, "Save lighting", tmp_path / "lights.json"))
    assert np.linalg.norm(lamp.position) == pytest.approx(4 * exported[0].capture_info.radius)
    assert lamp.intensity[1:] == (0, 0)
    # The capture's own lights, of irradiance 1, leave this scene under 0.2.
    assert 0.4 < exported[0].render(VIEW, [lamp])["linear"][..., 0].quantile(0.99) < 1


def test_a_lamp_that_the_capture_never_had_is_explained(visit):
    warning = visit.page.get_by_text("The capture had no light from here")
    assert warning.is_hidden()
    drag_mouse(visit, middle_of(visit.page.get_by_label("Lamp 1")), (PHONE[0] / 2, PHONE[1] - 1))
    assert warning.is_visible()


def test_the_title_stays_text(shared_visit):
    page = shared_visit.page
    assert page.title() == page.locator("h1").text_content() == TITLE
    assert page.locator("#planted").count() == 0


@given(arrays(np.float32, array_shapes(max_dims=3, max_side=9), elements=FLOATS), st.sampled_from([0, 1e-4, 0.3]))
def test_the_page_unpacks_what_python_does(shared_visit, values, step):
    block = pack_tensors({"first": values, "second": values.cumsum(0)}, {"second": [step] * values.shape[-1]})
    script = """async (block) => {
        const tensors = await (await import("app/data/unpack.js")).unpackTensors(block);
        return Object.values(tensors).map(({ shape, values }) => [shape, [...values]]);
    }"""
    expected = [[list(array.shape), array.flatten().tolist()] for array in unpack_tensors(block, "a test").values()]
    assert shared_visit.page.evaluate(script, base64.b64encode(block).decode()) == expected


@given(st.lists(FLOATS.map(lambda number: number + 0.0), max_size=40))  # the sum turns -0 into 0
def test_the_pages_sort_is_stable(shared_visit, numbers):
    script = "async (numbers) => [...(await import('app/splats/sort.js')).sortedOrder(Float32Array.from(numbers))]"
    assert shared_visit.page.evaluate(script, numbers) == np.argsort(numbers, kind="stable").tolist()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("HTMLCanvasElement.prototype.getContext = () => null", "needs WebGL 2"),
        (WITHOUT_EXTENSION % "EXT_color_buffer_float", "floating point"),
        ("delete window.DecompressionStream", "too old"),
    ],
    ids=["webgl", "floats", "decompression"],
)
def test_a_browser_that_lacks_something_is_told_so(browser, exported, script, message):
    with opened(browser, exported[1], script=script) as visit:
        visit.page.get_by_role("alert").get_by_text(message).wait_for()
        assert visit.page.locator("aside").is_hidden()


def test_a_page_that_was_cut_short_says_so(browser, exported, tmp_path):
    content = exported[1].read_bytes()
    (tmp_path / "cut.html").write_bytes(content[: 3 * len(content) // 4])
    with opened(browser, tmp_path / "cut.html") as visit:
        visit.page.get_by_role("alert").get_by_text("damaged or incomplete").wait_for()


@pytest.mark.parametrize(
    ("make_scene", "message"),
    [
        (lambda: nr.load(STORED / "v1/plenoctree.safetensors"), "cannot show a plenoctree scene"),
        (lambda: nr.load(STORED / "v1/bigs-paper"), "cannot show a bigs-paper scene"),
        (lambda: prt_scene(torch.eye(3), torch.eye(3), glossy="matrix"), "glossy transfer matrices"),
    ],
)
def test_a_scene_that_the_page_cannot_draw_is_refused(make_scene, message, tmp_path):
    with pytest.raises(nr.InputError, match=message):
        write_page(make_scene(), None, tmp_path / "page.html", title="")
    assert not any(tmp_path.iterdir())
