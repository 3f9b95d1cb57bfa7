"""The entry point of `ns-train prtgs`."""

from nerfstudio.plugins.types import MethodSpecification

from nerfstudio_relight.dataparsers.configs import PhotoDataParserConfig
from nerfstudio_relight.methods.datamanager import CaptureDataManagerConfig
from nerfstudio_relight.methods.prtgs.config import PrtgsModelConfig, PrtgsPipelineConfig
from nerfstudio_relight.methods.trainer import GEOMETRY_RATES, RelightTrainerConfig, adam_groups

_RATES = {
    "normals": 2e-2,
    "view_dependence": 4e-3,
    "albedo": 3e-2,
    "roughness": 2e-2,
    "metallic": 3e-2,
    "blocks": 0,  # a flag that is stored with the splats, and never learned
    "sky": 2e-2,
    "sky_detail": 3e-2,
    "groups": 1e-2,
    "balance": 1e-2,
    "sun": 3e-2,
    "response": 2e-3,
}

prtgs = MethodSpecification(
    RelightTrainerConfig(
        method_name="prtgs",
        pipeline=PrtgsPipelineConfig(
            datamanager=CaptureDataManagerConfig(dataparser=PhotoDataParserConfig()),
            model=PrtgsModelConfig(exposure="auto", shading="auto"),
        ),
        optimizers=adam_groups(**GEOMETRY_RATES, **_RATES),
        vis="viewer",
    ),
    "Materials, soft shadows and bounce light from ordinary photographs under one unknown light.",
)
