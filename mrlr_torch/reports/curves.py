"""Draw each method's error against the run time, and against the frame."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.store.atomic import atomic_write

PANEL_INCHES = (5.5, 3.0)
"""The width and the height of one panel."""

DPI = 110
"""The pixels an inch, unless the figure would then be too tall."""

MAX_HEIGHT_PIXELS = 60_000
"""The tallest figure that is written. matplotlib draws none that is much taller."""


class Curves(NamedTuple):
    """One method on one scan: its `errors` after these `seconds`, and the last error of each frame."""

    method: str
    seconds: NDArray
    errors: NDArray
    frame_errors: NDArray


def write_curves(path: Path, scans: Mapping[str, Sequence[Curves]]) -> None:
    """Write a .png with two panels for each scan. A method has one colour throughout."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, MaxNLocator

    width, height = PANEL_INCHES
    figure = Figure((2 * width, len(scans) * height), layout="constrained")
    methods = list(dict.fromkeys(curves.method for each in scans.values() for curves in each))
    panels = figure.subplots(len(scans), 2, squeeze=False)
    for (scan, each), (in_time, by_frame) in zip(scans.items(), panels, strict=True):
        lines = []
        for curves in each:
            colour = f"C{methods.index(curves.method)}"
            lines += in_time.plot(curves.seconds, curves.errors, "o-", color=colour, markevery=[-1])
            by_frame.plot(1 + np.arange(len(curves.frame_errors)), curves.frame_errors, ".-", color=colour)
        in_time.set(title=_literal(scan), xlabel="seconds since the method began", ylabel="relative error")
        in_time.set_xlim(left=0)
        by_frame.set(xlabel="frame")
        by_frame.xaxis.set_major_locator(MaxNLocator(integer=True))
        by_frame.legend(lines, [_literal(c.method) for c in each], loc="upper left", bbox_to_anchor=(1, 1))
        for panel in in_time, by_frame:
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter("{x:g}")
            panel.yaxis.set_minor_locator(LogLocator(subs=(2, 3, 5)))
            panel.yaxis.set_minor_formatter("{x:g}")
            panel.grid(which="both", alpha=0.2)
    with atomic_write(path, overwrite=True) as draft:
        figure.savefig(draft, dpi=min(DPI, MAX_HEIGHT_PIXELS / figure.get_figheight()))


def _literal(label: str) -> str:
    """Escape a label's dollar signs, since matplotlib takes what stands between them for a formula."""
    return label.replace("$", r"\$")
