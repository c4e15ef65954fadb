"""Find the files behind an input, which may be a file, the parts of a series, or `dataset:NAME`."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

from mrlr_torch import datasets
from mrlr_torch.datasets.naming import Name
from mrlr_torch.datasets.public import CACHE_VARIABLE, cache_folder
from mrlr_torch.errors import InputError, explain, logging_from
from mrlr_torch.io.options import DATA_SET
from mrlr_torch.io.write.scans import save_scan
from mrlr_torch.methods import Method
from mrlr_torch.pipeline.settings import Framing, Settings
from mrlr_torch.scan import BaseScan, Scan

Source = str | Path | Sequence[str | Path]

_OF_EACH_VIEW = (
    "views",
    "views_per_frame",
    "angles",
    "phase",
    "times",
    "signal",
    "view_shifts",
    "ray_weights",
)
"""The reading options that count the views of the whole scan, so that frames cannot be cut before them."""


def locate(source: Source, settings: Settings) -> tuple[Path, Settings]:
    """Return the first file of a source, and settings that name the others and any reference scans' files.

    A data set is saved in the cache, so that it is read, cut into pieces and resumed as any file is.
    """
    return locate_each(source, [settings])[0]


def locate_each(source: Source, variants: Sequence[Settings]) -> list[tuple[Path, Settings]]:
    """Return what `locate` does for each variant of the settings. No file of a data set is saved twice."""
    parts = list(source) if isinstance(source, Iterable) and not isinstance(source, str) else [source]
    if unfit := [part for part in parts if not isinstance(part, str | PathLike)]:
        raise InputError(f"the source must be a file or a list of files, not {type(unfit[0]).__name__}")
    if not parts:
        raise InputError("the list of the scan's files is empty")
    if len(parts) > 1 and (named := next(filter(is_data_set, parts), None)):
        raise InputError(f"{named} is a whole scan, so it cannot be a part of a series")
    first, *others = map(Path, parts)
    file_of = cache(_file_of)
    reference_file = cache(_reference_file)
    located = []
    for settings in variants:
        path = file_of(Name.read(first), _framing_to_save(settings)) if is_data_set(first) else first
        reading = replace(settings.reading, further_parts=tuple(others))
        method = with_reference_files(settings.method, reference_file)
        located.append((path, replace(settings, reading=reading, method=method)))
    return located


def is_data_set(source: object) -> bool:
    """Tell whether an input names a data set."""
    return isinstance(source, str | PathLike) and str(source).startswith(DATA_SET)


def _reference_file(name: Name, role: str) -> Path:
    return _saved(reference_scan(name, role), role, name)


def with_reference_files(method: Method, save: Callable[[Name, str], Path] = _reference_file) -> Method:
    """Return the method with a file for each `before` or `after` that names a data set's reference scan."""
    files: dict[str, Any] = {}
    for role, source in method.references.items():
        if is_data_set(source):
            files[role] = save(Name.read(source), role)
    return replace(method, **files) if files else method


def reference_scan(name: Name, role: str) -> Scan:
    """Return a data set's reference scan from "before" or "after" the series."""
    scan = getattr(loaded(name), role)
    if scan is None:
        raise InputError(f"the data set {name.name} has no reference scan {role} the series")
    return scan


def in_frames(scan: BaseScan, framing: Framing) -> BaseScan:
    """Return a scan in the frames that are asked for. `auto` is left to the run."""
    if framing.phases:
        return scan.phases(framing.phases)
    if framing.window and framing.window != "auto":
        return scan.windows(framing.window, framing.stride)
    return scan


@lru_cache(maxsize=1)
def loaded(name: Name) -> datasets.DataSet:
    """Return a data set. The last one is kept, since its reference scans or other frames are often next."""
    return datasets.load(str(name))


def _framing_to_save(settings: Settings) -> Framing:
    """Return the framing in which a data set is saved: the run's, unless an option needs all the views."""
    needs_all_views = any(getattr(settings.reading, name) is not None for name in _OF_EACH_VIEW)
    return Framing() if needs_all_views else settings.framing


def _file_of(name: Name, framing: Framing) -> Path:
    """Save a data set in these frames, and return its file.

    Each framing has a folder of its own, since the file has the ground truth of its frames. The run cuts
    its windows from that file again. Where gaps between them would give it other ones, the usual frames are
    saved instead.
    """
    scan = in_frames(loaded(name), framing)
    if framing.window:
        with logging_from(logging.ERROR):  # the views that are left over have had their warning
            again = in_frames(scan, framing)
        if again.data_shape != scan.data_shape:
            return _file_of(name, Framing())
    chosen = [f"{key}={value}" for key, value in vars(framing).items() if value is not None]
    return _saved(scan, ",".join(chosen) or "usual", name)


def _saved(scan: BaseScan, folder: str, name: Name) -> Path:
    """Save a scan in the cache, and return its file.

    The file is written anew each time, so that none of another version is used.
    """
    path = cache_folder() / "scans" / folder / f"{name}.npz"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        save_scan(path, scan, overwrite=True)
    except OSError as error:
        raise InputError(f"{explain(error)}; set {CACHE_VARIABLE} to a folder for the data sets") from error
    return path
