"""Define the commands and their flags."""

import argparse
import re
import sys
from collections.abc import Container, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from mrlr_torch.cli.help import Formatter, grouped_help
from mrlr_torch.errors import InputError
from mrlr_torch.jobs.options import BATCH_FORMATS, Option, options, spellings
from mrlr_torch.methods.catalogue import CATALOGUE, load_plugins
from mrlr_torch.methods.settings import choices, declared, lacking
from mrlr_torch.version import __version__

_EXAMPLES_OF_RECONSTRUCT = (
    (
        "a continuous scan, cut into frames of 19 views, with a page to look at",
        "mrlr reconstruct scan.npz -o out.h5 --window 19 --report",
    ),
    (
        "a quick look at a folder of TIFF files: 64 detector rows, as one volume",
        "mrlr reconstruct projections/ -o look.tif --angles 0:180 --rows 400:464 --method fbp",
    ),
)


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, and raises `InputError` where argparse would exit.

    Attributes:
        grouped: Whether the command takes the settings, which are so many that its help groups them.
        examples: What each example in that help does, and its command line.
    """

    grouped = False
    examples: Sequence[tuple[str, str]] = ()

    def __init__(self, **how: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=Formatter, **how)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -90:90 and -1e-3 are values

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def refuse_unknown(self, argument: str) -> NoReturn:
        flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
        nearest = get_close_matches(argument.split("=")[0], flags, 1)
        hint = f" (did you mean {nearest[0]}?)" if nearest else ""
        self.error(f"unknown argument {argument}{hint}")

    def format_help(self) -> str:
        return grouped_help(self, self.examples) if self.grouped else super().format_help()


def parse(argv: Sequence[str] | None) -> tuple[str, dict[str, Any]]:
    """Return the command's name and its arguments. The argument `flags` has the settings that were given."""
    parser = _Parser(prog="mrlr", description="Reconstruct moving objects from few measurements a frame.")
    parser.add_argument("--version", action="version", version=f"mrlr-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    words = sys.argv[1:] if argv is None else argv
    for name, (summary, add_arguments) in _COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        if name in words[:1]:
            load_plugins()
            add_arguments(subparser)

    namespace, unknown = parser.parse_known_args(argv)
    arguments = vars(namespace)
    command = arguments.pop("command")
    if unknown:
        commands.choices[command].refuse_unknown(unknown[0])
    if "config" in arguments:
        given = {key: option for key, option in options().items() if key in arguments}
        arguments["flags"] = {key: option.read(arguments.pop(key)) for key, option in given.items()}
    return command, arguments


def _demo(parser: _Parser) -> None:
    _add_output(parser, "DIR", "the folder for the scan, a figure and an animation (default: demo)", "demo")
    parser.add_argument(
        "--size", type=int, default=128, metavar="N", help="the image's side in pixels (default: 128)"
    )
    _add_methods(parser, "fbp,llr,mrlr,mrlr-tv,motion")
    _add_option(parser, options()["device"], ["device"])


def _info(parser: _Parser) -> None:
    parser.usage = "%(prog)s INPUT... [options]"
    _add_input(parser)
    _add_settings(parser, without={"checkpoint_every"})


def _reconstruct(parser: _Parser) -> None:
    parser.usage = "%(prog)s INPUT... -o FILE [options]"
    parser.examples = _EXAMPLES_OF_RECONSTRUCT
    _add_input(parser)
    _add_output(parser, "FILE", "the file for the result: .npy, .h5, .tif or .zarr")
    parser.add_argument(
        "--report",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE.html",
        help="also write a web page that shows the result (default: beside the result)",
    )
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint, if there is one")
    _add_workers(parser, "solve the pieces of a large scan in this many processes (default: in turn)")
    _add_settings(parser)


def _measure(parser: _Parser) -> None:
    parser.usage = "%(prog)s RESULT.h5 --regions LABELS|BOX... -o FILE.csv [options]"
    parser.add_argument("result", type=Path, metavar="RESULT.h5", help="what `mrlr reconstruct` has written")
    parser.add_argument(
        "--regions",
        nargs="+",
        action="extend",
        required=True,
        metavar="LABELS|BOX",
        help="a label image (.npy or TIFF) of one frame or of all, in which 0 is no region; or boxes such as "
        "10:30,20:40, of rows and columns or of slices, rows and columns",
    )
    _add_output(parser, "FILE.csv", "the table of the curves; their figure goes beside it, as a .png")
    parser.add_argument(
        "--materials",
        metavar="A,B",
        help="the attenuations of two materials, in the result's unit; adds the fraction of B",
    )
    parser.add_argument(
        "--follow", action="store_true", help="move the regions with the displacement of --method motion"
    )
    parser.add_argument(
        "--scan",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="the scan that was reconstructed (default: the one that the result names)",
    )


def _compare(parser: _Parser) -> None:
    parser.usage = "%(prog)s INPUT... [options]"
    _add_input(parser)
    _add_output(
        parser, "FILE", "a .png figure or a .gif animation (default: comparison.png)", "comparison.png"
    )
    _add_methods(parser, "llr,mrlr,mrlr-tv")
    _add_settings(parser, without={"method", "memory", "checkpoint_every"})


def _batch(parser: _Parser) -> None:
    parser.usage = "%(prog)s INPUT... -o DIR [options]"
    parser.add_argument(
        "sources", nargs="+", type=Path, metavar="INPUT", help="the scans: files, or dataset:NAME"
    )
    _add_output(parser, "DIR", "the folder for the results and summary.csv")
    parser.add_argument(
        "--format", choices=BATCH_FORMATS, default="npy", help="the file format of the results (default: npy)"
    )
    parser.add_argument(
        "--sweep",
        dest="sweeps",
        action="append",
        default=[],
        metavar="KEY=A,B,...",
        help="run a job for each value of a config key; several sweeps give every combination",
    )
    parser.add_argument(
        "--slices",
        action="store_true",
        help="run a job for each detector row of a parallel beam, within --rows",
    )
    _add_workers(parser, "the number of local worker processes (default: one a GPU or core)")
    _add_settings(parser)


def _bench(parser: _Parser) -> None:
    parser.usage = "%(prog)s INPUT... [options]"
    parser.add_argument("sources", nargs="+", metavar="INPUT", help="the scans: files, or dataset:NAME")
    _add_output(parser, "DIR", "the folder for the tables and figures (default: bench)", "bench")
    _add_methods(parser, "tv,mrlr,mrlr-tv")
    parser.add_argument(
        "--seeds", type=int, default=1, metavar="N", help="make each generated scan N times (default: 1)"
    )
    parser.add_argument("--tune", action="store_true", help="choose the weights against the truth")
    _add_workers(parser, "run the table's rows in this many processes (default: in turn)")
    _add_settings(parser, without={"method", "memory", "checkpoint_every"})


def _doctor(parser: _Parser) -> None:
    parser.add_argument("--benchmark", action="store_true", help="also time the kernels")


_COMMANDS = {
    "demo": ("compare the methods on a moving phantom", _demo),
    "info": ("show what a file holds, and how it would be reconstructed", _info),
    "reconstruct": ("reconstruct one scan", _reconstruct),
    "measure": ("give the mean of regions against time, with error bars", _measure),
    "compare": ("run several methods on a scan, for one table and one figure", _compare),
    "batch": ("reconstruct many scans, settings or slices at once", _batch),
    "bench": ("score several methods on several scans, with error bars", _bench),
    "doctor": ("check the devices and back ends", _doctor),
}


def _add_input(parser: _Parser) -> None:
    parser.add_argument(
        "source",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="a scan's file or folder, the parts of a series, or dataset:NAME",
    )


def _add_output(parser: _Parser, metavar: str, text: str, default: str | None = None) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=default is None, default=default, metavar=metavar, help=text
    )
    parser.add_argument("--overwrite", action="store_true", help="replace output files that exist")


