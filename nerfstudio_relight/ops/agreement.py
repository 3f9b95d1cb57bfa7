"""Runs each operation on its kernels and on its twin, for the tests, the preflight and `ns-relight check --devices`.

No kernel takes float64, so float64 inputs select the twin.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, rand, randn
from torch.nn.functional import normalize

from nerfstudio_relight.ops import deferred, grid, image, rasterization, sh, shading, surface
from nerfstudio_relight.ops.adam import sparse_adam_step
from nerfstudio_relight.ops.blending import SortedSplats
from nerfstudio_relight.ops.horizon import find_horizon
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.ops.projection import depth_slopes, project
from nerfstudio_relight.ops.records import (
    DepthChannels,
    Highlight,
    LightTable,
    ProjectionOptions,
    Scattering,
    ShadingChannels,
    SplatMaterials,
    Surface,
)
from nerfstudio_relight.ops.relief import shade_relief
from nerfstudio_relight.ops.relief_cases import horizon_inputs, shading_inputs
from nerfstudio_relight.ops.shadows import ShadowCasters, sweep_slices
from nerfstudio_relight.ops.smooth_octree import SmoothOctree
from nerfstudio_relight.ops.tracing import Bvh

MAX_RELATIVE_ERROR = 5e-3
GSPLAT_CASES = ("rasterization", "G-buffer blending")
"""The cases that gsplat's extension runs on a GPU."""
_PACKED_RECORDS = (LightTable, Highlight, Scattering, ShadingChannels, DepthChannels)


class Case(NamedTuple):
    """An operation, its keyword arguments, and the names of those whose gradients are compared."""

    name: str
    operation: Callable[..., Any]
    inputs: dict[str, Any]
    differentiable: Collection[str] = ()


def results(
    operation: Callable[..., Any],
    inputs: dict[str, Any],
    differentiable: Collection[str],
    device: torch.device,
    dtype: torch.dtype,
) -> dict[str, Tensor]:
    """Runs an operation on this device and in this precision.

    Returns:
        On the CPU, "output 0", "output 1", ... and "gradient of NAME" for each differentiable input, under one fixed
        random cotangent. A packed record's gradient is that of its tensor.
    """
    arguments = {
        name: _as_argument(value, device, dtype, requires_grad=name in differentiable) for name, value in inputs.items()
    }
    returned = operation(**arguments)
    if isinstance(returned, Tensor):
        returned = [returned]
    outputs = [output for output in returned if isinstance(output, Tensor)]
    named = {f"output {index}": output for index, output in enumerate(outputs)}
    if differentiable:
        generator = torch.Generator().manual_seed(1)
        cotangents = [randn(output.shape, generator=generator).to(device) for output in outputs]
        products = [(output * cotangent).sum() for output, cotangent in zip(outputs, cotangents)]
        torch.stack(products).sum().backward()
    for name in differentiable:
        argument = arguments[name]
        tensor = argument.packed if isinstance(argument, _PACKED_RECORDS) else argument
        named[f"gradient of {name}"] = torch.zeros_like(tensor) if tensor.grad is None else tensor.grad
    return {name: values.detach().cpu() for name, values in named.items()}


def _as_argument(value: Any, device: torch.device, dtype: torch.dtype, requires_grad: bool) -> Any:
    """A tensor or a packed record as a new leaf of autograd's graph. Anything else is returned as it is."""
    if isinstance(value, _PACKED_RECORDS):
        return type(value)(_as_argument(value.packed, device, dtype, requires_grad))
    if not isinstance(value, Tensor):
        return value
    tensor = value.detach().to(device)
    if not tensor.is_floating_point():
        return tensor
    return tensor.to(dtype).requires_grad_(requires_grad)


