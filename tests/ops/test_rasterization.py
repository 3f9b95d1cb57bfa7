"""The rasterizer, against gsplat, its twin and closed forms."""

import inspect
import math

import gsplat
import pytest
import torch
from gsplat.cuda import _torch_impl
from hypothesis import given
from hypothesis import strategies as st

import nerfstudio_relight as nr
from nerfstudio_relight.cpu import library
from nerfstudio_relight.ops import rasterization
from nerfstudio_relight.ops.projection import project
from nerfstudio_relight.ops.records import ProjectionOptions
from nerfstudio_relight.ops.sh import sh_basis
from tests.support.assertions import assert_matches_twin, assert_near

LEARNED = ("means", "quats", "scales", "opacities", "colors", "viewmats")


def random_splats(count=150, channels=3, cameras=1, width=70, height=45, size=0.08):
    viewmats = torch.eye(4).repeat(cameras, 1, 1)
    viewmats[:, :3, :3] = torch.linalg.qr(torch.randn(cameras, 3, 3)).Q
    viewmats[:, 2, 3] = 3
    return {
        "means": torch.randn(count, 3) * 0.7,
        "quats": torch.randn(count, 4),
        "scales": size * torch.exp(0.7 * torch.randn(count, 3)),
        "opacities": (torch.rand(count) * 1.2).clamp(max=1),
        "colors": torch.rand(count, channels),
        "viewmats": viewmats,
        "Ks": torch.tensor([[60.0, 0, width / 2 + 3], [0, 55, height / 2], [0, 0, 1]]).repeat(cameras, 1, 1),
        "width": width,
        "height": height,
    }


def test_takes_gsplats_arguments():
    def described(function):
        return [(p.name, p.default) for p in inspect.signature(function).parameters.values()]

    assert described(rasterization) == described(gsplat.rasterization)


@pytest.mark.parametrize("model", ["pinhole", "ortho"])
def test_projection_matches_gsplat(backend, model):
    splats = random_splats(300)
    inputs = [splats[name].requires_grad_() for name in ("means", "quats", "scales", "viewmats")]
    ours = project(*inputs[:3], inputs[3][0], splats["Ks"][0], ProjectionOptions(70, 45, orthographic=model == "ortho"))
    covars, _ = _torch_impl._quat_scale_to_covar_preci(splats["quats"], splats["scales"], compute_preci=False)
    theirs = _torch_impl._fully_fused_projection(
        splats["means"], covars, splats["viewmats"], splats["Ks"], 70, 45, calc_compensations=True, camera_model=model
    )
    assert torch.equal(ours.radii, theirs[0][0])
    seen = ours.radii > 0
    assert 50 < seen.sum() < 300
    losses = [0, 0]
    for mine, other in zip(ours[1:5], theirs[1:]):
        assert_near(mine[seen], other[0][seen])
        cotangent = torch.randn_like(mine[seen])
        losses = [losses[0] + (mine[seen] * cotangent).sum(), losses[1] + (other[0][seen] * cotangent).sum()]
    for mine, other in zip(*(torch.autograd.grad(loss, inputs) for loss in losses)):
        assert_near(mine, other, 1e-3)


@pytest.mark.parametrize("degree", range(5))
def test_sh_matches_gsplat_and_its_twin(backend, degree):
    directions = torch.randn(37, 3)
    coefficients = torch.randn(37, 25, 3)
    ours = torch.einsum("nk,nkc->nc", sh_basis(directions, degree), coefficients[:, : (degree + 1) ** 2])
    assert_near(ours, _torch_impl._spherical_harmonics(degree, directions, coefficients), 1e-5)
    assert_matches_twin(sh_basis, {"directions": directions, "degree": degree}, ["directions"] if degree else [])


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {}),
        ({"channels": 1, "count": 1}, {"packed": False}),
        ({"channels": 7, "cameras": 2}, {"render_mode": "RGB+D"}),
        ({"cameras": 2}, {"packed": False, "render_mode": "RGB+ED", "backgrounds": torch.ones(2, 3)}),
        ({}, {"render_mode": "D", "rasterize_mode": "antialiased"}),
        ({"size": 0.01}, {"camera_model": "ortho", "radius_clip": 2.0}),
        ({"count": 500, "size": 0.5}, {"near_plane": 2.0, "far_plane": 4.0}),  # pixels finish early
    ],
)
def test_matches_its_twin(backend, shape, options):
    assert_matches_twin(rasterization, random_splats(**shape) | options, LEARNED, 2e-3)


