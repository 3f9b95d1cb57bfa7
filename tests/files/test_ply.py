"""The .ply reader and writer, against files that are built here byte by byte."""

import struct
from pathlib import Path

import numpy as np
import pytest
import torch

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files import ply
from nerfstudio_relight.files.ply import read_elements, write_vertices

ENCODINGS = ("ascii", "binary_little_endian", "binary_big_endian")
MESH_HEADER = [
    "comment the word end_header does not end it here",
    "obj_info made by hand",
    "element vertex 2",
    "property uchar red",
    "property float32 x",
    "property double y",
    "element edge 0",
    "property int start",
    "element face 3",
    "property list uchar int vertex_indices",
    "property short group",
    "element camera 1",
    "property uint id",
]
# Each row's struct format and values. The first byte of the binary data is a line feed.
MESH_ROWS = [
    ("Bfd", (10, 0.5, -1e100)),
    ("Bfd", (255, -2.0, 0.1)),
    ("B3ih", (3, 0, 1, 70000, -5)),
    ("Bh", (0, 6)),
    ("B1ih", (1, 9, 7)),
    ("I", (2**32 - 1,)),
]


def ply_bytes(encoding, header, rows, newline="\n"):
    content = newline.join(["ply", f"format {encoding} 1.0", *header, "end_header", ""]).encode()
    byte_order = ">" if encoding == "binary_big_endian" else "<"
    for layout, values in rows:
        if encoding == "ascii":
            content += (" ".join(map(str, values)) + newline).encode()
        else:
            content += struct.pack(byte_order + layout, *values)
    return content


def read_bytes(folder, content):
    (folder / "a.ply").write_bytes(content)
    return read_elements(folder / "a.ply")


@pytest.mark.parametrize("trailing", [b"", b"\n\0\xff more"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_mesh_is_read_in_every_encoding(tmp_path, encoding, newline, trailing):
    elements = read_bytes(tmp_path, ply_bytes(encoding, MESH_HEADER, MESH_ROWS, newline) + trailing)
    assert list(elements) == ["vertex", "edge", "face", "camera"]
    assert elements["vertex"].tolist() == [(10, 0.5, -1e100), (255, -2.0, 0.1)]
    assert [elements["vertex"][name].dtype.name for name in ("red", "x", "y")] == ["uint8", "float32", "float64"]
    assert len(elements["edge"]) == 0
    assert [indices.tolist() for indices in elements["face"]["vertex_indices"]] == [[0, 1, 70000], [], [9]]
    assert elements["face"]["group"].tolist() == [-5, 6, 7]
    assert elements["camera"]["id"].tolist() == [2**32 - 1]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_truncated_file_is_refused(tmp_path, encoding):
    content = ply_bytes(encoding, MESH_HEADER, MESH_ROWS)
    # Text that is cut inside its last number is still well formed.
    shortest_valid = content.index(b"4294967295") + 1 if encoding == "ascii" else len(content)
    for length in range(shortest_valid):
        with pytest.raises(InputError, match=r"a\.ply: is not a whole"):
            read_bytes(tmp_path, content[:length])


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "header, row, message",
    [
        (["element vertex 90000000000", "property float x"], ("f", (1,)), "claims 90,000,000,000 rows"),
        (["element vertex 1000", "property list uchar int x"], ("B", (0,)), "claims 1,000 rows"),
        (["element vertex 1000"], ("f", (1,)), "claims 1,000 rows"),
        (["element vertex -1", "property float x"], ("f", (1,)), "claims -1 rows"),
        (["element face 1", "property list int int x"], ("ii", (-1, 0)), "claims -1 values"),
        (["element face 1", "property list uint double x"], ("Id", (2**32 - 1, 0)), "ends early|instead of"),
        (["element vertex 1", "property object x"], ("d", (1,)), "unknown type 'object'"),
        (["property float x", "element vertex 1"], ("f", (1,)), "unexpected line"),
        (["element vertex 0", "element vertex 0"], ("f", (1,)), "same name"),
        (["element vertex 1", "property float x", "property float x"], ("ff", (1, 2)), "more than once"),
    ],
)
def test_false_sizes_and_bad_headers_are_refused(tmp_path, encoding, header, row, message):
    with pytest.raises(InputError, match=message):
        read_bytes(tmp_path, ply_bytes(encoding, header, [row]))


def test_the_row_limit_holds_for_a_complete_file(tmp_path, monkeypatch):
    monkeypatch.setattr(ply, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="claims 3 rows"):
        read_bytes(tmp_path, ply_bytes("ascii", MESH_HEADER, MESH_ROWS))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.ply: cannot be read"):
        read_elements(tmp_path / "gone.ply")


@pytest.mark.parametrize("count", [0, 3])
def test_vertices_are_written_as_little_endian_floats(tmp_path, count):
    table = torch.arange(4.0 * count, dtype=torch.float64).reshape(count, 4)
    write_vertices(tmp_path / "a.ply", {"x y": table[:, :2], "f_rest_": table[:, :0], "rot_": table[:, 2:]})
    header = [f"element vertex {count}", *(f"property float {name}" for name in ("x", "y", "rot_0", "rot_1"))]
    rows = [("4f", row) for row in table.tolist()]
    assert (tmp_path / "a.ply").read_bytes() == ply_bytes("binary_little_endian", header, rows)
    assert np.array_equal(read_elements(tmp_path / "a.ply")["vertex"]["rot_1"], table[:, 3])


def test_a_stored_file_is_written_again_byte_for_byte(tmp_path):
    stored = Path(__file__).parents[1] / "stored/v1/splats.ply"
    vertices = read_elements(stored)["vertex"]
    columns = {name: torch.tensor(vertices[name].copy())[:, None] for name in vertices.dtype.names}
    write_vertices(tmp_path / "a.ply", columns)
    assert (tmp_path / "a.ply").read_bytes() == stored.read_bytes()