def both_versions(
    operation: Callable[..., Any], inputs: dict[str, Any], differentiable: Collection[str], device: torch.device
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The `results` of the kernels on this device, and those of the twin on the CPU."""
    from_twin = results(operation, inputs, differentiable, torch.device("cpu"), torch.float64)
    from_kernels = results(operation, inputs, differentiable, device, torch.float32)
    return from_kernels, from_twin


def relative_error(case: Case, device: torch.device) -> float:
    """The largest error of any output or gradient on this device, relative to the twin's norm. It may be NaN."""
    actual, expected = both_versions(case.operation, case.inputs, case.differentiable, device)
    errors = []
    for name, values in expected.items():
        twin = values.double()
        errors.append((actual[name] - twin).norm() / (twin.norm() + 1e-12))
    return float(torch.stack(errors).max())


def render_in(tree: Octree) -> Callable[..., Tensor]:
    """`tree.render` as an operation that moves the tree to its leaves' device."""

    def render(leaves: Tensor, **rest: Any) -> Tensor:
        return tree.to(leaves.device).render(leaves, **rest)

    return render


def on_surface(operation: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Adapts an operation whose first argument is a `Surface` to take that record's fields by name."""

    def from_fields(**inputs: Any) -> Tensor:
        fields = {name: inputs.pop(name) for name in Surface._fields}
        return operation(Surface(**fields), **inputs)

    return from_fields


def cases(count: int) -> Iterator[Case]:
    """A case for each operation, with random inputs for `count` splats."""
    point_light = [3, 1, 2, 1, 20, 10, 5, 0]
    distant_light = [0, 0.6, 0.8, 0, 1, 2, 3, 0.01]
    lights = LightTable(torch.tensor([point_light, distant_light]))
    eye = torch.tensor([1.0, -2, 3])
    means = randn(count, 3) / 2
    normals = normalize(randn(count, 3), dim=-1)
    splats = {
        "means": means,
        "quats": randn(count, 4),
        "scales": 0.02 + 0.05 * rand(count, 3),
        "opacities": 0.9 * rand(count),
    }
    yield _rasterization_case(splats)
    yield Case("SH basis", sh.sh_basis, {"directions": randn(count, 3), "degree": 4}, ["directions"])
    images = {"predicted": rand(40, 50, 3), "target": rand(40, 50, 3)}
    yield Case("photometric loss", image.photometric_loss, images | {"ssim_weight": 0.2}, ["predicted"])
    yield from _bigs_cases(means, normals, lights, eye)
    yield _shadow_case(count)
    shifts = {name: torch.randint(-5, 6, (4, 3, 2)) for name in ("at_casters", "at_receivers")}
    yield Case("soft shadows", sweep_slices, {"opacities": rand(4, 20, 20)} | shifts)
    yield from deferred_cases(count, lights)
    yield from _prtgs_cases(splats, normals, lights, eye)
    yield from _plenoctree_cases(origins=means, directions=normals)
    for light, is_point in (("distant light", False), ("point light", True)):
        yield Case(f"horizon, {light}", find_horizon, horizon_inputs(is_point=is_point))
        yield Case(f"relief, {light}", shade_relief, shading_inputs(count, is_point=is_point))


def _rasterization_case(splats: dict[str, Tensor]) -> Case:
    viewmat = torch.eye(4)
    viewmat[2, 3] = 4.0
    K = torch.tensor([[60.0, 0, 32], [0, 60, 24], [0, 0, 1]])
    camera = {"viewmats": viewmat[None], "Ks": K[None], "width": 64, "height": 48}
    learned = splats | {"colors": rand(len(splats["means"]), 3)}
    return Case("rasterization", rasterization, learned | camera, list(learned))


def _bigs_cases(means: Tensor, normals: Tensor, lights: LightTable, eye: Tensor) -> Iterator[Case]:
    count = len(means)
    learned: dict[str, Any] = {"direct": randn(count, 16), "indirect": randn(count, 3, 16), "lights": lights}
    fixed: dict[str, Any] = {"means": means, "direct_used": 16, "indirect_used": 9}
    yield Case("BiGS transfer", shading.transfer, fixed | learned, list(learned))

    diffuse = {"albedo": rand(count, 3), "direct": rand(len(lights), count)}
    learned = {
        **diffuse,
        "normals": normals,
        "highlight": Highlight(0.2 + 0.8 * rand(count, Highlight.COLUMNS)),
        "scattering": Scattering(randn(count, Scattering.COLUMNS)),
        "lights": lights,
    }
    fixed = {"means": means, "eye": eye}
    yield Case("BiGS lobes", shading.reflect_lobes, fixed | learned, list(learned))

    triangles = randn(count, 3, shading.triangle_size(degree=4)) / 2
    learned = diffuse | {"scattering": triangles}
    fixed = {"means": means, "eye": eye, "lights": lights, "degree": 4, "probes": randn(2, count, 3)}
    yield Case("BiGS triangle", shading.reflect_triangle, fixed | learned, list(learned))

    fixed = {"triangles": triangles, "vectors": randn(count, 3, 25)}
    yield Case("BiGS triangle for a map", shading.apply_triangle, fixed)


def transmittance(points: Tensor, depths: Tensor, reach: float = torch.inf, **casters: Any) -> Tensor:
    """`ShadowCasters` as one operation."""
    return ShadowCasters(**casters).transmittance(points, depths, reach)


def _shadow_case(count: int) -> Case:
    size = 64
    learned = {
        "means2d": size * rand(count, 2),
        "conics": 0.1 * rand(count, 3) + torch.tensor([0.2, 0, 0.2]),
        "opacities": rand(count),
        "points": size * rand(count, 2),
    }
    depths = rand(count)
    fixed = {
        "radii": torch.ones(count, dtype=torch.int32),
        "cast_depths": depths + 0.05,
        "fade_lengths": torch.full_like(depths, 0.05),
        "depths": rand(count),
        "size": size,
    }
    return Case("shadows", transmittance, learned | fixed, list(learned))


def deferred_cases(count: int, lights: LightTable, size: tuple[int, int] = (45, 38)) -> Iterator[Case]:
    """The cases of deferred shading, for `count` splats, the first of `lights`, and an image of width and height."""
    width, height = size
    K = torch.tensor([[60.0, 0, width / 2], [0, 55, height / 2], [0, 0, 1]])
    pose = torch.cat([torch.linalg.qr(randn(3, 3)).Q, randn(3, 1) / 4], -1)
    up_frame = torch.linalg.qr(randn(3, 3)).Q
    means = randn(count, 3) / 2
    fixed: dict[str, Any] = {"means": means, "eye": torch.tensor([1.0, -2, 3])}
    materials = {name: randn(count, columns) / 2 for name, columns in deferred.MATERIAL_WIDTHS.items()}
    on_screen = {"means2d": rand(count, 2) * torch.tensor(size), "depths": 1 + rand(count)}

    learned: dict[str, Any] = {"bounce": rand(count, 3), "visibility": rand(count), "light": lights[0]}
    learned |= materials | on_screen
    inputs = fixed | learned | {"slopes": randn(count, 2) / 50}
    yield Case("G-buffer channels", _on_materials(deferred.gbuffer_channels), inputs, list(learned))
    yield Case("G-buffer channels, half unseen", _first_half_of_channels, inputs, [*materials, *on_screen, "bounce"])

    inputs = {"bounce": rand(count, 3), "visibility": rand(len(lights), count), "lights": lights, "up_frame": up_frame}
    yield Case("shading of splats", _on_materials(deferred.shade_splats), fixed | materials | inputs)

    inputs = {"means": means + torch.tensor([0, 0, 3.0]), "quats": randn(count, 4), "scales": 0.1 * rand(count, 3)}
    camera = {"viewmat": torch.eye(4), "K": K, "options": ProjectionOptions(width, height)}
    yield Case("depth slopes", _projected_slopes, inputs | camera)

    conics = 0.1 * rand(count, 3) + torch.tensor([0.2, 0, 0.2])
    learned = {"means2d": on_screen["means2d"], "conics": conics, "opacities": rand(count), "channels": rand(count, 20)}
    inputs = {"depths": on_screen["depths"], "radii": torch.full((count,), 12).int(), "width": width, "height": height}
    yield Case("G-buffer blending", _blended_gbuffer, learned | inputs, list(learned))

    # A noisy plane, with a band of rows that show no surface.
    share = (0.1 + 0.9 * rand(height, width, 1)) * (torch.arange(height) % 9 > 1)[:, None, None]
    plane = torch.cat([torch.ones_like(share), 2 + 0.3 * rand(height, width, 1), randn(height, width, 2) / 1000], -1)
    planes = DepthChannels(share * plane)
    yield Case("depth confidence", deferred.depth_confidence, {"planes": planes, "K": K})

    for orthographic in (False, True):
        learned = {"planes": planes, "camera_to_light": torch.eye(4)[:3] + randn(3, 4) / 10}
        inputs = {"K": K, "light_K": 1.1 * K, "orthographic": orthographic}
        name = "pixels under a sun" if orthographic else "pixels under a lamp"
        yield Case(name, deferred.pixel_receivers, learned | inputs, list(learned))

    channels = ShadingChannels(0.3 + 0.7 * rand(height, width, ShadingChannels.COLUMNS))
    channels.normal.normal_()
    channels.anisotropy.normal_()
    learned = {
        "shading": ShadingChannels(share * channels.packed),
        "planes": planes,
        "transmittance": rand(height, width),
    }
    inputs = {
        "confidence": rand(height, width) * share[..., 0],
        "camera_to_world": pose,
        "K": K,
        "light": lights[0],
        "up_frame": up_frame,
    }
    yield Case("shading of pixels", deferred.shade_pixels, learned | inputs, list(learned))

    inputs = {name: rand(count, 3) for name in ("values", "first", "second")}
    yield Case("sparse Adam", _stepped, inputs | {"gradients": randn(count, 3) * (rand(count, 1) < 0.3)})


def _on_materials(operation: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def from_fields(**inputs: Any) -> Tensor:
        materials = SplatMaterials._make(inputs.pop(name) for name in SplatMaterials._fields)
        return operation(materials=materials, **inputs)

    return from_fields


def _first_half_of_channels(**inputs: Any) -> Tensor:
    """The other splats then get no gradient, as those out of sight do."""
    return _on_materials(deferred.gbuffer_channels)(**inputs).tensor_split(2)[0]


def _projected_slopes(**inputs: Any) -> Tensor:
    return depth_slopes(**inputs, radii=project(**inputs).radii)


def _blended_gbuffer(channels: Tensor, **splats: Any) -> tuple[Tensor, ...]:
    shading_channels, planes, alpha = SortedSplats(**splats).blend_gbuffer(channels)
    return shading_channels.packed, planes.packed, alpha


def _stepped(values: Tensor, gradients: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
    values, first, second = (tensor.clone() for tensor in (values, first, second))
    sparse_adam_step(values, gradients, first, second, rate=0.1, eps=1e-8)
    return values, first, second


def _prtgs_cases(splats: dict[str, Tensor], normals: Tensor, lights: LightTable, eye: Tensor) -> Iterator[Case]:
    count = len(normals)
    yield Case("PRTGS transfer", surface.apply_transfer, {"transfer": randn(count, 36), "light": randn(36, 3)})

    directions = normalize(randn(16, 3), dim=-1)
    yield Case("ray tracing", _traced_visibility, splats | {"normals": normals, "directions": directions})

    common = {
        "means": splats["means"],
        "normals": normals,
        "albedo": rand(count, 3),
        "roughness": 0.2 + 0.8 * rand(count, 1),
        "metallic": rand(count, 1),
        "eye": eye,
    }
    lamps = {"lights": lights, "shadows": rand(len(lights), count)}
    yield Case("PRTGS lamps", on_surface(surface.reflect_lamps), common | lamps)

    sky = {
        "prefiltered": rand(3, 5, 5, 3),
        "map_to_world": torch.eye(3),
        "responses": rand(4, 4, 2),
        "blocked": randn(count, 16) / 3,
        "bounced": rand(count, 3),
    }
    yield Case("PRTGS sky", on_surface(surface.reflect_sky), common | sky)
    yield Case("PRTGS lamps, with Burley", on_surface(surface.reflect_lamps), common | lamps | {"burley": True})
    for_map = {name: sky[name] for name in ("prefiltered", "map_to_world", "responses")}
    yield Case("PRTGS map", on_surface(surface.reflect_map), common | for_map)
    for_shares = {name: sky[name] for name in ("blocked", "responses")}
    yield Case("PRTGS lobe shares", on_surface(surface.lobe_shares), common | for_shares)


def _traced_visibility(directions: Tensor, **splats: Tensor) -> Tensor:
    """From the first few splats only, because the twin tests every ray against every splat."""
    origins = splats["means"][:64]
    normals = splats["normals"][:64]
    visibility, _ = Bvh(**splats).trace(origins, normals, directions, slab=0.05)
    return visibility


def _plenoctree_cases(origins: Tensor, directions: Tensor) -> Iterator[Case]:
    yield Case(
        "grid lookup", grid.interpolate, {"table": randn(9, 8, 7, 16), "points": rand(len(origins), 3)}, ["table"]
    )

    cells = (rand(16, 16, 16) < 0.2).nonzero()
    tree = Octree.from_cells(cells, depth=4, box=torch.tensor([[-1.0] * 3, [1.0] * 3]))
    column_scales = torch.tensor([1] * 27 + [10])  # RGB coefficients of degree 2, then density
    leaves = randn(len(cells), len(column_scales)) * column_scales
    inputs = {"leaves": leaves, "origins": origins, "directions": directions, "stop": 0}
    yield Case("octree", render_in(tree), inputs, ["leaves"])

    # A ball whose density fades out before the lattice ends, so that no sample hangs on rounding at a face.
    voxels = torch.ones(16, 16, 16).nonzero()
    smooth_leaves = randn(len(voxels), len(column_scales))
    smooth_leaves[:, -1] = 2 - 0.25 * (voxels - 7.5).square().sum(-1)
    smooth_tree = SmoothOctree.from_cells(voxels, depth=4, box=tree.box)
    yield Case("smooth octree", render_in(smooth_tree), inputs | {"leaves": smooth_leaves}, ["leaves"])
