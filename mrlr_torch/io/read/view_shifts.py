"""Read a list that says how far each view is shifted on the detector."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.containers import find_opener, locate, open_array
from mrlr_torch.io.read.recording import of_projections
from mrlr_torch.io.read.text import ANGLE, TIME, Quantity, parse_list, read_text
from mrlr_torch.io.read.tree import require_real, whole

SHIFT = Quantity("shift", "a shift", "view_shifts", "(?!)")
"""The shifts may fill two columns of a table, so only a title that the user names picks one."""

_ACROSS = re.compile(r"(?<![a-z])(d?[xu]|col(umn)?s?|bins?|horizontal|across)(?![a-z])", re.IGNORECASE)
_ALONG = re.compile(r"(?<![a-z])(d?[yvz]|rows?|vertical|along)(?![a-z])", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"(?<![a-z])([cmuµμn]m|microns?|deg(rees?)?|rad)(?![a-z])|°", re.IGNORECASE)


def read_view_shifts(
    source: Any, views: int, detector: tuple[int, int], projected: NDArray | None
) -> NDArray:
    """Return `(views, 2)`: by how many stored pixels each view is shifted across the axis, and along it.

    Args:
        source: The option `view_shifts`: a text file, an array file or an array. It has one number for each
            view, which is across the axis, or two. A header may name them in the other order.
        views: The number of stored views.
        detector: The numbers of stored rows and columns.
        projected: Which of the file's images are projections, if flats and darks lie among them.
    """
    counts = {views, views if projected is None else projected.size}
    table, header = _table_in(source, counts)
    require_real("the view shifts", table)
    if not np.isfinite(table).all():
        raise InputError(f"{np.count_nonzero(~np.isfinite(table))} of the view shifts are NaN or infinite")
    if unit := _OTHER_UNIT.search(header):
        raise InputError(f"the view shifts count in detector pixels, but their header says {unit[0]!r}")
    columns = _columns_of(table, counts)
    shifts = np.zeros((views, 2))
    for column, direction in zip(columns, _directions(header), strict=False):
        shifts[:, direction] = of_projections(column, projected)
    for largest, size in zip(np.abs(shifts).max(0), detector[::-1], strict=True):
        if largest >= size:
            raise InputError(
                f"a view shift of {largest:g} pixels leaves the detector, which has {size} that way; "
                "are the shifts in another unit?"
            )
    return shifts


def _table_in(source: Any, counts: set[int]) -> tuple[NDArray, str]:
    """Return the numbers that the option gives, and the header of a text file."""
    if isinstance(source, str | Path):
        path, name = locate(source)
        with reading(path):
            if find_opener(path) is None:
                rows, header, remarks = parse_list(read_text(path), counts, SHIFT.called(name))
                if len(set(map(len, rows))) > 1:
                    raise InputError("its lines differ in their number of shifts")
                table, header = _only_shifts(np.array(rows), header)
                return table, " ".join([header, *remarks])
    with ExitStack() as files:
        return np.array(whole(open_array(source, SHIFT.key, files))), ""


def _only_shifts(table: NDArray, header: str) -> tuple[NDArray, str]:
    """Return a text's table and its header without the running number. Refuse a column of times or angles."""
    lines, width = table.shape
    mark = "[,;|\t]" if re.search("[,;|\t]", header) else r"\s+(?![\s(\[])"
    titles = re.split(mark, header)
    has_titles = len(titles) == width > 1
    first = table[:, 0]
    if lines > 2 and width > 1 and first[0] in (0, 1) and (np.diff(first) == 1).all():
        table = table[:, 1:]
        titles = titles[1:] if has_titles else titles
    for title in map(str.strip, titles if has_titles else ()):
        is_shift = _ACROSS.search(title) or _ALONG.search(title)
        if not is_shift and (TIME.is_title(title) or ANGLE.is_title(title)):
            raise InputError(f"its column {title!r} has no shifts; remove it, or name one as in FILE:TITLE")
    return table, " ".join(titles)


def _columns_of(table: NDArray, counts: set[int]) -> NDArray:
    """Return the table's one or two columns of shifts as `(columns, images)`, without a running number."""
    if table.size in counts:
        return table.reshape(1, -1)
    columns = table.T if table.ndim == 2 and len(table) in counts else table
    if columns.ndim == 2 and len(columns) == 3 and (np.diff(columns[0]) == 1).all():
        columns = columns[1:]
    if columns.ndim != 2 or len(columns) != 2 or columns.shape[1] not in counts:
        raise InputError(
            f"the view shifts have shape {table.shape}, but there are {min(counts)} views; "
            "give a line for each, with the shift across the axis and perhaps that along it"
        )
    return columns


def _directions(header: str) -> tuple[int, int]:
    """Return the direction of the first and of the second column: 0 is across the axis, and 1 along it."""
    header = re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", header)  # as in shiftY
    across = _ACROSS.search(header)
    along = _ALONG.search(header)
    along_is_first = along and (not across or along.start() < across.start())
    return (1, 0) if along_is_first else (0, 1)
