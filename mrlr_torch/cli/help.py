"""Lay out `--help` for the commands that take settings: examples, the main flags, the methods, the rest."""

import argparse
import inspect
import textwrap
from collections.abc import Sequence

from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.settings import declared

MAIN_GROUP = "what most runs need"
METHOD_GROUP = "method"
UNGROUPED = "other options"

GROUPS = {
    MAIN_GROUP: (
        "source sources output window method methods angles axis rows binning report "
        "format sweeps slices seeds tune"
    ),
    "file": "dataset order values flats darks ray_weights coil_maps views",
    "frames and times": "stride views_per_frame times signal phases phase",
    "geometry": (
        "source_origin origin_detector detector_pixel detector angle_unit axis_direction plane_row "
        "detector_roll detector_yaw detector_tilt axis_lean rise exposure view_shifts calibrate"
    ),
    "image grid": "size pixel_size centre",
    "corrections": "corrections hardening paganin energy propagation",
    METHOD_GROUP: (
        "before after model factory weight tv_weight time_weight sparse_weight weight_scale wavelet levels "
        "patch shifts span isotropic periodic nonnegative huber"
    ),
    "solver": "iterations stop tolerance solver backend",
    "memory, devices and checkpoints": "device memory workers scheduler resume checkpoint_every",
    "general": "config overwrite help",
}
"""The arguments under each title, in the order shown, by their `dest`. A command shows those that it has.

A setting that a method declares for itself needs no entry: it comes last among the method's.
"""


class Formatter(argparse.HelpFormatter):
    """A formatter that never breaks a line at a hyphen, so that flags and the methods' names stay whole."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        """Leave text that is already laid out in lines as it is, so that an example can be copied."""
        return text if "\n" in text else super()._fill_text(text, width, indent)


def grouped_help(parser: argparse.ArgumentParser, examples: Sequence[tuple[str, str]]) -> str:
    """Return a command's help. Each of the `examples` is a line that says what it does, and the command."""
    formatter = Formatter(parser.prog)
    formatter.add_usage(parser.usage, [], [])
    formatter.add_text(parser.description)
    if examples:
        formatter.add_text("examples:\n" + "\n".join(f"  # {what}\n  {line}" for what, line in examples))
    for title, actions in _by_group(parser._actions).items():
        formatter.start_section(title)
        formatter.add_arguments(actions)
        formatter.end_section()
        if title == MAIN_GROUP:
            formatter.start_section("what each method is for")
            formatter.add_arguments(argparse.Action([], name, help=_purpose(name)) for name in CATALOGUE)
            formatter.end_section()
    return formatter.format_help()


def _by_group(actions: Sequence[argparse.Action]) -> dict[str, list[argparse.Action]]:
    """Sort a command's arguments under their titles. One that `GROUPS` lacks is shown as `UNGROUPED`."""
    left = {action.dest: action for action in actions}
    groups = {}
    for title, names in GROUPS.items():
        groups[title] = [left.pop(name) for name in names.split() if name in left]
    groups[METHOD_GROUP] += [left.pop(name) for name in declared() if name in left]
    groups[UNGROUPED] = list(left.values())
    return groups


def _purpose(method: str) -> str:
    """Return the first line of a method's docstring, escaped for argparse."""
    docstring = inspect.getdoc(CATALOGUE[method].function) or ""
    return docstring.partition("\n")[0].replace("%", "%%")
