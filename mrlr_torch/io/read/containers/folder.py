"""Open folders of TIFF files. Names that differ only in their numbers form a series, in their order.

The words in a series' name, and in its subfolder's, give its role: flats, darks, or else projections.
A plain word such as "flat" states the role. A hint such as "ob" only suggests it, since a sample may be
called that too.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.containers.tiff import is_complete, stack_of_files
from mrlr_torch.io.read.numbering import Gap, Numbering, describe_gaps, template, usual_template
from mrlr_torch.io.read.tree import Pages, Tree, some_names

log = logging.getLogger(__name__)

ROUND_COUNT = 10
"""Most scans have a multiple of this many views, or one more that closes the turn."""

_TEMPORARY_SUFFIXES = (".part", ".partial", ".filepart", ".crdownload", ".tmp")
"""What programs add to a file's name until they have written it."""

_EARLY = "before|pre|start|begin|initial"
_LATE = "after|post|end|final"
_ROLES = {"flats": r"\b(flat|white)(s|fields?)?\b", "darks": r"\bdark(s|fields?)?\b"}
# Instruments' own names, which may also be a sample's. They count only where no plain name does.
_HINTS = {
    "flats": rf"\b({_EARLY}|{_LATE})?(flat|white|bright|open ?beam|ob|io|ref(erence)?|^ff)",
    "darks": rf"\b({_EARLY}|{_LATE})?(dark|dc|di|^df)",
}
_HINT_END = rf"(s|fields?|current|images?)?({_EARLY}|{_LATE})?\b"
_BY_PRODUCT = r" (arc|spr|pp|rec)\b.*"  # SkyScan's previews and slices, named after the projections

_Series = dict[str, list[Path]]  # files by the words of their names, after `subfolder/` if they are in one


def entries(folder: Path) -> list[Path]:
    """Return what a folder holds, in natural order and without hidden files."""
    return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=_natural)


def is_tiff(path: Path) -> bool:
    """Return whether a path names a TIFF file."""
    return path.suffix.lower() in (".tif", ".tiff")


def is_calibration(name: str) -> bool:
    """Return whether the name of a file or a folder says that it holds flats or darks, and nothing else."""
    return bool(_hint(name)) and not _names_a_sample(name, set())


def calibration_in(folder: Path) -> dict[str, Pages]:
    """Return the flats and the darks that lie in a folder, or in subfolders of their own."""
    found: _Series = defaultdict(list)
    for entry in entries(folder):
        if is_calibration(entry.stem):
            found[str(_hint(entry.stem))] += filter(is_tiff, entries(entry) if entry.is_dir() else [entry])
    return {role: _pages(paths) for role, paths in found.items() if paths}


@contextmanager
def open_folder(folder: Path) -> Iterator[Tree]:
    """Yield a folder's series as arrays. A single scan is `projections`, beside any `flats` and `darks`."""
    every = _series(folder)
    if not every:
        raise InputError("the folder has no .tif or .tiff files, and no series of numbered scans")
    series = _of_the_scan(every)
    scans = _scans(series)
    calibrations = [path for name in series if name not in scans for path in series[name]]
    tree = {_label(name): _projections(series[name], calibrations) for name in scans}
    used = list(scans)
    main = max((series[name] for name in scans), key=len, default=[])
    others = {name: _without_sample(scans, name) for name in series if name not in scans}
    for role in _ROLES:
        names = [name for name, words in others.items() if "/" not in name and _role(words) == role]
        if names:
            tree[role] = _pages(sorted((path for name in names for path in series[name]), key=_natural))
            used += names
            continue
        names = [name for name, words in others.items() if _hint(words) == role and _may_serve(name, scans)]
        tree |= {_label(name): _pages(series[name]) for name in names if "/" not in name}
        paths = [path for name in names for path in series[name]]
        if paths and _can_calibrate(paths, main):
            log.info("taking %s as the %s", ", ".join(series[name][0].name + "…" for name in names), role)
            tree[role] = _pages(paths)
            used += names
    if unused := [f"{paths[0].relative_to(folder)}…" for name, paths in every.items() if name not in used]:
        log.info("in %s leaving out %s", folder.name, some_names(unused))
    if len(scans) == 1:
        label = _label(scans[0])
        alone = all(map(_role, others))  # else its own name is kept too, for `dataset` to choose it by
        tree["projections"] = tree.pop(label) if alone else tree[label]
    yield tree


