"""Files that come from a page. Their names are text to show, and never paths."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import viser
from viser import _messages

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.viewer.widgets import notify_failure

MAX_UPLOAD_BYTES = 128 * 2**20
_MAX_NAME_LENGTH = 80  # how much of the end of a name is kept


def base_name(name: str) -> str:
    """The end of a file's name, without its folders on any system."""
    return PurePosixPath(name.replace("\\", "/")).name[-_MAX_NAME_LENGTH:]


@contextlib.contextmanager
def uploaded_file(name: str, content: bytes, suffix: str) -> Iterator[Path]:
    """A temporary file that holds `content`. An InputError about it is raised again with `name` in its place."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"upload{suffix}"
        path.write_bytes(content)
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from error


def limit_uploads(server: viser.ViserServer) -> None:
    """viser gathers an upload of any size in memory and has no option against it, so we drop its record early."""
    gui = server.gui

    def refuse_if_large(client_id: Any, message: Any) -> None:
        state = gui._current_file_upload_states.get(message.transfer_uuid)
        if state and max(state["total_bytes"], state["transferred_bytes"]) > MAX_UPLOAD_BYTES:
            gui._current_file_upload_states.pop(message.transfer_uuid, None)
            name = base_name(state["filename"])
            client = server.get_clients().get(client_id)
            notify_failure(client, f"{name}: is over {MAX_UPLOAD_BYTES // 2**20} MB. Upload a smaller file.")

    for message_type in (_messages.FileTransferStart, _messages.FileTransferPart):
        gui._websock_interface.register_handler(message_type, refuse_if_large)
