"""Find the files or subfolders that are the parts of a series, and say what is doubtful about them."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from mrlr_torch.errors import InputError
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.containers import WHOLE_SCANS, folder, header, locate
from mrlr_torch.io.read.numbering import Numbering, describe_gaps, template
from mrlr_torch.io.read.tree import some_names

log = logging.getLogger(__name__)

SUFFIXES = (".nx", ".nxs", ".h5", ".hdf5", ".hdf", ".txrm", ".npz", ".npy", ".mat", ".mrc", ".st")
"""The suffixes of files that may be parts of a series."""

SIZE_TOLERANCE = 0.1
"""A file with another name may be a part if its size is within this share of the parts' sizes."""


def members(path: Path, options: ReadOptions) -> list[Path]:
    """Return the parts of a series in a folder: the entries whose names differ only in their numbers.

    The list is empty if `path` is a file, or a folder that holds one scan.
    """
    entries = folder.entries(path) if path.is_dir() else []
    has_projections = any(
        folder.is_tiff(entry) and not folder.is_calibration(entry.stem) for entry in entries
    )
    if has_projections or header.settings_files(entries):
        return []
    groups = defaultdict(list)
    for entry in _candidates(entries, options):
        if re.search(r"\d", _stem(entry)):
            groups[_kind(entry), template(_stem(entry))].append(entry)
    several = [paths for paths in groups.values() if len(paths) > 1]
    if len(several) > 1:
        names = ", ".join(f"{paths[0].name}…" for paths in several)
        raise InputError(f"the folder holds several series: {names}; list the files of one")
    if not several:
        return []
    [paths] = several
    return [paths[place] for place in _numbering(paths).order]


def report_members(path: Path, paths: list[Path], options: ReadOptions) -> None:
    """Warn of a doubtful order of a folder's parts, of gaps, and of what seems a part but is left out."""
    numbering = _numbering(paths)
    names = [each.name for each in paths]
    if numbering.doubt:
        log.warning(
            "the parts are read in the order %s: %s; list them to give another order",
            *(some_names(names), numbering.doubt),
        )
    if numbering.gaps:
        log.warning(
            "in %s %s; restore the missing parts, or list the others if they are all",
            *(path.name, describe_gaps(numbering.gaps, names)),
        )
    used = {*paths, *_named_by(options)}
    others = [entry for entry in _candidates(folder.entries(path), options) if entry not in used]
    odd = _seeming_parts(others, paths)
    if odd:
        log.warning(
            "leaving out %s, which is not named like %s; list the parts in their order to include it",
            *(some_names([entry.name for entry in odd]), names[0]),
        )
    if unrelated := [entry.name for entry in others if entry not in odd]:
        log.info("leaving out %s, which is no part of the series", some_names(unrelated))


def report_listed(paths: list[Path]) -> None:
    """Warn if the listed parts are in a wildcard's order, and that is not the order of their numbers."""
    names = [str(path.parent / _stem(path)) for path in paths]
    if len(set(map(template, names))) > 1:
        return
    numbering = Numbering.of(names)
    shown = [path.name for path in paths]
    shown = shown if len(set(shown)) == len(shown) else list(map(str, paths))
    if numbering.order != sorted(numbering.order) and _is_alphabetical(paths):
        log.warning(
            "the parts are read as listed, alphabetically, but their numbers give the order %s; "
            "if a wildcard has listed them, give their folder instead",
            some_names([shown[place] for place in numbering.order]),
        )
    elif numbering.gaps:
        log.info("among the listed parts %s", describe_gaps(numbering.gaps, shown))


def report_repeated(paths: list[Path]) -> None:
    """Warn of the parts that are listed more than once."""
    counts = Counter(path.resolve() for path in paths)
    if repeated := [path.name for path, count in counts.items() if count > 1]:
        log.warning("%s is listed more than once, and is read each time", some_names(repeated))


def size_of(path: Path) -> int:
    """Return the bytes of a file, or the number of a folder's entries."""
    return len(folder.entries(path)) if path.is_dir() else path.stat().st_size


def _candidates(entries: list[Path], options: ReadOptions) -> list[Path]:
    """Return the entries of a folder that could be parts of a series."""
    if whole_scans := [entry for entry in entries if entry.suffix.lower() in WHOLE_SCANS]:
        return whole_scans  # they may link to the other files
    return [
        entry
        for entry in entries
        if _kind(entry) in SUFFIXES
        or (entry.is_dir() and not options.dataset and not folder.is_calibration(entry.name))
    ]


def _seeming_parts(others: list[Path], parts: list[Path]) -> list[Path]:
    """Return the `others` whose names begin as the parts' do, or which are of their kind and size."""
    stems = set(map(_stem, parts))
    sizes = list(map(size_of, parts))
    smallest = (1 - SIZE_TOLERANCE) * min(sizes)
    largest = (1 + SIZE_TOLERANCE) * max(sizes)

    def seems_a_part(entry: Path) -> bool:
        if _stem(entry) in stems or folder.is_calibration(_stem(entry)):
            return False  # it goes with a part, as its angles or its result may
        if _first_word(entry) == _first_word(parts[0]) and entry.is_dir() == parts[0].is_dir():
            return True
        try:
            return _kind(entry) == _kind(parts[0]) and smallest <= size_of(entry) <= largest
        except OSError:  # such as lost+found
            return False

    return list(filter(seems_a_part, others))


def _named_by(options: ReadOptions) -> list[Path]:
    """Return the files that options name, such as a list of angles."""
    return [locate(value)[0] for value in vars(options).values() if isinstance(value, str | Path)]


def _is_alphabetical(paths: Sequence[Path]) -> bool:
    """Tell whether paths are sorted as a shell sorts them: by character, or in most locales without marks."""
    exact = list(map(str, paths))
    without_marks = [re.sub(r"[\W_]", "", name).lower() for name in exact]
    return exact == sorted(exact) or without_marks == sorted(without_marks)


def _numbering(paths: list[Path]) -> Numbering:
    return Numbering.of(list(map(_stem, paths)))


def _kind(path: Path) -> str:
    """Return a file's suffix, or "/" for a folder."""
    return "/" if path.is_dir() else path.suffix.lower()


def _stem(path: Path) -> str:
    """Return a name without its suffix. A folder has none, even if it is called `strain_0.5`."""
    return path.name if path.is_dir() else path.stem


def _first_word(path: Path) -> str:
    """Return the letters with which a name begins, or "0" if it begins with a number."""
    found = re.search(r"[^\W\d_]+|0", template(_stem(path)))
    return found[0] if found else ""
