"""The entry points of `ns-train nerf-sh` and `ns-train plenoctree`."""

from dataclasses import dataclass
from typing import Any

import torch
from nerfstudio.engine.optimizers import OptimizerConfig
from nerfstudio.pipelines.base_pipeline import VanillaPipelineConfig
from nerfstudio.plugins.types import MethodSpecification

from nerfstudio_relight.dataparsers.configs import PhotoDataParserConfig
from nerfstudio_relight.methods.plenoctree.config import NerfShModelConfig, PlenOctreeModelConfig
from nerfstudio_relight.methods.rays import RayDataManagerConfig
from nerfstudio_relight.methods.trainer import RelightTrainerConfig, adam_groups
from nerfstudio_relight.ops.sparse import RowRmsProp


@dataclass
class RowRmsPropConfig(OptimizerConfig):
    """RMSProp on the rows of a table that a step touched."""

    def setup(self, params: Any) -> torch.optim.Optimizer:
        """The optimizer of one group of tables. Of the base class's options it takes only the learning rate."""
        return RowRmsProp(params, self.lr)


def _method(model: NerfShModelConfig, description: str, **table_rates: float) -> MethodSpecification:
    datamanager = RayDataManagerConfig(dataparser=PhotoDataParserConfig())
    pipeline = VanillaPipelineConfig(datamanager=datamanager, model=model)
    rates = {"densities": 0.2, "features": 0.1, **table_rates}
    tables = {name: {"optimizer": RowRmsPropConfig(lr=rate), "scheduler": None} for name, rate in rates.items()}
    optimizers = tables | adam_groups(network=2e-3)
    trainer = RelightTrainerConfig(method_name=model.kind, pipeline=pipeline, optimizers=optimizers, vis="viewer")
    return MethodSpecification(trainer, description)


nerf_sh = _method(NerfShModelConfig(), "A radiance field with spherical-harmonic colour, which converts to an octree.")
plenoctree = _method(PlenOctreeModelConfig(), "NeRF-SH, baked into a real-time octree and fine-tuned.", leaves=0.05)
