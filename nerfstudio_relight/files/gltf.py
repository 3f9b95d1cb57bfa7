"""Writing one textured mesh as binary glTF 2.0 (.glb)."""

import json
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.images import encode_png

# OpenGL's numbers, which glTF keeps.
_COMPONENT_TYPES = {"float32": 5126, "uint32": 5125}
_ARRAY_BUFFER = 34962
_ELEMENT_ARRAY_BUFFER = 34963
_LINEAR = 9729
_LINEAR_MIPMAP_LINEAR = 9987
_CLAMP_TO_EDGE = 33071


class UvMesh(NamedTuple):
    """Triangles that run anticlockwise seen from outside. A vertex on a seam appears once for each side."""

    positions: Float[np.ndarray, "V 3"]
    normals: Float[np.ndarray, "V 3"]
    """Of unit length."""
    tangents: Float[np.ndarray, "V 4"]
    """The unit direction in which u grows; then the sign that makes normal x tangent point up the texture."""
    uvs: Float[np.ndarray, "V 2"]
    """From 0 to 1, with u to the right and v down the texture."""
    triangles: Int[np.ndarray, "T 3"]


class PbrTextures(NamedTuple):
    """The images of glTF's metallic-roughness material, with values from 0 to 1."""

    base_colour: Float[np.ndarray, "H W 3"]
    """In sRGB."""
    normal: Float[np.ndarray, "H W 3"]
    """(n + 1) / 2 in tangent space."""
    occlusion_roughness_metallic: Float[np.ndarray, "H W 3"]
    """An occlusion of 1 is an open sky."""


class _Buffer:
    """The binary chunk of a .glb as it is filled, with the JSON that describes its parts."""

    def __init__(self) -> None:
        self.content = bytearray()
        self.views: list[dict[str, Any]] = []
        self.accessors: list[dict[str, Any]] = []

    def add_view(self, content: bytes, **fields: Any) -> int:
        self.views.append({"buffer": 0, "byteOffset": len(self.content), "byteLength": len(content), **fields})
        self.content += _padded(content, b"\0")
        return len(self.views) - 1

    def add_accessor(self, values: np.ndarray, target: int) -> int:
        columns = values.shape[1]
        self.accessors.append(
            {
                "bufferView": self.add_view(values.tobytes(), target=target),
                "componentType": _COMPONENT_TYPES[values.dtype.name],
                "type": "SCALAR" if columns == 1 else f"VEC{columns}",
                "count": len(values),
                "min": values.min(0).tolist(),
                "max": values.max(0).tolist(),
            }
        )
        return len(self.accessors) - 1


def write_glb(path: Path, mesh: UvMesh, textures: PbrTextures, *, double_sided: bool = False) -> None:
    """Writes the file atomically, with its textures as PNGs inside it. glTF's readers take +y for up."""
    buffer = _Buffer()
    columns = {"POSITION": mesh.positions, "NORMAL": mesh.normals, "TANGENT": mesh.tangents, "TEXCOORD_0": mesh.uvs}
    attributes = {name: buffer.add_accessor(values.astype("<f4"), _ARRAY_BUFFER) for name, values in columns.items()}
    indices = buffer.add_accessor(mesh.triangles.astype("<u4").reshape(-1, 1), _ELEMENT_ARRAY_BUFFER)
    images = [
        {"name": name, "mimeType": "image/png", "bufferView": buffer.add_view(encode_png(pixels))}
        for name, pixels in textures._asdict().items()
    ]
    texture = {name: {"index": index} for index, name in enumerate(textures._fields)}
    material = {
        "pbrMetallicRoughness": {
            "baseColorTexture": texture["base_colour"],
            "metallicRoughnessTexture": texture["occlusion_roughness_metallic"],
        },
        "doubleSided": double_sided,
        "normalTexture": texture["normal"],
        "occlusionTexture": texture["occlusion_roughness_metallic"],
    }
    sampler = {"magFilter": _LINEAR, "minFilter": _LINEAR_MIPMAP_LINEAR}
    document = {
        "asset": {"version": "2.0", "generator": "nerfstudio-relight"},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": attributes, "indices": indices, "material": 0}]}],
        "materials": [material],
        "textures": [{"source": index, "sampler": 0} for index in range(len(images))],
        "samplers": [sampler | {"wrapS": _CLAMP_TO_EDGE, "wrapT": _CLAMP_TO_EDGE}],
        "images": images,
        "accessors": buffer.accessors,
        "bufferViews": buffer.views,
        "buffers": [{"byteLength": len(buffer.content)}],
    }
    text = _padded(json.dumps(document, separators=(",", ":"), allow_nan=False).encode(), b" ")
    chunks = _chunk(b"JSON", text) + _chunk(b"BIN\0", bytes(buffer.content))
    header = struct.Struct("<4sII")
    write_bytes(path, header.pack(b"glTF", 2, header.size + len(chunks)) + chunks)


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack("<I", len(content)) + kind + content


def _padded(content: bytes, filler: bytes) -> bytes:
    """To a multiple of four bytes."""
    return content + filler * (-len(content) % 4)
