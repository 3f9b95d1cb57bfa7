"""No tensor is made on the wrong device. Marked CPU memory stands in for a GPU, and mixing it with the rest fails."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_map

import nerfstudio_relight as nr
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.display import DisplaySettings, component_names, develop
from nerfstudio_relight.scenes.plenoctree.conversion import to_octree
from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene
from nerfstudio_relight.scenes.plenoctree.fields import GridField
from tests.support.assertions import assert_near
from tests.support.commands import trainer_for
from tests.support.scenes import VIEW, ball_over_plate, octree_scene, olat_scene, prt_scene

FAKE_DEVICE = torch.device("xpu", 0)
MAY_MIX = {"__getitem__", "__setitem__", "new_tensor", "index_put"}
MAY_MOVE = {"to", "copy_", "__set__", "_has_compatible_shallow_copy_type"}


def is_on_fake_device(tensor):
    return not tensor.is_sparse and getattr(tensor.untyped_storage(), "on_fake_device", False)


def is_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value in ("cpu", str(FAKE_DEVICE)))


class FakeDevice(TorchFunctionMode):
    """Keeps tensors for FAKE_DEVICE in marked CPU memory, and enforces torch's rules on mixing devices."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        leaves = tree_flatten((args, kwargs))[0]
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        on_fake_device = any(map(is_on_fake_device, tensors))
        if on_fake_device and function == torch.Tensor.device.__get__:
            return FAKE_DEVICE
        mixed = on_fake_device and any(not is_on_fake_device(tensor) and tensor.dim() for tensor in tensors)
        assert not mixed or name in MAY_MOVE or (name in MAY_MIX and is_on_fake_device(args[0])), (
            f"{name} mixes devices"
        )
        assert not (on_fake_device and name in ("numpy", "__array__")), "numpy needs a CPU tensor"
        named = ["cpu"] if name == "cpu" else list(filter(is_device, leaves))
        if named:
            on_fake_device = torch.device(named[0]) == FAKE_DEVICE
        elif name in ("to", "copy_"):
            on_fake_device = is_on_fake_device(tensors[-1 if name == "to" else 0])
        if name != "_parse_to":
            args, kwargs = tree_map(lambda leaf: "cpu" if is_device(leaf) else leaf, (args, kwargs))
        result = function(*args, **kwargs or {})
        if name in ("to", "cpu", "as_tensor") and tensors and on_fake_device != is_on_fake_device(result):
            result = result.clone()
        for leaf in tree_flatten(result)[0]:
            if on_fake_device and isinstance(leaf, torch.Tensor) and not leaf.is_sparse:
                leaf.untyped_storage().on_fake_device = True
        return result


def field_scene():
    parameters = GridField.initial_parameters(1, (5, 5, 5)) | {"densities": 5 * torch.rand(5, 5, 5, 1)}
    parameters |= {"box": torch.tensor([[-0.5] * 3, [0.5] * 3]), "occupied": torch.ones(4, 4, 4).byte()}
    return FieldScene(parameters, octree_scene().capture_info, "grid", 1)


def moved(scene):
    tensors = {name: values.to(FAKE_DEVICE) for name, values in scene.parameters.items()}
    return scene.restore(tensors, scene.capture_info, scene.stored_options())


def thinned(scene):
    return scene.cropped(torch.arange(len(scene.splats.means)) % 60 == 0)


def test_the_fake_device_notices_a_mix():
    with FakeDevice(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(3, device=FAKE_DEVICE) + torch.ones(3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: olat_scene(lowest_light=0.95),
        lambda: olat_scene(DeferredBigsScene, lowest_light=0.95),
        lambda: olat_scene(BigsPaperScene, lowest_light=0.9),
        lambda: prt_scene(*ball_over_plate(), directions=32).edited(roughness=0.5),
        lambda: prt_scene(*ball_over_plate(), directions=32, glossy="matrix", sh_degree=2),
    ],
)
def test_relighting(make):
    scene = thinned(make())
    view = VIEW.resized(12, 12)
    lights = [nr.PointLight((0, 0.1, 0.9)), nr.DirectionalLight((0.2, 0, 1)), nr.EnvironmentLight.built_in("sunny")]
    shots = [
        (None, DisplaySettings(background=(1, 1, 1))),
        *((lights, DisplaySettings(name, show_map=True)) for name in component_names(scene)),
    ]
    expected = [develop(scene, view, *shot)["linear"] for shot in shots]
    with FakeDevice():
        on_device = moved(scene)
        actual = [develop(on_device, view, *shot)["linear"] for shot in shots]
        assert all(picture.device == FAKE_DEVICE for picture in actual)
        actual = [picture.cpu() for picture in actual]
    for pair in zip(actual, expected):
        assert_near(*pair, 2e-3)


def test_fields_and_octrees():
    field = field_scene()
    view = VIEW.resized(12, 12)
    expected = field.render(view)["rgb"]
    with FakeDevice():
        on_device = moved(field)
        tree = to_octree(on_device, [view], 8, 2, lambda items, _: items)
        pictures = [
            scene.render(view, background=(0, 0, 0))["rgb"].cpu()
            for scene in (on_device, tree, tree.with_cells_shown(2))
        ]
    assert_near(pictures[0], expected)
    assert_near(pictures[1], expected, 0.3)


@pytest.mark.parametrize(
    "method, options",
    [
        ("bigs", {"refine_lights": True, "refine_cameras": True, "room_light": True}),
        ("bigs", {"shading": "splat"}),
        ("bigs-paper", {}),
        ("prtgs", {"directions": 32}),
        ("prtgs", {"directions": 32, "shading": "splat"}),
        ("plenoctree", {"grid_resolution": 8, "octree_resolution": 8}),
    ],
)
def test_training_resuming_and_scoring(method, options, request, tmp_path):
    data = request.getfixturevalue("capture" if "bigs" in method else "photos")
    options = options | {"device": str(FAKE_DEVICE)} | ({} if method == "plenoctree" else {"max_primitives": 100})
    with FakeDevice():
        trainer = trainer_for(method, data, tmp_path / "first", 30, **options)
        trainer.pipeline.datamanager.config.rays_per_batch = 256
        trainer.train()
        resumed = trainer_for(method, data, tmp_path / "second", None, trainer.base_dir, **options).pipeline
        assert all(values.device == FAKE_DEVICE for values in resumed.model.scene().parameters.values())
        assert resumed.get_eval_image_metrics_and_images(0)[0]["psnr"] > 5
