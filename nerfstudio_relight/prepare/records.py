"""The work folder, and the records through which the command and the solver's process talk."""

from dataclasses import dataclass
from pathlib import Path

from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.schema import Schema


@dataclass(frozen=True)
class WorkFolder:
    """Where each step keeps its results, so that an interrupted run can go on."""

    root: Path

    @property
    def frames(self) -> Path:
        """The frames that were chosen from a video."""
        return self.root / "frames"

    @property
    def copies(self) -> Path:
        """The small grey copies in which features are found."""
        return self.root / "copies"

    @property
    def database(self) -> Path:
        """COLMAP's features and matches."""
        return self.root / "database.db"

    @property
    def problem(self) -> Path:
        """A `Problem`."""
        return self.root / "problem.json"

    @property
    def solution(self) -> Path:
        """A `Solution`."""
        return self.root / "solution.json"

    @property
    def log(self) -> Path:
        """What the solver's process wrote to its standard error."""
        return self.root / "solver.log"


class WorkingCopy(Schema):
    """A photograph as the solver sees it: small, grey, and lying as it did on the sensor."""

    name: str
    """Of its file in `WorkFolder.copies`."""
    width: int
    height: int
    camera: str
    """Copies with the same text here share their intrinsics."""
    focal_length: float | None
    """From EXIF, in the copy's pixels."""
    quarter_turns: int
    """Anticlockwise, that make it upright."""
    sharpness: float


class Problem(Schema):
    """What the solver is given."""

    copies: list[WorkingCopy]
    """In the order in which they were taken, as far as that is known."""
    threads: int


class SolvedCamera(Schema):
    """The camera of a working copy, in its pixels and in OpenCV's axes."""

    world_to_camera: list[list[float]]
    """[3, 4]."""
    focal_length: float
    cx: float
    cy: float
    k1: float
    k2: float


class Solution(Schema):
    """What the solver found. The keys are the names of working copies."""

    cameras: dict[str, SolvedCamera]
    """Of the largest group that could be placed together."""
    points: list[list[float]]
    """[P, 3]."""
    reprojection_error: float
    """The mean, in pixels of the working copies."""
    feature_counts: dict[str, int]
    in_other_groups: list[str]
    """Those that fit each other, and not the largest group."""
    camera_stood_still: bool
    """Whether much of the picture stays in place throughout, in which case nothing is placed."""


class Progress(Schema):
    """A line on the solver's standard output."""

    step: str
    done: int
    total: int


def write_record(path: Path, record: Schema) -> None:
    """Writes it atomically, as JSON."""
    write_bytes(path, record.model_dump_json().encode())
