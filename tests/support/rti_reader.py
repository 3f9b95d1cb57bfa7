"""A viewer for .ptm and .rti files, from the formats' descriptions alone. It imports nothing from the package.

PTM 1.2: six text fields (version, format, width and height, six scales, six biases), then bytes, from the bottom row
up. A coefficient is (byte - bias) * scale, and the polynomial gives 0 to 255. RGB has all the pixels' coefficients for
red, then green, then blue. LRGB has those of a luminance, then all the pixels' colours.

RTI: comment lines, then "3" for hemispherical harmonics, "width height colours" and "terms basis bytes"; a float32
scale for each term, then a bias for each; then bytes, from the top row down, with each colour's terms together. A
coefficient is byte / 255 * scale + bias, and the sum gives 0 to 1.
"""

from math import acos, atan2, cos, pi, sin, sqrt

import numpy as np


def ptm_weights(light):
    u, v, _ = light
    return np.array([u**2, v**2, u * v, u, v, 1])


def hsh_weights(light):
    """The table of Gautron et al., with the signs that the viewers use."""
    phi = atan2(light[1], light[0])
    c = cos(acos(min(max(light[2], 0), 1)))
    s = sqrt(c - c**2)
    return np.array(
        [
            1 / sqrt(2 * pi),
            sqrt(6 / pi) * s * cos(phi),
            sqrt(3 / (2 * pi)) * (2 * c - 1),
            sqrt(6 / pi) * s * sin(phi),
            -sqrt(30 / pi) * s**2 * cos(2 * phi),
            sqrt(30 / pi) * (2 * c - 1) * s * cos(phi),
            sqrt(5 / (2 * pi)) * (6 * c**2 - 6 * c + 1),
            sqrt(30 / pi) * (2 * c - 1) * s * sin(phi),
            -sqrt(30 / pi) * s**2 * sin(2 * phi),
            2 * sqrt(35 / pi) * s**3 * cos(3 * phi),
            -sqrt(210 / pi) * (2 * c - 1) * s**2 * cos(2 * phi),
            2 * sqrt(21 / pi) * (5 * c**2 - 5 * c + 1) * s * cos(phi),
            sqrt(7 / (2 * pi)) * (20 * c**3 - 30 * c**2 + 12 * c - 1),
            2 * sqrt(21 / pi) * (5 * c**2 - 5 * c + 1) * s * sin(phi),
            -sqrt(210 / pi) * (2 * c - 1) * s**2 * sin(2 * phi),
            2 * sqrt(35 / pi) * s**3 * sin(3 * phi),
        ]
    )


def open_ptm(path):
    """The function from a unit light direction to the picture, [H, W, 3] from 0 to 1 with its top row first."""
    with path.open("rb") as file:
        words = []
        while len(words) < 16:
            words += file.readline().decode("ascii").split()
        data = np.frombuffer(file.read(), np.uint8)
    version, kind, width, height, *numbers = words
    assert version == "PTM_1.2"
    shape = (int(height), int(width))
    scales = np.array([float(word) for word in numbers[:6]])
    biases = np.array([int(word) for word in numbers[6:]])
    assert 0 <= biases.min() <= biases.max() <= 255
    if kind == "PTM_FORMAT_RGB":
        coefficients = (data.reshape(3, *shape, 6) - biases) * scales
        return lambda light: np.moveaxis(coefficients @ ptm_weights(light), 0, -1)[::-1].clip(0, 255) / 255
    assert kind == "PTM_FORMAT_LRGB"
    codes, colours = np.split(data, [6 * shape[0] * shape[1]])
    coefficients = (codes.reshape(*shape, 1, 6) - biases) * scales
    return lambda light: (coefficients @ ptm_weights(light) / 255 * colours.reshape(*shape, 3))[::-1].clip(0, 255) / 255


def open_rti(path):
    """As `open_ptm`."""
    with path.open("rb") as file:
        line = file.readline()
        assert line == b"#HSH1.2\n"
        while line.startswith(b"#"):
            line = file.readline()
        assert int(line) == 3
        width, height, colours = map(int, file.readline().split())
        terms, basis, element_bytes = map(int, file.readline().split())
        assert (colours, basis, element_bytes) == (3, 2, 1)
        scales, biases = np.frombuffer(file.read(8 * terms), "<f4").reshape(2, terms)
        coefficients = np.frombuffer(file.read(), np.uint8).reshape(height, width, 3, terms) / 255 * scales + biases
    return lambda light: (coefficients @ hsh_weights(light)[:terms]).clip(0, 1)


def open_file(path):
    return open_ptm(path) if path.suffix == ".ptm" else open_rti(path)
