"""Telling other tools' splat files by their names, so that a message can say what one is and what to do with it."""

from pathlib import Path

from nerfstudio_relight.errors import InputError

SPLAT_SUFFIXES = (".ply", ".splat", ".spz")
"""The formats that are read."""

_CONVERT = "Convert it with `npx @playcanvas/splat-transform FILE splats.ply`, and import splats.ply."
_EXPORT = "Export a .ply or an .spz from the program that made it, and import that."
# By how a file's name ends: what it is, and the cure.
_UNREAD_FORMATS = {
    ".sog": ("a splat file in PlayCanvas's SOG format", _CONVERT),
    "lod-meta.json": ("a set of levels of detail in PlayCanvas's SOG format", _EXPORT),
    "meta.json": ("a splat file in PlayCanvas's SOG format", _CONVERT),
    ".ksplat": ("a splat file in GaussianSplats3D's format", _CONVERT),
    ".lcc": ("a splat file in XGRIDS's LCC format", _CONVERT),
    ".lcc2": ("a splat file in XGRIDS's LCC format", _CONVERT),
    ".glb": ("a glTF scene", _EXPORT),
    ".gltf": ("a glTF scene", _EXPORT),
    ".usdz": ("a USD scene", _EXPORT),
    ".psht": ("a Postshot project", _EXPORT),
    ".ssproj": ("a SuperSplat project", _EXPORT),
    ".csv": ("a table", _EXPORT),
    ".zip": ("an archive", "Unpack it, and import the splat file inside."),
    ".gz": ("a compressed file", "Unpack it, and import the splat file inside."),
}


def refuse_unread_format(path: Path) -> None:
    """Raises InputError, with the cure, if `path` is a file or a folder in a format that is known and not read."""
    if (path / "meta.json").is_file() and not (path / "config.yml").is_file():
        path = path / "meta.json"
    for ending, (content, cure) in _UNREAD_FORMATS.items():
        if path.name.lower().endswith(ending) and path.is_file():
            raise InputError(f"{path}: is {content}, which is not read. {cure}")
