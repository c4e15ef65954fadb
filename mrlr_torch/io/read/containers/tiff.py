"""Open TIFF stacks, in one file or in many. One page is in memory at a time."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.io.read.tree import Tree, missing_codec
from mrlr_torch.numerics.blocks import Index, Lazy
from mrlr_torch.store.disk import mapped

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
"""The first bytes of a TIFF file and of a BigTIFF file, in either byte order."""


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    """Yield the images of a TIFF file."""
    with _open(path) as file:
        series = file.series[0]
        if "S" in series.axes and file.pages.first.planarconfig == tifffile.PLANARCONFIG.CONTIG:
            raise InputError("this is a colour image; projections have one value a pixel")
        if len(file.series) == 1 and series.dataoffset is not None:
            yield {"projections": mapped(lambda: tifffile.memmap(path, mode="r"))}
        elif len(file.pages) == 1:
            yield {"projections": _pixels(file, 0)}
        else:
            leading = series.shape[:-2] if len(file.series) == 1 else (len(file.pages),)
            yield {"projections": _stack(leading, lambda n: (f"page {n}", _pixels(file, n)))}


def stack_of_files(paths: list[Path]) -> Lazy:
    """Return the images of several files as one array, `(n, rows, bins)`. Each must hold equally many."""
    note_inputs(paths)
    with reading(paths[0]), _open(paths[0]) as first:
        pages = _count(first)

    def read_page(n: int) -> tuple[str, NDArray]:
        path = paths[n // pages]
        with reading(path), _open(path) as file:
            if _count(file) != pages:
                raise InputError(f"it has {_count(file)} pages, but {paths[0].name} has {pages}")
            return path.name, _pixels(file, n % pages)

    return _stack((pages * len(paths),), read_page)


def is_complete(path: Path) -> bool:
    """Tell whether a file can be read to its last image."""
    note_inputs([path])
    with suppress(InputError), reading(path), _open(path) as file:
        _pixels(file, _count(file) - 1)
        return True
    return False


def _count(file: tifffile.TiffFile) -> int:
    """Return the number of images. Above 4 GB, ImageJ puts them all behind one page."""
    series = file.series[0]
    return series.size // file.pages.first.size if series.is_truncated else len(file.pages)


def _pixels(file: tifffile.TiffFile, page: int) -> NDArray:
    """Return one page. Pillow decodes what tifffile has no codec for."""
    first = file.pages.first
    if file.series[0].is_truncated:
        return tifffile.memmap(file.filehandle.path, mode="r").reshape(-1, *first.shape)[page]
    try:
        return file.pages[page].asarray()
    except Exception as error:  # a missing codec shows in several ways, at times only once it is called
        known = first.compression in tifffile.TIFF.DECOMPRESSORS
        if known and not isinstance(error, ImportError) and "imagecodecs" not in str(error):
            raise
        if file.byteorder == "<" or first.bitspersample <= 16:  # Pillow swaps the bytes of the others
            with suppress(OSError, ValueError), Image.open(file.filehandle.path) as image:
                image.seek(page)
                return np.array(image)
        codec = str(getattr(first.compression, "name", f"TIFF method {first.compression}"))
        if first.predictor > 1:
            codec += " and a predictor"
        raise missing_codec(codec, "imagecodecs") from error


def _stack(leading: tuple[int, ...], read_page: Callable[[int], tuple[str, NDArray]]) -> Lazy:
    """Return pages as one array of shape `(*leading, rows, bins)`. `read_page` gives a name and pixels."""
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
            promised = (file.imagej_metadata or {}).get("images", 1)
            # A page that was split off a stack may keep the stack's description, but has no data beyond it.
            images = _count(file)
            if images < promised and file.filehandle.size > (images + 1) * file.pages.first.nbytes:
                raise InputError(f"the file is truncated: it holds fewer than its {promised} images")
            yield file
    finally:
        tifffile.logger().removeFilter(intercept)
