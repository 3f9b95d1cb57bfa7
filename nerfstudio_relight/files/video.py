"""Reading video, and writing MP4 and animated WebP, with no ffmpeg program."""

import functools
import itertools
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace
from PIL import Image

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import replacing
from nerfstudio_relight.files.colour import coded_colour_space
from nerfstudio_relight.files.images import to_bytes

VIDEO_SUFFIXES = (".mp4", ".webp")
# In order of preference. libx264 is GPL, so some builds of FFmpeg leave it out; mpeg4 is part of FFmpeg itself.
_MP4_ENCODERS = ("libx264", "libopenh264", "mpeg4")
_X264_OPTIONS = {"crf": "17"}  # visually lossless
_FALLBACK_BITS_PER_PIXEL = 1.0  # the other encoders are given a bit rate instead of a quality
_MPEG4_MAX_TICKS_PER_SECOND = 65535  # too few for a rate such as 120000/1001
_BT709 = 1  # its number in H.273, as a matrix, as primaries and as a transfer curve
_WEBP_QUALITY = 80  # out of 100

# What marks a file in a folder as a video, and FFmpeg's readers for those. It also has readers for playlists, which
# would open other files and addresses.
_CAMERA_SUFFIXES = (".mp4", ".mov", ".m4v", ".3gp", ".mkv", ".webm", ".avi", ".mts", ".m2ts")
_CONTAINERS = "mov,matroska,avi,mpegts"
# Code points of H.273.
_HDR_TRANSFERS = (16, 18)  # PQ and HLG
_WIDE_PRIMARIES = (9, 11, 12)  # Rec. 2020, and the two kinds of P3
_SRGB_TRANSFER = 13


@dataclass(frozen=True)
class VideoFrame:
    """A decoded frame. Its pixels are converted only when they are asked for."""

    _frame: av.VideoFrame
    _pixel_aspect: float

    def grey(self, max_side: int) -> np.ndarray:
        """Uint8 [H, W], as stored, and reduced to at most `max_side` pixels a side."""
        scale = min(1, max_side / max(self._frame.width, self._frame.height))
        width = max(1, round(scale * self._frame.width))
        height = max(1, round(scale * self._frame.height))
        return np.ascontiguousarray(self._frame.reformat(width, height, "gray", interpolation="AREA").to_ndarray())

    def rgb(self, *, bits: int) -> np.ndarray:
        """Encoded values of 8 or 16 bits, [H, W, 3], upright and with square pixels, as a player shows them."""
        width = round(self._frame.width * self._pixel_aspect)
        pixels = self._frame.reformat(width, format="rgb24" if bits == 8 else "rgb48le").to_ndarray()
        return np.ascontiguousarray(np.rot90(pixels, round(self._frame.rotation / 90)))

    def colour_code_points(self) -> tuple[int, int] | None:
        """The primaries and the transfer curve in H.273, or None for ordinary video, which players show as sRGB."""
        primaries = int(self._frame.color_primaries)
        transfer = int(self._frame.color_trc)
        if transfer in _HDR_TRANSFERS:
            return (primaries if coded_colour_space(primaries, transfer) else _BT709), transfer
        return (primaries, _SRGB_TRANSFER) if primaries in _WIDE_PRIMARIES else None


def is_video(path: Path) -> bool:
    """Whether it is a file that is named as a camera's video."""
    return path.suffix.lower() in _CAMERA_SUFFIXES and path.is_file()


def videos_in(folder: Path) -> list[Path]:
    """The videos directly in a folder, sorted by name, without hidden files."""
    return sorted(path for path in folder.glob("*") if is_video(path) and not path.name.startswith("."))


@contextmanager
def _video_stream(path: Path) -> Iterator[av.VideoStream]:
    """Turns any failure of FFmpeg's inside the block into a message that names the file."""
    try:
        # An absolute path is never taken for an address.
        with av.open(str(path.resolve()), options={"format_whitelist": _CONTAINERS}) as container:
            if not container.streams.video:
                raise InputError(f"{path}: has no pictures in it. Name a video, or a folder of photographs.")
            yield container.streams.video[0]
    except av.FFmpegError as error:
        raise InputError(
            f"{path}: is damaged, or is not an MP4, MOV, MKV, AVI or MTS video ({error.strerror}). Copy it again."
        ) from error


