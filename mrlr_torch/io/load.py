"""From a file to a scan."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from mrlr_torch.io.build import Layout, build_scan
from mrlr_torch.io.containers import open_tree, scan_file
from mrlr_torch.io.errors import reading
from mrlr_torch.io.formats import describe
from mrlr_torch.io.mri import build_mri_scan
from mrlr_torch.io.options import Array, ReadOptions
from mrlr_torch.scan import MRIScan, Scan


def load(
    path: str | Path,
    *,
    size: str | int | Sequence[int] | None = None,
    pixel_size: float | None = None,
    detector_pixel: float | None = None,
    source_origin: float | None = None,
    origin_detector: float | None = None,
    angles: str | Path | Sequence[float] | Array | None = None,
    angle_unit: str | None = None,
    phase: str | Path | Sequence[float] | Array | None = None,
    axis: str | float | None = None,
    rows: str | int | None = None,
    binning: int = 1,
    views_per_frame: str | Sequence[int] | None = None,
    dataset: str | None = None,
    order: str | None = None,
    values: str | None = None,
    flats: str | Path | Array | None = None,
    darks: str | Path | Array | None = None,
    ray_weights: str | Path | Array | None = None,
    coil_maps: str | Path | Array | None = None,
    hardening: str | float | Sequence[float] | None = None,
    paganin: float | None = None,
    energy: float | None = None,
    propagation: float | None = None,
    corrections: str = "auto",
) -> Scan | MRIScan:
    """Read a scan, recognising the format by its content.

    The formats are our .npz, HelTomo, CIL NeXus, Data Exchange, NXtomo, Nikon, SkyScan, Zeiss,
    TIFF stacks and folders, bare arrays and BART. The keywords are the fields of `ReadOptions`: they
    fill in what the file leaves out and override what it says. A continuous scan is one frame until
    `Scan.windows` or `Scan.phases` cuts it.

    Raises:
        InputError: The file is damaged, foreign, ambiguous or too large, or an option is wrong.
    """
    keywords = {name: value for name, value in locals().items() if name != "path"}
    return read(path, ReadOptions(**keywords))


def read(path: str | Path, options: ReadOptions) -> Scan | MRIScan:
    """`load`, with the options in one object."""
    with reading(Path(path)), ExitStack() as files:
        found = open_scan(Path(path), options, files)
        return build_scan(found) if isinstance(found, Layout) else found


def open_scan(path: Path, options: ReadOptions, files: ExitStack) -> Layout | MRIScan:
    """An X-ray scan that can be read until `files` is closed, or an MRI scan."""
    own_geometry = options.angles is not None and options.source_origin is not None
    tree = files.enter_context(open_tree(scan_file(path, bare=own_geometry)))
    if "kspace" in tree or (options.dataset is not None and options.coil_maps is not None):
        return build_mri_scan(tree, options, files)
    return Layout.of(describe(tree, options.dataset), options, files)
