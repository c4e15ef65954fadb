"""`load` reads a file or a data set into a scan in memory."""

from collections.abc import Sequence
from pathlib import Path

from mrlr_torch.io.options import Array, ReadOptions
from mrlr_torch.jobs.sources import locate
from mrlr_torch.pipeline.in_memory import load_scan
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.scan import MRIScan, Scan


def load(
    path: str | Path | Sequence[str | Path],
    *,
    size: str | int | Sequence[int] | None = None,
    pixel_size: float | None = None,
    detector_pixel: float | str | Sequence[float] | None = None,
    detector: str | None = None,
    source_origin: float | None = None,
    origin_detector: float | None = None,
    angles: str | Path | Sequence[float] | Array | None = None,
    angle_unit: str | None = None,
    phase: str | Path | Sequence[float] | Array | None = None,
    times: str | Path | float | Sequence[float] | Array | None = None,
    signal: str | Path | Sequence[float] | Array | None = None,
    views: str | None = None,
    axis: str | float | None = None,
    axis_direction: str | None = None,
    plane_row: float | None = None,
    centre: str | Sequence[float] | None = None,
    detector_roll: float | None = None,
    detector_yaw: float | None = None,
    detector_tilt: float | None = None,
    axis_lean: float | None = None,
    rise: float | None = None,
    calibrate: str | None = None,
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

    The formats are our .npz, HelTomo, CIL NeXus, Data Exchange, NXtomo, Nikon, SkyScan, Zeiss, Tescan XRE,
    MRC, TIFF stacks and folders, bare arrays and BART. The keywords are the fields of `ReadOptions`: they
    fill in what the file leaves out and override what it says. A continuous scan is one frame until
    `Scan.windows` or `Scan.phases` cuts it. A list of files, a folder of them, numbered subfolders and
    numbered NXtomo entries are a series, which has a frame for each part.
    `dataset:NAME` is one of `datasets`.

    Raises:
        InputError: The file is damaged, foreign, ambiguous or too large, or an option is wrong.
    """
    keywords = {name: value for name, value in locals().items() if name != "path"}
    return load_scan(*locate(path, Settings(ReadOptions(**keywords))), framed=False)
