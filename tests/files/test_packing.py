"""Packed tensors come back within half a step, and a damaged block is refused."""

import contextlib
import json
import random
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.packing import pack_tensors, unpack_tensors


def block_of(shape, columns, planes, version=1):
    """A block of one tensor, written from docs/formats.md."""
    layout = json.dumps({"packing_version": version, "tensors": [{"name": "a", "shape": shape, "columns": columns}]})
    return zlib.compress(struct.pack("<I", len(layout)) + layout.encode() + planes)


def column(step=1.0, base=0, delta=False, planes=1):
    return {"step": step, "base": base, "delta": delta, "planes": planes}


def test_a_block_written_by_hand_is_read_as_the_docs_say():
    columns = [column(0.5, base=10), column(2.0, base=1, delta=True, planes=2), column(0.0, planes=4)]
    planes = bytes([0, 3]) + bytes([2, 1, 0, 1]) + bytes([0, 0, 0, 0, 0x80, 0x20, 0x3F, 0xC0])
    assert unpack_tensors(block_of([2, 3], columns, planes), "x")["a"].tolist() == [[5, 4, 1], [4, -254, -2.5]]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    arrays(np.float32, array_shapes(max_dims=3, min_side=0), elements=st.floats(width=32)),
    st.sampled_from([0, 1e-9, 1e-3, 0.3, 1e6]),
)
def test_any_tensor_comes_back_within_half_a_step(values, step):
    steps = [step] * max(values.shape[-1], 1)
    unpacked = unpack_tensors(pack_tensors({"rounded": values, "exact": values}, {"rounded": steps}), "x")
    assert unpacked["exact"].tobytes() == values.tobytes()
    assert unpacked["rounded"].shape == values.shape
    np.testing.assert_allclose(unpacked["rounded"], values, rtol=2e-7 if step else 0, atol=step / 2)


@pytest.mark.parametrize("is_walk", [False, True])
def test_noise_and_a_random_walk_pack_to_nearly_their_entropy(is_walk):
    noise = np.random.default_rng(0).normal(size=50_000)
    step = 0.1
    entropy = np.log2(np.sqrt(2 * np.pi * np.e) / step)
    bits = 8 * len(pack_tensors({"a": noise.cumsum() if is_walk else noise}, {"a": [step]})) / len(noise)
    assert entropy < bits < entropy + 0.2


@pytest.mark.parametrize(
    "block, cause",
    [
        (block_of([2**28], [column()], b""), "claims"),
        (block_of([2**20, 2**20, 0], [column()], b""), "claims"),
        (zlib.compress(b"\xff" * 4), "claims"),
        (block_of([4], [column()], bytes(3)), "ends early"),
        (block_of([4], [column()], bytes(4))[:-2], "ends early"),
        (block_of([4], [column()], bytes(2**24)), "more than it lists"),
        (block_of([4], [column()], bytes(4)) + b"x", "more than it lists"),
        (block_of([3], [column()] * 2, bytes(3)), "do not fit"),
        (block_of([4], [column(planes=9)], bytes(36)), "planes"),
        (block_of([4], [column()], bytes(4), version=2), "Upgrade"),
        (b"", "ends early"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_block_is_refused_before_memory_is_taken(block, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"^the file: .*{cause}"):
            unpack_tensors(block, "the file")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2**22


def test_damage_never_changes_the_values_unnoticed():
    values = np.arange(60, dtype=np.float32).reshape(20, 3) ** 2
    clean = pack_tensors({"a": values}, {"a": [1, 1, 0]})
    rng = random.Random(0)
    for _ in range(500):
        damaged = bytearray(clean)
        damaged[rng.randrange(len(clean))] ^= 1 << rng.randrange(8)
        with contextlib.suppress(InputError):
            assert np.array_equal(unpack_tensors(bytes(damaged), "x")["a"], values)
