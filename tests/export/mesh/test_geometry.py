"""Surfaces, decimation and unwrapping, against closed forms and trimesh."""

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from nerfstudio_relight.export.mesh.atlas import find_texels, unwrap, with_tangents
from nerfstudio_relight.export.mesh.decimation import decimate
from nerfstudio_relight.export.mesh.fusion import DistanceField
from nerfstudio_relight.export.mesh.surface import extract_surface
from nerfstudio_relight.export.mesh.triangles import Mesh


def ours(mesh):
    return Mesh(np.array(mesh.vertices), np.array(mesh.faces))


def theirs(mesh):
    return trimesh.Trimesh(mesh.positions, mesh.triangles, process=False)


def test_a_ball_loses_its_cavity_and_a_speck():
    radii = (torch.cartesian_prod(*[torch.arange(40.0)] * 3) - 20).norm(dim=-1).view(40, 40, 40)
    values = torch.maximum(radii - 15, 5 - radii)
    values[2, 2, 2] = -1
    ball = theirs(extract_surface(DistanceField(values, torch.tensor([1.0, 2, 3]), 0.1)))
    assert ball.body_count == 1
    assert ball.volume == pytest.approx(4 / 3 * np.pi * 1.5**3, rel=0.01)
    assert ball.centroid == pytest.approx([3, 4, 5], abs=1e-3)


@pytest.mark.parametrize("size, place", [(1e-4, 0), (1, 0), (1, 1e5)])
def test_a_decimated_box_keeps_its_corners(size, place):
    box = trimesh.creation.box(size * np.array([1, 2, 3])).subdivide().subdivide().subdivide().subdivide()
    coarse = theirs(decimate(ours(box.apply_translation([place] * 3)), 100))
    assert len(coarse.faces) == 100
    assert coarse.apply_translation([-place] * 3).volume == pytest.approx(6 * size**3, rel=0.002)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([4, 301, 1500]))
def test_decimation_keeps_any_mesh_closed_and_its_topology(seed, count):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(12, 12, 12)), 1.2)
    values = torch.from_numpy(np.pad(noise, 1, constant_values=1))
    dense = extract_surface(DistanceField(values, torch.zeros(3), 1.0))
    coarse = theirs(decimate(dense, count))
    assert coarse.is_volume
    assert coarse.euler_number == theirs(dense).euler_number
    assert len(coarse.faces) <= max(count, 400)
    assert coarse.area_faces.min() > 0


def test_each_texel_shows_its_point_of_an_unwrapped_sphere(monkeypatch):
    monkeypatch.setattr("nerfstudio_relight.export.mesh.atlas._MAX_PART_TRIANGLES", 500)
    mesh = unwrap(ours(trimesh.creation.icosphere(3, radius=1e-3)), 256)
    assert len(mesh.triangles) == 1280
    texels = find_texels(mesh, 256, 256)
    assert texels.is_used.mean() > 0.4
    columns, rows = (mesh.uvs[mesh.triangles].mean(1) * 256).astype(int).T
    found = texels.image_of(texels.positions)[rows, columns]
    assert np.abs(found - mesh.positions[mesh.triangles].mean(1)).max() < 4e-5
    assert np.abs(texels.frames[:, 2] - 1e3 * texels.positions).max() < 0.02


@pytest.mark.parametrize("mirror", [1, -1])
def test_tangent_space_has_x_to_the_right_of_the_texture_and_y_up_it(mirror):
    square = Mesh(np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]), np.array([[0, 1, 2], [0, 2, 3]]))
    uvs = 0.5 + (square.positions[:, :2] - 0.5) * (mirror, -1)
    mesh = with_tangents(square, square.vertex_normals(), uvs)
    assert np.allclose(mesh.tangents, [mirror, 0, 0, mirror])
    assert np.allclose(find_texels(mesh, 4, 4).frames, np.diag([mirror, 1, 1]))
