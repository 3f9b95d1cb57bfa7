"""Binary little-endian .ply files. The reader and writer share no code with the package's, so they check it."""

import numpy as np
import torch

from nerfstudio_relight.files.ply import write_vertices
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.io.plain_splats import splat_columns
from tests.support.scenes import ball_over_plate, prt_scene

DTYPES = {"uchar": "u1", "int": "<i4", "uint": "<u4", "float": "<f4", "double": "<f8"}
TYPE_NAMES = {np.dtype(dtype): name for name, dtype in DTYPES.items()}


def read_ply_vertices(path):
    """The vertices of a file that has no other element, as a structured array."""
    header, _, body = path.read_bytes().partition(b"end_header\n")
    lines = [line.split() for line in header.decode("ascii").splitlines()]
    assert lines[:2] == [["ply"], ["format", "binary_little_endian", "1.0"]]
    (element,) = (words for words in lines if words[0] == "element")
    _, name, count = element
    assert name == "vertex"
    columns = [(words[2], DTYPES[words[1]]) for words in lines if words[0] == "property"]
    vertices = np.frombuffer(body, columns)
    assert len(vertices) == int(count)
    return vertices


def write_ply(path, **elements):
    """Writes each structured array as the element of that name."""
    lines = ["ply", "format binary_little_endian 1.0"]
    for name, rows in elements.items():
        lines.append(f"element {name} {len(rows)}")
        lines += [f"property {TYPE_NAMES[rows.dtype[column]]} {column}" for column in rows.dtype.names]
    lines.append("end_header\n")
    body = b"".join(rows.tobytes() for rows in elements.values())
    path.write_bytes("\n".join(lines).encode("ascii") + body)


def write_plain_splats(path):
    """Writes a ball over a plate as splats with no normals or materials, and gives the scene that they came from.

    Their sRGB colour is (0.8, 0.5, 0.2), and stray bytes follow the data.
    """
    scene = prt_scene(*ball_over_plate())
    geometry = {name: values for name, values in scene.parameters.items() if name != "normals"}
    coefficients = torch.tensor([[0.3, 0.0, -0.3]]).expand(len(scene.positions()), 1, 3) / Y0
    write_vertices(path, splat_columns(geometry, coefficients))
    with path.open("ab") as file:
        file.write(b"trailing bytes")
    return scene