def count_frames(path: Path) -> int:
    """How many frames a video's header claims. 0 if it does not say."""
    with _video_stream(path) as stream:
        return stream.frames


def read_video(path: Path) -> Iterator[VideoFrame]:
    """The frames of a video file, in order."""
    with _video_stream(path) as stream:
        stream.thread_type = "AUTO"
        pixel_aspect = float(stream.sample_aspect_ratio or 1)
        assert isinstance(stream.container, av.container.InputContainer)
        for frame in stream.container.decode(stream):
            yield VideoFrame(frame, pixel_aspect)


def write_video(path: Path, frames: Iterable[np.ndarray], fps: float) -> None:
    """Writes an MP4 or a looping WebP, according to the suffix.

    Args:
        path: The file, which is replaced atomically.
        frames: sRGB images in [0, 1], all of one shape [H, W, 3]. An MP4 is encoded as they arrive, as tagged
            BT.709, and has odd sides padded by a pixel. A WebP holds them all in memory first.
        fps: Frames per second.
    """
    images = (to_bytes(frame) for frame in frames)
    with replacing(path) as scratch:
        scratch.touch()
        if path.suffix.lower() == ".mp4":
            _write_mp4(scratch, images, fps)
        else:
            _write_webp(scratch, images, fps)


def _write_webp(path: Path, images: Iterable[np.ndarray], fps: float) -> None:
    first, *rest = map(Image.fromarray, images)
    first.save(path, save_all=True, append_images=rest, duration=round(1000 / fps), loop=0, quality=_WEBP_QUALITY)


def _write_mp4(path: Path, images: Iterable[np.ndarray], fps: float) -> None:
    encoder = _mp4_encoder()
    padded = map(_pad_to_even_size, images)
    first = next(padded)
    height, width = first.shape[:2]
    rate = Fraction(fps).limit_denominator(1001)
    if encoder == "mpeg4" and rate.numerator > _MPEG4_MAX_TICKS_PER_SECOND:
        rate = Fraction(round(fps))
    options = _X264_OPTIONS
    if encoder != "libx264":
        options = {"b": str(round(_FALLBACK_BITS_PER_PIXEL * width * height * fps))}
    with av.open(str(path), "w") as container:
        stream = container.add_stream(encoder, rate, options=dict(options))
        assert isinstance(stream, av.VideoStream)
        stream.height = height
        stream.width = width
        stream.pix_fmt = "yuv420p"
        _tag_colours(stream.codec_context)
        for rgb in itertools.chain([first], padded):
            container.mux(stream.encode(_to_yuv(rgb)))
        container.mux(stream.encode())


def _to_yuv(rgb: np.ndarray) -> av.VideoFrame:
    """Left to itself, the encoder would convert with BT.601's matrix."""
    frame = av.VideoFrame.from_ndarray(rgb, format="rgb24")
    return frame.reformat(format="yuv420p", dst_colorspace=Colorspace.ITU709, dst_color_range=ColorRange.MPEG)


def _tag_colours(context: av.VideoCodecContext) -> None:
    """Without tags a player guesses the matrix from the picture's size."""
    context.colorspace = _BT709
    context.color_primaries = _BT709
    context.color_trc = _BT709
    context.color_range = ColorRange.MPEG


def _pad_to_even_size(rgb: np.ndarray) -> np.ndarray:
    """Players expect 4:2:0 chroma subsampling, which needs even sides."""
    height, width = rgb.shape[:2]
    return np.pad(rgb, ((0, height % 2), (0, width % 2), (0, 0)), mode="edge")


@functools.cache
def _mp4_encoder() -> str:
    """The best encoder that PyAV's FFmpeg has. Caching it means that a fallback is reported once."""
    available = [name for name in _MP4_ENCODERS if name in av.codecs_available]
    if not available:
        raise InputError(f"PyAV has none of the encoders {', '.join(_MP4_ENCODERS)}. Write a .webp instead.")
    if available[0] != "libx264":
        warnings.warn(
            f"PyAV has no libx264, so MP4 files are encoded with {available[0]}. They are larger, and some players "
            "may not open them. Write a .webp instead, or install a build of PyAV that has libx264.",
            stacklevel=2,
        )
    return available[0]
