"""Whatever reads a run again does so with that run's parser and options, and in one frame."""

import json
import shutil

import numpy as np
import pytest
import torch
from nerfstudio.configs.method_configs import method_configs
from nerfstudio.data.dataparsers.minimal_dataparser import MinimalDataParserConfig
from nerfstudio.data.dataparsers.nerfstudio_dataparser import NerfstudioDataParserConfig
from scipy.spatial.transform import Rotation

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.configs import PhotoDataParserConfig
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.io.run_capture import training_frames
from nerfstudio_relight.uncertainty import study
from tests.support.captures import edit_json
from tests.support.commands import method_config, run_relight, set_up_trainer
from tests.support.paths import STORED

APPLIED_TRANSFORM = [[1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0]]  # as ns-process-data writes it


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    folder = shutil.copytree(STORED / "v1/capture", tmp_path_factory.mktemp("frames") / "capture")

    def as_processed(content):
        content["applied_transform"] = APPLIED_TRANSFORM
        for key in ("light_format_version", "train_filenames", "test_filenames"):
            del content[key]
        for frame in content["frames"]:
            frame.pop("light")

    edit_json(folder / "transforms.json", as_processed)
    return folder


def poses_in(capture):
    frames = json.loads((capture / "transforms.json").read_text())["frames"]
    return np.array([frame["transform_matrix"] for frame in frames])[:, :3]


def spread_of(poses):
    eyes = np.asarray(poses)[:, :, 3]
    return float(np.linalg.norm(eyes - eyes.mean(0), axis=-1).mean())


def points_ahead(poses):
    """A point near the object on each camera's axis. It is the same point in any frame and unit."""
    poses = np.asarray(poses)
    return poses[:, :, 3] - 1.2 * spread_of(poses) * poses[:, :, 2]


def write_splatfacto_run(capture, output):
    """A run as nerfstudio writes it, with a splat ahead of each camera and turned like it."""
    config = method_config("splatfacto", capture, output, defaults=method_configs["splatfacto"])
    config.save_config()
    parser = NerfstudioDataParserConfig(data=capture, eval_mode="all")
    outputs = parser.setup().get_dataparser_outputs("train")
    outputs.save_dataparser_transform(config.get_base_dir() / "dataparser_transforms.json")
    poses = outputs.cameras.camera_to_worlds
    count = len(poses)
    parameters = {
        "means": torch.tensor(points_ahead(poses)).T.contiguous().T,  # not contiguous
        "scales": torch.full((count, 3), 0.02 * spread_of(poses)).log(),
        "quats": torch.tensor(Rotation.from_matrix(poses[..., :3]).as_quat()).roll(1, 1),
        "opacities": torch.zeros(count, 1),
        "features_dc": torch.zeros(count, 3),
        "features_rest": torch.zeros(count, 15, 3),
    }
    config.get_checkpoint_dir().mkdir()
    state = {f"_model.gauss_params.{name}": values for name, values in parameters.items()}
    torch.save({"pipeline": state}, config.get_checkpoint_dir() / "step-000000009.ckpt")
    return config.get_base_dir()


def assert_same_points(found, expected, tolerance=1e-4):
    distances = np.linalg.norm(np.asarray(found)[:, None] - np.asarray(expected), axis=-1)
    assert distances.min(0).max() < tolerance
    assert distances.min(1).max() < tolerance


@pytest.mark.parametrize("kind", ["applied_transform", "applied_scale", "unrecorded"])
def test_a_splatfacto_run_is_imported_in_the_frame_of_its_transforms_json(processed, tmp_path, kind):
    capture = shutil.copytree(processed, tmp_path / "capture")
    if kind == "applied_scale":
        edit_json(capture / "transforms.json", lambda content: content.update(applied_scale=3.0))
    if kind == "unrecorded":
        edit_json(capture / "transforms.json", lambda content: content.pop("applied_transform"))
        (capture / "colmap/sparse/0").mkdir(parents=True)
    run = write_splatfacto_run(capture, tmp_path)
    for path in (run, run / "config.yml", run / "nerfstudio_models/step-000000009.ckpt"):
        splats = read_plain_splats(path)
        assert_same_points(splats["means"], points_ahead(poses_in(capture)))
    assert torch.allclose(splats["scales"].exp(), torch.tensor(0.02 * spread_of(poses_in(capture))))
    rotations = Rotation.from_quat(splats["quats"].roll(-1, 1)).as_matrix()
    assert_same_points(rotations.reshape(-1, 9), poses_in(capture)[..., :3].reshape(-1, 9))


