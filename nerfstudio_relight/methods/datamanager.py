"""Whole photographs, one at a time, with a bounded cache."""

import itertools
import math
import os
import random
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.configs.dataparser_configs import AnnotatedDataParserUnion
from nerfstudio.data.datamanagers.base_datamanager import DataManager
from nerfstudio.data.datamanagers.full_images_datamanager import FullImageDatamanagerConfig
from nerfstudio.data.dataparsers.base_dataparser import DataparserOutputs
from nerfstudio.data.datasets.base_dataset import InputDataset
from nerfstudio.data.utils.dataloaders import FixedIndicesEvalDataloader
from torch import Tensor
from tyro.conf import Suppress

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.dataparsers.configs import CaptureDataParser, OlatDataParserConfig, with_frames
from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.methods.plan import Plan
from nerfstudio_relight.methods.targets import decode_targets
from nerfstudio_relight.methods.training_images import Batch, TrainingImages, map_images
from nerfstudio_relight.training import distributed

_PREFETCHED_IMAGES = 3
_MOST_READERS = 8


class CaptureDataset(InputDataset):
    """The photographs of one split of a capture, decoded on demand.

    Args:
        outputs: What the dataparser gave.
        blends_display_values: See `CaptureDataManager.blends_display_values`.
    """

    def __init__(self, outputs: DataparserOutputs, blends_display_values: bool) -> None:
        if "frames" not in outputs.metadata:  # one of nerfstudio's own dataparsers
            outputs = with_frames(outputs)
        super().__init__(outputs)
        self.frames: list[Frame] = outputs.metadata["frames"]
        self._blends_display_values = blends_display_values

    def get_data(self, image_idx: int, image_type: str = "float32") -> dict[str, Any]:
        """One photograph, on the CPU: `image_idx`, and what `decode_targets` gives."""
        return {"image_idx": image_idx, **decode_targets(self.frames[image_idx], self._blends_display_values)}

    def get_image_float32(self, image_idx: int) -> Tensor:
        """The `image` of `get_data`."""
        return self.get_data(image_idx)["image"]


@dataclass
class CaptureDataManagerConfig(FullImageDatamanagerConfig):
    """Training on one whole photograph a step."""

    _target: type = field(default_factory=lambda: CaptureDataManager)
    dataparser: AnnotatedDataParserUnion = field(default_factory=OlatDataParserConfig)
    cache_megabytes: int = 2048
    """How much memory decoded training images may keep. The rest are read again when needed."""

    # `ns-render dataset` requires the base class, whose options do nothing here.
    masks_on_gpu: Suppress[bool] = False
    images_on_gpu: Suppress[bool] = False
    camera_res_scale_factor: Suppress[float] = 1.0
    eval_num_images_to_sample_from: Suppress[int] = -1
    eval_num_times_to_repeat_images: Suppress[int] = -1
    eval_image_indices: Suppress[Any] = None
    cache_images: Suppress[Any] = "cpu"
    cache_images_type: Suppress[Any] = "float32"
    max_thread_workers: Suppress[Any] = None
    train_cameras_sampling_strategy: Suppress[Any] = "random"
    train_cameras_sampling_seed: Suppress[int] = 42
    fps_reset_every: Suppress[int] = 100


class _UpcomingImage(NamedTuple):
    """A training image whose turn comes soon."""

    image_idx: int
    downscale: int
    reading: Future[Batch] | None
    """None if the image is cached."""


