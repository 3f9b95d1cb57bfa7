"""Structure from motion with pycolmap, as a program: `python -m nerfstudio_relight.prepare.solver WORK_FOLDER`.

It has a process of its own, which must not import torch or OpenCV: pycolmap brings its own OpenMP and image libraries,
and aborts on some failures. The database keeps features and matches as they are found, so a second run skips them.
"""

import itertools
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pycolmap

from nerfstudio_relight.prepare.pairs import COARSE_FEATURES, likely_pairs
from nerfstudio_relight.prepare.records import (
    Problem,
    Progress,
    Solution,
    SolvedCamera,
    WorkFolder,
    WorkingCopy,
    write_record,
)

_SEED = 0
_GUESSED_FOCAL_LENGTH = 0.85  # in longer sides: a phone's main camera
_MAX_FEATURES = 4096
_MAX_DOUBLED_SIDE = 1100  # pixels; SIFT doubles smaller pictures first, to find fine features
_PEAK_THRESHOLD = 0.004  # lower than COLMAP's, for plain objects
_PAIRS_PER_BATCH = 100  # for each thread
_MAX_RESCUE_PAIRS = 3000

_STILL_DISTANCE = 0.002  # in longer sides
_STILL_SHARE = 0.1  # of a picture's features

_MIN_TRACK_LENGTH = 3
_OUTER_RADIUS = 0.7  # in half-diagonals
_MIN_OUTER_OBSERVATIONS = 1000
_MIN_VIEWS_FOR_FULL_LENS = 12

_Pair = tuple[int, int]


def _report(step: str, done: int, total: int) -> None:
    print(Progress(step=step, done=done, total=total).model_dump_json(), flush=True)


