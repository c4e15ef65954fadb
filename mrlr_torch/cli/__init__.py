"""The `mrlr` command. Each subcommand is the function of its name in the module of its name.

They are imported after the arguments are parsed, so that `--help` needs neither torch nor NumPy.
"""

import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper

from mrlr_torch.cli import console
from mrlr_torch.cli.parser import parse
from mrlr_torch.errors import InputError, Stopped, explain

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code: 1 for a failure, 2 for bad input, 128 + n after signal n."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command, arguments = parse(argv)
        with console.showing_log():
            return getattr(import_module(f"{__name__}.{command}"), command)(**arguments) or 0
    except SystemExit as finished:  # after --help or --version
        return int(finished.code or 0)
    except Stopped as stop:
        console.say(str(stop))
        return 128 + stop.signal
    except KeyboardInterrupt:
        console.say("stopped")
        return 128 + signal.SIGINT
    except Exception as error:
        if (cause := explain(error)) is None:
            raise
        console.say(f"error: {cause}")
        return 2 if isinstance(error, InputError) else 1
