"""`gsplat.rasterization` for every device."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.blending import SortedSplats
from nerfstudio_relight.ops.dispatch import check_shapes, gsplat_for
from nerfstudio_relight.ops.projection import project
from nerfstudio_relight.ops.records import ProjectedGaussians, ProjectionOptions
from nerfstudio_relight.ops.sh import sh_basis

_TILE_SIZE = 16  # in pixels; the only size that the CPU follows


def rasterization(
    means: Float[Tensor, "N 3"],
    quats: Float[Tensor, "N 4"],
    scales: Float[Tensor, "N 3"],
    opacities: Float[Tensor, " N"],
    colors: Tensor,
    viewmats: Float[Tensor, "C 4 4"],
    Ks: Float[Tensor, "C 3 3"],
    width: int,
    height: int,
    near_plane: float = 0.01,
    far_plane: float = 1e10,
    radius_clip: float = 0.0,
    eps2d: float = 0.3,
    sh_degree: int | None = None,
    packed: bool = True,
    tile_size: int = 16,
    backgrounds: Tensor | None = None,
    render_mode: Literal["RGB", "D", "ED", "RGB+D", "RGB+ED"] = "RGB",
    sparse_grad: bool = False,
    absgrad: bool = False,
    rasterize_mode: Literal["classic", "antialiased"] = "classic",
    channel_chunk: int = 32,
    distributed: bool = False,
    camera_model: Literal["pinhole", "ortho", "fisheye"] = "pinhole",
    covars: Tensor | None = None,
) -> tuple[Float[Tensor, "C H W D"], Float[Tensor, "C H W 1"], dict[str, Any]]:
    """Draws Gaussians, with the arguments, results and numerical rules of `gsplat.rasterization`.

    CUDA tensors go to gsplat. On the CPU, `covars`, `sparse_grad`, `distributed`, fisheye cameras and a `tile_size`
    other than 16 raise NotImplementedError, and the third result leaves out gsplat's lists of tile intersections.

    Returns:
        The images [C, H, W, D], their alphas [C, H, W, 1], and gsplat's dictionary of intermediate results.
    """
    if means.is_cuda:
        arguments = dict(locals())
        return gsplat_for(means).rasterization(**arguments)
    unsupported = {
        "covars": covars is not None,
        "sparse_grad=True": sparse_grad,
        "distributed=True": distributed,
        f"camera_model={camera_model!r}": camera_model not in ("pinhole", "ortho"),
        f"tile_size={tile_size}": tile_size != _TILE_SIZE,
    }
    for option, requested in unsupported.items():
        if requested:
            raise NotImplementedError(f"{option} is not available on the CPU: leave it at its default, or use CUDA")
    if render_mode not in ("RGB", "D", "ED", "RGB+D", "RGB+ED"):
        raise ValueError(f"expected render_mode RGB, D, ED, RGB+D or RGB+ED, got {render_mode!r}")
    if rasterize_mode not in ("classic", "antialiased"):
        raise ValueError(f"expected rasterize_mode classic or antialiased, got {rasterize_mode!r}")
    with_color = "RGB" in render_mode
    with_depth = "D" in render_mode
    if not with_color:
        backgrounds = None
    color_axes = "N D" if sh_degree is None else "N K 3"
    colors_per_camera = colors.dim() > len(color_axes.split())
    sizes = check_shapes(
        means=(means, "N 3"),
        opacities=(opacities, "N"),
        viewmats=(viewmats, "C 4 4"),
        Ks=(Ks, "C 3 3"),
        colors=(colors, f"C {color_axes}" if colors_per_camera else color_axes),
        backgrounds=(backgrounds, "C D" if sh_degree is None else "C 3"),
    )
    if sh_degree is not None and (sh_degree + 1) ** 2 > sizes["K"]:
        raise ValueError(f"expected {(sh_degree + 1) ** 2} coefficients for sh_degree={sh_degree}, got {sizes['K']}")

    options = ProjectionOptions(
        width,
        height,
        blur=eps2d,
        orthographic=camera_model == "ortho",
        near=near_plane,
        far=far_plane,
        radius_clip=radius_clip,
    )
    projections = [project(means, quats, scales, viewmat, K, options) for viewmat, K in zip(viewmats, Ks)]
    projected = ProjectedGaussians(*(_stack(field) for field in zip(*projections)))
    meta: dict[str, Any] = {name: getattr(projected, name) for name in ("radii", "means2d", "depths", "conics")}
    if rasterize_mode == "antialiased":
        meta["opacities"] = opacities * projected.compensations
    else:
        meta["opacities"] = opacities.expand_as(projected.depths)

    # Unpacked, meta's tensors are [C, N, ...]. Packed, they list the visible Gaussians, camera after camera.
    camera_ids = None
    gaussian_ids = None
    rows_of_cameras: Sequence[int | slice] = range(sizes["C"])
    if packed:
        camera_ids, gaussian_ids = projected.radii.nonzero(as_tuple=True)
        flat_ids = camera_ids * sizes["N"] + gaussian_ids
        meta = {name: values.flatten(0, 1).index_select(0, flat_ids) for name, values in meta.items()}
        ends = (projected.radii > 0).sum(1).cumsum(0).tolist()
        rows_of_cameras = [slice(start, end) for start, end in zip([0, *ends], ends)]
    means2d = meta["means2d"]
    if absgrad:
        means2d.absgrad = torch.zeros_like(means2d)

    images = []
    alphas = []
    for camera, rows in enumerate(rows_of_cameras):
        channels = colors[camera] if colors_per_camera else colors
        if sh_degree is not None:
            channels = _evaluate_sh_colors(channels, sh_degree, means, viewmats[camera])
        if gaussian_ids is not None:
            channels = channels.index_select(0, gaussian_ids[rows])
        splats = {name: values[rows] for name, values in meta.items()}
        if with_depth:
            depths = splats["depths"][:, None]
            channels = torch.cat([channels, depths], -1) if with_color else depths
        on_absgrad: Any = functools.partial(Tensor.add_, means2d.absgrad[rows]) if absgrad else None
        image, alpha = SortedSplats(**splats, width=width, height=height).blend(channels, on_absgrad)
        if backgrounds is not None:
            transmittance = 1 - alpha
            background = torch.nn.functional.pad(backgrounds[camera], (0, int(with_depth)))  # its depth is 0
            image = image + transmittance * background
        if "ED" in render_mode:
            image = _with_expected_depth(image, alpha)
        images.append(image)
        alphas.append(alpha)
    meta.update(
        camera_ids=camera_ids,
        gaussian_ids=gaussian_ids,
        width=width,
        height=height,
        n_cameras=sizes["C"],
        tile_size=tile_size,
        tile_width=math.ceil(width / _TILE_SIZE),
        tile_height=math.ceil(height / _TILE_SIZE),
    )
    return _stack(images), _stack(alphas), meta


def _evaluate_sh_colors(
    coefficients: Float[Tensor, "N K 3"], degree: int, means: Tensor, viewmat: Tensor
) -> Float[Tensor, "N 3"]:
    """Each Gaussian's colour along the ray from the camera, with gsplat's offset of 0.5."""
    eye = torch.linalg.inv(viewmat)[:3, 3]
    basis = sh_basis(means - eye, degree)
    colors = (basis[:, :, None] * coefficients[:, : basis.shape[1]]).sum(1)
    return (colors + 0.5).clamp(min=0)


def _with_expected_depth(image: Float[Tensor, "H W D"], alpha: Float[Tensor, "H W 1"]) -> Float[Tensor, "H W D"]:
    """Divides the last channel, the accumulated depth, by alpha."""
    return torch.cat([image[..., :-1], image[..., -1:] / alpha.clamp(min=1e-10)], -1)


def _stack(tensors: Sequence[Tensor]) -> Tensor:
    """`torch.stack` that does not copy the usual single camera's data."""
    return tensors[0][None] if len(tensors) == 1 else torch.stack(list(tensors))