class Solver:
    """Finds the cameras of the working copies in a work folder."""

    def __init__(self, work: WorkFolder) -> None:
        problem = Problem.model_validate_json(work.problem.read_bytes())
        self._work = work
        self._copies = problem.copies
        self._names = [copy.name for copy in problem.copies]
        self._threads = problem.threads

    def solve(self) -> Solution:
        """Finds features, matches them, and builds the model one photograph at a time."""
        self._register_images()
        self._find_features()
        with pycolmap.Database.open(self._work.database) as database:
            id_of_name = {image.name: image.image_id for image in database.read_all_images()}
            image_ids = [id_of_name[name] for name in self._names]
            feature_counts = [database.num_keypoints_for_image(image_id) for image_id in image_ids]
            pairs = likely_pairs([_coarse_descriptors(database, image_id) for image_id in image_ids])
        self._match(pairs, "Matching")

        camera_stood_still = self._camera_stood_still(image_ids, pairs)
        models = [] if camera_stood_still else self._build_models_with_rescue(pairs)
        if models:
            _refine_lenses(models[0], self._threads)
        cameras = _cameras_of(models[0]) if models else {}
        return Solution(
            cameras=cameras,
            points=_points_of(models[0]) if models else [],
            reprojection_error=models[0].compute_mean_reprojection_error() if models else 0.0,
            feature_counts=dict(zip(self._names, feature_counts)),
            in_other_groups=[name for model in models[1:] for name in _cameras_of(model) if name not in cameras],
            camera_stood_still=camera_stood_still,
        )

    def _register_images(self) -> None:
        """Enters the copies in the database, with one camera for each group that shares intrinsics."""
        groups: dict[str, list[WorkingCopy]] = {}
        for copy in self._copies:
            groups.setdefault(copy.camera, []).append(copy)
        pycolmap.Database.open(self._work.database).close()  # creates it
        for group in groups.values():
            first = group[0]
            options = pycolmap.ImageReaderOptions(default_focal_length_factor=_GUESSED_FOCAL_LENGTH)
            if first.focal_length is not None:
                options.camera_params = f"{first.focal_length},{first.width / 2},{first.height / 2},0"
            names = [copy.name for copy in group]
            pycolmap.import_images(self._work.database, self._work.copies, pycolmap.CameraMode.SINGLE, names, options)

    def _find_features(self) -> None:
        options = pycolmap.FeatureExtractionOptions(num_threads=self._threads)
        options.sift.max_num_features = _MAX_FEATURES
        options.sift.peak_threshold = _PEAK_THRESHOLD
        longest_side = max(max(copy.width, copy.height) for copy in self._copies)
        options.sift.first_octave = -1 if longest_side <= _MAX_DOUBLED_SIDE else 0
        batch_size = 2 * self._threads
        for start in range(0, len(self._names), batch_size):
            _report("Finding features", start, len(self._names))
            names = self._names[start : start + batch_size]
            pycolmap.extract_features(
                self._work.database, self._work.copies, names, extraction_options=options, device=pycolmap.Device.cpu
            )

    def _match(self, pairs: Sequence[_Pair], step: str) -> None:
        matching = pycolmap.FeatureMatchingOptions(num_threads=self._threads)
        pairing = pycolmap.ImportedPairingOptions(match_list_path=self._work.root / "pairs.txt")
        verification = pycolmap.TwoViewGeometryOptions()
        verification.ransac.random_seed = _SEED
        batch_size = _PAIRS_PER_BATCH * self._threads
        for start in range(0, len(pairs), batch_size):
            _report(step, start, len(pairs))
            batch = pairs[start : start + batch_size]
            lines = [f"{self._names[first]} {self._names[second]}\n" for first, second in batch]
            pairing.match_list_path.write_text("".join(lines))
            pycolmap.match_image_pairs(self._work.database, matching, pairing, verification, pycolmap.Device.cpu)

    def _camera_stood_still(self, image_ids: list[int], pairs: Sequence[_Pair]) -> bool:
        """Whether, in most pairs, many features are at the same pixel in both: the room behind a turntable."""
        still_pairs = 0
        with pycolmap.Database.open(self._work.database) as database:
            pixels = [database.read_keypoints(image_id)[:, :2] for image_id in image_ids]
            for first, second in pairs:
                matches = database.read_matches(image_ids[first], image_ids[second])
                shifts = np.linalg.norm(pixels[first][matches[:, 0]] - pixels[second][matches[:, 1]], axis=1)
                side = max(self._copies[first].width, self._copies[first].height)
                still_pairs += (shifts < _STILL_DISTANCE * side).sum() > _STILL_SHARE * len(pixels[first])
        return bool(2 * still_pairs > len(pairs))

    def _build_models_with_rescue(self, matched: Sequence[_Pair]) -> list[pycolmap.Reconstruction]:
        """If some photographs stay outside the largest model, matches them with all the others, and tries again."""
        models = self._build_models("Placing cameras")
        placed = _cameras_of(models[0]) if models else {}
        untried = set(itertools.combinations(range(len(self._names)), 2)).difference(matched)
        pairs = [pair for pair in untried if not all(self._names[index] in placed for index in pair)]
        if not pairs:
            return models
        nearest_in_time = sorted(pairs, key=lambda pair: (pair[1] - pair[0], pair))[:_MAX_RESCUE_PAIRS]
        self._match(sorted(nearest_in_time), "Matching the rest")
        second_models = self._build_models("Placing the rest")
        return second_models if second_models and second_models[0].num_reg_images() > len(placed) else models

    def _build_models(self, step: str) -> list[pycolmap.Reconstruction]:
        """The groups that fit together, the largest first."""
        options = pycolmap.IncrementalPipelineOptions(num_threads=self._threads, random_seed=_SEED)
        options.extract_colors = False
        options.min_model_size = 3
        # Bundle adjustment takes most of the time. It runs less often than by default, and once more at the end.
        options.ba_global_frames_ratio = 1.4
        options.ba_global_points_ratio = 1.4
        options.ba_global_max_refinements = 2
        options.ba_global_function_tolerance = 1e-5
        options.ba_local_function_tolerance = 1e-3
        # A camera that is placed from pairs alone, with no 3D points, is too rough to train on.
        options.structure_less_registration_fallback = False
        total = len(self._names)
        placed_counts = itertools.count(3)
        _report(step, 0, total)
        models = pycolmap.incremental_mapping(
            self._work.database,
            self._work.copies,
            self._work.root / "models",
            options,
            next_image_callback=lambda: _report(step, min(next(placed_counts), total), total),
        )
        return sorted(models.values(), key=lambda model: -model.num_reg_images())


