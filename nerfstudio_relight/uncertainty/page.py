"""The findings as one self-contained HTML page."""

import base64
import html
import io
from typing import Any

import matplotlib
import numpy as np
import torch
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.coverage import gaps_deg
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.lighting.patches import map_coordinates, map_directions
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats
from nerfstudio_relight.uncertainty.analysis import Analysis
from nerfstudio_relight.uncertainty.estimate import MaterialEstimate
from nerfstudio_relight.uncertainty.reflection import ROUGHNESSES, STRENGTH_BINS, STRENGTH_EDGES
from nerfstudio_relight.uncertainty.study import Uncertainty

_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>
body {{ font: 16px/1.5 sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em }}
img {{ max-width: 100% }}
td, th {{ padding: 0 1em; text-align: right }}
</style><h1>{title}</h1><ul>{advice}</ul>{body}</html>"""
_LEGEND = "<p>Entropy is 0 where one material fits, and 1 where all do. Grey is unknown.</p>"
_COLOUR_MAP = "viridis"
_UNKNOWN_GREY = 0.5
_HEAT_MAP_VIEWS = 3
_HEAT_MAP_SIZE = 360  # in pixels
_EXAMPLE_QUANTILES = (0.05, 0.5, 0.95)  # of entropy, among the known splats


def heat_colours(values: Float[Tensor, " N"], estimate: MaterialEstimate) -> Float[Tensor, "N 3"]:
    """The sRGB colour of each splat in a heat map of values from 0 to 1. Unknown splats are grey."""
    rgba = matplotlib.colormaps[_COLOUR_MAP](values.numpy())
    colours = torch.from_numpy(rgba[:, :3]).float()
    return colours.where(estimate.known[:, None], _UNKNOWN_GREY)


def page_of(result: Uncertainty, name: str) -> str:
    """The text of report.html, with its figures embedded. `name` is the scene's, for the title."""
    if result._analysis is not None:
        sections = _material_sections(result._analysis, result.report)
    else:
        assert isinstance(result._scene, OlatScene | ReliefScene)
        sections = _light_sections(result._scene, result.report)
    return _PAGE.format(
        title=html.escape(f"Uncertainty of {name}"),
        advice="".join(f"<li>{html.escape(line)}</li>" for line in result.report["advice"]),
        body="".join(f"<h2>{heading}</h2>{content}" for heading, content in sections.items()),
    )


def _material_sections(analysis: Analysis, report: dict[str, Any]) -> dict[str, str]:
    """The HTML under each heading, for a PRTGS scene."""
    rows = [(*view["position"], view["expected_gain"]) for view in report["next_views"]]
    table = _ranked_table(("x", "y", "z", "expected gain"), rows)
    return {
        "Where the material is a guess": _LEGEND + _image_tag(_heat_maps(analysis), "Heat maps"),
        "Three splats": _image_tag(_example_splats(analysis), "Spectra and likelihoods"),
        "The next photographs": "<p>Camera positions, looking at the object's centre.</p>" + table,
    }


def _light_sections(scene: OlatScene | ReliefScene, report: dict[str, Any]) -> dict[str, str]:
    """The HTML under each heading, for an OLAT scene."""
    rows = [(*light["direction"], light["gap_deg"]) for light in report["next_lights"]]
    return {
        "Gaps between the lights": _image_tag(_light_map(scene, report), "Light coverage"),
        "The next lights": _ranked_table(("x", "y", "z", "gap, degrees"), rows),
    }


def _image_tag(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=90)
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


