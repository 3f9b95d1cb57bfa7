"""`gsplat.rasterization` for every device."""

import functools
import math
from typing import Any, Literal

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.blending import SortedSplats
from nerfstudio_relight.ops.dispatch import check_shapes
from nerfstudio_relight.ops.projection import project
from nerfstudio_relight.ops.records import ProjectedGaussians, ProjectionOptions
from nerfstudio_relight.ops.sh import sh_basis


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
    """
    if means.is_cuda:
        arguments = dict(locals())
        import gsplat

        return gsplat.rasterization(**arguments)
    lacking = {
        "covars": covars is not None,
        "sparse_grad=True": sparse_grad,
        "distributed=True": distributed,
        f"camera_model={camera_model!r}": camera_model not in ("pinhole", "ortho"),
        f"tile_size={tile_size}": tile_size != 16,
    }
    for option, asked in lacking.items():
        if asked:
            raise NotImplementedError(f"{option} is not available on the CPU: leave it at its default, or use CUDA")
    if render_mode not in ("RGB", "D", "ED", "RGB+D", "RGB+ED"):
        raise ValueError(f"expected render_mode RGB, D, ED, RGB+D or RGB+ED, got {render_mode!r}")
    if rasterize_mode not in ("classic", "antialiased"):
        raise ValueError(f"expected rasterize_mode classic or antialiased, got {rasterize_mode!r}")
    color_axes = "N D" if sh_degree is None else "N K 3"
    per_camera = colors.dim() > len(color_axes.split())
    sizes = check_shapes(
        means=(means, "N 3"),
        opacities=(opacities, "N"),
        viewmats=(viewmats, "C 4 4"),
        Ks=(Ks, "C 3 3"),
        colors=(colors, f"C {color_axes}" if per_camera else color_axes),
        backgrounds=(backgrounds if "RGB" in render_mode else None, "C D" if sh_degree is None else "C 3"),
    )
    if sh_degree is not None and (sh_degree + 1) ** 2 > sizes["K"]:
        raise ValueError(f"expected {(sh_degree + 1) ** 2} coefficients for sh_degree={sh_degree}, got {sizes['K']}")

    lens = ProjectionOptions(width, height, eps2d, camera_model == "ortho", near_plane, far_plane, radius_clip)
    views = [project(means, quats, scales, viewmat, K, lens) for viewmat, K in zip(viewmats, Ks)]
    seen = ProjectedGaussians(*map(_stack, zip(*views)))
    meta: dict[str, Any] = {name: getattr(seen, name) for name in ("radii", "means2d", "depths", "conics")}
    meta["opacities"] = (
        opacities * seen.compensations if rasterize_mode == "antialiased" else opacities.expand_as(seen.depths)
    )
    camera_ids = gaussian_ids = None
    rows: list[Any] = list(range(sizes["C"]))
    if packed:
        camera_ids, gaussian_ids = seen.radii.nonzero(as_tuple=True)
        flat_ids = camera_ids * sizes["N"] + gaussian_ids
        meta = {name: values.flatten(0, 1).index_select(0, flat_ids) for name, values in meta.items()}
        ends = (seen.radii > 0).sum(1).cumsum(0).tolist()
        rows = [slice(start, end) for start, end in zip([0, *ends], ends)]
    means2d = meta["means2d"]
    if absgrad:
        means2d.absgrad = torch.zeros_like(means2d)

    images, alphas = [], []
    for camera, row in enumerate(rows):
        channels = colors[camera] if per_camera else colors
        if sh_degree is not None:
            basis = sh_basis(means - torch.linalg.inv(viewmats[camera])[:3, 3], sh_degree)
            channels = ((basis[:, :, None] * channels[:, : basis.shape[1]]).sum(1) + 0.5).clamp(min=0)
        if gaussian_ids is not None:
            channels = channels.index_select(0, gaussian_ids[row])
        own = {name: values[row] for name, values in meta.items()}
        if render_mode != "RGB":
            depths = own["depths"][:, None]
            channels = torch.cat([channels, depths], -1) if "RGB" in render_mode else depths
        on_absgrad = functools.partial(Tensor.add_, means2d.absgrad[row]) if absgrad else None
        image, alpha = SortedSplats(**own, width=width, height=height).blend(channels, on_absgrad)  # type: ignore[arg-type]
        if backgrounds is not None and "RGB" in render_mode:
            image = image + (1 - alpha) * torch.nn.functional.pad(backgrounds[camera], (0, int("D" in render_mode)))
        if "ED" in render_mode:
            image = torch.cat([image[..., :-1], image[..., -1:] / alpha.clamp(min=1e-10)], -1)
        images.append(image)
        alphas.append(alpha)
    meta.update(camera_ids=camera_ids, gaussian_ids=gaussian_ids, width=width, height=height, n_cameras=sizes["C"])
    meta.update(tile_size=tile_size, tile_width=math.ceil(width / 16), tile_height=math.ceil(height / 16))
    return _stack(images), _stack(alphas), meta


def _stack(tensors: Any) -> Tensor:
    """`torch.stack` that does not copy the usual single camera's data."""
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)
