"""The findings as one self-contained HTML page."""

import base64
import html
import io
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.lighting.lights import seen_from
from nerfstudio_relight.lighting.patches import map_coordinates, map_directions
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats
from nerfstudio_relight.uncertainty.analysis import Analysis, MaterialEstimate
from nerfstudio_relight.uncertainty.reflection import ROUGHNESSES, STRENGTH_EDGES
from nerfstudio_relight.uncertainty.study import Uncertainty

_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>
body {{ font: 16px/1.5 sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em }}
img {{ max-width: 100% }}
td, th {{ padding: 0 1em; text-align: right }}
</style><h1>{title}</h1><ul>{advice}</ul>{body}</html>"""
_LEGEND = "<p>Entropy is 0 where one material fits, and 1 where all do. Grey is unknown.</p>"
_COLOURS = "viridis"


def heat_colours(values: Tensor, estimate: MaterialEstimate) -> Tensor:
    """Display colours for values from 0 to 1, and grey for unknown splats."""
    return (
        torch.from_numpy(matplotlib.colormaps[_COLOURS](values.numpy())[:, :3])
        .float()
        .where(estimate.known[:, None], 0.5)
    )


def page_of(result: Uncertainty, name: str) -> str:
    report = result.report
    if result._analysis is not None:
        rows = [(*view["position"], view["expected_gain"]) for view in report["next_views"]]
        sections = {
            "Where the material is a guess": _LEGEND + _image(_heat_maps(result._analysis), "Heat maps"),
            "Three splats": _image(_examples(result._analysis), "Spectra and likelihoods"),
            "The next photographs": "<p>Camera positions, looking at the object's centre.</p>"
            + _table(("x", "y", "z", "expected gain"), rows),
        }
    else:
        assert isinstance(result._scene, OlatScene)
        rows = [(*light["direction"], light["gap_deg"]) for light in report["next_lights"]]
        sections = {
            "Gaps between the lights": _image(_light_map(result._scene, report), "Light coverage"),
            "The next lights": _table(("x", "y", "z", "gap, degrees"), rows),
        }
    title, advice = (
        html.escape(f"Uncertainty of {name}"),
        "".join(f"<li>{html.escape(line)}</li>" for line in report["advice"]),
    )
    body = "".join(f"<h2>{heading}</h2>{content}" for heading, content in sections.items())
    return _PAGE.format(title=title, advice=advice, body=body)


def _image(figure: Figure, description: str) -> str:
    figure.savefig(content := io.BytesIO(), format="png", dpi=90)
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}">'


def _table(headings: tuple[str, ...], rows: list[tuple[float, ...]]) -> str:
    lines = ["".join(f"<th>{heading}</th>" for heading in ("", *headings))]
    lines += [
        f"<td>{rank}</td>" + "".join(f"<td>{value:.3g}</td>" for value in row) for rank, row in enumerate(rows, 1)
    ]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _heat_maps(analysis: Analysis) -> Figure:
    scene, estimate, figure = analysis.scene, analysis.estimate, Figure((11, 8), layout="constrained")
    views = [
        View.from_numbers(scene.capture_info.views[index * len(scene.capture_info.views) // 3]).resized(360, 360)
        for index in range(3)
    ]
    for row, view in zip(figure.subplots(3, 3).T, views):
        canvas = ProjectedSplats(scene.splats, view)
        pictures = [
            scene.render(view)["rgb"],
            *(canvas.draw(heat_colours(values, estimate))[0] for values in (estimate.entropy, estimate.roughness)),
        ]
        for axes, picture, label in zip(row, pictures, ("the scene", "entropy", "best roughness")):
            shown = axes.imshow(picture.clamp(0, 1).numpy(), cmap=_COLOURS, vmin=0, vmax=1)
            axes.set(xticks=[], yticks=[], title=label)
    figure.colorbar(shown, ax=figure.axes, shrink=0.5)
    return figure


def _examples(analysis: Analysis) -> Figure:
    estimate, evidence, figure = analysis.estimate, analysis.evidence, Figure((11, 6), layout="constrained")
    order = estimate.entropy.where(estimate.known, 2).argsort()[: max(int(estimate.known.sum()), 1)]
    for (above, below), share in zip(figure.subplots(2, 3).T, (0.05, 0.5, 0.95)):
        splat = int(order[int(share * len(order))])
        level, strength = divmod(int(estimate.likelihood[splat].argmax()), 8)
        sharpest, best = (
            evidence.light_spectra[splat, :, 0],
            evidence.light_spectra[splat, :, level] * STRENGTH_EDGES[strength : strength + 2].prod(),
        )
        for spectrum, label in (
            (sharpest, "light"),
            (evidence.radiance_spectrum[splat], "photographs"),
            (best, "best material"),
        ):
            above.semilogy(range(1, analysis.degree + 1), spectrum.clamp(min=1e-12), "o-", label=label)
        above.set(
            title=f"entropy {estimate.entropy[splat]:.2f}, {estimate.views[splat]} views",
            xlabel="SH degree",
            ylabel="power",
        )
        above.legend()
        below.pcolormesh(
            STRENGTH_EDGES.numpy(),
            np.append(ROUGHNESSES - 0.05, 0.95),
            estimate.likelihood[splat].numpy(),
            cmap=_COLOURS,
            vmin=0,
        )
        below.set(xscale="log", xlabel="specular strength", ylabel="roughness", title="likelihood")
    return figure


def _light_map(scene: OlatScene, report: dict[str, Any]) -> Figure:
    figure, frame = Figure((11, 5.5), layout="constrained"), up_frame(scene.capture_info.up)
    axes, lit = figure.subplots(), seen_from(scene.splats.centre, scene.training_lights())[0] @ frame.T
    gaps = (map_directions(64, 128) @ lit.T).amax(-1).clamp(-1, 1).acos().rad2deg()
    figure.colorbar(
        axes.imshow(gaps.numpy(), extent=(180, -180, -90, 90), cmap=_COLOURS, vmin=0, vmax=45),
        label="degrees to the nearest light",
    )
    suggested = torch.tensor([light["direction"] for light in report["next_lights"]]) @ frame.T
    for directions, style, label in ((lit, "w.", "training lights"), (suggested, "r*", "next lights")):
        u, v = map_coordinates(directions).numpy().T
        axes.plot(180 - 360 * u, 90 - 180 * v, style, label=label)
    axes.set(xlabel="azimuth", ylabel="elevation")
    axes.legend(facecolor="silver")
    return figure
