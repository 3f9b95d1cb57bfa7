"""The steps of `ns-relight prepare`, in order, each of which is skipped if an earlier run finished it."""

import contextlib
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydantic
import torch

from nerfstudio_relight.dataparsers.unprepared import PREPARE_STATE_FOLDER
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import some_of
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.schema import Schema
from nerfstudio_relight.prepare import advice
from nerfstudio_relight.prepare.records import Problem, Progress, Solution, WorkFolder, WorkingCopy, write_record
from nerfstudio_relight.prepare.source import MIN_PHOTOGRAPHS, Source
from nerfstudio_relight.prepare.video_frames import Report, extract_frames
from nerfstudio_relight.prepare.working_copies import working_copy
from nerfstudio_relight.prepare.world import World, placed_photograph, upright_world
from nerfstudio_relight.prepare.writing import TRANSFORMS, write_capture

_MIN_PLACED_SHARE = 1 / 3
_NAMES_SHOWN = 40  # for each cause


class _Job(Schema):
    """What a capture is made from. Work that was done for another job is of no use."""

    files: list[str]
    """The name, size and time of each."""
    most_frames: int | None
    flash: bool


@dataclass(frozen=True)
class _Photographs:
    """Those that could be read, with their working copies, and the messages about the others."""

    copies: dict[Path, WorkingCopy]
    faults: list[str]

    def by_name(self) -> dict[str, WorkingCopy]:
        return {path.name: copy for path, copy in self.copies.items()}


def prepare(source: Source, output: Path, *, flash: bool, most_frames: int, report: Report) -> list[str]:
    """Finds the cameras and writes the capture. Gives the lines to tell the user; raises InputError if it cannot.

    Args:
        source: The photographs or the video.
        output: A new folder, or one that an earlier run left.
        flash: Whether the light is on the camera.
        most_frames: To take from a video.
        report: Is told of the progress.
    """
    job = _Job(files=list(map(_stamp, source.files)), most_frames=most_frames if source.is_video else None, flash=flash)
    work = _open_work_folder(output, job)
    if work is None:
        return [f"{output} is prepared already."]

    paths = extract_frames(source.files[0], work.frames, most_frames, report) if source.is_video else source.files
    photographs = _make_working_copies(paths, work, report)
    if len(photographs.copies) < MIN_PHOTOGRAPHS:
        summary = f"has {len(photographs.copies)} pictures that can be read, and {MIN_PHOTOGRAPHS} are the least"
        raise InputError("\n  ".join([f"{source.place}: {summary}. Take more.", *photographs.faults]))
    solution = _solve(photographs, work, report)
    world = _world_of(source, photographs, solution)
    write_capture(output, world, flash=flash)
    shutil.rmtree(work.root)

    lines = [
        f"Placed {len(world.photographs)} of {len(paths)} {'frames' if source.is_video else 'photographs'}, with "
        f"{len(world.points):,} points and a mean error of {solution.reprojection_error:.2f} pixels.",
        *_unplaced_lines(photographs, solution),
        *(f"Left out. {why}: {some_of(names, _NAMES_SHOWN)}" for why, names in source.left_out.items()),
    ]
    if blurred := advice.placed_but_blurred(photographs.by_name(), solution):
        lines.append(f"Placed, but blurred, which will soften the scene: {some_of(blurred, _NAMES_SHOWN)}")
    if not flash and advice.lie_on_a_circle(world.poses()[:, :, 3]):
        lines.append(advice.TURNTABLE)
    return lines


def _stamp(path: Path) -> str:
    try:
        status = path.stat()
    except OSError:  # reading it will report that
        return ascii(path.name)
    return f"{path.name!a} {status.st_size} {status.st_mtime_ns}"


