"""What `prepare` is given: a folder of photographs, or a video."""

from dataclasses import dataclass
from pathlib import Path

from nerfstudio_relight.dataparsers.folder import images_in, photographs_in
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import some_of
from nerfstudio_relight.files.images import IMAGE_SUFFIXES
from nerfstudio_relight.files.text import natural_order
from nerfstudio_relight.files.video import count_frames, videos_in

MIN_PHOTOGRAPHS = 6


@dataclass(frozen=True)
class Source:
    """The user's files, which are only ever read."""

    place: Path
    """As the user named it."""
    files: list[Path]
    """The photographs in the order of their names, or the one video."""
    is_video: bool
    left_out: dict[str, list[str]]
    """The names of the folder's other pictures, videos and folders, by the reason."""


def find_source(place: Path) -> Source:
    """The photographs directly in a folder; or a video, which may be the only thing in a folder."""
    if place.is_file():
        if place.suffix.lower() in IMAGE_SUFFIXES:
            raise InputError(f"{place}: is one photograph. Name the folder that holds them all, or a video.")
        return _video_source(place)
    if not place.is_dir():
        raise InputError(f"{place}: there is no such folder or video. Check the path.")
    try:
        folders = sorted(entry.name for entry in place.iterdir() if entry.is_dir() and not entry.name.startswith("."))
    except OSError as error:
        raise InputError(f"{place}: cannot be read ({error.strerror}). Check its permissions.") from error

    photographs = sorted(photographs_in(place), key=natural_order)
    videos = videos_in(place)
    if not photographs and len(videos) == 1:
        return _video_source(videos[0])
    if len(photographs) < MIN_PHOTOGRAPHS:
        others = [video.name for video in videos] + folders
        cure = f"Take more, or name one of these instead: {some_of(others, 5)}." if others else "Take 40 or more."
        raise InputError(f"{place}: holds {len(photographs)} photographs, and {MIN_PHOTOGRAPHS} are the least. {cure}")
    left_out = {
        "Masks, and RAW files that have a developed twin": [
            path.name for path in images_in(place) if path not in photographs
        ],
        "Videos beside photographs": [video.name for video in videos],
        "Folders, which are not searched": folders,
    }
    return Source(place, photographs, is_video=False, left_out={why: names for why, names in left_out.items() if names})


def _video_source(video: Path) -> Source:
    count_frames(video)  # raises if it is no video, before anything is written
    return Source(video, [video], is_video=True, left_out={})
