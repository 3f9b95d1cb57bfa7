"""Saving and loading lighting files."""

import json

import numpy as np
import pytest

import nerfstudio_relight as nr
from nerfstudio_relight.files.images import write_exr
from tests.support.paths import STORED


def test_a_lighting_file_moves_with_its_maps(tmp_path):
    write_exr(tmp_path / "a/maps/forêt.exr", np.full((4, 8, 3), 2.0))
    lights = [
        nr.PointLight((1, -3, 3), (5, 6, 7)),
        nr.DirectionalLight((0, 0, 2)),
        nr.EnvironmentLight.built_in("dusk"),
    ]
    from_file = nr.EnvironmentLight.from_file(tmp_path / "a/maps/forêt.exr", 30, 2, "+y")
    nr.save_lights(tmp_path / "a/lighting.json", [*lights, from_file])
    (tmp_path / "a").rename(tmp_path / "b")
    *same, sky = nr.load_lights(tmp_path / "b/lighting.json")
    assert same == lights
    assert (sky.rotation_deg, sky.scale, sky.up, sky.radiance.mean()) == (30, 2, "+y", 2)


@pytest.mark.parametrize(
    "light, version",
    [
        (nr.PointLight((1, 2, 3)), 1),
        (nr.DirectionalLight((1, 2, 3)), 1),
        (nr.PointLight((1, 2, 3), radius=0.5), 2),
        (nr.DirectionalLight((1, 2, 3), angle_deg=5), 2),
        (nr.SpotLight((1, 2, 3), (0, 1, 0), 4, 30, 0.5), 2),
    ],
)
def test_a_file_has_the_oldest_version_that_holds_its_lights(tmp_path, light, version):
    nr.save_lights(tmp_path / "a.json", [light])
    content = json.loads((tmp_path / "a.json").read_text())
    assert content["format_version"] == version
    assert (len(content["lights"][0]) > 3) == (version == 2)
    assert nr.load_lights(tmp_path / "a.json") == [light]


def test_a_built_in_map_may_be_in_capitals_and_a_stray_key_is_reported(tmp_path):
    content = {"format_version": 1, "lights": [{"type": "environment", "map": "SUNNY"}], "exposure": 2}
    (tmp_path / "a.json").write_text(json.dumps(content))
    with pytest.warns(UserWarning, match="no effect: exposure"):
        assert nr.load_lights(tmp_path / "a.json") == [nr.EnvironmentLight.built_in("sunny")]


@pytest.mark.parametrize(
    "content, cause",
    [
        ({"lights": []}, "format_version"),
        ({"format_version": 3, "lights": []}, "Upgrade"),
        ({"format_version": 1, "lights": [{"type": "tube"}]}, r"lights\[0\]\.type.*tube"),
        ({"format_version": 2, "lights": [{"type": "point", "position": [1, 2, 3], "radius": -1}]}, "radius"),
        ({"format_version": "1", "lights": []}, 'format_version should be 1 or 2, not "1"'),
        ({"format_version": 1, "lights": [{"type": "environment", "map": None}]}, r"lights\[0\]\.map .* not null"),
        ({"format_version": 1, "lights": [{"type": "environment", "map": "suny"}]}, "one of sunny, dusk"),
        ({"format_version": 1, "lights": [{"type": "point", "position": [1, 2, 3], "colour": 1}]}, "colour"),
        ({"format_version": 1, "lights": [{"type": "point", "position": "far"}]}, "position"),
        ({"format_version": 1, "lights": [{"type": "environment", "map": "gone.exr"}]}, "gone.exr"),
    ],
)
def test_bad_lighting_files_are_named(tmp_path, content, cause):
    (tmp_path / "bad.json").write_text(json.dumps(content))
    with pytest.raises(nr.InputError, match=f"bad.json.*{cause}"):
        nr.load_lights(tmp_path / "bad.json")


def test_the_stored_file_of_version_2_reads_as_recorded():
    assert nr.load_lights(STORED / "lighting-v2.json") == [
        nr.PointLight((1, -3, 3), 20, radius=0.5),
        nr.DirectionalLight((-1, 0, 1), 0.5, angle_deg=5),
        nr.SpotLight((0, -3, 3), (0, 0, 0), 20, angle_deg=30, blend=0.4),
    ]