def test_import_asks_for_a_capture_that_has_moved(processed, tmp_path, capsys):
    capture = shutil.copytree(processed, tmp_path / "capture")
    run = write_splatfacto_run(capture, tmp_path / "outputs")
    shutil.rmtree(capture)
    run_relight("import", run, "--output", tmp_path / "a.safetensors")
    assert "--data" in capsys.readouterr().err
    run_relight("import", run, "--output", tmp_path / "a.safetensors", "--data", processed)
    assert_same_points(nr.load(tmp_path / "a.safetensors").positions(), points_ahead(poses_in(processed)))


@pytest.mark.parametrize("parser, offset", [("ours", 0), ("ours", 3000), ("nerfstudio", 0)])
def test_start_from_puts_the_splats_among_the_training_cameras(processed, tmp_path, parser, offset):
    capture = shutil.copytree(processed, tmp_path / "capture")

    def move(content):
        for frame in content["frames"]:
            frame["transform_matrix"][0][3] += offset

    edit_json(capture / "transforms.json", move)
    config = method_config("prtgs", capture, tmp_path, steps=5)
    config.pipeline.model.max_primitives = 300
    config.pipeline.model.start_from = write_splatfacto_run(capture, tmp_path)
    if parser == "nerfstudio":
        config.pipeline.datamanager.dataparser = NerfstudioDataParserConfig(
            scale_factor=2, orientation_method="vertical"
        )
    pipeline = set_up_trainer(config).pipeline
    datasets = (pipeline.datamanager.train_dataset, pipeline.datamanager.eval_dataset)
    poses = torch.cat([dataset.cameras.camera_to_worlds for dataset in datasets])
    assert_same_points(pipeline.model.means.detach(), points_ahead(poses), 2e-3)


@pytest.mark.parametrize(
    "parser",
    [NerfstudioDataParserConfig(train_split_fraction=0.5), PhotoDataParserConfig(eval_split="validation")],
    ids=["nerfstudio", "ours"],
)
def test_a_runs_photographs_are_those_that_it_trained_on(processed, tmp_path, parser, monkeypatch):
    config = method_config("prtgs", processed, tmp_path, steps=5)
    config.pipeline.model.max_primitives = 300
    config.pipeline.datamanager.dataparser = parser
    trainer = set_up_trainer(config)
    trainer.train()
    trained = trainer.pipeline.datamanager.train_dataset.frames
    capture_info = nr.load(trainer.base_dir).capture_info
    for run in (trainer.base_dir, trainer.base_dir / "config.yml", *trainer.checkpoint_dir.iterdir()):
        frames = training_frames(run, capture_info)
        assert [frame.view().numbers() for frame in frames] == [frame.view().numbers() for frame in trained]
    monkeypatch.setattr(study, "study", lambda scene, frames, light: frames)
    assert [frame.camera_to_world for frame in nr.material_uncertainty(run)] == [f.camera_to_world for f in trained]
    if isinstance(parser, NerfstudioDataParserConfig):
        nr.save_scene(nr.load(trainer.base_dir), tmp_path / "a.safetensors")
        with pytest.warns(UserWarning, match="cameras are not those"):
            training_frames(tmp_path / "a.safetensors", capture_info, processed)


@pytest.mark.filterwarnings("error:.*cameras are not those")
def test_a_stored_run_is_read_again_and_its_config_runs_no_code(tmp_path):
    run = shutil.copytree(STORED / "v1/prtgs", tmp_path / "run")
    capture_info = nr.load(run).capture_info
    text = (run / "config.yml").read_text()
    (run / "config.yml").write_text(f"{text}trap: !!python/object/apply:builtins.open ['{tmp_path}/sprung', 'w']\n")
    assert training_frames(run, capture_info, STORED / "v1/capture")
    assert not (tmp_path / "sprung").exists()

    ours = f"{PhotoDataParserConfig.__module__}.PhotoDataParserConfig"
    for other in ("subprocess.Popen", f"{MinimalDataParserConfig.__module__}.MinimalDataParserConfig"):
        (run / "config.yml").write_text(text.replace(ours, other))
        with pytest.raises(nr.InputError, match="does not run"):
            training_frames(run, capture_info, STORED / "v1/capture")
