"""`ns-relight check FOLDER`."""

import io
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from rich.progress import track

from nerfstudio_relight.checking.conventions import camera_fault, light_fault
from nerfstudio_relight.dataparsers.capture import Capture, Frame, read_photograph
from nerfstudio_relight.dataparsers.detection import LAYOUTS, detect_layout, read_capture
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.training.framing import evenly_spaced, is_single_view, looked_at, view_of

_BLACK, _MOSTLY_CLIPPED = 1e-3, 0.3
_CURES = {
    "are missing": "They are skipped; restore them, or take them off the list.",
    "cannot be used": "Training stops at such a file.",
    "are masks of another size than their image": "They are scaled to fit; check that they belong to it.",
    "have another size than most": "Their intrinsics are scaled to fit; check that they were not cropped.",
    "are black": "Check that the lamp fired, and that the mask is white on the object.",
    "are white over much of the object": "Clipped pixels say little; use a shorter exposure.",
}


def check_capture(folder: Path, picture: Path) -> bool:
    """Prints what the folder holds and what is wrong with it, and says whether nothing is."""
    layout = detect_layout(folder, list(LAYOUTS))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        capture = read_capture(folder, [layout])
    frames = capture.train + capture.test
    print(f"Layout: {LAYOUTS[layout].title}")
    for name, split in (("Training", capture.train), ("Held out", capture.test)):
        views, lights = len({frame.camera_to_world for frame in split}), len({frame.light for frame in split} - {None})
        print(f"{name}: {len(split)} images, {views} views, {lights or 'no listed'} lights")
    found, unusable = _file_faults(capture)
    faults = [f"{len(files)} of the files {what}, such as {files[0]} {_CURES[what]}" for what, files in found.items()]
    faults += [str(warning.message) for warning in caught if "are missing" not in str(warning.message)]
    if usable := [frame for frame in capture.train if frame not in unusable]:
        try:
            faults += filter(None, [camera_fault(usable) or (light_fault(usable) if usable[0].light else None)])
        except InputError as error:
            faults.append(str(error))
    write_bytes(picture, _rig_picture(frames))
    print(f"The cameras and lights are drawn in {picture}.", *(f"Fault: {fault}" for fault in faults), sep="\n")
    if not faults:
        print(f"No fault found. Next: ns-train {'bigs' if frames[0].light else 'prtgs'} --data FOLDER")
    return not faults


def _file_faults(capture: Capture) -> tuple[dict[str, list[str]], set[Frame]]:
    frames, found, unusable = capture.train + capture.test, defaultdict(dict), set()  # type: ignore[var-annotated]
    sizes = [frame.size for frame in frames]
    usual = max(set(sizes), key=sizes.count)
    if capture.missing:
        found["are missing"] = {f"{path}.": None for path in capture.missing}
    for frame in track(frames, "Reading the images", transient=True):
        try:
            dimmest, brightest = read_photograph(frame).linear.aminmax(dim=-1)
            if frame.mask and image_size(frame.mask) != frame.size:
                found["are masks of another size than their image"][f"{frame.mask}."] = None
        except InputError as error:
            found["cannot be used"][str(error)] = None
            unusable.add(frame)
            continue
        is_clipped = brightest.max() < 1.001 and (dimmest > 0.99).sum() > _MOSTLY_CLIPPED * (brightest > 0).sum()
        for what, applies in (
            ("have another size than most", frame.size != usual),
            ("are black", brightest.max() < _BLACK),
            ("are white over much of the object", is_clipped),
        ):
            if applies:
                found[what][f"{frame.image}."] = None
    return {what: list(files) for what, files in found.items()}, unusable


def _rig_picture(frames: list[Frame]) -> bytes:
    views = [
        view_of(frame)
        for frame in evenly_spaced(list({frame.camera_to_world: frame for frame in frames}.values()), 200)
    ]
    centre, eyes = looked_at(views)[0], torch.stack([view.eye for view in views])
    distance, table = (
        float((eyes - centre).norm(dim=-1).median()),
        light_table(dict.fromkeys(frame.light for frame in frames if frame.light)),
    )
    lights = torch.where(
        table[:, 3:4] > 0, table[:, :3], centre + table[:, :3] * distance * (0.8 if is_single_view(frames) else 1.2)
    )
    forwards, figure = (
        torch.stack([-view.camera_to_world[:, 2] for view in views]) * 0.2 * distance,
        Figure((13, 4.6), layout="constrained"),
    )
    for axes, pair in zip(figure.subplots(1, 3), ([0, 1], [0, 2], [1, 2])):
        axes.quiver(
            *np.hstack([eyes[:, pair], forwards[:, pair]]).T,
            angles="xy",
            scale_units="xy",
            scale=1,
            width=0.003,
            color="C0",
        )
        for points, style, label in (
            (eyes, "C0s", "cameras"),
            (lights, "C1*", "lights"),
            (centre[None], "k+", "where they look"),
        ):
            axes.plot(*points[:, pair].numpy().T, style, markersize=4, label=label)
        axes.set(xlabel="xyz"[pair[0]], ylabel="xyz"[pair[1]], aspect="equal", adjustable="datalim")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(content := io.BytesIO(), format="png", dpi=100)
    return content.getvalue()
