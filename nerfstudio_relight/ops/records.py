"""The records that operations take and give. A packed one names the columns of the tensor that a kernel reads."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

_DIELECTRIC_F0 = 0.04


@dataclass(frozen=True)
class LightTable:
    """Point and distant lights in the world frame, one a row, in the layout of `Light` in include/light.h."""

    packed: Float[Tensor, "L 8"]
    COLUMNS: ClassVar[int] = 8

    @classmethod
    def pack(cls, vector: Tensor, is_point: Tensor, colour: Tensor, spread: Tensor) -> "LightTable":
        """The table with these fields, through which gradients flow."""
        return cls(torch.cat([vector, is_point, colour, spread], -1))

    @property
    def vector(self) -> Float[Tensor, "L 3"]:
        """A point light's position, or the unit direction towards a distant light."""
        return self.packed[:, :3]

    @property
    def is_point(self) -> Float[Tensor, "L 1"]:
        """1 for a point light and 0 for a distant one."""
        return self.packed[:, 3:4]

    @property
    def colour(self) -> Float[Tensor, "L 3"]:
        """Linear RGB: a point light's intensity, or a distant light's irradiance."""
        return self.packed[:, 4:7]

    @property
    def spread(self) -> Float[Tensor, "L 1"]:
        """What the light's angular size adds to a highlight's GGX alpha^2."""
        return self.packed[:, 7:]

    def __len__(self) -> int:
        return len(self.packed)

    def __getitem__(self, rows: Any) -> "LightTable":
        """The table of the chosen rows. An integer gives a table of one light."""
        return LightTable(self.packed[rows].reshape(-1, self.COLUMNS))

    def __iter__(self) -> Iterator["LightTable"]:
        return (self[index] for index in range(len(self)))

    def to(self, device: torch.device | str) -> "LightTable":
        """The same lights on another device."""
        return LightTable(self.packed.to(device))

    def rows(self) -> tuple[tuple[float, ...], ...]:
        """The table as plain numbers, which is its form in files."""
        return tuple(tuple(row) for row in self.packed.tolist())

    def scaled(self, factor: Tensor | float) -> "LightTable":
        """The same lights, brighter by `factor`, which is a number or has shape [L, 1] or [L, 3]."""
        return LightTable.pack(self.vector, self.is_point, self.colour * factor, self.spread)

    def seen_from(self, point: Float[Tensor, "3"]) -> tuple[Float[Tensor, "L 3"], Float[Tensor, "L 3"]]:
        """The unit direction from one point towards each light, and each light's irradiance there."""
        offsets = self.vector - self.is_point * point
        distances = offsets.norm(dim=-1, keepdim=True).clamp(min=1e-12)
        return offsets / distances, self.colour / distances ** (2 * self.is_point)


@dataclass(frozen=True)
class Highlight:
    """Each splat's GGX highlight in compact BiGS. The fields are views of `packed`."""

    packed: Float[Tensor, "N 5"]
    COLUMNS: ClassVar[int] = 5

    @property
    def colour(self) -> Float[Tensor, "N 3"]:
        """Linear RGB reflectance at normal incidence: F0 in Schlick's approximation."""
        return self.packed[:, :3]

    @property
    def grazing(self) -> Float[Tensor, "N 1"]:
        """The reflectance that is added at grazing angles."""
        return self.packed[:, 3:4]

    @property
    def roughness(self) -> Float[Tensor, "N 1"]:
        """Perceptual roughness. GGX's alpha is 0.01 + roughness^2."""
        return self.packed[:, 4:]


@dataclass(frozen=True)
class Scattering:
    """Each splat's directional scattering in compact BiGS. The fields are views of `packed`.

    s(in, out) = sum_l phase_l P_l(in . out) + tint u(in) u(out).
    """

    packed: Float[Tensor, "N 15"]
    COLUMNS: ClassVar[int] = 15

    @property
    def phase(self) -> Float[Tensor, "N 4"]:
        """The coefficients of the Legendre polynomials P_1 to P_4."""
        return self.packed[:, :4]

    @property
    def factor(self) -> Float[Tensor, "N 8"]:
        """The coefficients of u, in SH bands 1 and 2 of the world frame."""
        return self.packed[:, 4:12]

    @property
    def tint(self) -> Float[Tensor, "N 3"]:
        """The RGB weight of u(in) u(out)."""
        return self.packed[:, 12:]


