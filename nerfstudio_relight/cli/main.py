"""`ns-relight`: what nerfstudio's own commands do not do."""

import importlib
import keyword
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.errors import exit_on_input_error

COMMANDS = {
    "demo": "Render a small capture, train on it, score it and relight it.",
    "synth": "Path-trace a capture of a still life.",
    "check": "Look for faults in a capture before training, or test the kernels on this computer.",
    "render": "Write relit pictures or video.",
    "view": "Relight a scene live in the browser.",
    "export": "Write a self-contained scene file, or a splat .ply with a lighting baked in.",
    "import": "Make ordinary splats relightable, without photographs.",
    "compose": "Place several scenes together, so that they shadow and tint each other.",
    "uncertainty": "Show where the capture cannot tell the material, and which photographs to take next.",
}


def command_class(name: str) -> Any:
    """Only the command that runs is imported, since each takes seconds."""
    return importlib.import_module(f"nerfstudio_relight.cli.{name}{'_' * keyword.iskeyword(name)}").Command


def main(arguments: Sequence[str] | None = None) -> None:
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name not in COMMANDS:
        lines = "".join(f"\n  {command:<12} {summary}" for command, summary in COMMANDS.items())
        usage = f"usage: ns-relight COMMAND [options]\n{lines}\n\nns-relight COMMAND --help lists its options."
        if name in ("-h", "--help"):
            return print(usage)
        sys.exit(f"error: there is no command {name!r}\n{usage}")
    import tyro

    keep_freed_memory()
    with exit_on_input_error(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            tyro.cli(command_class(name), args=rest, prog=f"ns-relight {name}", description=COMMANDS[name]).run()
        except KeyboardInterrupt:
            sys.exit(130)
