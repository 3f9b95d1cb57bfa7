"""The choice of MP4 encoder."""

import av
import numpy as np
import pytest

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files import video

# Ramps with odd sides, which get brighter from frame to frame.
RAMP = np.linspace([0.1, 0.5, 0.2], [0.5, 0.1, 0.4], 63)[None].repeat(47, axis=0)
FRAMES = [RAMP + 0.05 * index for index in range(6)]


@pytest.fixture(autouse=True)
def forget_the_encoder():
    video._mp4_encoder.cache_clear()
    yield
    video._mp4_encoder.cache_clear()


def offer_only(monkeypatch, *encoders):
    if encoders and encoders[0] not in av.codecs_available:
        pytest.skip(f"this build of PyAV has no {encoders[0]}")
    monkeypatch.setattr(av, "codecs_available", set(encoders))


def assert_holds_the_frames(path, codec, fps):
    with av.open(path) as container:
        assert container.streams.video[0].codec.name == codec
        assert float(container.streams.video[0].average_rate) == pytest.approx(fps, rel=2e-3)
        decoded = np.stack([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]) / 255
    assert decoded.shape == (6, 48, 64, 3)
    assert np.abs(decoded[:, :47, :63] - FRAMES).mean() < 0.015


def test_libx264_is_preferred_and_gives_no_notice(tmp_path, monkeypatch, recwarn):
    offer_only(monkeypatch, "libx264", "libopenh264", "mpeg4")
    video.write_video(tmp_path / "a.mp4", FRAMES, fps=24)
    assert not recwarn.list
    assert_holds_the_frames(tmp_path / "a.mp4", "h264", fps=24)


@pytest.mark.parametrize("fps", [0.5, 29.97, 120000 / 1001])
@pytest.mark.parametrize("encoder, codec", [("libopenh264", "h264"), ("mpeg4", "mpeg4")])
def test_another_encoder_is_used_after_one_notice(tmp_path, monkeypatch, encoder, codec, fps):
    offer_only(monkeypatch, encoder, "mpeg4")
    with pytest.warns(UserWarning, match=f"no libx264.*{encoder}") as notices:
        video.write_video(tmp_path / "a.mp4", FRAMES, fps)
        video.write_video(tmp_path / "b.mp4", FRAMES, fps)
    assert len(notices) == 1
    assert_holds_the_frames(tmp_path / "b.mp4", codec, fps)


@pytest.mark.filterwarnings("ignore:PyAV has no")
@pytest.mark.parametrize("encoder", ["libx264", "mpeg4"])
def test_an_mp4_is_bt709_and_says_so(tmp_path, monkeypatch, encoder):
    offer_only(monkeypatch, encoder)
    red, green, blue = colour = np.array([40, 200, 40]) / 255
    video.write_video(tmp_path / "a.mp4", [np.full((32, 32, 3), colour)] * 2, fps=24)
    with av.open(tmp_path / "a.mp4") as container:
        context = container.streams.video[0].codec_context
        planes = next(container.decode(video=0)).to_ndarray()
        assert [context.colorspace, context.color_primaries, context.color_trc, context.color_range] == [1] * 4
    luma = 0.2126 * red + 0.7152 * green + 0.0722 * blue
    expected = [16 + 219 * luma, 128 + 224 * (blue - luma) / 1.8556, 128 + 224 * (red - luma) / 1.5748]
    assert [plane.mean() for plane in np.split(planes, [32, 40])] == pytest.approx(expected, abs=1.5)


def test_with_no_encoder_the_message_offers_webp(tmp_path, monkeypatch):
    offer_only(monkeypatch)
    with pytest.raises(InputError, match=r"Write a \.webp"):
        video.write_video(tmp_path / "a.mp4", FRAMES, fps=24)
    assert not list(tmp_path.iterdir())
    video.write_video(tmp_path / "a.webp", FRAMES, fps=24)
    assert (tmp_path / "a.webp").is_file()