def test_sh_colours_match_the_twin(backend):
    inputs = random_splats() | {"colors": torch.randn(150, 16, 3) * 0.4, "sh_degree": 2}
    assert_matches_twin(rasterization, inputs, LEARNED, 2e-3)


@pytest.mark.parametrize("packed", [False, True])
def test_densification_gradients_match_the_twin(backend, packed):
    splats = random_splats(cameras=2)
    cotangent = torch.randn(2, 45, 70, 3)
    found = []
    for dtype in (torch.float32, torch.float64):
        inputs = {k: v.detach().to(dtype).requires_grad_() if torch.is_tensor(v) else v for k, v in splats.items()}
        image, _, meta = rasterization(**inputs, absgrad=True, packed=packed)
        meta["means2d"].retain_grad()
        (image * cotangent).sum().backward()
        found.append((meta["means2d"].grad, meta["means2d"].absgrad))
    assert_near(found[0][0], found[1][0], 2e-3)
    assert_near(found[0][1], found[1][1], 2e-3)
    assert found[0][1].sum() > 2 * found[0][0].abs().sum()


def test_one_round_splat_has_its_closed_form(backend):
    splats = random_splats(1, width=64, height=64) | {"means": torch.zeros(1, 3), "scales": torch.full((1, 3), 0.2)}
    splats |= {"opacities": torch.tensor([0.8]), "Ks": torch.tensor([[[60.0, 0, 32], [0, 60, 32], [0, 0, 1]]])}
    image, alpha, _ = rasterization(**splats, render_mode="RGB+ED")
    assert alpha[0, 32, 36, 0] == pytest.approx(0.8 * math.exp(-(0.5**2 + 4.5**2) / (2 * 16.3)), rel=1e-5)
    assert image[0, 32, 36, 3] == pytest.approx(3, rel=1e-5)


@given(st.integers(0, 40), st.integers(1, 80), st.integers(1, 80), st.integers(0, 999))
def test_white_splats_draw_their_coverage_whatever_the_threads(count, width, height, seed):
    torch.manual_seed(seed)
    splats = random_splats(count, width=width, height=height) | {"colors": torch.ones(count, 1)}
    image, alpha, _ = rasterization(**splats)
    assert_near(image, alpha, 1e-4)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        assert torch.equal(rasterization(**splats)[0], image)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, 1e30])
@pytest.mark.parametrize("name", ["means", "scales", "quats", "opacities"])
def test_a_broken_splat_leaves_the_picture_finite(backend, name, value):
    splats = random_splats()
    splats[name][:5] = value
    assert rasterization(**splats)[0].isfinite().all()


@pytest.mark.parametrize(
    "option",
    [{"sparse_grad": True}, {"distributed": True}, {"camera_model": "fisheye"}, {"tile_size": 8}, {"covars": 1}],
)
def test_an_option_that_the_cpu_lacks_raises(option):
    with pytest.raises(NotImplementedError, match=next(iter(option))):
        rasterization(**random_splats(), **option)


def test_bad_tensors_never_reach_a_kernel():
    with pytest.raises(ValueError, match=r"`quats` of shape \[N=150, 4\], got \[149, 4\]"):
        rasterization(**random_splats() | {"quats": torch.ones(149, 4)})
    with pytest.raises(TypeError, match=r"`scales` to be contiguous torch\.float32"):
        rasterization(**random_splats() | {"scales": torch.ones(150, 3).half()})
    with pytest.raises(ValueError, match="pixels each way"):
        rasterization(**random_splats() | {"width": 0})


def test_without_the_library_the_twin_runs_after_one_warning(monkeypatch):
    splats = random_splats()
    expected = rasterization(**splats)[0]
    monkeypatch.setattr(library.cpu, "__path__", [])
    library.load.cache_clear()
    try:
        with pytest.warns(UserWarning, match="Install GCC or Clang") as caught:
            assert_near(rasterization(**splats)[0], expected, 1e-3)
        assert len(caught) == 1
    finally:
        library.load.cache_clear()


def test_our_rasterization_has_gsplats_signature():
    ours, theirs = (
        inspect.signature(function).parameters.values() for function in (nr.ops.rasterization, gsplat.rasterization)
    )
    assert [(each.name, each.default) for each in ours] == [(each.name, each.default) for each in theirs]
