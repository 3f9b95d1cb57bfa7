"""Writes the page: its sources and the scene, in one HTML file. No Node.js is needed, since nothing is compiled."""

import base64
import html
import json
import posixpath
import re
import string
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nerfstudio_relight.export.web.contents import page_contents
from nerfstudio_relight.files.atomic import replacing
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.scenes.scene import Scene

_APP = Path(__file__).with_name("app")
_RELATIVE_IMPORT = re.compile(r'(?<= from ")\.[^"]+(?=";$)', re.MULTILINE)


def write_page(
    scene: Scene, lights: Sequence[Light] | None, path: Path, *, title: str, max_image_side: int | None = None
) -> None:
    """Writes one file that relights the scene in a browser, with no server and no network.

    Args:
        scene: A BiGS or PRTGS scene. Any other is an InputError.
        lights: What the page opens with, measured from the scene's origin. For None, PRTGS opens with the light that it
            recovered, and BiGS with a lamp.
        path: The file.
        title: The page's heading, as plain text.
        max_image_side: For a single view: its pixels are halved until neither side has more than this many.
    """
    contents = page_contents(scene, lights, max_image_side)
    head, tail = _read(_APP / "index.html").split("$tensors\n")
    head = string.Template(head).substitute(
        title=html.escape(title),
        style=_read(_APP / "style.css"),
        modules=_script_json({"imports": _module_urls()}),
        shaders=_script_json(_shader_sources()),
        manifest=_script_json(contents.manifest | {"title": title}),
    )
    # A title that came from a file's name may hold bytes that are not UTF-8.
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", errors="replace") as file:
        file.write(head)
        for block in contents.blocks:
            file.write(f'<script type="text/plain" class="tensors">{_base64(block)}</script>\n')
        for name, block in contents.tiles.items():
            file.write(f'<script type="text/plain" id="{name}">{_base64(block)}</script>\n')
        file.write(tail)


def _module_urls() -> dict[str, str]:
    """An import map's entries: each module as a data URL, under its path."""
    urls = {}
    for path in sorted(_APP.rglob("*.js")):
        name = path.relative_to(_APP.parent).as_posix()
        source = f"{_with_mapped_imports(_read(path), name)}//# sourceURL={name}\n"
        urls[name] = f"data:text/javascript;base64,{_base64(source.encode())}"
    return urls


def _with_mapped_imports(source: str, name: str) -> str:
    """A data URL has no folder, so a module's relative imports become names in the import map."""
    folder = posixpath.dirname(name)
    return _RELATIVE_IMPORT.sub(lambda match: posixpath.normpath(f"{folder}/{match[0]}"), source)


def _shader_sources() -> dict[str, str]:
    folder = _APP / "shaders"
    paths = sorted(path for suffix in ("glsl", "vert", "frag") for path in folder.rglob(f"*.{suffix}"))
    return {path.relative_to(folder).as_posix(): _read(path) for path in paths}


def _script_json(content: Any) -> str:
    """JSON in which no text can end the script element that holds it."""
    return json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
