"""The short cuts of the CPU's blending, against the twin, which takes none."""

import pytest
import torch
from torch.nn.functional import normalize

from nerfstudio_relight.ops.blending import SortedSplats
from nerfstudio_relight.ops.records import ShadingChannels

WIDTH, HEIGHT = 70, 45


def splats_of(deviations, opacities):
    """Arguments of `SortedSplats`, for splats that are turned at random. `deviations` is [N, 2]."""
    count = len(deviations)
    cos, sin = normalize(torch.randn(2, count), dim=0)
    first, second = deviations.T**-2
    conics = [first * cos**2 + second * sin**2, (first - second) * cos * sin, first * sin**2 + second * cos**2]
    means2d = torch.rand(count, 2) * torch.tensor([WIDTH, HEIGHT])
    floats = (means2d, torch.stack(conics, -1), opacities, torch.rand(count))
    return *floats, (3.4 * deviations.amax(-1)).ceil().int(), WIDTH, HEIGHT


def in_float64(arguments):
    return [each.double() if torch.is_tensor(each) and each.is_floating_point() else each for each in arguments]


@pytest.mark.parametrize("thinnest", [0.1, 0.37, 0.85, 3.0])
@pytest.mark.parametrize("channels", [3, 7])
def test_forward_differencing_holds_for_needles_of_any_width(backend, thinnest, channels):
    """A needle's alpha spans hundreds of powers of two within a tile, and an opaque splat's is clamped."""
    deviations = torch.stack([torch.full((60,), thinnest), 2 + 20 * torch.rand(60)], -1)
    splats = splats_of(deviations, (1.2 * torch.rand(60)).clamp(max=1))
    colours = torch.rand(60, channels)
    image, _ = SortedSplats(*splats).blend(colours)
    expected, _ = SortedSplats(*in_float64(splats)).blend(colours.double())
    errors = (image - expected).abs()
    assert errors.max() < 1.1 / 255  # rounding may put a splat on the other side of the threshold
    assert errors.quantile(0.99) < 3e-4


def test_relighting_a_gbuffer_gives_what_blending_it_anew_does(backend):
    splats = SortedSplats(*splats_of(0.3 + 3 * torch.rand(400, 2), torch.rand(400)))
    channels = torch.rand(400, 20)
    shading, _, _ = splats.blend_gbuffer(channels)
    ShadingChannels(channels).lit.uniform_()
    expected, _, _ = splats.blend_gbuffer(channels)
    assert not torch.allclose(shading.packed, expected.packed, atol=0.1)
    splats.relight_gbuffer(channels, shading)
    assert torch.allclose(shading.packed, expected.packed, atol=1e-5)


@pytest.mark.parametrize("count, spread", [(40, 1.0), (900, 1e-6), (900, 1.0), (5000, 1e6)])
def test_the_nearest_splat_is_drawn_first(backend, count, spread):
    """Whatever the number of splats in a bin, and of bits in which their depths differ. Ties go by index."""
    depths = 1 + spread * torch.rand(count)
    conics = torch.tensor([1e-6, 0, 1e-6]).repeat(count, 1)
    opacity = 0.004
    arguments = (torch.ones(count, 2), conics, torch.full((count,), opacity), depths, torch.full((count,), 9).int())
    colours = torch.rand(count, 1)
    image, _ = SortedSplats(*arguments, 2, 2).blend(colours)
    weights = opacity * (1 - opacity) ** torch.arange(count)
    assert float(image[0, 0]) == pytest.approx(float(weights @ colours[depths.argsort(stable=True)]), abs=2e-4)
