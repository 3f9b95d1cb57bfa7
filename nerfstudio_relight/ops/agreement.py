"""Every operation beside its twin, which is what runs on float64: for the tests, and for `ns-relight check
--devices`."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.ops import grid, image, rasterization, sh, shading, shadows, surface
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.ops.tracing import Bvh


class Case(NamedTuple):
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
    """The outputs, and the gradients for one fixed random cotangent, on the CPU."""
    arguments = {
        name: value.detach().to(device) if isinstance(value, Tensor) else value for name, value in inputs.items()
    }
    for name, value in arguments.items():
        if isinstance(value, Tensor) and value.is_floating_point():
            arguments[name] = value.to(dtype).requires_grad_(name in differentiable)
    outputs = operation(**arguments)
    outputs = [outputs] if isinstance(outputs, Tensor) else [output for output in outputs if isinstance(output, Tensor)]
    found = {f"output {index}": output for index, output in enumerate(outputs)}
    if differentiable:
        generator = torch.Generator().manual_seed(1)
        torch.stack(
            [(output * torch.randn(output.shape, generator=generator).to(device)).sum() for output in outputs]
        ).sum().backward()
    for name in differentiable:
        found[f"gradient of {name}"] = (
            torch.zeros_like(arguments[name]) if arguments[name].grad is None else arguments[name].grad
        )
    return {name: values.detach().cpu() for name, values in found.items()}


def both_versions(
    operation: Callable[..., Any], inputs: dict[str, Any], differentiable: Collection[str], device: torch.device
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    twin = results(operation, inputs, differentiable, torch.device("cpu"), torch.float64)
    return results(operation, inputs, differentiable, device, torch.float32), twin


def render_in(tree: Octree) -> Callable[..., Tensor]:
    return lambda leaves, **rest: tree.to(leaves.device).render(leaves, **rest)


def on_surface(operation: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda **inputs: operation(surface.Surface(*map(inputs.pop, surface.Surface._fields)), **inputs)


def _visibility(directions: Tensor, **splats: Tensor) -> Tensor:
    return Bvh(**splats).trace(splats["means"][:64], splats["normals"][:64], directions, 0.05)[0]


def cases(count: int) -> Iterator[Case]:
    """Random inputs for `count` primitives."""
    rand, randn = torch.rand, torch.randn
    lights = torch.tensor([[3, 1, 2, 1, 20, 10, 5, 0], [0, 0.6, 0.8, 0, 1, 2, 3, 0.01]])
    points = {"means": randn(count, 3) / 2}
    normals, eye = {"normals": normalize(randn(count, 3), dim=-1)}, {"eye": torch.tensor([1.0, -2, 3])}
    splats = points | {"quats": randn(count, 4), "scales": 0.02 + 0.05 * rand(count, 3), "opacities": 0.9 * rand(count)}
    viewmat = torch.eye(4).index_put((torch.tensor(2), torch.tensor(3)), torch.tensor(4.0))
    camera = {
        "viewmats": viewmat[None],
        "Ks": torch.tensor([[[60.0, 0, 32], [0, 60, 24], [0, 0, 1]]]),
        "width": 64,
        "height": 48,
    }
    yield Case("rasterization", rasterization, splats | camera | {"colors": rand(count, 3)}, [*splats, "colors"])
    yield Case("SH basis", sh.sh_basis, {"directions": randn(count, 3), "degree": 4}, ["directions"])
    pair = {"predicted": rand(40, 50, 3), "target": rand(40, 50, 3), "ssim_weight": 0.2}
    yield Case("photometric loss", image.photometric_loss, pair, ["predicted"])

    learned = {"direct": randn(count, 16), "indirect": randn(count, 3, 16), "lights": lights}
    yield Case("BiGS transfer", shading.transfer, points | learned | {"direct_used": 16, "indirect_used": 9}, learned)
    lit = {"albedo": rand(count, 3), "direct": rand(2, count)}
    learned = (
        lit | normals | {"highlight": 0.2 + 0.8 * rand(count, 5), "scattering": randn(count, 15), "lights": lights}
    )
    yield Case("BiGS lobes", shading.reflect_lobes, points | eye | learned, learned)
    learned = lit | {"scattering": randn(count, 3, 325) / 2}
    fixed = points | eye | {"lights": lights, "degree": 4, "probes": randn(2, count, 3)}
    yield Case("BiGS triangle", shading.reflect_triangle, fixed | learned, learned)
    yield Case(
        "BiGS triangle for a map",
        shading.apply_triangle,
        {"triangles": learned["scattering"], "vectors": randn(count, 3, 25)},
    )
    learned, depths = (
        {
            "means2d": 64 * rand(count, 2),
            "conics": 0.1 * rand(count, 3) + torch.tensor([0.2, 0, 0.2]),
            "opacities": rand(count),
        },
        rand(count),
    )
    fixed = {
        "radii": torch.ones(count, dtype=torch.int32),
        "cast_depths": depths + 0.05,
        "fade_lengths": 0.05 + 0 * depths,
        "receive_depths": depths,
    }
    yield Case("shadows", shadows.transmittance, learned | fixed | {"size": 64}, learned)

    yield Case("PRTGS transfer", surface.apply_transfer, {"transfer": randn(count, 36), "light": randn(36, 3)})
    yield Case("ray tracing", _visibility, splats | normals | {"directions": normalize(randn(16, 3), dim=-1)})
    material = (
        points
        | normals
        | eye
        | {"albedo": rand(count, 3), "roughness": 0.2 + 0.8 * rand(count, 1), "metallic": rand(count, 1)}
    )
    yield Case(
        "PRTGS lamps", on_surface(surface.reflect_lamps), material | {"lights": lights, "shadows": rand(2, count)}
    )
    tables = {"prefiltered": rand(3, 5, 5, 3), "to_map": torch.eye(3), "responses": rand(4, 4, 2)}
    yield Case(
        "PRTGS sky",
        on_surface(surface.reflect_sky),
        material | tables | {"blocked": randn(count, 16) / 3, "bounced": rand(count, 3)},
    )

    yield Case("grid lookup", grid.interpolate, {"table": randn(9, 8, 7, 16), "points": rand(count, 3)}, ["table"])
    cells = (rand(16, 16, 16) < 0.2).nonzero()
    tree, rays = (
        Octree.of_cells(cells, 4, torch.tensor([[-1.0] * 3, [1.0] * 3])),
        {"origins": points["means"], "directions": normals["normals"]},
    )
    yield Case(
        "octree",
        render_in(tree),
        rays | {"leaves": randn(len(cells), 28) * torch.tensor([1] * 27 + [10]), "stop": 0},
        ["leaves"],
    )