class SplatMaterials(NamedTuple):
    """Each splat's stored parameters for BiGS's deferred shading, before activation. The properties are views."""

    albedo: Float[Tensor, "N 3"]
    """The logit of the diffuse reflectance."""
    normals: Float[Tensor, "N 3"]
    """In the world frame. The length is the weight of the cosine in T_dir: 1 on a surface, and 0 in a volume."""
    direct: Float[Tensor, "N 6"]
    highlight: Float[Tensor, "N 6"]
    scattering: Float[Tensor, "N 7"]
    shadowing: Float[Tensor, "N 2"]
    indirect: Float[Tensor, "N 9"]
    """SH of degree 2 in the direction to the eye. One plus their sum is the gain on the probes' light."""

    @property
    def direct_constant(self) -> Float[Tensor, "N 1"]:
        """The part of T_dir that is the same for every light."""
        return self.direct[:, :1]

    @property
    def direct_band2(self) -> Float[Tensor, "N 5"]:
        """T_dir's coefficients of SH band 2, in the direction to the light."""
        return self.direct[:, 1:]

    @property
    def specular(self) -> Float[Tensor, "N 3"]:
        """The logit of the highlight's reflectance at normal incidence, F0."""
        return self.highlight[:, :3]

    @property
    def roughness(self) -> Float[Tensor, "N 1"]:
        """The logit of perceptual roughness. GGX's alpha is 0.004 + roughness^2."""
        return self.highlight[:, 3:4]

    @property
    def anisotropy(self) -> Float[Tensor, "N 2"]:
        """The cosine and sine of twice the angle of the rough axis, times a strength."""
        return self.highlight[:, 4:]

    @property
    def phase(self) -> Float[Tensor, "N 4"]:
        """The phase function's coefficients of the Legendre polynomials P_1 to P_4."""
        return self.scattering[:, :4]

    @property
    def translucency(self) -> Float[Tensor, "N 3"]:
        """The logit of the diffuse transmittance."""
        return self.scattering[:, 4:]

    @property
    def leak(self) -> Float[Tensor, "N 1"]:
        """The logit of the share of the diffuse light that passes into a full shadow."""
        return self.shadowing[:, :1]

    @property
    def surface_share(self) -> Float[Tensor, "N 1"]:
        """The logit of the share that is shadowed at each pixel and has a highlight. The rest is volume."""
        return self.shadowing[:, 1:]


@dataclass(frozen=True)
class ShadingChannels:
    """The G-buffer's channels for one light. All but `radiance` are multiplied by the surface share."""

    packed: Float[Tensor, "H W 16"]
    COLUMNS: ClassVar[int] = 16

    @property
    def radiance(self) -> Float[Tensor, "H W 3"]:
        """The light that is finished: indirect, leaked, or shadowed at the splats' centres."""
        return self.packed[..., :3]

    @property
    def diffuse(self) -> Float[Tensor, "H W 3"]:
        """The surface's diffuse radiance, before its shadow."""
        return self.packed[..., 3:6]

    @property
    def visibility(self) -> Float[Tensor, "H W 1"]:
        """The light's transmittance to the splats' centres."""
        return self.packed[..., 6:7]

    @property
    def lit(self) -> Float[Tensor, "H W 7"]:
        """The three above, which alone depend on the light."""
        return self.packed[..., :7]

    @property
    def normal(self) -> Float[Tensor, "H W 3"]:
        return self.packed[..., 7:10]

    @property
    def specular(self) -> Float[Tensor, "H W 3"]:
        return self.packed[..., 10:13]

    @property
    def roughness(self) -> Float[Tensor, "H W 1"]:
        return self.packed[..., 13:14]

    @property
    def anisotropy(self) -> Float[Tensor, "H W 2"]:
        return self.packed[..., 14:]


@dataclass(frozen=True)
class DepthChannels:
    """The G-buffer's blend of the splats' planes. The depth at the image point p is (depth + slope . p) / share."""

    packed: Float[Tensor, "H W 4"]
    COLUMNS: ClassVar[int] = 4

    @property
    def share(self) -> Float[Tensor, "H W 1"]:
        """How much of the pixel is covered by surface."""
        return self.packed[..., :1]

    @property
    def depth(self) -> Float[Tensor, "H W 1"]:
        """The planes' depth at the image's top left corner, in world units."""
        return self.packed[..., 1:2]

    @property
    def slope(self) -> Float[Tensor, "H W 2"]:
        """Their change of depth for each pixel to the right, and down."""
        return self.packed[..., 2:]


class ProjectionOptions(NamedTuple):
    """All that a projection needs besides tensors."""

    width: int
    height: int
    blur: float = 0.3
    """Added to the diagonal of each 2D covariance, in pixels^2: gsplat's `eps2d`."""
    orthographic: bool = False
    near: float = 0.01
    """Gaussians whose depth is outside [near, far], in world units, are culled."""
    far: float = 1e10
    radius_clip: float = 0.0
    """Gaussians whose radius is this many pixels or fewer are culled."""


class ProjectedGaussians(NamedTuple):
    """Projected Gaussians. A culled one has radius 0 and zeros everywhere else."""

    radii: Int[Tensor, " N"]
    """Three standard deviations along the major axis, in pixels, rounded up."""
    means2d: Float[Tensor, "N 2"]
    """In pixels from the image's top left corner."""
    depths: Float[Tensor, " N"]
    """Along the camera's axis, in world units."""
    conics: Float[Tensor, "N 3"]
    """The xx, xy and yy entries of the inverse 2D covariance."""
    compensations: Float[Tensor, " N"]
    """The factor on opacity that makes up for the blur, as in gsplat's antialiased mode."""
    depth_deviations: Float[Tensor, " N"]
    """The standard deviation along the camera's axis. It carries no gradient."""


class Surface(NamedTuple):
    """Splats with a Disney material: world positions, unit normals, linear albedo, and the rest from 0 to 1."""

    means: Float[Tensor, "N 3"]
    normals: Float[Tensor, "N 3"]
    albedo: Float[Tensor, "N 3"]
    roughness: Float[Tensor, "N 1"]
    metallic: Float[Tensor, "N 1"]

    def specular_colour(self) -> Float[Tensor, "N 3"]:
        """The reflectance at normal incidence, F0: 4% for a dielectric, and the albedo for a metal."""
        return _DIELECTRIC_F0 + (self.albedo - _DIELECTRIC_F0) * self.metallic

    def diffuse_colour(self) -> Float[Tensor, "N 3"]:
        """The albedo of the Lambertian term, which a metal lacks."""
        return self.albedo * (1 - self.metallic)
