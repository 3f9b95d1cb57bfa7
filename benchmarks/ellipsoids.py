"""The sphere scene through Mitsuba's Gaussian ellipsoids, at one sample a pixel."""

import json
import math

import drjit as dr
import mitsuba as mi
import torch

from benchmarks.common import FOCAL_OVER_HEIGHT, milliseconds, sphere_scene

mi.set_variant("llvm_ad_rgb")
splats = sphere_scene(100_000, 800, 800)
columns = {
    "centers": splats["means"],
    "scales": splats["scales"],
    "quaternions": torch.nn.functional.normalize(splats["quats"], dim=-1).roll(-1, -1),  # wxyz to xyzw
    "opacities": splats["opacities"][:, None],
    "sh_coeffs": (splats["colors"] - 0.5) / 0.2821,  # the constant SH basis function
}
sensor = {
    "type": "perspective",
    "fov": math.degrees(2 * math.atan(0.5 / FOCAL_OVER_HEIGHT)),
    "to_world": mi.ScalarTransform4f().look_at([0, 0, -3], [0, 0, 0], [0, -1, 0]),
    "film": {"type": "hdrfilm", "width": 800, "height": 800, "rfilter": {"type": "box"}},
}
shape = {"type": "ellipsoids", **{name: mi.TensorXf(values.numpy()) for name, values in columns.items()}}
scene = mi.load_dict({"type": "scene", "integrator": {"type": "volprim_rf_basic"}, "sensor": sensor, "splats": shape})
parameters = mi.traverse(scene)


def with_backward() -> None:
    keys = [f"splats.{name}" for name in ("data", "opacities", "sh_coeffs")]
    for key in keys:
        dr.enable_grad(parameters[key])
    dr.backward(dr.sum(mi.render(scene, parameters, spp=1), axis=None))
    dr.eval([dr.grad(parameters[key]) for key in keys])
    dr.sync_thread()


figures = {
    "forward_ms": milliseconds(lambda: mi.render(scene, spp=1).numpy(), repeats=1),
    "with_backward_ms": milliseconds(with_backward, repeats=1),
}
print(json.dumps(figures))
