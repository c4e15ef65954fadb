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
    exposure: float | None = None,
    view_shifts: str | Path | Sequence[float] | Array | None = None,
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
    """Read a scan into memory, recognising the format by its content.

    The manual's page "Files" lists the formats. The keywords fill in what the file leaves out, and override
    what it says. Lengths are in mm, or in detector pixels if `detector_pixel` is not known. Rows and columns
    count from 0, before binning. Where a keyword takes a file, `FILE:NAME` names one array in it.

    Args:
        path: A file, a folder, or `dataset:NAME` for one of `datasets`. A list of files, a folder of them,
            numbered subfolders and numbered NXtomo entries are a series, which has a frame for each part.
        size: The image's size in pixels: `N`, `(H, W)` or `(D, H, W)`. The pixel size stays.
        pixel_size: The edge of an image pixel. The default is the detector pixel over the magnification.
        detector_pixel: The edge of a detector pixel before binning, or its width and height.
        detector: "flat", or "curved" for an arc about the source.
        source_origin: The distance from the source to the rotation axis, for a fan or cone beam.
        origin_detector: The distance from the rotation axis to the detector, for a fan or cone beam.
        angles: The angles of the views, as an array or a file, or "START:STOP" for even steps that end
            before STOP.
        angle_unit: "deg" or "rad". The default is the file's unit, or else degrees.
        phase: Each view's phase in a periodic motion, in [0, 1), as an array or a file.
        times: The seconds of each view or frame, as an array or a file; or the step between views, in
            seconds or as text such as "50ms"; or "none", to ignore the file's times.
        signal: A load, a pressure or the like: a value for each view, or a log with times of its own.
        views: "A:B" reads only the views A to B-1.
        axis: The centre of rotation, as a column of the detector, or "auto" to find it from the views.
        axis_direction: "vertical" or "horizontal", as the rotation axis runs in the stored images.
        plane_row: The row of the detector that is level with the source.
        centre: The centre of the region to reconstruct, as `(x, y)` or `(x, y, z)` from the rotation axis.
        detector_roll: The detector's rotation about the beam, in degrees.
        detector_yaw: The detector's rotation about one of its columns, in degrees.
        detector_tilt: The detector's rotation about one of its rows, in degrees.
        axis_lean: The lean of the rotation axis towards the source, in degrees.
        rise: The pitch of a helix as a length: the sample's travel along the axis in each turn.
        exposure: The share of its step in angle over which each view is exposed, from 0 to 1.
        view_shifts: By how many pixels each view shows the sample towards the later columns and, in a second
            column, towards the later rows, as an array or a file.
        calibrate: The parameters of the geometry to fit to the views, such as "axis,detector_roll", or
            "auto" for the usual ones.
        rows: One detector row for a 2D scan, or "A:B" for a volume from the rows A to B-1.
        binning: The number of detector pixels that are averaged into one, along each side.
        views_per_frame: The number of views in each frame, to cut the scan by.
        dataset: The variable, dataset or entry that holds the scan, if the file has several.
        order: The stored array's axes, from frames, views, rows and bins, such as "bins,views".
        values: What the stored numbers are: "counts", "transmission" or "line-integrals".
        flats: Images of the open beam, as an array or a file.
        darks: Images with the beam off, as an array or a file.
        ray_weights: A weight for each stored value, or an array that broadcasts to them. 0 masks a ray.
        coil_maps: An MRI scan's coil sensitivities, `(coils, H, W)`.
        hardening: The factors C2, C3 and so on that undo beam hardening: each line integral p becomes
            p + C2 p² + C3 p³ + ...
        paganin: The ratio δ/β for Paganin's filter, which removes phase fringes.
        energy: The photon energy in keV, for `paganin`.
        propagation: The distance from the sample to the detector, for `paganin`.
        corrections: The flaws to correct: "auto", "none", or a list of `NAME`, `no-NAME` or `force-NAME`.

    Returns:
        The scan. A continuous one is a single frame until `Scan.windows` or `Scan.phases` cuts it.

    Raises:
        InputError: The file is damaged, foreign, ambiguous or too large, or an option is wrong.
    """
    keywords = {name: value for name, value in locals().items() if name != "path"}
    return load_scan(*locate(path, Settings(ReadOptions(**keywords))), framed=False)