def _ranked_table(headings: tuple[str, ...], rows: list[tuple[float, ...]]) -> str:
    lines = ["".join(f"<th>{heading}</th>" for heading in ("", *headings))]
    for rank, row in enumerate(rows, start=1):
        cells = "".join(f"<td>{value:.3g}</td>" for value in row)
        lines.append(f"<td>{rank}</td>{cells}")
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _heat_maps(analysis: Analysis) -> Figure:
    """A column for each of a few training views: the scene, its entropy and its estimated roughness."""
    scene = analysis.scene
    estimate = analysis.estimate
    stored_views = scene.capture_info.views
    figure = Figure(figsize=(11, 8), layout="constrained")
    for index, column in enumerate(figure.subplots(3, _HEAT_MAP_VIEWS).T):
        view = View.from_numbers(stored_views[index * len(stored_views) // _HEAT_MAP_VIEWS])
        view = view.resized(_HEAT_MAP_SIZE, _HEAT_MAP_SIZE)
        projected = ProjectedSplats(scene.splats, view)
        entropy, _ = projected.draw(heat_colours(estimate.entropy, estimate))
        roughness, _ = projected.draw(heat_colours(estimate.roughness, estimate))
        images = {"the scene": scene.render(view)["rgb"], "entropy": entropy, "best roughness": roughness}
        for axes, (title, image) in zip(column, images.items()):
            plotted = axes.imshow(image.clamp(0, 1).numpy(), cmap=_COLOUR_MAP, vmin=0, vmax=1)
            axes.set(xticks=[], yticks=[], title=title)
    figure.colorbar(plotted, ax=figure.axes, shrink=0.5)
    return figure


def _example_splats(analysis: Analysis) -> Figure:
    """The spectra and the likelihood of a certain, a typical and an uncertain splat."""
    estimate = analysis.estimate
    known_count = max(int(estimate.known.sum()), 1)
    by_entropy = estimate.entropy.where(estimate.known, 2).argsort()[:known_count]  # unknown splats sort last
    figure = Figure(figsize=(11, 6), layout="constrained")
    for (above, below), quantile in zip(figure.subplots(2, len(_EXAMPLE_QUANTILES)).T, _EXAMPLE_QUANTILES):
        splat = int(by_entropy[int(quantile * len(by_entropy))])
        _plot_spectra(above, analysis, splat)
        _plot_likelihood(below, estimate.likelihood[splat])
    return figure


def _plot_spectra(axes: Axes, analysis: Analysis, splat: int) -> None:
    estimate = analysis.estimate
    light_spectra = analysis.evidence.light_spectra[splat]
    best_roughness, best_strength = divmod(int(estimate.likelihood[splat].argmax()), STRENGTH_BINS)
    squared_strength = STRENGTH_EDGES[best_strength : best_strength + 2].prod()  # at the bin's geometric centre
    spectra = {
        "light": light_spectra[:, 0],  # as the smoothest material reflects it
        "photographs": analysis.evidence.radiance_spectrum[splat],
        "best material": light_spectra[:, best_roughness] * squared_strength,
    }
    for label, spectrum in spectra.items():
        axes.semilogy(range(1, analysis.degree + 1), spectrum.clamp(min=1e-12), "o-", label=label)
    title = f"entropy {estimate.entropy[splat]:.2f}, {estimate.views[splat]} views"
    axes.set(title=title, xlabel="SH degree", ylabel="power")
    axes.legend()


def _plot_likelihood(axes: Axes, likelihood: Float[Tensor, "roughness strength"]) -> None:
    roughness_edges = np.append(ROUGHNESSES - 0.05, 0.95)
    axes.pcolormesh(STRENGTH_EDGES.numpy(), roughness_edges, likelihood.numpy(), cmap=_COLOUR_MAP, vmin=0)
    axes.set(xscale="log", xlabel="specular strength", ylabel="roughness", title="likelihood")


def _light_map(scene: OlatScene | ReliefScene, report: dict[str, Any]) -> Figure:
    """An equirectangular map of the angle to the nearest training light, with the suggested lights marked."""
    frame = up_frame(scene.capture_info.up)
    training = scene.training_directions() @ frame.T
    suggested = torch.tensor([light["direction"] for light in report["next_lights"]]) @ frame.T
    gaps = gaps_deg(map_directions(64, 128), training)

    figure = Figure(figsize=(11, 5.5), layout="constrained")
    axes = figure.subplots()
    plotted = axes.imshow(gaps.numpy(), extent=(180, -180, -90, 90), cmap=_COLOUR_MAP, vmin=0, vmax=45)
    figure.colorbar(plotted, label="degrees to the nearest light")
    _plot_directions(axes, training, style="w.", label="training lights")
    _plot_directions(axes, suggested, style="r*", label="next lights")
    axes.set(xlabel="azimuth", ylabel="elevation")
    axes.legend(facecolor="silver")
    return figure


def _plot_directions(axes: Axes, directions: Float[Tensor, "D 3"], *, style: str, label: str) -> None:
    u, v = map_coordinates(directions).numpy().T
    axes.plot(180 - 360 * u, 90 - 180 * v, style, label=label)