def _series(folder: Path) -> _Series:
    """Return the series of a folder and of its subfolders."""
    series = defaultdict(list)
    for entry in entries(folder):
        if is_tiff(entry):
            series[_words(entry.stem)].append(entry)
        elif entry.is_dir():
            with suppress(PermissionError):
                for path in filter(is_tiff, entries(entry)):
                    series[f"{entry.name}/{_words(path.stem)}"].append(path)
    return dict(series)


def _of_the_scan(series: _Series) -> _Series:
    """Return the series less the subfolders without flats or darks, if the folder itself holds a scan."""
    own = {name: paths for name, paths in series.items() if "/" not in name}
    if own and any(_has_several_images(own[name]) for name in _scans(own)):
        return {name: paths for name, paths in series.items() if name in own or _hint(name.split("/")[0])}
    return series


def _scans(series: _Series) -> list[str]:
    """Return the series that hold projections."""

    def is_by_product(name: str) -> bool:
        return any(re.fullmatch(re.escape(other) + _BY_PRODUCT, name) for other in series)

    names = [name for name in series if not is_by_product(name)]
    plain = [name for name in names if not _hint(name)]
    if not any(_has_several_images(series[name]) for name in plain):  # a sample may be called white oak
        longest = max(names, key=lambda name: len(series[name]))
        if (not plain or _has_several_images(series[longest])) and _names_a_sample(
            longest, set(names) - {longest}
        ):
            return [longest]
    return plain


def _has_several_images(paths: list[Path]) -> bool:
    """Tell whether the files hold more than one image."""
    return len(paths) > 1 or stack_of_files(paths).shape[0] > 1


def _without_sample(scans: list[str], name: str) -> str:
    """Return the words of a name, without the sample's name if that looks like a hint at flats or darks."""
    parts = [_words(part) for part in name.split("/")]
    for sample in filter(_hint, (_words(part) for scan in scans for part in scan.split("/"))):
        parts = [re.sub(rf"\b{sample}\b", "", part, count=1) for part in parts]
    return "/".join(parts)


def _names_a_sample(name: str, others: set[str]) -> bool:
    """Tell whether a name with a hint at flats or darks is really a sample's, as `white_oak` is.

    It is if it has further words that the `others` do not share, or if one of those repeats it and adds a
    hint of its own, as `white_oak_flat` does.
    """
    own = set(re.sub(rf"\b({_EARLY}|{_LATE}|fields?)\b", "", _words(name)).split())
    theirs = [set(_words(other).split()) for other in others]
    shared = set.intersection(*theirs) if theirs else set()
    has_other_words = any(not _role(word) for word in own - shared)
    return has_other_words or any(own < words and _hint(" ".join(words - own)) for words in theirs)


def _may_serve(name: str, scans: list[str]) -> bool:
    """Tell whether flats or darks serve all the `scans`, and not just one of several subfolders."""
    homes = {scan.rpartition("/")[0] for scan in scans}
    return len(homes) == 1 or name.rpartition("/")[0] not in homes - {""}


def _can_calibrate(paths: list[Path], projections: list[Path]) -> bool:
    """Tell whether files can be the flats or darks of these projections.

    Their images must have the same size and, in the same folder, be fewer. Integer counts do not go with
    projections in floating point, which are corrected already.
    """
    if not projections:
        return True
    images = stack_of_files(paths)
    views = stack_of_files(projections)
    corrected = views.dtype.kind == "f" and images.dtype.kind != "f"
    few = paths[0].parent != projections[0].parent or images.shape[0] < views.shape[0]
    return few and not corrected and images.shape[1:] == views.shape[1:]


def _role(words: str) -> str | None:
    """Return the role that a plain word states: flats or darks."""
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, words)), None)


def _hint(name: str) -> str | None:
    """Return the role that a name suggests. A file's words count before its folder's."""
    for part in map(_words, reversed(name.split("/"))):
        found = []
        for role, pattern in _HINTS.items():
            found += [(match.end(), role) for match in re.finditer(pattern + _HINT_END, part)]
        if found:
            return _role(part) or max(found)[1]  # the last hint in the name counts
    return None


