"""TIFF stacks, and folders of TIFF files in natural order. One page is in memory at a time."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from mrlr_torch.errors import InputError
from mrlr_torch.io.errors import reading
from mrlr_torch.io.tree import Index, Lazy, Tree

_ROLES = {"flats": r"\b(flat|white)(s|fields?)?\b", "darks": r"\bdark(s|fields?)?\b"}


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    with _open(path) as file:
        series = file.series[0]
        if "S" in series.axes and file.pages.first.planarconfig == tifffile.PLANARCONFIG.CONTIG:
            raise InputError("this is a colour image; projections have one value a pixel")
        if len(file.series) == 1 and series.dataoffset is not None:
            yield {"projections": tifffile.memmap(path, mode="r")}
        elif len(file.pages) == 1:
            yield {"projections": _pixels(file, 0)}
        else:
            leading = series.shape[:-2] if len(file.series) == 1 else (len(file.pages),)
            yield {"projections": _stack(leading, lambda n: (f"page {n}", _pixels(file, n)))}


@contextmanager
def open_folder(folder: Path) -> Iterator[Tree]:
    """Files whose names differ only in their numbers form one stack."""
    paths = [p for p in folder.iterdir() if p.suffix.lower() in (".tif", ".tiff") and p.name[0] != "."]
    if not paths:
        raise InputError("the folder has no .tif or .tiff files")
    groups = defaultdict(list)
    for path in sorted(paths, key=_natural):
        words = re.sub(r"[\W\d_]+", " ", path.stem).strip().lower()
        role = next((role for role, pattern in _ROLES.items() if re.search(pattern, words)), None)
        groups[role or words.replace(" ", "_")].append(path)
    if len(others := groups.keys() - _ROLES) == 1:
        groups["projections"] = groups.pop(others.pop())
    yield {name: _stack_of_files(members) for name, members in groups.items()}


def _pixels(file: tifffile.TiffFile, page: int) -> NDArray:
    if file.pages.first.compression in tifffile.TIFF.DECOMPRESSORS:
        return file.pages[page].asarray()
    with Image.open(file.filehandle.path) as image:  # tifffile alone cannot decode LZW
        image.seek(page)
        return np.array(image)


def _natural(path: Path) -> list[str | int]:
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", path.stem.lower()))]


def _stack_of_files(paths: list[Path]) -> Lazy:
    with reading(paths[0]), _open(paths[0]) as first:
        pages = len(first.pages)

    def read_page(n: int) -> tuple[str, NDArray]:
        path = paths[n // pages]
        with reading(path), _open(path) as file:
            if len(file.pages) != pages:
                raise InputError(f"it has {len(file.pages)} pages, but {paths[0].name} has {pages}")
            return path.name, _pixels(file, n % pages)

    return _stack((pages * len(paths),), read_page)


def _stack(leading: tuple[int, ...], read_page: Callable[[int], tuple[str, NDArray]]) -> Lazy:
    """Pages as one array. `read_page` gives a page's name and pixels."""
    first_name, first = read_page(0)
    if first.ndim != 2:
        raise InputError(f"{first_name} has shape {first.shape}; projections have one value a pixel")
    numbers = np.arange(np.prod(leading)).reshape(leading)

    def crop(n: int, window: Index) -> NDArray:
        name, page = read_page(n)
        if page.shape != first.shape:
            raise InputError(f"{name} has shape {page.shape}, but {first_name} has {first.shape}")
        return page[window].copy()

    def fetch(index: Index) -> NDArray:
        wanted = numbers[index[:-2]]
        pages = np.stack([crop(n, index[-2:]) for n in wanted.ravel().tolist()])
        return pages.reshape(wanted.shape + pages.shape[1:])

    return Lazy(leading + first.shape, first.dtype, fetch)


@contextmanager
def _open(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a TIFF file, and refuse a damaged one, of which tifffile would only log and read a part."""
    faults = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    tifffile.logger().addFilter(intercept)
    try:
        with tifffile.TiffFile(path) as file:
            if not (len(file.pages) and file.series) or faults:
                raise InputError(f"the file is truncated or damaged ({faults[0] if faults else 'no pages'})")
            yield file
    finally:
        tifffile.logger().removeFilter(intercept)