def _open_work_folder(output: Path, job: _Job) -> WorkFolder | None:
    """The folder with whatever has been done for this job. None if the job is finished."""
    job_path = output / PREPARE_STATE_FOLDER / "job.json"
    work = WorkFolder(output / PREPARE_STATE_FOLDER / "work")
    if not job_path.parent.is_dir() and output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise InputError(f"{output}: exists already, and prepare did not make it. Name a new folder.")
    earlier_job = None
    with contextlib.suppress(OSError, pydantic.ValidationError):
        earlier_job = _Job.model_validate_json(job_path.read_bytes())

    if (output / TRANSFORMS).exists():
        if earlier_job == job:
            return None
        # Solving again would give another world frame, and so spoil the runs that were trained on it.
        raise InputError(f"{output}: was prepared from other files or with other options. Name a new folder.")
    if earlier_job is None or earlier_job.model_copy(update={"flash": job.flash}) != job:
        shutil.rmtree(work.root, ignore_errors=True)
    write_record(job_path, job)
    return work


def _make_working_copies(paths: list[Path], work: WorkFolder, report: Report) -> _Photographs:
    copies = {}
    faults = []
    for index, path in enumerate(paths):
        report("Reading photographs", index, len(paths))
        try:
            # COLMAP's lists cannot hold every name, so the copies are numbered.
            copies[path] = working_copy(path, work.copies / f"{index:06d}.png")
        except InputError as error:
            if not str(error).startswith(str(path)):  # the fault is not the photograph's: a full disk, say
                raise
            faults.append(f"Not read. {error}")
    return _Photographs(copies, faults)


def _solve(photographs: _Photographs, work: WorkFolder, report: Report) -> Solution:
    if not work.solution.is_file():
        write_record(work.problem, Problem(copies=list(photographs.copies.values()), threads=torch.get_num_threads()))
        _run_solver(work, report)
    return Solution.model_validate_json(work.solution.read_bytes())


def _run_solver(work: WorkFolder, report: Report) -> None:
    command = [sys.executable, "-m", "nerfstudio_relight.prepare.solver", str(work.root.resolve())]
    # The solver has threads of its own, and each would otherwise start a team for BLAS.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with (
        work.log.open("wb") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, env=environment) as process,
    ):
        try:
            for line in process.stdout or ():
                with contextlib.suppress(pydantic.ValidationError):  # a library may print too
                    progress = Progress.model_validate_json(line)
                    report(progress.step, progress.done, progress.total)
        except BaseException:
            process.kill()
            raise
    if process.returncode != 0:
        raise InputError(
            f"{work.log}: says why pycolmap stopped, with code {process.returncode}. Run the same command to go on; "
            "if memory ran out, set OMP_NUM_THREADS=1 first."
        )


def _world_of(source: Source, photographs: _Photographs, solution: Solution) -> World:
    if solution.camera_stood_still:
        raise InputError(f"{source.place}: {advice.STILL_CAMERA}")
    placed = [
        placed_photograph(path, image_size(path), copy, solution.cameras[copy.name])
        for path, copy in photographs.copies.items()
        if copy.name in solution.cameras
    ]
    if len(placed) < max(MIN_PHOTOGRAPHS, _MIN_PLACED_SHARE * len(photographs.copies)):
        summary = f"{source.place}: {len(placed)} of {len(photographs.copies)} pictures could be placed: too few."
        raise InputError("\n  ".join([summary, *_unplaced_lines(photographs, solution)]))
    world = upright_world(placed, np.reshape(solution.points, (-1, 3)))
    if world is None:
        raise InputError(
            f"{source.place}: nothing in the middle of the pictures could be matched. Keep the object in the middle, "
            "and if it is plain, stand it on something patterned."
        )
    return world


def _unplaced_lines(photographs: _Photographs, solution: Solution) -> list[str]:
    names_by_cause = advice.unplaced_by_cause(photographs.by_name(), solution)
    lines = [f"Not placed. {cause}: {some_of(names, _NAMES_SHOWN)}" for cause, names in names_by_cause.items()]
    return lines + photographs.faults
