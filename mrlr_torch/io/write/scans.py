"""Save a scan as named arrays, from which `load` makes the same scan again."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Circle, DivergentBeam, Geometry
from mrlr_torch.geometry.angles import usual_step
from mrlr_torch.scan import BaseScan, MRIScan, Scan
from mrlr_torch.store.atomic import atomic_write

SUFFIXES = (".npz", ".h5", ".hdf5")


def save_scan(path: str | Path, scan: BaseScan, *, overwrite: bool = False) -> None:
    """Write a scan for `load` and the commands. The file appears whole or not at all.

    The file holds each view once, with the geometry, the frames, and any weights, times, signal, phase and
    `reference`. That reference fits these frames alone.

    Args:
        path: The file to write, whose name ends in .npz or .h5.
        scan: A `Scan` or an `MRIScan`.
        overwrite: Replace a file that exists.
    """
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the name of a scan's file must end in .npz or .h5")
    if not isinstance(scan, Scan | MRIScan):
        raise InputError(f"only a Scan or an MRIScan can be saved, not {type(scan).__name__}")
    named = _of_x_rays(scan) if isinstance(scan, Scan) else _of_mri(scan)
    named["reference"] = scan.reference
    arrays = {name: _on_host(value) for name, value in named.items() if value is not None}
    with atomic_write(path, overwrite) as draft:
        if path.suffix.lower() == ".npz":
            with draft.open("wb") as file:
                np.savez(file, **arrays)
        else:
            with h5py.File(draft, "w") as file:
                file.update(arrays)


def _on_host(value: Any) -> Any:
    return value.numpy(force=True) if hasattr(value, "numpy") else value


def _of_mri(scan: MRIScan) -> dict[str, Any]:
    return {"kspace": scan.kspace, "mask": scan.mask, "coil_maps": scan.coil_maps}


def _of_x_rays(scan: Scan) -> dict[str, Any]:
    """Return an X-ray scan's arrays by name.

    Frames that are instants are stored as frames. Windows and phases are stored as one list of views, with
    what sorts those into frames.
    """
    named: dict[str, Any] = {"length_unit": scan.unit}
    numbers = scan.acquisition_order().numpy()
    if scan.periodic:
        named["phase_frames"] = scan.geometry.frames
        scan = scan.joined()
    elif scan.view_index is not None:
        named["frame_views"] = _table(numbers)
        scan = _each_view_once(scan)

    def stored(values: Any) -> Any:
        return values[0] if values is not None and scan.geometry.frames == 1 else values

    rows_first = scan.geometry.rows is not None and scan.geometry.frames == 1
    named["projections" if rows_first else "sinogram"] = stored(scan.sinogram)
    named["ray_weights"] = stored(scan.ray_weights)
    named["phase"] = stored(scan.phase)
    if scan.timing:
        kept = scan.acquisition_order().flatten().numpy()
        for name, values in ("times", scan.timing.seconds), ("driving_signal", scan.timing.signal):
            named[name] = None if values is None else values[kept]
    return named | _of_geometry(scan.geometry)


def _table(numbers: NDArray) -> NDArray:
    """Return `frame_views`: views numbered from 0 without gaps, and -1 for the copies that pad a frame."""
    places = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
    table = np.full(numbers.shape, -1)
    for row, own in zip(table, places, strict=True):
        first = np.unique(own, return_index=True)[1]
        row[first] = own[first]
    return table


def _each_view_once(scan: Scan) -> Scan:
    """Return the scan as one frame that has each view once.

    Unlike `Scan.joined`, this keeps a view that is wholly masked, since that holds its place in a frame.
    """
    numbers = scan.acquisition_order().flatten()
    measured_first = (~scan.measured_views().flatten()).argsort(stable=True)
    first = np.unique(numbers[measured_first].numpy(), return_index=True)[1]
    return scan.regroup(measured_first[first][None])


def _share_of_step(turn_rad: float, step_rad: float) -> float:
    """Return the turn during an exposure as files state it."""
    if turn_rad > step_rad and not np.isclose(turn_rad, step_rad):
        raise InputError("a scan whose views are exposed over more than their usual step cannot be saved")
    return min(turn_rad / step_rad, 1.0)


def _of_geometry(g: Geometry) -> dict[str, Any]:
    """Return a geometry's arrays by name: angles and distances for a plain circle, and else vectors."""
    named: dict[str, Any] = {"image_size": g.image_shape, "pixel_size": g.pixel_size}
    if g.exposure:
        named["exposure"] = _share_of_step(g.exposure.turn_rad, usual_step(g.angles_rad.ravel()))
    displaced = any(g.numbers().get(name) for name in ("source_offset", "source_height", "plane_offset_rows"))
    if displaced or not isinstance(g, Circle):
        kinds = ("parallel_vec", "parallel3d_vec") if g.parallel else ("fanflat_vec", "cone_vec")
        vectors = g.vectors(len(g.image_shape))
        return named | {kinds[g.rows is not None]: vectors, "curved_detector": g.curved or None}
    named["angles_rad"] = g.angles_rad
    named["detector_pixel"] = g.detector_pixel
    named["axis"] = (g.bins - 1) / 2 + g.axis_offset_bins
    if isinstance(g, DivergentBeam):
        named |= {"source_origin": g.source_origin, "origin_detector": g.origin_detector}
    return named
