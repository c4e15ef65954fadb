"""Digest a run's inputs: the files that its settings name, and what a scan's file states of its views."""

import logging
from contextlib import ExitStack, suppress
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

from mrlr_torch.errors import InputError, logging_from, reading
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.containers import find_opener, locate, open_array
from mrlr_torch.io.read.containers.hdf5 import with_linked
from mrlr_torch.io.read.inputs import note_inputs, noting_inputs
from mrlr_torch.io.read.layout import Layout
from mrlr_torch.io.read.series import read_parts
from mrlr_torch.store.identity import digest_of_content, digest_of_file

_NOT_DIGESTED = {
    *("pieces", "flats", "darks", "ray_weights"),  # the pass over the file digests what it reads of them
    *("order", "angles", "angle_unit", "vectors", "readings", "shifts", "phase"),  # the geometry shows them
    *("axis", "source_offset", "plane_row", "size", "pixel_size"),
    *("times", "signal"),  # they count as the run takes them, after the options
    *("name", "metadata", "position", "lacking", "reference", "movie"),  # they change no result
}
"""The fields of a `Recording` that `digests_of_layout` leaves out. Any other counts, a new one too."""


def files_behind(source: str | PathLike) -> set[Path]:
    """Return the file of a `FILE` or a `FILE:NAME`, and all the files that it leads to.

    Those are the images beside a header, the members of a series, and the targets of HDF5's links.
    """
    path = locate(Path(source))[0]
    with noting_inputs() as opened, logging_from(logging.ERROR):  # its own reader says what there is to say
        note_inputs([path])
        with suppress(InputError), ExitStack() as files:  # it need not be a scan
            read_parts(path, ReadOptions(), files)
    return with_linked(opened)


def digest_of_input(source: Any) -> str:
    """Return a digest of an array, or of the content of a file or a folder and of the `files_behind` it.

    The file's own name and place do not count. Of a `FILE:NAME`, only that array is read.
    """
    if not isinstance(source, str | PathLike):
        return digest_of_content(source)
    path, name = locate(Path(source))
    with reading(path), ExitStack() as files:
        if name and find_opener(path):
            return digest_of_content(open_array(str(source), name, files))
        within = sorted(filter(Path.is_file, path.rglob("*")))
        own = [(file.relative_to(path).parts, digest_of_file(file)) for file in within]
        known = {file.resolve() for file in (path, *within)}
        others = [file for file in files_behind(path) if file.is_file() and file.resolve() not in known]
        behind = sorted({(file.name, digest_of_file(file)) for file in others})
        return digest_of_content([name, own if path.is_dir() else digest_of_file(path), behind])


def digests_of_layout(layout: Layout) -> dict[str, str]:
    """Return a digest of each thing that is stated of a scan besides its measurements and its geometry."""
    recordings = [layout.recording, *(part.recording for part in layout.parts)]
    names = [each.name for each in fields(layout.recording) if each.name not in _NOT_DIGESTED]
    digests = {name: digest_of_content([getattr(each, name) for each in recordings]) for name in names}
    return digests | {"times or signal": digest_of_content(layout.timing)}
