"""The steps of `prepare` that need no solver, each against a known answer."""

import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image
from scipy.spatial.transform import Rotation

from nerfstudio_relight.files.images import image_size, read_linear
from nerfstudio_relight.files.video import write_video
from nerfstudio_relight.prepare.advice import lie_on_a_circle
from nerfstudio_relight.prepare.pairs import likely_pairs
from nerfstudio_relight.prepare.records import SolvedCamera, WorkingCopy
from nerfstudio_relight.prepare.video_frames import choose_frames, extract_frames
from nerfstudio_relight.prepare.working_copies import working_copy
from nerfstudio_relight.prepare.world import find_up, placed_photograph
from tests.prepare import garden
from tests.support.image_files import HEIC, encode_srgb

SEEDS = st.integers(0, 2**31)


def quietly(*_):
    pass


@given(SEEDS, st.sampled_from([0, 40, 360]))
def test_up_is_found_from_tilted_cameras_even_with_one_on_its_side(seed, arc):
    random = np.random.default_rng(seed)
    # From one side, only the tops of the pictures tell, so those must be level on average.
    pitches = random.uniform(-60, -20, 30) if arc == 360 else np.linspace(-30, 30, 30)
    rolls = [90, *random.normal(0, 1, 29)]
    angles = np.column_stack([random.uniform(0, arc, 30), 90 + pitches, rolls])
    world = Rotation.random(random_state=seed)
    up = find_up((world * Rotation.from_euler("ZXZ", angles, degrees=True)).as_matrix())
    assert up @ world.apply([0, 0, 1]) > np.cos(np.radians(4))


@pytest.mark.parametrize("turns", range(4))
def test_a_point_keeps_its_pixel_when_the_camera_is_turned_upright(turns):
    copy = WorkingCopy(name="", width=40, height=30, camera="", focal_length=None, quarter_turns=turns, sharpness=1.0)
    camera = SolvedCamera(world_to_camera=np.eye(3, 4).tolist(), focal_length=50.0, cx=22.0, cy=13.0, k1=0.0, k2=0.0)
    stored = np.zeros((60, 80))  # the photograph is twice the size of its copy
    stored[9, 70] = 1
    point = np.array([70.5 / 2 - 22, 9.5 / 2 - 13, 50])
    upright = np.rot90(stored, turns)
    placed = placed_photograph(Path(), upright.shape[::-1], copy, camera)
    right, up, back = point @ placed.camera_to_world[:, :3]
    pixel = (placed.cy + placed.focal_length * up / back, placed.cx - placed.focal_length * right / back)
    assert pixel == pytest.approx(np.argwhere(upright)[0] + 0.5)


def test_exif_gives_the_focal_length_and_keeps_two_lenses_apart(tmp_path):
    copies = []
    for millimetres in (26, 52):
        exif = Image.Exif()
        exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = millimetres
        Image.new("RGB", (360, 240)).save(tmp_path / f"{millimetres}.jpg", exif=exif)
        copies.append(working_copy(tmp_path / f"{millimetres}.jpg", tmp_path / f"copy{millimetres}.png"))
    assert [copy.focal_length for copy in copies] == pytest.approx([260, 520])
    assert copies[0].camera != copies[1].camera


@pytest.mark.parametrize("name", ["a.HEIC", "a.jpg"])
def test_a_heic_without_exif_gets_a_copy_whatever_it_is_called(name, tmp_path):
    (tmp_path / name).write_bytes(HEIC)
    copy = working_copy(tmp_path / name, tmp_path / "copy.png")
    assert image_size(tmp_path / "copy.png") == image_size(tmp_path / name)
    assert copy.focal_length is None


def test_photographs_in_no_order_are_paired_with_those_they_overlap():
    random = np.random.default_rng(0)
    ring = random.integers(0, 255, (40 * 10, 128), np.uint8)
    places = random.permutation(40)
    pairs = likely_pairs([np.roll(ring, -10 * place, 0)[:30] for place in places])
    neighbours = {(a, b) for a in range(40) for b in range(a + 1, 40) if (places[a] - places[b]) % 40 in (1, 2, 38, 39)}
    assert neighbours <= set(pairs)
    assert len(pairs) < 40 * 39 / 4


@given(SEEDS)
def test_chosen_frames_follow_the_motion_and_skip_the_blurred(seed):
    random = np.random.default_rng(seed)
    motion = np.concatenate([np.ones(100), np.zeros(300), np.ones(100)])  # a long pause half way
    sharpness = random.uniform(0.9, 1, 500)
    sharpness[::2] = 0.5
    chosen = np.array(choose_frames(sharpness, motion, 20))
    assert len(chosen) == 20
    assert (chosen % 2 == 1).all()
    assert (motion[chosen] == 0).sum() <= 3
    assert np.diff(motion.cumsum()[chosen]).max() < 2 * 200 / 18


def test_blurred_frames_of_a_real_file_are_passed_over(tmp_path):
    pictures = [encode_srgb(garden.photograph(pose, 160, 120)) for pose in garden.walk(18, degrees=20)]
    shaken = [
        scipy.ndimage.uniform_filter1d(each, 5, axis=1) if index % 3 else each for index, each in enumerate(pictures)
    ]
    write_video(tmp_path / "walk.mp4", shaken, fps=30)
    paths = extract_frames(tmp_path / "walk.mp4", tmp_path / "frames", 4, quietly)
    assert [int(path.stem[-6:]) % 3 for path in paths] == [0] * 4


def test_a_portrait_hdr_video_gives_upright_frames_in_its_own_colour_space(tmp_path):
    stored = np.full((32, 64, 3), 0.25)
    stored[:, :32] = 0.5
    with av.open(tmp_path / "hdr.mov", "w") as container:
        stream = container.add_stream("png", 30, width=64, height=32, pix_fmt="rgb48be")
        stream.codec_context.color_primaries = 9  # Rec. 2020
        stream.codec_context.color_trc = 18  # HLG
        stream.set_display_rotation(-90)  # clockwise, as phones record portraits
        frame = av.VideoFrame.from_ndarray(np.round(stored * 65535).astype(np.uint16), format="rgb48le")
        frame.color_primaries = 9
        frame.color_trc = 18
        container.mux(stream.encode(frame))
        container.mux(stream.encode())
    (path,) = extract_frames(tmp_path / "hdr.mov", tmp_path / "frames", 10, quietly)
    linear = read_linear(path).rgb
    assert linear.shape == (64, 32, 3)
    assert linear[:32].mean() / linear[32:].mean() == pytest.approx(4, rel=0.01)  # HLG is a square root up to 0.5


@given(SEEDS)
def test_a_turntable_is_told_from_a_walk_and_from_a_straight_line(seed):
    random = np.random.default_rng(seed)
    circle = np.array([garden.pose_at(angle, 1.0)[:, 3] for angle in range(0, 200, 10)])
    circle = Rotation.random(random_state=seed).apply(circle)
    assert lie_on_a_circle(circle + random.normal(0, 0.001, circle.shape))
    assert not lie_on_a_circle(circle + random.normal(0, 0.03, circle.shape))
    assert not lie_on_a_circle(np.outer(np.arange(20), [1, 2, 3]) + random.normal(0, 0.001, circle.shape))


def test_the_solver_keeps_torch_and_opencv_out_of_its_process():
    check = "import sys, nerfstudio_relight.prepare.solver; sys.exit('torch' in sys.modules or 'cv2' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
