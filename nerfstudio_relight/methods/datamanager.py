"""Whole photographs, one at a time, with a bounded cache."""

import itertools
import random
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.configs.dataparser_configs import AnnotatedDataParserUnion
from nerfstudio.data.datamanagers.base_datamanager import DataManager
from nerfstudio.data.datamanagers.full_images_datamanager import FullImageDatamanagerConfig
from nerfstudio.data.dataparsers.base_dataparser import DataparserOutputs
from nerfstudio.data.datasets.base_dataset import InputDataset
from nerfstudio.data.utils.dataloaders import FixedIndicesEvalDataloader
from tyro.conf import Suppress

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.dataparsers.configs import OlatDataParserConfig, with_frames
from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.training import distributed

_PREFETCHED = 3
_RIM = np.ones((3, 3), np.uint8)


class CaptureDataset(InputDataset):
    """`image` is float sRGB over black. `alpha` is the coverage, where the capture has it. From a mask there is
    `silhouette` instead: 0 off the object, 1 on it, and in between at its edge, where a mask is not to be trusted."""

    def __init__(self, outputs: DataparserOutputs, cache_bytes: int, blends_display_values: bool) -> None:
        outputs = outputs if "frames" in outputs.metadata else with_frames(outputs)
        super().__init__(outputs)
        self.frames: list[Frame] = outputs.metadata["frames"]
        self._cache: dict[int, dict[str, Any]] = {}
        self._room, self._blends_display_values = cache_bytes, blends_display_values

    def get_data(self, image_idx: int, image_type: str = "float32") -> dict[str, Any]:
        if (data := self._cache.get(image_idx)) is None:
            photograph = read_photograph(self.frames[image_idx])
            data = {"image_idx": image_idx, "image": to_srgb(photograph.linear)}
            if photograph.coverage is not None and photograph.coverage_is_alpha:
                data["alpha"] = alpha = photograph.coverage
                if self._blends_display_values:
                    data["image"] = to_srgb(photograph.linear / alpha.clamp(min=1e-6)) * alpha
            elif photograph.coverage is not None:
                mask = photograph.coverage[..., 0].numpy()
                data["silhouette"] = torch.from_numpy(cv2.dilate(mask, _RIM) + cv2.erode(mask, _RIM))[..., None] / 2
            # Images come in random order, so keeping the first that fit does as well as evicting would.
            size = sum(value.nbytes for value in data.values() if isinstance(value, torch.Tensor))
            if size <= self._room:
                self._cache[image_idx], self._room = data, self._room - size
        return dict(data)

    def is_cached(self, image_idx: int) -> bool:
        return image_idx in self._cache

    def get_image_float32(self, image_idx: int) -> torch.Tensor:
        return self.get_data(image_idx)["image"]


@dataclass
class CaptureDataManagerConfig(FullImageDatamanagerConfig):
    _target: type = field(default_factory=lambda: CaptureDataManager)
    dataparser: AnnotatedDataParserUnion = field(default_factory=OlatDataParserConfig)
    cache_megabytes: int = 1024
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


class CaptureDataManager(DataManager):
    train_dataset: CaptureDataset
    eval_dataset: CaptureDataset
    blends_display_values = False
    """Whether alpha is applied after the sRGB curve, as by a radiance field, or before it, as by light."""

    def __init__(
        self,
        config: CaptureDataManagerConfig,
        device: Any = "cpu",
        test_mode: str = "val",
        world_size: int = 1,
        **_: Any,
    ) -> None:
        self.config, self.device, self.test_mode, self.world_size = config, device, test_mode, world_size
        config.dataparser.data = config.data = Path(config.data or config.dataparser.data)
        self.dataparser = config.dataparser.setup()
        with exit_on_input_error():
            outputs = [self.dataparser.get_dataparser_outputs(split) for split in ("train", "test")]
            self.train_dataparser_outputs = outputs[0]
            self.train_dataset = CaptureDataset(outputs[0], self._cache_bytes(), self.blends_display_values)
            self.eval_dataset = CaptureDataset(outputs[1], 0, self.blends_display_values)
            self.train_dataparser_outputs.metadata = self.train_dataset.metadata
        self._train_order = itertools.islice(
            _shuffled_forever(len(self.train_dataset)), distributed.rank(), None, distributed.world_size()
        )
        self._reader, self._ahead = _lone_thread(), deque[tuple[int, Future | None]]()
        self._eval_order = _shuffled_forever(len(self.eval_dataset))
        self._train_cameras: dict[int, Cameras] = {}
        super().__init__()

    def _cache_bytes(self) -> int:
        return self.config.cache_megabytes << 20

    def next_train(self, step: int) -> tuple[Cameras, dict[str, Any]]:
        while len(self._ahead) <= _PREFETCHED:
            index = next(self._train_order)
            self._ahead.append(
                (
                    index,
                    None
                    if self.train_dataset.is_cached(index)
                    else self._reader.submit(self.train_dataset.get_data, index),
                )
            )
        index, reading = self._ahead.popleft()
        if index not in self._train_cameras:  # slicing a Cameras takes as long as a kernel
            camera = self._train_cameras[index] = self.train_dataset.cameras[index : index + 1].to(self.device)
            camera.metadata = {**(camera.metadata or {}), "cam_idx": index}
        return self._train_cameras[index], reading.result() if reading else self.train_dataset[index]

    def next_eval(self, step: int) -> tuple[Cameras, dict[str, Any]]:
        return self.fixed_indices_eval_dataloader.get_camera(next(self._eval_order))

    next_eval_image = next_eval

    @property
    def fixed_indices_eval_dataloader(self) -> FixedIndicesEvalDataloader:
        with exit_on_input_error():
            if not len(self.eval_dataset):
                raise InputError(
                    f"{self.config.data}: has no test images. Train with `--eval-split validation` after the "
                    "dataparser's name."
                )
        return FixedIndicesEvalDataloader(self.eval_dataset, device=self.device)

    def get_train_rays_per_batch(self) -> int:
        width, height = self.train_dataset.frames[0].size
        return width * height

    def get_datapath(self) -> Path:
        return self.config.dataparser.data


def _lone_thread() -> ThreadPoolExecutor:
    """A worker that starts no OpenMP team of its own. With more such threads than cores, OpenMP sleeps between
    kernels instead of spinning, and training waits for a thread to wake at each one."""
    worker, threads = ThreadPoolExecutor(1), torch.get_num_threads()
    worker.submit(torch.get_num_threads)  # a thread's first call takes the process's count, and must not come later
    worker.submit(torch.set_num_threads, 1).result()
    torch.set_num_threads(threads)  # for the threads still to come
    return worker


def _shuffled_forever(count: int) -> Iterator[int]:
    order = random.Random(torch.initial_seed())  # the same in every process of a team
    while True:
        yield from order.sample(range(count), count)
