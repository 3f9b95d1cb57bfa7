"""`python -m tests.stored.make`: adds the files of the current format version, and lists the public interface."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import torch
import yaml

import nerfstudio_relight as nr
from nerfstudio_relight.files.images import write_exr
from nerfstudio_relight.scenes.io.storage import FORMAT_VERSION, RECORD_KEY
from tests.support.commands import run_relight, trainer_for
from tests.support.paths import STORED
from tests.test_compatibility import public_interface, recorded_picture

SMALL = {"max_primitives": 100}
FIELD = {"grid_resolution": 8, "sh_degree": 1}
METHODS = {
    "bigs": SMALL,
    "bigs-paper": SMALL,
    "prtgs": SMALL,
    "nerf-sh": FIELD,
    "plenoctree": FIELD | {"octree_resolution": 16},
}


def make():
    """Writes one sample of each format into the current folder, and the pictures that they render."""
    run_relight("synth", "capture", "--layout", "lamp", "--images", 12, "--size", 16)
    for method, options in METHODS.items():
        trainer = trainer_for(
            method, Path("capture"), Path("outputs"), 25 if method == "bigs-paper" else 100, **options
        )
        trainer.train()
        trainer.base_dir.rename(method)
        trainer.config.max_num_iterations = trainer.pipeline.model.plan().steps
        trainer.config.output_dir = Path("outputs")
        remove_absolute_paths(Path(method), trainer.config)
        if method != "bigs-paper":
            run_relight("export", method, "--output", f"{method}.safetensors")
    shutil.rmtree("outputs")
    run_relight("export", "plenoctree", "--output", "tree.npz")
    run_relight("export", "plenoctree", "--output", "compressed.npz", "--compress")
    run_relight("export", "prtgs", "--output", "splats.ply")
    write_exr(Path("map.exr"), nr.EnvironmentLight.built_in("softboxes").radiance[::32, ::32].numpy())
    nr.save_lights(
        "lighting.json",
        [
            nr.PointLight((1, -3, 3), 20),
            nr.DirectionalLight((-1, 0, 1), 0.5),
            nr.EnvironmentLight.from_file("map.exr", 30, 0.5),
        ],
    )
    parts = [
        {"scene": "prtgs.safetensors"},
        {"scene": "prtgs", "position": [0, 0, 0.5], "scale": 0.4, "metallic": 1},
    ]
    Path("composition.json").write_text(json.dumps({"format_version": 1, "parts": parts}))
    scenes = [*map(Path, METHODS), *Path().glob("*.safetensors"), *Path().glob("*.npz"), Path("composition.json")]
    np.savez_compressed("pictures.npz", **{path.name: recorded_picture(path).astype(np.float16) for path in scenes})


def remove_absolute_paths(run, config):
    """Replaces the absolute paths in a run's config and checkpoint by relative ones."""
    (run / "config.yml").write_text(yaml.dump(config))
    (path,) = run.glob("*/*.ckpt")
    content = torch.load(path)
    content[RECORD_KEY]["capture"] = "capture"
    torch.save(content, path)


if __name__ == "__main__":
    (STORED / "public.txt").write_text("\n".join(public_interface()) + "\n")
    folder = STORED / f"v{FORMAT_VERSION}"
    if not folder.exists():
        folder.mkdir()
        os.chdir(folder)
        make()
