"""`python -m tests.stored.make`: adds the files of the current format version, and lists the public interface."""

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

METHODS = {"bigs": {}}
"""Those whose scenes have the current format version, and options that keep them small."""


def make():
    """Writes one sample of each new format into the current folder, and the pictures that they render."""
    run_relight("synth", "capture", "--layout", "rti", "--images", 12, "--size", 16)
    for method, options in METHODS.items():
        trainer = trainer_for(method, Path("capture"), Path("outputs"), 100, **options)
        trainer.train()
        trainer.base_dir.rename(method)
        trainer.config.max_num_iterations = trainer.pipeline.model.plan().steps
        trainer.config.output_dir = Path("outputs")
        remove_absolute_paths(Path(method), trainer.config)
        run_relight("export", method, "--output", f"{method}.safetensors")
    shutil.rmtree("outputs")
    write_exr(Path("map.exr"), nr.EnvironmentLight.built_in("softboxes").radiance[::32, ::32].numpy())
    nr.save_lights(
        "lighting.json",
        [
            nr.PointLight((1, -3, 3), 20),
            nr.DirectionalLight((-1, 0, 1), 0.5),
            nr.EnvironmentLight.from_file("map.exr", 30, 0.5),
        ],
    )
    scenes = [*map(Path, METHODS), *Path().glob("*.safetensors")]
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
