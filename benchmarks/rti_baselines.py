"""The usual RTI fits beside ours, on held-out lights: `python -m benchmarks.rti_baselines [CAPTURE[=SCENE] ...]`.

Our scene is by default the run that `python -m benchmarks.quality bigs:CAPTURE` left. The baselines are fitted to the
training photographs' sRGB values and are not quantized, which favours them.
"""

import itertools
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch

import nerfstudio_relight as nr
from benchmarks.common import DATA, RUNS, Figures, record
from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.export.rti_fit import export_ptm, export_rti
from nerfstudio_relight.files.rti_formats import hsh_basis, ptm_basis
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.flat import FlatView
from nerfstudio_relight.training.metrics import psnr
from tests.support.rti_reader import open_file

CAPTURES = ("diligent-cat", "rti-shell", "rti-coin")
_PCA_PLANES = 27  # numbers a pixel, as many as 9 harmonics take
_RBF_WIDTHS = (0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0, 1.5)
_RBF_RIDGES = (1e-4, 1e-3, 1e-2, 1e-1)


def _directions(frames: list[Frame]) -> np.ndarray:
    return light_table(frame.light for frame in frames if frame.light).vector.double().numpy()


def _pictures(frames: list[Frame]) -> np.ndarray:
    """sRGB, [L, H, W, 3]."""
    return np.stack([to_srgb(read_photograph(frame).linear).numpy() for frame in frames])


def _mixed(weights: np.ndarray, pictures: np.ndarray) -> np.ndarray:
    return np.tensordot(weights.astype(np.float32), pictures, 1)


def _through_pca(pictures: np.ndarray) -> np.ndarray:
    """The pictures after each pixel's colours under all the lights are reduced to their principal components."""
    by_pixel = np.moveaxis(pictures, 0, 2)
    samples = by_pixel.reshape(-1, 3 * len(pictures))
    mean = samples.mean(0)
    centred = samples - mean
    components = np.linalg.eigh(centred.T @ centred)[1][:, -_PCA_PLANES:]
    return np.moveaxis((centred @ components @ components.T + mean).reshape(by_pixel.shape), 2, 0)


def _rbf_weights(known: np.ndarray, wanted: np.ndarray, pictures: np.ndarray) -> np.ndarray:
    """Interpolation by Gaussians and a constant, whose width and ridge best predict a training light left out."""

    def kernel(directions: np.ndarray, width: float) -> np.ndarray:
        return 1 + np.exp(-((directions[:, None] - known) ** 2).sum(-1) / width**2)

    def inverse(width: float, ridge: float) -> np.ndarray:
        return np.linalg.inv(kernel(known, width) + ridge * np.eye(len(known)))

    rows = pictures.reshape(len(pictures), -1).astype(np.float64)
    gram = rows @ rows.T

    def mean_log_error(setting: tuple[float, float]) -> float:
        to_residuals = inverse(*setting)
        to_residuals /= to_residuals.diagonal()[:, None].copy()  # Rippa's formula for leaving one out
        return np.log(((to_residuals @ gram) * to_residuals).sum(1)).mean()

    width, ridge = min(itertools.product(_RBF_WIDTHS, _RBF_RIDGES), key=mean_log_error)
    return kernel(wanted, width) @ inverse(width, ridge)


def measure(name: str, scene_path: Path | None) -> Figures:
    """Mean PSNR over the held-out lights: of each baseline, and of our scene and its files if there is one."""
    capture = read_capture(DATA / name)
    known = _directions(capture.train)
    wanted = _directions(capture.test)
    training = _pictures(capture.train)
    truths = torch.from_numpy(_pictures(capture.test))

    def score(pictures: Iterable[np.ndarray]) -> float:
        clipped = (torch.from_numpy(picture.clip(0, 1)).float() for picture in pictures)
        return round(float(np.mean([float(psnr(picture, truth)) for picture, truth in zip(clipped, truths)])), 2)

    figures = {"ptm": score(_mixed(ptm_basis(wanted) @ np.linalg.pinv(ptm_basis(known)), training))}
    for terms in (9, 16):
        weights = hsh_basis(wanted, terms) @ np.linalg.pinv(hsh_basis(known, terms))
        figures[f"hsh_{terms}"] = score(_mixed(weights, training))
    figures["pca_rbf"] = score(_mixed(_rbf_weights(known, wanted, training), _through_pca(training)))
    if scene_path is None:
        return figures

    scene = nr.load(scene_path)
    figures["ours"] = score(scene.render(frame.view(), [frame.light])["rgb"].cpu().numpy() for frame in capture.test)
    with tempfile.TemporaryDirectory() as scratch:
        files = {"our_ptm": Path(scratch, "a.ptm"), "our_rti": Path(scratch, "a.rti")}
        export_ptm(FlatView(scene), files["our_ptm"], "rgb")
        export_rti(FlatView(scene), files["our_rti"], 9)
        return figures | {key: score(map(open_file(path), wanted)) for key, path in files.items()}


if __name__ == "__main__":
    for case in sys.argv[1:] or CAPTURES:
        capture_name, _, given = case.partition("=")
        run = RUNS / capture_name / "bigs/latest"
        if not given and not run.exists():
            print(f"{capture_name} has no run, so only the baselines are scored.")
        record(
            f"rti baselines {capture_name}",
            measure(capture_name, Path(given) if given else run if run.exists() else None),
        )
