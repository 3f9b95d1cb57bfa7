"""Where training starts when a capture comes with no points: its visual hull, or for one view its relief."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import light_table, seen_from
from nerfstudio_relight.training.framing import evenly_spaced, looked_at, view_of

_MOST_VIEWS, _VOXELS = 48, 80
_BLACK = 0.002  # of the brightest pixel
_PIXEL_SCALE = 0.35


@dataclass(frozen=True)
class InitialPoints:
    points: Float[Tensor, "N 3"]
    normals: Float[Tensor, "N 3"]
    """Of length 1 on a surface, and shorter where there may be none."""
    size: float
    """The splats' standard deviation."""
    opacity: float
    reflectance: Float[Tensor, "N 3"] | None = None
    """Radiance over irradiance at normal incidence, where it is known."""

    def bounds(self) -> tuple[Tensor, float]:
        """The centre and radius of a sphere around the points."""
        centre = (self.points.amin(0) + self.points.amax(0)) / 2
        return centre, 1.1 * float((self.points - centre).norm(dim=-1).max()) + self.size


def initial_geometry(initial_points: InitialPoints) -> dict[str, Tensor]:
    """Splatfacto's parameters: round splats in a volume, and flat ones on a surface."""
    (x, y, z), on_surface = initial_points.normals.unbind(-1), initial_points.normals.norm(dim=-1)
    scales = torch.full_like(initial_points.points, math.log(initial_points.size))
    scales[:, 2] -= on_surface
    quats = normalize(torch.stack([on_surface + z + 1e-4, -y, x, torch.zeros_like(x)], -1), dim=-1)  # +z to the normal
    return {
        "means": initial_points.points.clone(),
        "scales": scales,
        "quats": quats,
        "opacities": torch.full((len(x), 1), initial_points.opacity).logit(),
    }


def stands_alone(frames: list[Frame]) -> bool:
    """Whether masks, or a black background, leave only the object."""
    photographs = [read_photograph(frame) for frame in evenly_spaced(frames, 4)]
    return all(
        each.coverage is not None or (each.linear.amax(-1) <= _BLACK * each.linear.max()).float().mean() > 0.3
        for each in photographs
    )


