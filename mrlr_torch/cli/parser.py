"""Define the commands and their flags."""

import argparse
import re
import sys
from collections.abc import Container, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from mrlr_torch.errors import InputError
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.jobs.options import BATCH_FORMATS, Option, options
from mrlr_torch.methods.catalogue import CATALOGUE, load_plugins
from mrlr_torch.methods.settings import Method, choices, declared, lacking
from mrlr_torch.pipeline.settings import Framing, Resources
from mrlr_torch.version import __version__

_GROUPS = {
    Framing: "frames",
    Resources: "device and memory",
    Method: "method",
    ReadOptions: "reading the file",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **how: Any) -> None:
        super().__init__(allow_abbrev=False, **how)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -90:90 and -1e-3 are values

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse(argv: Sequence[str] | None) -> tuple[str, dict[str, Any]]:
    """Return the command and its arguments, among which `flags` has the options that were given."""
    parser = _Parser(prog="mrlr", description="Reconstruct moving objects from few measurements a frame.")
    parser.add_argument("--version", action="version", version=f"mrlr-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    words = sys.argv[1:] if argv is None else argv
    for name, (summary, add_arguments) in _COMMANDS.items():
        own = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        if name in words[:1]:
            load_plugins()
            add_arguments(own)

    namespace, unknown = parser.parse_known_args(argv)
    arguments = vars(namespace)
    command = arguments.pop("command")
    if unknown:
        chosen = commands.choices[command]
        nearest = get_close_matches(
            unknown[0].split("=")[0], re.findall(r"--[\w-]+", chosen.format_help()), 1
        )
        chosen.error(f"unknown argument {unknown[0]}" + "".join(f" (did you mean {n}?)" for n in nearest))
    if "config" in arguments:
        given = {key: arguments.pop(key) for key in options() if key in arguments}
        arguments["flags"] = {key: options()[key].read(text) for key, text in given.items()}
    return command, arguments


def _demo(parser: _Parser) -> None:
    _add_output(parser, "DIR", "the folder for the figure and the animation (default: demo)", "demo")
    parser.add_argument("--size", type=int, default=128, metavar="N", help="of the image (default: 128)")
    _add_methods(parser, "fbp,llr,mrlr,mrlr-tv,motion")
    _add_option(parser, options()["device"])


def _info(parser: _Parser) -> None:
    parser.usage = "%(prog)s INPUT... [options]"
    _add_input(parser)
    _add_settings(parser, without={"checkpoint_every"})


def _reconstruct(parser: _Parser) -> None:
    parser.usage = "%(prog)s INPUT... -o FILE [options]"
    _add_input(parser)
    _add_output(parser, "FILE", "the result: .npy, .h5, .tif or .zarr")
    parser.add_argument(
        "--report",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE.html",
        help="write a page to look at the result (default: beside it)",
    )
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint, if there is one")
    _add_workers(parser, "solve the pieces of a large scan in this many processes (default: in turn)")
    _add_settings(parser)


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
    parser.add_argument("--format", choices=BATCH_FORMATS, default="npy", help="of the results")
    parser.add_argument(
        "--sweep",
        dest="sweeps",
        action="append",
        default=[],
        metavar="KEY=A,B,...",
        help="a job for each value of a config key; several sweeps give every combination",
    )
    parser.add_argument(
        "--slices", action="store_true", help="a job for each detector row of a parallel beam, within --rows"
    )
    _add_workers(parser, "local workers (default: one a GPU or core)")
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
    _add_workers(parser, "run the rows in this many processes (default: in turn)")
    _add_settings(parser, without={"method", "memory", "checkpoint_every"})


_COMMANDS = {
    "demo": ("compare the methods on a moving phantom", _demo),
    "info": ("show what a file holds, and the plan for it", _info),
    "reconstruct": ("reconstruct one scan", _reconstruct),
    "compare": ("run several methods on a scan, for one table and one figure", _compare),
    "batch": ("reconstruct many scans, settings or slices at once", _batch),
    "bench": ("score several methods on several scans, with error bars", _bench),
    "doctor": (
        "check the devices and back ends",
        lambda parser: parser.add_argument("--benchmark", action="store_true", help="also time the kernels"),
    ),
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
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def _add_workers(parser: _Parser, text: str) -> None:
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help=text)
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers")


def _add_methods(parser: _Parser, default: str) -> None:
    parser.add_argument(
        "--methods",
        type=lambda text: list(dict.fromkeys(name.strip() for name in text.split(","))),
        default=default,
        metavar="A,B,...",
        help=f"from {', '.join(choices()['name'])} (default: {default})",
    )


def _add_settings(parser: _Parser, without: Container[str] = ()) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE.toml", help="settings, which flags override")
    groups = {owner: parser.add_argument_group(title) for owner, title in _GROUPS.items()}
    for key, option in options().items():
        if key not in without:
            _add_option(groups[option.owner], option)


def _add_option(group: argparse._ActionsContainer, option: Option) -> None:
    about = option.about
    default = option.default
    text = about["help"]
    if option.name in choices():
        text += f": {', '.join(choices()[option.name])}"
    if option.key in declared():
        text += f", in {', '.join(name for name in CATALOGUE if option.key not in lacking(name))}"
    if default is not None:
        text += f" (default: {default})"
    metavar = "N" if int in option.kinds else "NAME" if str in option.kinds else "X"
    how: dict[str, Any] = {"metavar": about.get("metavar", metavar)}
    if "alone" in about:
        how |= {"nargs": "?", "const": about["alone"]}
    if bool in option.kinds:
        how = {"action": argparse.BooleanOptionalAction}
    flag = "--" + option.key.replace("_", "-")
    group.add_argument(flag, default=argparse.SUPPRESS, help=text.replace("%", "%%"), **how)
