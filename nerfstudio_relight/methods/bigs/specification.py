"""The entry points of `ns-train bigs` and `ns-train bigs-paper`."""

from nerfstudio.pipelines.base_pipeline import VanillaPipelineConfig
from nerfstudio.plugins.types import MethodSpecification

from nerfstudio_relight.methods.bigs.config import BigsModelConfig, BigsPaperModelConfig
from nerfstudio_relight.methods.datamanager import CaptureDataManagerConfig
from nerfstudio_relight.methods.trainer import GEOMETRY_RATES, RelightTrainerConfig, adam_groups


def _method(model: BigsPaperModelConfig, description: str, **rates: float) -> MethodSpecification:
    pipeline = VanillaPipelineConfig(datamanager=CaptureDataManagerConfig(), model=model)
    optimizers = adam_groups(**GEOMETRY_RATES, **rates, cameras=2e-4, room=3e-2, response=2e-3)
    trainer = RelightTrainerConfig(method_name=model.kind, pipeline=pipeline, optimizers=optimizers, vis="viewer")
    return MethodSpecification(trainer, description)


bigs = _method(
    BigsModelConfig(shading="auto", exposure="auto"),
    "Relightable splats from one-light-at-a-time photographs, with cast shadows and highlights.",
    albedo=2e-2,
    direct=1e-2,
    indirect=3e-3,
    highlight=2e-2,
    scattering=3e-3,
    shadowing=2e-2,
    lights=1e-3,
    normals=1.5e-2,
    probes=2e-4,
    flash=5e-3,
)
bigs_paper = _method(
    BigsPaperModelConfig(),
    "Bidirectional Gaussian splats as published (Liu et al., 3DV 2025).",
    albedo=2e-2,
    direct=1e-2,
    indirect=1e-3,
    scattering=1e-3,
)
