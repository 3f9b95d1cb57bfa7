"""What `ns-train` says before its first step."""

import statistics
from typing import TYPE_CHECKING

from nerfstudio_relight.methods.plan import Plan
from nerfstudio_relight.methods.quality import Quality

if TYPE_CHECKING:
    from nerfstudio_relight.methods.datamanager import CaptureDataset


def announcement(
    quality: Quality, dataset: "CaptureDataset", plan: Plan, first_step: int, seconds: float | None
) -> str:
    """The size, the splats or grid, the steps and the time of a run. `seconds` is None where there is no estimate."""
    sizes = [frame.size for frame in dataset.frames]
    full_sizes = dataset.metadata.get("full_sizes")
    lines = [f"Training at {quality} quality, on images of {_sizes_in_words(sizes)}."]
    if full_sizes is None:
        lines.append("nerfstudio's dataparser chose that size. --quality leaves it as it is.")
    elif full_sizes != sizes:
        longest_side = max(map(max, full_sizes))
        lines.append(
            f"The photographs are {_sizes_in_words(full_sizes)}. For another size use --quality, or after the "
            f"dataparser's name --max-image-side ({longest_side} for all pixels) or --downscale-factor."
        )
    steps = f"{plan.steps:,} steps"
    if first_step:
        steps += f", of which {max(plan.steps - first_step, 0):,} remain"
    lines.append(f"The plan: {plan.size_in_words()}; {steps}.")
    if seconds is None:
        lines.append("An estimate of the time follows once training is under way.")
    else:
        lines.append(f"Estimated time: {_duration_in_words(seconds)}.")
    return "\n".join(lines)


def _sizes_in_words(sizes: list[tuple[int, int]]) -> str:
    width, height = statistics.mode(sizes)
    return f"{width} x {height}" + (" and other sizes" if len(set(sizes)) > 1 else "")


def _duration_in_words(seconds: float) -> str:
    minutes = round(seconds / 60)
    if minutes < 2:
        return "a minute or so"
    return f"about {minutes} minutes" if minutes < 120 else f"about {minutes / 60:.1f} hours"