def _coarse_descriptors(database: pycolmap.Database, image_id: int) -> np.ndarray:
    """Those of the largest features, [F, 128]."""
    keypoints = database.read_keypoints(image_id)
    if len(keypoints) == 0:
        return np.zeros((0, 128), np.uint8)
    sizes = np.linalg.norm(keypoints[:, 2:], axis=1)  # after x and y comes each one's affine shape
    return database.read_descriptors(image_id).data[np.argsort(-sizes)[:COARSE_FEATURES]]


def _refine_lenses(model: pycolmap.Reconstruction, threads: int) -> None:
    """A last bundle adjustment. It frees the principal point and k2 if every camera's corners are well observed."""
    _report("Refining", 0, 1)
    options = pycolmap.BundleAdjustmentOptions(print_summary=False)
    options.ceres.loss_function_type = pycolmap.LossFunctionType.SOFT_L1
    options.ceres.solver_options.num_threads = threads
    options.ceres.solver_options.function_tolerance = 1e-6
    images = [model.image(image_id) for image_id in model.reg_image_ids()]
    cameras = [model.camera(camera_id) for camera_id in {image.camera_id for image in images}]
    if all(_is_well_observed(camera, images) for camera in cameras):
        options.refine_principal_point = True
        for camera in cameras:
            parameters = [*camera.params, 0.0]
            camera.model = pycolmap.CameraModelId.RADIAL
            camera.params = parameters
    pycolmap.bundle_adjustment(model, options)
    model.update_point_3d_errors()


def _is_well_observed(camera: pycolmap.Camera, images: list[pycolmap.Image]) -> bool:
    own_images = [image for image in images if image.camera_id == camera.camera_id]
    if len(own_images) < _MIN_VIEWS_FOR_FULL_LENS:
        return False
    pixels = np.array([point.xy for image in own_images for point in image.get_observation_points2D()])
    centre = np.array([camera.width, camera.height]) / 2
    radii = np.linalg.norm(pixels - centre, axis=1) / np.linalg.norm(centre)
    return bool((radii > _OUTER_RADIUS).sum() >= _MIN_OUTER_OBSERVATIONS)


def _cameras_of(model: pycolmap.Reconstruction) -> dict[str, SolvedCamera]:
    cameras = {}
    for image in map(model.image, model.reg_image_ids()):
        focal_length, cx, cy, k1, *higher_terms = model.camera(image.camera_id).params.tolist()
        cameras[image.name] = SolvedCamera(
            world_to_camera=image.cam_from_world().matrix().tolist(),
            focal_length=focal_length,
            cx=cx,
            cy=cy,
            k1=k1,
            k2=higher_terms[0] if higher_terms else 0.0,
        )
    return cameras


def _points_of(model: pycolmap.Reconstruction) -> list[list[float]]:
    """A false match can pass for a point in two pictures, and seldom in three."""
    points = (model.point3D(point_id) for point_id in sorted(model.point3D_ids()))
    return [point.xyz.tolist() for point in points if point.track.length() >= _MIN_TRACK_LENGTH]


def main(folder: Path) -> None:
    """Reads the folder's problem, and writes its solution."""
    pycolmap.logging.logtostderr = True  # and not to files in the temporary folder
    pycolmap.set_random_seed(_SEED)
    work = WorkFolder(folder)
    write_record(work.solution, Solver(work).solve())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
