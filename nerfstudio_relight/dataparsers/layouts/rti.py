"""Reflectance transformation imaging: photographs from one view, and an .lp file of light directions."""

import warnings
from collections import Counter
from pathlib import Path, PureWindowsPath

from nerfstudio_relight.dataparsers.capture import Capture, Frame
from nerfstudio_relight.dataparsers.folder import folders_under, is_named_as_mask, photographs_in
from nerfstudio_relight.dataparsers.single_view import single_view_capture, single_view_frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import FaultList, some_of
from nerfstudio_relight.files.tables import Row, read_table
from nerfstudio_relight.files.text import find_file, folded, natural_order, read_text
from nerfstudio_relight.lighting.lights import DirectionalLight

LOOKED_FOR = "a file named *.lp, here or in assembly-files/ (RelightLab can export one)"
_BUILDER_LIGHTS = "assembly-files"  # RTIBuilder's folders
_BUILDER_IMAGES = "jpeg-exports"


def _light_files(place: Path) -> list[Path]:
    for folder in (place, place / _BUILDER_LIGHTS):
        entries = sorted(folder.iterdir()) if folder.is_dir() else [folder]
        files = [file for file in entries if file.suffix.lower() == ".lp" and not file.name.startswith(".")]
        if files:
            return files
    return []


def matches(place: Path) -> bool:
    """Whether `place` is an .lp file, or a folder that has one."""
    return bool(_light_files(place))


def read(place: Path) -> Capture:
    """The images that the .lp file lists, every eighth held out."""
    path, *others = _light_files(place)
    if any(read_text(other) != read_text(path) for other in others):
        names = some_of([file.name for file in (path, *others)], 10)
        raise InputError(f"{path.parent}: holds several .lp files: {names}. Give --data the one to use.")
    parent = path.parent.resolve()
    root = path.parent
    if parent.name == _BUILDER_LIGHTS:
        root = root.parent if root.name == _BUILDER_LIGHTS else parent.parent
    table = read_table(path, 3, _check_direction)
    if table.stated_count not in (None, len(table.rows)):
        warnings.warn(
            f"{path}: says {table.stated_count} images but has {len(table.rows)} rows. The rows are used.", stacklevel=2
        )

    notes = list(table.notes)
    folders = _photographs_by_folder(root)
    images = _images_by_name(path, table.rows, root, folders)
    if table.rows and not any(image.is_file() for image in images):
        images = _images_by_order(path, table.rows, folders)
        notes.append(
            f"No name in {path.name} is that of a photograph here, so its rows are taken in the photographs' order, "
            f"from {images[0].name} to {images[-1].name}."
        )
    repeated = [image.name for image, count in Counter(images).items() if count > 1]
    if repeated:
        warnings.warn(f"{path}: has more than one row for {some_of(repeated, 5)}. All are used.", stacklevel=2)

    listed: list[Frame | Path] = []
    faults = FaultList(path, "row", "")
    for number, (image, row) in enumerate(zip(images, table.rows), 1):
        with faults.at(number):
            listed.append(single_view_frame(image, DirectionalLight(row.values)) if image.is_file() else image)
    faults.raise_if_any()
    return single_view_capture(listed, root).with_notes(*notes)


def _check_direction(row: Row) -> None:
    if not any(row.values):
        raise ValueError("expected a direction, x y z")


def _photographs_by_folder(root: Path) -> list[list[Path]]:
    """Those of each folder that has any, starting with the likeliest folder."""
    folders = [folder for folder in folders_under(root) if folder == root or not is_named_as_mask(folder)]
    folders.sort(key=lambda folder: (folder != root, folder.name != _BUILDER_IMAGES))
    return [photographs for photographs in map(photographs_in, folders) if photographs]


def _images_by_name(path: Path, rows: list[Row], root: Path, folders: list[list[Path]]) -> list[Path]:
    """Each row's image: where it says, or else in the one folder that has most of the names, in any format."""
    written = [PureWindowsPath(row.name) for row in rows]
    as_written = [find_file(path.parent, row.name) for row in rows]
    for index, (name, image) in enumerate(zip(written, as_written)):
        # A dome's file may name the photographs of its calibration, which can still exist somewhere else.
        if name.anchor and folders and not image.resolve().is_relative_to(root.resolve()):
            as_written[index] = root / name.name
    candidates = [as_written]
    for photographs in folders:
        by_name = {folded(key): image for image in photographs for key in (image.stem, image.name)}
        matched = [by_name.get(folded(name.name)) or by_name.get(folded(name.stem)) for name in written]
        candidates.append([image or otherwise for image, otherwise in zip(matched, as_written)])
    return max(candidates, key=lambda images: sum(image.is_file() for image in images))


def _images_by_order(path: Path, rows: list[Row], folders: list[list[Path]]) -> list[Path]:
    """A dome's owner calibrates once, so the rows are in the order in which the lights fire."""
    for photographs in folders:
        if len(photographs) == len(rows):
            return sorted(photographs, key=natural_order)
    largest = max(folders, key=len, default=[])
    found = f"{largest[0].parent} has {len(largest)} photographs" if largest else "there are 0 photographs"
    raise InputError(
        f"{path}: has {len(rows)} rows, none of which names a photograph here, and {found}. Give each photograph one "
        "row, with its name or in its order."
    )
