"""The kernels of deferred shading, against their twins and the laws of reflection."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from nerfstudio_relight.ops.agreement import deferred_cases
from nerfstudio_relight.ops.deferred import MATERIAL_WIDTHS
from nerfstudio_relight.ops.records import LightTable, SplatMaterials
from nerfstudio_relight.ops.reference.deferred import anisotropic_ggx, diffuse_lobes
from nerfstudio_relight.synth.stage import mitsuba
from tests.support.assertions import assert_matches_twin, assert_near

LIGHTS = LightTable(torch.tensor([[3, 1, 2, 1, 20, 10, 5, 0], [0, 0.6, 0.8, 0, 1, 2, 3, 0.01]]))


@pytest.mark.parametrize(
    "count, size, lights", [(1, (1, 1), LIGHTS), (203, (45, 38), LIGHTS), (700, (33, 5), LIGHTS[1:])]
)
def test_each_kernel_matches_its_twin(backend, count, size, lights):
    for case in deferred_cases(count, lights, size):
        assert_matches_twin(case.operation, case.inputs, case.differentiable, 5e-4)


def highlight(to_light, to_eye, normal, roughness=0.5, anisotropy=(0.0, 0.0), specular=1.0):
    """The BRDF times the light's cosine, for rows of directions."""
    return anisotropic_ggx(
        normals=normal,
        specular=torch.full((3,), specular),
        share=torch.ones(1),
        roughness=torch.tensor([roughness]),
        anisotropy=torch.tensor(anisotropy),
        to_light=to_light,
        to_eye=to_eye,
        spread=torch.zeros(1),
        up_frame=torch.eye(3),
    )[..., 0]


@given(st.floats(0.1, 1), st.floats(-4, 4), st.floats(-4, 4), st.floats(0.02, 1))
def test_the_highlight_is_reciprocal(roughness, p, q, specular):
    normal = normalize(torch.randn(3), dim=0)
    first, second = normalize(normal + 0.9 * normalize(torch.randn(2, 50, 3), dim=-1), dim=-1)
    forth = highlight(first, second, normal, roughness, (p, q), specular) / (first @ normal)
    back = highlight(second, first, normal, roughness, (p, q), specular) / (second @ normal)
    assert torch.allclose(forth, back, rtol=5e-3)


def test_diffuse_reflection_and_transmission_are_reciprocal():
    materials = SplatMaterials._make(torch.randn(200, width) / 4 for width in MATERIAL_WIDTHS.values())
    materials.direct.zero_()
    materials.normals.copy_(normalize(materials.normals, dim=-1))
    first, second = normalize(torch.randn(2, 200, 3), dim=-1)
    cosines = [(materials.normals * direction).sum(-1, keepdim=True) for direction in (first, second)]
    translucent = materials._replace(albedo=torch.full((200, 3), -30.0))
    for lobes, compared in (
        (materials, (cosines[0] > 0) & (cosines[1] > 0)),
        (translucent, cosines[0] * cosines[1] < 0),
    ):
        forth = diffuse_lobes(lobes, first, second) / cosines[0].abs()
        back = diffuse_lobes(lobes, second, first) / cosines[1].abs()
        assert (forth * compared).max() > 0.1
        assert_near(forth * compared, back * compared)


def test_the_anisotropic_lobe_has_the_shape_of_mitsubas():
    mi = mitsuba()
    alpha = 0.004 + 0.4**2
    stretch = math.sqrt(1 + 2.0**2)
    alphas = {"alpha_u": alpha * math.sqrt(stretch + 2), "alpha_v": alpha * math.sqrt(stretch - 2)}
    mirror = mi.load_dict({"type": "roughconductor", "distribution": "ggx", "material": "none", **alphas})
    to_eye = normalize(torch.tensor([0.2, 0.1, 1]), dim=0)
    to_lights = normalize(torch.tensor([0, 0, 1.0]) + 0.6 * (torch.rand(40, 3) - 0.5), dim=-1)
    interaction = mi.SurfaceInteraction3f()
    interaction.wi = to_eye.tolist()
    truth = [np.array(mirror.eval(mi.BSDFContext(), interaction, wo.tolist())).flat[0] for wo in to_lights]
    ratios = highlight(to_lights, to_eye, torch.tensor([0, 0, 1.0]), 0.4, (2.0, 0.0)) / torch.tensor(truth)
    assert max(truth) > 10 * min(truth)
    assert ratios.min() > 0.88  # the floor on the cosines takes a tenth
    assert ratios.max() < 0.95