class CaptureDataManager(DataManager):
    """Gives the training photographs in random order, and reads the next few in the background."""

    train_dataset: CaptureDataset
    eval_dataset: CaptureDataset
    blends_display_values = False
    """Whether alpha is applied after the sRGB curve, as a radiance field does, or before it, in linear light."""

    def __init__(
        self,
        config: CaptureDataManagerConfig,
        device: torch.device | str = "cpu",
        test_mode: str = "val",
        world_size: int = 1,
        image_side: Callable[[list[Frame]], int] | None = None,
        **_: Any,
    ) -> None:
        self.config = config
        self.device = device
        self.test_mode = test_mode
        self.world_size = world_size
        config.data = Path(config.data or config.dataparser.data)
        config.dataparser.data = config.data
        self.dataparser = config.dataparser.setup()
        with exit_on_input_error():
            held_out_split = "test"
            if isinstance(self.dataparser, CaptureDataParser):
                if image_side is not None:
                    self.dataparser.choose_training_size(image_side)
                if test_mode == "val":  # during training, which full-size images would stall
                    held_out_split = "val"
            train_outputs = self.dataparser.get_dataparser_outputs("train")
            test_outputs = self.dataparser.get_dataparser_outputs(held_out_split)
            self.train_dataset = CaptureDataset(train_outputs, self.blends_display_values)
            self.eval_dataset = CaptureDataset(test_outputs, self.blends_display_values)
        train_outputs.metadata = self.train_dataset.metadata
        self.train_dataparser_outputs = train_outputs

        # Under torchrun, the processes take turns at one shared order.
        shared_order = _shuffled_forever(len(self.train_dataset))
        self._train_order = itertools.islice(shared_order, distributed.rank(), None, distributed.world_size())
        self._eval_order = _shuffled_forever(len(self.eval_dataset))
        self._images = TrainingImages(self.train_dataset.get_data, config.cache_megabytes * 2**20)
        self._plan: Plan | None = None
        # A GPU leaves the cores idle, and takes a step in much less time than one of them decodes a photograph.
        readers = 1 if torch.device(device).type == "cpu" else min(os.cpu_count() or 1, _MOST_READERS)
        self._reader = _single_core_workers(readers)
        self._read_ahead = max(_PREFETCHED_IMAGES, readers)
        self._upcoming: deque[_UpcomingImage] = deque()
        self._train_cameras: dict[int, Cameras] = {}
        super().__init__()

    def follow(self, plan: Plan) -> None:
        """From now on, gives each step's photograph at the size that `plan` wants."""
        self._plan = plan

    def next_train(self, step: int) -> tuple[Cameras, Batch]:
        """The next photograph's camera, with the frame's index as metadata "cam_idx", and its batch."""
        downscale = 1 if self._plan is None else self._plan.downscale(step)
        if self._upcoming and self._upcoming[0].downscale != downscale:
            self._upcoming = deque(self._prefetch(upcoming.image_idx, downscale) for upcoming in self._upcoming)
        while len(self._upcoming) <= self._read_ahead:
            self._queue_images(step, downscale)
        index, _, reading = self._upcoming.popleft()
        batch = self._images.get(index, downscale) if reading is None else dict(reading.result())
        if self._plan is None or not self._plan.samples_pixels:
            batch = map_images(batch, lambda _, image: image.to(self.device).float())
        return self._train_camera(index), batch

    def _queue_images(self, step: int, downscale: int) -> None:
        """Queues the next photograph. If it must be read from disk for only a crop, a few are used by turns."""
        first = self._prefetch(next(self._train_order), downscale)
        pixels = math.prod(self.train_dataset.frames[first.image_idx].size)
        turns = 1 if first.reading is None or self._plan is None else self._plan.steps_per_reading(step, pixels)
        group = [first]
        if turns > 1:
            group += [self._prefetch(next(self._train_order), downscale) for _ in range(_PREFETCHED_IMAGES - 1)]
        self._upcoming.extend(turns * group)

    def _prefetch(self, index: int, downscale: int) -> _UpcomingImage:
        if self._images.is_cached(index, downscale):
            return _UpcomingImage(index, downscale, reading=None)
        return _UpcomingImage(index, downscale, reading=self._reader.submit(self._images.get, index, downscale))

    def _train_camera(self, index: int) -> Cameras:
        if index not in self._train_cameras:  # slicing a Cameras takes as long as a kernel
            camera = self.train_dataset.cameras[index : index + 1].to(self.device)
            camera.metadata = {**(camera.metadata or {}), "cam_idx": index}
            self._train_cameras[index] = camera
        return self._train_cameras[index]

    def next_eval(self, step: int) -> tuple[Cameras, dict[str, Any]]:
        """A random held-out photograph's camera, and its `get_data`."""
        return self.fixed_indices_eval_dataloader.get_camera(next(self._eval_order))

    next_eval_image = next_eval

    @property
    def fixed_indices_eval_dataloader(self) -> FixedIndicesEvalDataloader:
        """All held-out photographs, in order. Exits with a message if there are none."""
        with exit_on_input_error():
            if not len(self.eval_dataset):
                raise InputError(
                    f"{self.config.data}: has no test images. Train with `--eval-split validation` after the "
                    "dataparser's name."
                )
        return FixedIndicesEvalDataloader(self.eval_dataset, device=self.device)

    def get_train_rays_per_batch(self) -> int:
        """The pixels of one photograph, from which nerfstudio reports the speed of training."""
        width, height = self.train_dataset.frames[0].size
        return width * height

    def get_datapath(self) -> Path:
        """Where the capture is."""
        return self.config.dataparser.data


def _single_core_workers(count: int) -> ThreadPoolExecutor:
    """Background threads whose torch operations start no OpenMP threads.

    With more OpenMP threads than cores, they sleep between kernels instead of spinning, and training waits for one to
    wake at each kernel.
    """
    workers = ThreadPoolExecutor(count)
    process_threads = torch.get_num_threads()
    all_started = threading.Barrier(count)

    def limit_this_thread() -> None:
        all_started.wait()  # so that each thread takes one of these jobs
        torch.get_num_threads()  # a thread's first torch call resets its count to the process's
        torch.set_num_threads(1)

    for job in [workers.submit(limit_this_thread) for _ in range(count)]:
        job.result()
    torch.set_num_threads(process_threads)  # the limit also became the default for new threads
    return workers


def _shuffled_forever(count: int) -> Iterator[int]:
    """Endless permutations of range(count), which are the same in every process under torchrun."""
    generator = random.Random(torch.initial_seed())
    while True:
        yield from generator.sample(range(count), count)
