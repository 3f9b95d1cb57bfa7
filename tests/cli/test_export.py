"""Each flag of `ns-relight export` works or is refused."""

import pytest

import nerfstudio_relight as nr
from tests.support.commands import run_relight
from tests.support.paths import STORED


@pytest.mark.parametrize(
    "scene, output, flags, cause",
    [
        ("absent", "a.ply", "--compress", "takes no --compress.*.safetensors or .npz"),
        ("absent", "a.exr", "--envmap-rotation 30", "holds no lighting.*--envmap-rotation"),
        ("absent", "a.safetensors", "--octree-resolution 64", "takes no --octree-resolution"),
        ("tree.npz", "a.safetensors", "--compress", "packs splats"),
        ("tree.npz", "a.npz", "--samples-per-voxel 4", "an octree already"),
    ],
)
def test_a_flag_that_does_not_apply_is_refused(scene, output, flags, cause, tmp_path):
    with pytest.raises(SystemExit, match=cause):
        run_relight("export", STORED / "v1" / scene, "--output", tmp_path / output, *flags.split())
    assert not any(tmp_path.iterdir())


def test_compress_writes_a_smaller_scene_that_opens(tmp_path):
    source = STORED / "v1/bigs.safetensors"
    run_relight("export", source, "--output", tmp_path / "a.safetensors", "--compress")
    assert (tmp_path / "a.safetensors").stat().st_size < source.stat().st_size / 2
    assert len(nr.load(tmp_path / "a.safetensors").albedo) == len(nr.load(source).albedo)
