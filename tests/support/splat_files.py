"""Writers of other tools' splat files, one value at a time. They share no code with the package's readers."""

import gzip
import math
import struct
from typing import NamedTuple

import numpy as np
import zstandard
from scipy.spatial.transform import Rotation

SH_CONSTANT = 0.5 / math.sqrt(math.pi)


class PlainSplats(NamedTuple):
    """Activated values, in the axes of a .ply. Colours are sRGB."""

    means: np.ndarray
    scales: np.ndarray
    rotations: Rotation
    opacities: np.ndarray
    colours: np.ndarray


def random_splats(count, seed=0):
    rng = np.random.default_rng(seed)
    return PlainSplats(
        means=rng.uniform(-3, 3, (count, 3)),
        scales=rng.uniform(0.02, 0.2, (count, 3)),
        rotations=Rotation.from_quat(rng.normal(size=(count, 4))),
        opacities=rng.uniform(0.05, 0.95, count),
        colours=rng.uniform(0.05, 0.95, (count, 3)),
    )


def to_bytes(values):
    return np.round(values).clip(0, 255).astype(np.uint8).tobytes()


def write_splat(path, splats):
    rows = [
        struct.pack("<6f", *mean, *scale)
        + to_bytes(255 * np.array([*colour, opacity]))
        + to_bytes(128 + 128 * np.roll(rotation.as_quat(), 1))
        for mean, scale, rotation, opacity, colour in zip(*splats)
    ]
    path.write_bytes(b"".join(rows))


def smallest_three(xyzw):
    largest = int(np.abs(xyzw).argmax())
    word = largest
    for value in np.delete(xyzw * np.sign(xyzw[largest]), largest):
        word = word << 10 | int(value < 0) << 9 | round(511 * abs(float(value)) * math.sqrt(2))
    return struct.pack("<I", word)


def spz_header(version, count, streams=0):
    return b"NGSP" + struct.pack("<IIBBBB", version, count, 1, 12, 0, streams)


def write_spz(path, splats, version):
    half_turn = Rotation.from_euler("x", 180, degrees=True)
    means = half_turn.apply(splats.means)
    quats = (half_turn * splats.rotations * half_turn).as_quat()
    fixed_point = b"".join(round(value * 4096).to_bytes(3, "little", signed=True) for value in means.ravel().tolist())
    first_three = to_bytes(127.5 + 127.5 * quats[:, :3] * np.sign(quats[:, 3:]))
    columns = [
        means.astype("<f2").tobytes() if version == 1 else fixed_point,
        to_bytes(255 * splats.opacities),
        to_bytes(255 * (0.5 + 0.15 * (splats.colours - 0.5) / SH_CONSTANT)),
        to_bytes(16 * (np.log(splats.scales) + 10)),
        first_three if version < 3 else b"".join(map(smallest_three, quats)),
        bytes([128] * 9 * len(means)),
    ]
    if version < 4:
        path.write_bytes(gzip.compress(spz_header(version, len(means)) + b"".join(columns), mtime=0))
        return
    packed = [zstandard.compress(column) for column in columns]
    table = b"".join(struct.pack("<QQ", len(small), len(large)) for small, large in zip(packed, columns))
    path.write_bytes(spz_header(4, len(means), len(columns)) + struct.pack("<I12x", 32) + table + b"".join(packed))
