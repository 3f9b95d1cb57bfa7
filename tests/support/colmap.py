"""Writing COLMAP models."""

import struct

import numpy as np
from scipy.spatial.transform import Rotation


def write_model(folder, camera, poses, points=(), binary=False):
    """Writes a model with one camera.

    Args:
        folder: Such as sparse/0.
        camera: Its model's name and number, its width and height, and its parameters.
        poses: Each image's camera-to-world matrix in OpenGL axes, by the image's name.
        points: [N, 3].
        binary: Whether to write .bin files in place of .txt.
    """
    folder.mkdir(parents=True, exist_ok=True)
    model, number, width, height, parameters = camera
    images = []
    for index, (name, matrix) in enumerate(poses.items(), 1):
        to_camera = (np.array(matrix)[:3, :3] * (1, -1, -1)).T
        x, y, z, w = Rotation.from_matrix(to_camera).as_quat()
        images.append(((index, w, x, y, z, *(-to_camera @ np.array(matrix)[:3, 3]), 1), name))
    if binary:
        records = {
            "cameras": [struct.pack(f"<IIQQ{len(parameters)}d", 1, number, width, height, *parameters)],
            "images": [
                struct.pack("<I7dI", *numbers) + name.encode() + b"\0" + struct.pack("<Qddq", 1, 2.5, 3.5, -1)
                for numbers, name in images
            ],
            "points3D": [struct.pack("<Q3d3BdQII", 1, *point, 9, 9, 9, 0.5, 1, 1, 0) for point in points],
        }
        for name, entries in records.items():
            (folder / f"{name}.bin").write_bytes(struct.pack("<Q", len(entries)) + b"".join(entries))
        return
    keypoints = ["", "2.5 3.5 -1", "2.5 3.5 7 " * 4]
    lines = {
        "cameras": [(1, model, width, height, *parameters)],
        "images": [(*numbers, f"{name}\n{keypoints[numbers[0] % 3]}") for numbers, name in images],
        "points3D": [(1, *point, 9, 9, 9, 0.5, 1, 0) for point in points],
    }
    for name, rows in lines.items():
        text = "# A comment\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)
        (folder / f"{name}.txt").write_text(text, encoding="utf-8")