def visual_hull_points(frames: list[Frame], count: int) -> InitialPoints:
    """Points throughout the visual hull, or without masks the space that most views do not see black.

    Points on the hull's surface alone would stay there, and bridge every hollow.
    """
    by_view: dict[tuple[float, ...], list[Frame]] = {}
    for frame in frames:
        by_view.setdefault(frame.camera_to_world, []).append(frame)
    groups = evenly_spaced(list(by_view.values()), _MOST_VIEWS)
    views = [view_of(group[0]) for group in groups]
    centre, reach = looked_at(views)
    outlines, masked = zip(*map(_outline, groups))
    side = min(max(max(frames[0].size) // 2, 32), _VOXELS)
    low, voxel = centre - 1.3 * reach, 2.6 * reach / side
    for refined in (False, True):  # the second pass spends its voxels on what the first one found
        points = low + voxel * (torch.cartesian_prod(*[torch.arange(side)] * 3) + 0.5)
        solid = _inside(points, views, outlines, 0.97 if all(masked) else 0.6)
        if not solid.any():
            raise InputError(
                f"{frames[0].image.parent}: no point in space lies on the object in most of the images. Check that the "
                "cameras are camera-to-world in OpenGL axes, and that the masks are white on the object."
            )
        if not refined:
            low = points[solid].amin(0) - 2 * voxel
            voxel = float((points[solid].amax(0) + 2 * voxel - low).max()) / side
    grid = solid.view(side, side, side).numpy()
    slopes = np.stack(np.gradient(scipy.ndimage.gaussian_filter(grid.astype(np.float32), 1.5, mode="constant")), -1)
    normals = -torch.from_numpy(slopes).flatten(0, 2)
    candidates = solid.nonzero()[:, 0]
    chosen = candidates[torch.randperm(max(count, len(candidates)))[:count] % len(candidates)]
    spacing = voxel * (len(candidates) / count) ** (1 / 3)
    jittered = points[chosen] + voxel * (torch.rand(count, 3) - 0.5)
    return InitialPoints(jittered, normalize(normals[chosen], dim=-1, eps=0.1), 0.7 * spacing, 0.1)


def _outline(frames: list[Frame]) -> tuple[Tensor, bool]:
    """Where one view may see the object, and whether a mask says so."""
    first = read_photograph(frames[0])
    if first.coverage is not None:
        return first.coverage[..., 0] > 0.02, True
    brightest = torch.stack([read_photograph(frame).linear for frame in evenly_spaced(frames, 4)]).amax((0, 3))
    return brightest > _BLACK * brightest.max(), False


def _inside(points: Tensor, views: list[View], outlines: tuple[Tensor, ...], agreement: float) -> Tensor:
    seen, misses = torch.zeros(len(points)), torch.zeros(len(points))
    alive = torch.arange(len(points))
    for view, outline in zip(views, outlines):
        pixels, depths = view.to_pixels(points[alive])
        x, y = pixels.floor().long().unbind(-1)
        framed = (depths > 0) & (x >= 0) & (x < view.width) & (y >= 0) & (y < view.height)
        seen[alive] += framed
        misses[alive] += framed & ~outline[y.clamp(0, view.height - 1), x.clamp(0, view.width - 1)]
        alive = alive[misses[alive] <= (1 - agreement) * len(views)]
    return (seen >= 0.7 * len(views)) & (misses <= (1 - agreement) * seen)


def photometric_stereo_points(frames: list[Frame], most: int) -> InitialPoints:
    """One point for each pixel of a fixed view, or for each few, at the height that photometric stereo gives."""
    view = view_of(frames[0])
    centre, _ = looked_at([view])
    coverage = read_photograph(frames[0]).coverage
    step = max(1.0, math.sqrt((view.width * view.height if coverage is None else int((coverage > 0).sum())) / most))
    small = view.resized(max(2, int(view.width / step)), max(2, int(view.height / step)))
    used = [Frame(**{**vars(frame), "size": (small.width, small.height)}) for frame in evenly_spaced(frames, 96)]
    directions, irradiance = seen_from(centre, light_table(frame.light for frame in used if frame.light))
    ratios = torch.stack([read_photograph(frame).linear for frame in used]) / irradiance.clamp(min=1e-12)[:, None, None]
    coverage = read_photograph(used[0]).coverage
    inside = torch.ones(small.height, small.width, dtype=torch.bool) if coverage is None else coverage[..., 0] > 0.25
    if not inside.any():
        raise InputError(f"{frames[0].mask or frames[0].image}: the mask is empty. Make it white on the object.")

    normals, reflectance = photometric_stereo(ratios.flatten(1, 2), directions, small.camera_to_world[:, 2])
    local = (normals @ small.camera_to_world[:, :3]).view(small.height, small.width, 3)
    slopes = -local[..., :2] / local[..., 2:].clamp(min=0.3) * inside[..., None]
    heights = _integrate(slopes[..., 0].numpy(), -slopes[..., 1].numpy())
    distance = float((small.eye - centre).norm())
    pixel = distance / small.fx
    depths = distance - pixel * (heights - heights[inside].mean())
    rays = small.rays()
    points = small.eye + rays * (depths / -(rays @ small.camera_to_world[:, 2]))[..., None]
    return InitialPoints(
        points[inside], normals[inside.flatten()], _PIXEL_SCALE * pixel, 0.8, reflectance[inside.flatten()]
    )


def photometric_stereo(
    ratios: Float[Tensor, "L P 3"], directions: Tensor, towards_eye: Tensor
) -> tuple[Tensor, Tensor]:
    """A Lambertian fit for each pixel, reweighted so that shadows and highlights count for little."""
    grey = ratios.mean(-1).T
    typical = grey.mean(-1, keepdim=True) + 1e-6 * grey.mean() + 1e-30
    grey, weights = grey / typical, torch.ones_like(grey)
    outer = (directions[:, :, None] * directions[:, None]).flatten(1)
    for _ in range(4):
        gram = (weights @ outer).view(-1, 3, 3) + 1e-2 * torch.eye(3)
        scaled_normals = torch.linalg.solve(gram, (weights * grey) @ directions + 1e-2 * towards_eye)
        weights = 1 / (1 + ((scaled_normals @ directions.T - grey) / 0.3) ** 2)
    normals = normalize(scaled_normals, dim=-1)
    cosines = (normals @ directions.T).clamp(min=0)
    return normals, torch.einsum("pl,lpc->pc", weights, ratios) / (weights * cosines).sum(-1, keepdim=True).clamp(
        min=1e-3
    )


def _integrate(across: np.ndarray, down: np.ndarray) -> Tensor:
    """The height field whose slopes are nearest to the given ones: Poisson's equation with free edges."""
    flow_x = np.pad((across[:, 1:] + across[:, :-1]) / 2, ((0, 0), (1, 1)))
    flow_y = np.pad((down[1:] + down[:-1]) / 2, ((1, 1), (0, 0)))
    rows, columns = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in across.shape)
    eigenvalues = rows[:, None] + columns
    eigenvalues[0, 0] = np.inf
    spectrum = scipy.fft.dctn(np.diff(flow_x, axis=1) + np.diff(flow_y, axis=0)) / eigenvalues
    return torch.from_numpy(scipy.fft.idctn(spectrum)).float()
