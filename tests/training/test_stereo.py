"""Depths by a sweep along single rays."""

import torch

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.training.stereo import GreyPicture, stereo_partners, swept_points


def test_points_land_on_a_textured_floor():
    waves = 12 * torch.randn(2, 30)

    def picture_from(x, y):
        view = View.looking_at(torch.tensor([x, y, 3.0]), torch.zeros(3), torch.tensor([0.0, 1, 0]), 96, 1.0)
        rays = view.rays()
        on_floor = view.eye - rays * (view.eye[2] / rays[..., 2:])
        return GreyPicture(view, 0.5 + torch.sin(on_floor[..., :2] @ waves).mean(-1))

    pictures = [picture_from(x, y) for x, y in [(1, 0), (1.5, 0), (0.5, 0.1), (1, 0.5), (1, -0.5), (-9, 0)]]
    partners = stereo_partners(pictures[0], pictures, torch.zeros(3))
    assert {id(each) for each in partners} == {id(each) for each in pictures[1:5]}
    points, correlations = swept_points(pictures[0], partners, 16 + 64 * torch.rand(200, 2), near=1.5, far=12)
    assert correlations.median() > 0.9
    assert points[:, 2].abs().quantile(0.9) < 0.08
