"""nerfstudio's pipeline, in which the model chooses the training size and the scores say at what size they are."""

import copy
import functools
import statistics
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from nerfstudio.pipelines.base_pipeline import VanillaPipeline
from nerfstudio.utils.rich_utils import CONSOLE

from nerfstudio_relight.methods.device import usable_device


class RelightPipeline(VanillaPipeline):
    """Joins a `CaptureDataManager` and a `SceneModel`."""

    def __init__(self, config: Any, device: Any, *args: Any, **kwargs: Any) -> None:
        if torch.device(device).type == "cuda":  # ns-eval and ns-viewer take any GPU that they find
            device = usable_device(device, config.model)
        image_side = functools.partial(config.model.image_side, on_gpu=torch.device(device).type == "cuda")
        # nerfstudio calls the datamanager's `setup` with fixed arguments, so it gets one that has ours bound already.
        bound = copy.copy(config)
        bound.datamanager = SimpleNamespace(setup=functools.partial(config.datamanager.setup, image_side=image_side))
        super().__init__(bound, device, *args, **kwargs)
        self.config = config

    def get_average_eval_image_metrics(
        self, step: int | None = None, output_path: Path | None = None, get_std: bool = False
    ) -> Any:
        """nerfstudio's mean scores, and the size at which they were taken."""
        model: Any = self.model
        components = getattr(model, "output_components", ())
        model.output_components = ()  # they are not scored, and each takes as much memory as the picture
        try:
            scores = super().get_average_eval_image_metrics(step, output_path, get_std)
        finally:
            model.output_components = components
        test_set: Any = self.datamanager.eval_dataset
        return scores | _size_results([frame.size for frame in test_set.frames])


def _size_results(sizes: list[tuple[int, int]]) -> dict[str, int]:
    """The commonest size, and the number of sizes if there are several. A mean would be the size of no image."""
    width, height = statistics.mode(sizes)
    results = {"image_width": width, "image_height": height}
    size_count = len(set(sizes))
    if size_count > 1:
        CONSOLE.print(
            f"The images have {size_count} sizes, and each is scored at its own. The results name the commonest."
        )
        results["image_size_count"] = size_count
    return results
