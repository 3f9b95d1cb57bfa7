"""Small octrees whose leaves are interpolated."""

import torch

from nerfstudio_relight.ops.smooth_octree import SmoothOctree
from nerfstudio_relight.scenes.capture_info import capture_info_around
from nerfstudio_relight.scenes.plenoctree.smooth_scene import SmoothOctreeScene

BOX = torch.tensor([[-0.7, -0.5, -0.6], [0.6, 0.8, 0.4]])


def smooth_octree_scene(depth=5, degree=2, missing=0.03, noise=1.0):
    """A hollow ball with random colours and densities, from which a share of the leaves is `missing`.

    Its density fades to nothing on both sides of the shell.
    """
    side = 2**depth
    voxels = torch.ones([side] * 3).nonzero()
    from_shell = ((voxels + 0.5) / side - 0.5).norm(dim=-1) - 0.33
    kept = (from_shell.abs() < 0.17) & (torch.rand(len(voxels)) >= missing)
    voxels = voxels[kept]
    leaves = noise * torch.randn(len(voxels), 3 * (degree + 1) ** 2 + 1)
    leaves[:, 0] += 20 * (voxels[:, 2] / side - 0.5)
    leaves[:, -1] += 2.5 - (from_shell[kept] / 0.04) ** 2
    tree = SmoothOctree.from_cells(voxels, depth, BOX)
    return SmoothOctreeScene(tree, leaves, capture_info_around(torch.zeros(3), 1.0, "+z"))
