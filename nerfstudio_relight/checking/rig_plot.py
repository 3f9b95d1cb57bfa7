"""A picture of where a capture's cameras and lights stand."""

import numpy as np
import torch
from matplotlib.figure import FigureBase

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced, is_single_view
from nerfstudio_relight.geometry.camera import look_at_point
from nerfstudio_relight.lighting.lights import light_table

_MAX_CAMERAS = 200
_ARROW_LENGTH = 0.2  # in camera distances
_PLANES = ([0, 1], [0, 2], [1, 2])


def plot_rig(figure: FigureBase, frames: list[Frame]) -> None:
    """Draws the cameras and lights, projected onto the world's xy, xz and yz planes."""
    frame_by_pose = {frame.camera_to_world: frame for frame in frames}
    views = [frame.view() for frame in evenly_spaced(list(frame_by_pose.values()), _MAX_CAMERAS)]
    centre, _ = look_at_point(views)
    eyes = torch.stack([view.eye for view in views])
    camera_distance = float((eyes - centre).norm(dim=-1).median())
    arrows = torch.stack([-view.back for view in views]) * _ARROW_LENGTH * camera_distance

    lights = light_table(dict.fromkeys(frame.light for frame in frames if frame.light))
    # Distant lights have no position, so they are drawn on a sphere a little inside or outside the cameras.
    relative_distance = 0.8 if is_single_view(frames) else 1.2
    on_sphere = centre + lights.vector * camera_distance * relative_distance
    light_positions = torch.where(lights.is_point > 0, lights.vector, on_sphere)

    for axes, plane in zip(figure.subplots(1, 3), _PLANES):
        x, y, arrow_x, arrow_y = np.hstack([eyes[:, plane], arrows[:, plane]]).T
        axes.quiver(x, y, arrow_x, arrow_y, angles="xy", scale_units="xy", scale=1, width=0.003, color="C0")
        for points, style, label in (
            (eyes, "C0s", "cameras"),
            (light_positions, "C1*", "lights"),
            (centre[None], "k+", "where they look"),
        ):
            x, y = points[:, plane].numpy().T
            axes.plot(x, y, style, markersize=4, label=label)
        axes.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]], aspect="equal", adjustable="datalim")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
