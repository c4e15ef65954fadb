"""The `mrlr` command. Each subcommand is the function of its name in the module of its name.

Those modules are imported after the arguments are parsed, so that `--help` needs neither torch nor NumPy.
"""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper
from types import ModuleType

from mrlr_torch.cli import console
from mrlr_torch.cli.parser import parse
from mrlr_torch.errors import InputError, Stopped, explain

__all__ = ["main"]

SHORT_WAITS = {"GOMP_SPINCOUNT": "1000", "KMP_BLOCKTIME": "0"}
"""The environment variables that make idle OpenMP threads sleep soon.

By default such a thread spins for milliseconds, and so keeps a core from any job beside ours.
At twenty times this count, two motion fits on two cores take eight times as long as one, and not twice.
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Args:
        argv: The words after `mrlr`. The default is those of the process.

    Returns:
        The exit code: 0 for success, 1 for a failure, 2 for bad input, and 128 + n after the signal n.
    """
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:  # torch reads them on import
        os.environ.update(SHORT_WAITS | dict(os.environ))
    try:
        command, arguments = parse(argv)
        with console.showing_log():
            return getattr(_module_of(command), command)(**arguments) or 0
    except SystemExit as finished:  # after --help or --version
        return int(finished.code or 0)
    except Stopped as stop:
        console.say(str(stop))
        return 128 + stop.signal
    except KeyboardInterrupt:
        console.say("stopped")
        return 128 + signal.SIGINT
    except Exception as error:
        cause = explain(error)
        if cause is None:
            raise
        console.say(f"error: {cause}")
        return 2 if isinstance(error, InputError) else 1


def _module_of(command: str) -> ModuleType:
    """Import a subcommand. If it brings torch in, keep the garbage collector from searching the libraries.

    They hold half a million objects and no garbage. Searching them while they load, and again at the exit,
    would take a third of a small scan's run. A program that has imported torch itself keeps its collector.
    """
    name = f"{__name__}.{command}"
    if "torch" in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
