"""Where the rays of any camera meet a height field."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.ops.horizon import sample_grid

_STEPS = 32
_BISECTIONS = 6
_MARGIN = 0.5  # above and below the field, in cells


def intersect_heights(
    heights: Float[Tensor, "H W"], eye: Float[Tensor, "3"], rays: Float[Tensor, "N 3"]
) -> tuple[Float[Tensor, " N"], Bool[Tensor, " N"]]:
    """How far along each ray it first goes down through the surface, and whether it does.

    Lengths are in cells, from the centre of the top left one, with x right and y up. The surface has no underside.
    """
    height, width = heights.shape
    lowest, highest = (float(value) for value in heights.aminmax())
    low = eye.new_tensor([-0.5, 0.5 - height, lowest - _MARGIN])
    high = eye.new_tensor([width - 0.5, 0.5, highest + _MARGIN])
    inverse = 1 / rays.where(rays != 0, 1e-20)
    near = torch.minimum((low - eye) * inverse, (high - eye) * inverse).amax(-1).clamp(min=0)
    far = torch.maximum((low - eye) * inverse, (high - eye) * inverse).amin(-1)

    (in_box,) = (near < far).nonzero(as_tuple=True)
    directions = rays[in_box].T.contiguous()

    def is_under(distances: Tensor) -> Tensor:
        x, y, z = torch.addcmul(eye[:, None], directions, distances)
        return z < sample_grid(heights, x, -y)

    above = near[in_box]
    step = (far[in_box] - above) / _STEPS
    starts_above = ~is_under(above)
    for _ in range(_STEPS):  # a ray stays where its next step would go under
        is_stopped = is_under(above + step)
        above = above + step * ~is_stopped
    for _ in range(_BISECTIONS):
        step = step / 2
        above = above + step * ~is_under(above + step)

    distances = torch.zeros_like(near).index_copy_(0, in_box, above + step / 2)
    hits = torch.zeros_like(near, dtype=torch.bool).index_copy_(0, in_box, starts_above & is_stopped)
    return distances, hits