def _projections(paths: list[Path], calibrations: list[Path]) -> Pages:
    """Return the images of a series in the order of their numbers, with all that is doubtful about them.

    `calibrations` are the flats and darks, which may share the running number.
    """
    usual = usual_template([path.stem for path in paths])
    regular = [path for path in paths if template(path.stem) == usual]
    numbering = Numbering.of([path.stem for path in regular])
    gaps = _without_calibrations(numbering.gaps, regular, calibrations)
    skipped = (
        describe_gaps(gaps, [path.name for path in regular]) if gaps else _late_start(regular, calibrations)
    )
    doubts = []
    if len(regular) == len(paths):
        paths = [paths[place] for place in numbering.order]
    else:
        odd = [path.name for path in paths if template(path.stem) != usual]
        doubts.append(
            f"{some_names(odd)} is not named like {regular[0].name}, but is read among the views, "
            "perhaps out of order; rename it, or move it away"
        )
    if numbering.doubt:
        doubts.append(f"the order of the files is in doubt: {numbering.doubt}; rename them if that is wrong")
    if arriving := _still_arriving(paths[0].parent, usual):
        doubts.append(f"leaving out {some_names(arriving)}, which seems still to be written or copied")
    if _is_only_begun(paths):
        doubts.append(
            f"the last file, {paths[-1].name}, is cut short or still being written, so only the "
            f"{len(paths) - 1} before it are read; the angles have to end there too"
        )
        paths = paths[:-1]
    return replace(_pages(paths), gaps=skipped, doubts=tuple(doubts))


def _still_arriving(folder: Path, usual: str) -> list[str]:
    """Return the names such as `p_7.tif.part` that will be those of a series with the `usual` template."""
    return [
        entry.name
        for entry in entries(folder)
        if entry.suffix.lower() in _TEMPORARY_SUFFIXES and template(Path(entry.stem).stem) == usual
    ]


def _late_start(projections: list[Path], calibrations: list[Path]) -> str | None:
    """Say that the first files are missing, if only with them the projections would be a round number."""
    numbers = _last_numbers(projections)
    first = min(numbers, default=0)
    count = len(projections)
    is_run = len(numbers) == count and max(numbers) - first + 1 == count
    if not is_run or not 1 < first < count or first - 1 in _last_numbers(calibrations):
        return None
    if count % ROUND_COUNT <= 1 or (first + count - 1) % ROUND_COUNT not in (0, ROUND_COUNT - 1):
        return None
    return f"the numbering skips all before {projections[0].name}"


def _last_numbers(paths: list[Path]) -> set[int]:
    return {int(number) for path in paths for number in re.findall(r"\d+", path.stem)[-1:]}


def _without_calibrations(gaps: list[Gap], projections: list[Path], calibrations: list[Path]) -> list[Gap]:
    """Return the gaps that are not filled by flats or darks which share the projections' running number."""

    filled = _last_numbers(calibrations)
    if filled & _last_numbers(projections):
        return gaps
    return [gap for gap in gaps if not filled.issuperset(gap.numbers)]


def _is_only_begun(paths: list[Path]) -> bool:
    """Tell whether the last of several files is smaller than the one before it, and cannot be read."""
    if len(paths) < 2 or paths[-1].stat().st_size >= paths[-2].stat().st_size:
        return False
    return is_complete(paths[-2]) and not is_complete(paths[-1])


def _pages(paths: list[Path]) -> Pages:
    stack = stack_of_files(paths)
    late = [_is_late(path) for path in paths]
    known = None if None in late else np.repeat(np.array(late), stack.shape[0] // len(paths))
    return Pages(stack.shape, stack.dtype, stack.fetch, known)


def _is_late(path: Path) -> bool | None:
    """Tell whether a flat's name, or its folder's, puts it after the scan. None if neither says."""
    for name in (path.stem, path.parent.name):
        words = re.sub("flat|white|bright|(?<!p)ref|fields?", " ", _words(name))
        for late, pattern in ((False, _EARLY), (True, _LATE)):
            if _hint(name) and re.search(rf"\bs?({pattern})\b", words):
                return late
    return None


def _words(name: str) -> str:
    return re.sub(r"[\W\d_]+", " ", name).strip().lower()


def _label(name: str) -> str:
    return name.replace(" ", "_").rstrip("/")


def _natural(path: Path) -> list[str | int]:
    """Return a key that sorts `p2` before `p10`."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", path.stem.lower()))]
