"""`ns-relight`: what nerfstudio's own commands do not do."""

import importlib
import keyword
import sys
import warnings
from collections.abc import Sequence

from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.errors import exit_on_input_error

COMMANDS = {
    "demo": "Render a small capture, train on it, score it and relight it.",
    "prepare": "Find the cameras of photographs or a video, and write a capture to train on.",
    "synth": "Path-trace a capture of a still life.",
    "check": "Look for faults in a capture before training, or test the kernels on this computer.",
    "render": "Write relit pictures or video.",
    "view": "Relight a scene live in the browser.",
    "export": "Write a self-contained scene file, or a splat .ply with a lighting baked in.",
    "import": "Make ordinary splats relightable, without photographs.",
    "compose": "Place several scenes together, so that they shadow and tint each other.",
    "uncertainty": "Show where the capture cannot tell the material, and which photographs to take next.",
}
_INTERRUPTED_EXIT_CODE = 130  # the shell's convention for Ctrl-C


def command_class(name: str) -> type:
    """The dataclass whose fields are a command's options, and whose `run` method carries it out.

    Only the command that runs is imported, since each import takes seconds.
    """
    module = f"{name}_" if keyword.iskeyword(name) else name
    return importlib.import_module(f"nerfstudio_relight.cli.{module}").Command


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs the command that `arguments` name. By default they are the process's own."""
    if arguments is None:
        arguments = sys.argv[1:]
    name, *options = arguments or ["--help"]
    if name in ("-h", "--help"):
        print(_usage())
        return
    if name not in COMMANDS:
        sys.exit(f"error: there is no command {name!r}\n{_usage()}")
    import tyro

    keep_freed_memory()
    with exit_on_input_error(), warnings.catch_warnings():
        warnings.showwarning = _print_warning
        try:
            tyro.cli(command_class(name), args=options, prog=f"ns-relight {name}", description=COMMANDS[name]).run()
        except KeyboardInterrupt:
            sys.exit(_INTERRUPTED_EXIT_CODE)


def _usage() -> str:
    lines = "".join(f"\n  {command:<12} {summary}" for command, summary in COMMANDS.items())
    return f"usage: ns-relight COMMAND [options]\n{lines}\n\nns-relight COMMAND --help lists its options."


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Shows a warning without the file and line that raised it."""
    print(f"warning: {message}", file=sys.stderr)