def _add_workers(parser: _Parser, text: str) -> None:
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help=text)
    cluster.add_argument(
        "--scheduler", metavar="ADDRESS", help="use the workers of the Dask scheduler at this address"
    )


def _add_methods(parser: _Parser, default: str) -> None:
    parser.add_argument(
        "--methods",
        type=lambda text: list(dict.fromkeys(name.strip() for name in text.split(","))),
        default=default,
        metavar="A,B,...",
        help=f"the methods to run, from {', '.join(choices()['name'])} (default: {default})",
    )


def _add_settings(parser: _Parser, without: Container[str] = ()) -> None:
    parser.grouped = True
    parser.add_argument(
        "--config", type=Path, metavar="FILE.toml", help="read settings from this file; flags override them"
    )
    key_of = spellings()
    for key, option in options().items():
        if key not in without:
            _add_option(parser, option, [name for name in key_of if key_of[name] == key])


def _add_option(parser: _Parser, option: Option, names: Sequence[str]) -> None:
    """Add a setting, with a flag for each of its `names`. Its text is left for `Option.read`."""
    how: dict[str, Any]
    if bool in option.kinds:
        how = {"action": argparse.BooleanOptionalAction}
    else:
        how = {"metavar": _metavar(option)}
        if "alone" in option.about:
            how |= {"nargs": "?", "const": option.about["alone"]}
    flags = ["--" + name.replace("_", "-") for name in names]
    text = _help_of(option).replace("%", "%%")
    parser.add_argument(*flags, dest=option.key, default=argparse.SUPPRESS, help=text, **how)


def _help_of(option: Option) -> str:
    """Return a setting's help, with its choices, the methods that have it, and its default."""
    text = option.about["help"]
    if option.key == "method":
        text += "; the methods are listed below"
    elif option.name in choices():
        text += f": {', '.join(choices()[option.name])}"
    if option.key in declared():
        methods = [name for name in CATALOGUE if option.key not in lacking(name)]
        text += f", in {', '.join(methods)}"
    if option.default is not None:
        text += f" (default: {option.default})"
    return text


def _metavar(option: Option) -> str:
    """Return what stands for a setting's value in the help."""
    if "metavar" in option.about:
        return option.about["metavar"]
    if int in option.kinds:
        return "N"
    return "NAME" if str in option.kinds else "X"
