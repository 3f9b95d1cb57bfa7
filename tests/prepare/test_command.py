"""`ns-relight prepare` from end to end, on rendered photographs whose cameras are known."""

import contextlib
import io
import shlex
import shutil

import numpy as np
import pytest
import scipy.ndimage
from scipy.spatial.transform import Rotation

from nerfstudio_relight.dataparsers.configs import OlatDataParserConfig, PhotoDataParserConfig
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.video import write_video
from nerfstudio_relight.prepare.pipeline import prepare
from nerfstudio_relight.prepare.source import find_source
from tests.prepare import garden
from tests.support.captures import edit_json
from tests.support.commands import error_message, run_relight
from tests.support.image_files import encode_srgb, stored_as, write_image
from tests.support.paths import STORED

POSES = garden.walk(10)
ORIENTATIONS = (1, 1, 6, 1, 8, 1, 3, 1, 6, 1)


def output_of(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as said:
        run_relight("prepare", *arguments)
    return said.getvalue().strip()


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def frames_of(folder):
    capture = read_capture(folder)
    return sorted(capture.train + capture.test, key=lambda frame: frame.image.name)


def angle_errors(frames, poses):
    """In degrees, after the rotation that best aligns the cameras' positions; and that rotation."""
    found = np.array([np.reshape(frame.camera_to_world, (3, 4)) for frame in frames])
    true = np.array(poses)
    alignment, _ = Rotation.align_vectors(*(each[..., 3] - each[..., 3].mean(0) for each in (true, found)))
    errors = alignment * Rotation.from_matrix(found[..., :3]) * Rotation.from_matrix(true[..., :3]).inv()
    return np.degrees(errors.magnitude()), alignment


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A mixed folder, prepared in two goes: the first is interrupted while it matches."""
    folder = tmp_path_factory.mktemp("prepare")
    photos = folder / "my photos é"
    for index, (pose, orientation) in enumerate(zip(POSES, ORIENTATIONS)):
        size = (210, 280) if orientation in (6, 8) else (280, 210)
        stored = stored_as(garden.photograph(pose, *size), orientation)
        write_image(photos / f"shot {index}.{'dng' if index == 4 else 'jpg'}", stored, orientation=orientation)
    shaken = scipy.ndimage.gaussian_filter(garden.photograph(POSES[3]), (7, 7, 0))
    write_image(photos / "shaken.jpg", shaken)
    write_image(photos / "elsewhere.jpg", garden.photograph(POSES[0])[:, ::-1])
    (photos / "torn.jpg").write_bytes(b"\xff\xd8 no more")
    before = contents(photos)
    capture = folder / "my capture"

    def interrupt(step, done, total):
        if step == "Matching":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        prepare(find_source(photos), capture, flash=False, most_frames=100, report=interrupt)
    with pytest.raises(InputError, match="has not finished"):
        read_capture(capture)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nerfstudio_relight.prepare.working_copies._grey_picture", fail_unless_torn)
        said = output_of(photos, "--output", capture)
    assert contents(photos) == before
    return photos, capture, said


def fail_unless_torn(path):
    assert path.name == "torn.jpg", "a photograph was read again"
    raise InputError(f"{path}: is damaged")


def test_portraits_landscapes_and_raw_get_their_true_cameras(prepared):
    frames = frames_of(prepared[1])
    errors, alignment = angle_errors(frames, POSES)
    assert errors.max() < 1
    assert alignment.apply([0, 0, 1])[2] > np.cos(np.radians(2))
    assert [frame.size for frame in frames[1:3]] == [(280, 210), (210, 280)]
    assert all(frame.view().fx == pytest.approx(garden.FOCAL_LENGTH, rel=0.03) for frame in frames)


def test_the_box_holds_the_ball_and_not_all_the_ground(prepared):
    capture = prepared[1]
    views = [frame.view() for frame in frames_of(capture)]
    scale = float((views[0].eye - views[-1].eye).norm()) / np.linalg.norm(POSES[0][:, 3] - POSES[-1][:, 3])
    centre = (views[0].eye - scale * np.linalg.norm(POSES[0][:, 3]) * views[0].back).numpy()
    lowest, highest = np.reshape(read_capture(capture).object_box, (2, 3))
    reach = np.stack([centre - lowest, highest - centre]) / (scale * garden.BALL_RADIUS)
    assert reach.min() > 0.8
    assert reach.max() < 2.7


def test_it_names_what_it_left_out_and_ends_with_the_command(prepared):
    photos, capture, said = prepared
    lines = said.splitlines()
    assert lines[0].startswith("Placed 10 of 13 photographs")
    for name, cause in (("shaken.jpg", "Blurred"), ("elsewhere.jpg", "overlap"), ("torn.jpg", "damaged")):
        assert any(name in line and cause in line for line in lines), said
    assert "turntable" not in said
    assert shlex.split(lines[-1]) == ["ns-train", "prtgs", "--data", str(capture)]
    assert (capture / "images/shot 4.dng").read_bytes() == (photos / "shot 4.dng").read_bytes()
    assert len(list((capture / "images").iterdir())) == 10


def test_a_finished_capture_and_other_folders_are_never_overwritten(prepared):
    photos, capture, _ = prepared
    assert "prepared already" in output_of(photos, "--output", capture)
    assert "other options" in error_message("prepare", photos, "--output", capture, "--flash")
    assert "did not make it" in error_message("prepare", photos, "--output", photos)
    assert "Leave out --frames" in error_message("prepare", photos, "--output", capture, "--frames", 50)


def test_a_video_with_a_flash_becomes_a_capture_for_bigs(tmp_path):
    poses = garden.walk(30, degrees=80)
    write_video(tmp_path / "walk.mp4", (encode_srgb(garden.photograph(pose)) for pose in poses), fps=30)
    said = output_of(tmp_path / "walk.mp4", "--output", tmp_path / "capture", "--flash", "--frames", 8)
    assert "ns-train bigs" in said
    frames = frames_of(tmp_path / "capture")
    errors, _ = angle_errors(frames, [poses[int(frame.image.stem[-6:])] for frame in frames])
    assert len(errors) == 8
    assert errors.max() < 1
    for frame in OlatDataParserConfig(data=tmp_path / "capture").read().train:
        assert frame.light.position == pytest.approx(frame.camera_position())


def test_a_folder_that_cannot_be_solved_gets_advice_and_no_capture(tmp_path):
    random = np.random.default_rng(0)
    for index in range(5):
        unrelated = scipy.ndimage.gaussian_filter(random.uniform(-1, 2, (150, 200, 1)), 1.5).clip(0, 1)
        write_image(tmp_path / f"photos/{index}.png", unrelated.repeat(3, -1))
    write_image(tmp_path / "photos/wall.png", np.full((150, 200, 3), 0.4))
    message = error_message("prepare", tmp_path / "photos", "--output", tmp_path / "capture")
    summary, overlap, plain = message.splitlines()
    assert "0 of 6 pictures" in summary
    assert "Too little overlap" in overlap and overlap.endswith("0.png, 1.png, 2.png, 3.png, 4.png")
    assert "Too plain" in plain and plain.endswith("wall.png")
    assert not (tmp_path / "capture/transforms.json").exists()


def test_a_turntable_in_a_room_is_recognized(tmp_path):
    room = garden.photograph(garden.pose_at(200, 2.5), 200, 150)[::-1]
    for index in range(6):
        picture = room.copy()
        picture[30:120, 50:150] = garden.photograph(garden.pose_at(10 * index, 1.9), 100, 90)
        write_image(tmp_path / f"photos/{index}.jpg", picture)
    assert "turntable" in error_message("prepare", tmp_path / "photos", "--output", tmp_path / "capture")


def test_what_is_not_a_source_is_refused_before_anything_is_written(tmp_path):
    write_image(tmp_path / "few/one.jpg", np.zeros((8, 8, 3)))
    (tmp_path / "notes.mp4").write_text("not a video")
    for source, cause in (
        ("absent", "no such folder"),
        ("few", "holds 1 photographs"),
        ("few/one.jpg", "is one photograph"),
        ("notes.mp4", "is damaged, or is not"),
    ):
        assert cause in error_message("prepare", tmp_path / source, "--output", tmp_path / "capture")
        assert not (tmp_path / "capture").exists()


@pytest.mark.parametrize("parser", [OlatDataParserConfig, PhotoDataParserConfig])
def test_training_on_bare_photographs_or_a_video_gives_the_command_to_prepare_them(parser, tmp_path):
    for index, pose in enumerate(POSES[:6]):
        write_image(tmp_path / f"it's mine/{index}.jpg", garden.photograph(pose, 80, 60))
    (tmp_path / "walk.MOV").touch()
    for source in (tmp_path / "it's mine", tmp_path / "walk.MOV"):
        with pytest.raises(InputError) as error:
            parser(data=source).read()
        command = shlex.split(str(error.value).splitlines()[-1])
        assert command == ["ns-relight", "prepare", str(source), "--output", f"{source.stem}-capture"]


def test_the_first_version_opens_and_a_later_one_or_a_flat_box_is_refused(tmp_path):
    capture = shutil.copytree(STORED / "prepared-v1", tmp_path / "capture")
    assert len(frames_of(capture)) == 8
    assert read_capture(capture).points.shape[1] == 3
    edit_json(capture / "transforms.json", lambda content: content["object_box"].update(max=[-9, 1, 1]))
    with pytest.raises(InputError, match="object_box is wrong"):
        read_capture(capture)
    edit_json(capture / "transforms.json", lambda content: content.update(prepared_format_version=2))
    with pytest.raises(InputError, match="Upgrade"):
        read_capture(capture)
