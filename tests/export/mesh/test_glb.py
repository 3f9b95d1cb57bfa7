"""A .glb is valid, has the object's shape, and looks like it when Mitsuba path-traces it."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
import torch
import trimesh
from torch.nn.functional import normalize

import nerfstudio_relight as nr
from nerfstudio_relight.export.mesh.asset import MeshOptions, mesh_of_splats, with_y_up
from nerfstudio_relight.files.gltf import UvMesh
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.capture_info import capture_info_around
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.synth.stage import looking_at_origin, photograph
from tests.support.commands import error_message, run_relight
from tests.support.glb import Y_UP_TO_Z_UP, mitsuba_shapes, read_glb, validator_messages
from tests.support.paths import STORED
from tests.support.scenes import BALL_CENTRE, BALL_RADIUS, FLOOR, VIEW, ball_over_plate, olat_scene, prt_scene

SMALL = ("--triangles", 1500, "--texture-size", 128)
RED = (0.8, 0.1, 0.05)
TILT = (0.3, -0.4, 0.866)
OUTLINE_RADIUS = BALL_RADIUS + 0.02  # since the splats have a width


def exported(scene, folder, *flags):
    nr.save_scene(scene, folder / "scene.safetensors")
    run_relight("export", folder / "scene.safetensors", "--output", folder / "object.glb", *flags)
    return folder / "object.glb"


@pytest.fixture(scope="module", autouse=True)
def coarse_grid():
    """Fewer voxels than users get, for speed."""
    with mock.patch("nerfstudio_relight.export.mesh.asset._RESOLUTIONS", (64, 64)):
        yield


@pytest.fixture(scope="module")
def still_life():
    """A red metal ball over a plate with tilted normals, seen from above; and a wall of background."""
    points, normals = ball_over_plate()
    wall = points[points[:, 2] == FLOOR].roll(1, 1) * torch.tensor([5, 1, 1])
    scene = prt_scene(torch.cat([points, wall]), torch.cat([normals, normalize(-wall, dim=-1)]), directions=256)
    means = scene.positions()
    scene.parameters["blocks"] = torch.where(means[:, :1] < -1.5, -1.0, 1.0)
    scene.parameters["normals"][means[:, 2] == FLOOR] = torch.tensor(TILT)
    views = tuple(looking_at_origin((4 * eye).tolist(), 200).numbers() for eye in fibonacci_directions(16, 0.15))
    scene = PrtScene(scene.parameters, dataclasses.replace(scene.capture_info, views=views), scene.options)
    return scene.edited(albedo=RED, roughness=0.4, metallic=1.0, where=means[:, 2] > FLOOR + 0.1)


@pytest.fixture(scope="module")
def glb(still_life, tmp_path_factory):
    return exported(still_life, tmp_path_factory.mktemp("glb"), *SMALL)


def test_khronos_finds_no_fault(glb, tmp_path):
    assert validator_messages(glb) == []
    (tmp_path / "bad.glb").write_bytes(glb.read_bytes().replace(b'"VEC4"', b'"VEC3"'))
    assert validator_messages(tmp_path / "bad.glb")


def test_the_mesh_is_closed_and_is_the_object_alone_with_y_up(glb):
    mesh = read_glb(glb)
    assert len(mesh.faces) == 1500
    welded = trimesh.Trimesh(mesh.vertices @ Y_UP_TO_Z_UP.T, mesh.faces)
    assert welded.is_volume
    ball, plate = sorted(welded.split(), key=lambda part: part.area)
    top_half = ball.vertices[ball.vertices[:, 2] > BALL_CENTRE[2]]
    assert np.linalg.norm(top_half - BALL_CENTRE, axis=-1) == pytest.approx(OUTLINE_RADIUS, abs=0.025)
    assert plate.bounds[1] == pytest.approx([0.89, 0.89, FLOOR], abs=0.04)


def test_the_textures_hold_the_materials_in_gltfs_channels(glb):
    mesh = read_glb(glb)
    material = mesh.visual.material

    def at(point, texture):
        face = np.linalg.norm(mesh.triangles_center @ Y_UP_TO_Z_UP.T - point, axis=-1).argmin()
        uv = mesh.visual.uv[mesh.faces[face]].mean(0, keepdims=True)
        return trimesh.visual.color.uv_to_color(uv, texture)[0, :3] / 255

    top = (0, 0, BALL_CENTRE[2] + BALL_RADIUS)
    assert at(top, material.baseColorTexture) == pytest.approx(to_srgb(torch.tensor(RED)).numpy(), abs=0.03)
    assert at(top, material.metallicRoughnessTexture) == pytest.approx([1, 0.4, 1], abs=0.03)
    hidden_sky = (OUTLINE_RADIUS / (BALL_CENTRE[2] - FLOOR)) ** 2 * TILT[2]
    assert at((0, 0, FLOOR), material.occlusionTexture) == pytest.approx([1 - hidden_sky, 0.6, 0], abs=0.1)


def test_mitsuba_sees_the_splats_normals_and_their_picture(glb, still_life):
    shapes = mitsuba_shapes(glb)
    normals = photograph(shapes, looking_at_origin((0.01, 0, 4), 32, 0.6), [], 1, truths=True)[..., -3:]
    assert np.abs(normals[2:7, 8:-8] - TILT).mean() < 0.02
    lights = [nr.DirectionalLight((0.5, -0.3, 0.8), 2.5)]
    traced = to_srgb(torch.from_numpy(photograph(shapes, VIEW, lights, 16)[..., :3].copy()))
    expected = still_life.cropped(still_life.parameters["blocks"][:, 0] > 0).render(VIEW, lights)
    errors = (traced - expected["rgb"]).abs().amax(-1)[expected["accumulation"][..., 0] > 0.9]
    assert errors.quantile(0.7) < 0.03  # the rest may be outlines, which so coarse a grid moves


def test_bigs_seen_from_one_side_gives_a_valid_file_and_says_what_was_lost(tmp_path, capsys):
    path = exported(olat_scene(DeferredBigsScene, lowest_light=0.3), tmp_path, *SMALL)
    assert "dB over the object" in capsys.readouterr().out
    assert validator_messages(path) == []


def test_a_cloud_gets_a_warning_and_a_haze_an_error():
    points = normalize(torch.randn(3000, 3), dim=-1) * torch.rand(3000, 1) ** (1 / 3)
    scene = prt_scene(points, normalize(points, dim=-1), size=0.08, directions=32)
    views = capture_info_around(torch.zeros(3), 1.0, "+z").views[::6]
    capture_info = dataclasses.replace(scene.capture_info, views=views)

    def mesh_with(opacity):
        opacities = torch.full((len(points), 1), opacity).logit()
        cloud = PrtScene(scene.parameters | {"opacities": opacities}, capture_info, scene.options)
        return mesh_of_splats(cloud, "cloud", MeshOptions(2000, 64))

    with pytest.warns(UserWarning, match="cloud: has no surface"), pytest.warns(UserWarning, match="too small"):
        mesh_with(0.15)
    with pytest.raises(nr.InputError, match="cloud: has no surface"):
        mesh_with(0.005)


@pytest.mark.parametrize("up", ["+x", "-x", "+y", "-y", "+z", "-z"])
def test_any_up_axis_becomes_y_without_mirroring(up):
    axes = np.eye(3)
    turned = with_y_up(UvMesh(axes, axes, np.hstack([axes, np.ones((3, 1))]), axes[:, :2], axes), up)
    assert up_frame(up)[2].numpy() @ turned.positions == pytest.approx([0, 1, 0])
    assert np.linalg.det(turned.positions) == pytest.approx(1)
    assert np.array_equal(turned.normals, turned.tangents[:, :3])


@pytest.mark.parametrize(
    "scene, flags, cause",
    [
        ("tree.npz", (), "no materials"),
        ("prtgs.safetensors", ("--triangles", 3), "--triangles from 100"),
        ("prtgs.safetensors", ("--texture-size", 99999), "--texture-size from 64"),
        ("prtgs.safetensors", ("--envmap", "sunny"), "holds no lighting"),
    ],
)
def test_what_cannot_be_meshed_is_refused(scene, flags, cause, tmp_path):
    assert cause in error_message("export", STORED / "v1" / scene, "--output", tmp_path / "a.glb", *flags)
