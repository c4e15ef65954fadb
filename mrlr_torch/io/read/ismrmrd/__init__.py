"""Read Cartesian MRI from ISMRMRD's HDF5 files."""

import logging
import math
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.io.read.ismrmrd import noise
from mrlr_torch.io.read.ismrmrd.file import RawFile
from mrlr_torch.io.read.ismrmrd.grid import OTHER_TRAJECTORY, Grid, Lines
from mrlr_torch.io.read.ismrmrd.selection import (
    OF_THE_CONTRAST,
    PLANE,
    Choice,
    FrameTable,
    chosen_lines,
    counter,
    frame_table,
    warn_of_mixing,
)
from mrlr_torch.io.read.kspace import StoredKSpace
from mrlr_torch.io.read.tree import Tree, walk

log = logging.getLogger(__name__)

SAME_LENGTH_SHARE = 0.01
"""Two lengths from a header are the same if they agree within this share, since writers round them."""


def scans_in(tree: Tree) -> dict[str, h5py.Group]:
    """Return the groups of a file that hold an ISMRMRD header, by path."""
    if not isinstance(tree, h5py.Group):
        return {}
    return {name: node for name, node in walk(tree, depth=2) if _has_header(node)}


def _has_header(node: Any) -> bool:
    xml = node.get("xml") if isinstance(node, h5py.Group) else None
    is_text = isinstance(xml, h5py.Dataset) and xml.shape == (1,) and isinstance(xml[0], bytes)
    return is_text and b"ismrmrdHeader" in node["xml"][0]


def read(tree: Tree, dataset: str | None) -> StoredKSpace:
    """Return the series that `dataset` chooses, as `Choice` describes."""
    choice = Choice.parse(dataset)
    file = RawFile(_group(scans_in(tree), choice.group))
    imaging = chosen_lines(file, choice)
    encoding = _encoding(file, imaging)
    _require_supported(encoding)
    frames = frame_table(file, imaging, choice)
    embedded, separate = _calibration_lines(file, imaging, frames, choice)
    lines = Lines.of(file, np.union1d(imaging, embedded), encoding)
    grid = Grid.of(lines, encoding, choice.values.get(PLANE))
    kspace, mask = grid.fill(file, lines, frames.frame_of[lines.numbers])
    warn_of_mixing(file, imaging, frames, encoding.encodedSpace.fieldOfView_mm.z)
    _warn_of_both_directions(lines, frames)
    calibration = _calibration_scan(file, separate, grid) if len(separate) else None
    whitener = noise.whitener(file, kspace.shape[1])
    return StoredKSpace(
        kspace=kspace,
        mask=mask,
        digest=file.digest_of_read(),
        metadata={"format": "ISMRMRD"} | _facts(encoding, grid, frames),
        notes=_notes(file, encoding, grid, whitener is not None),
        calibration=calibration,
        whitener=whitener,
    )


def _group(scans: dict[str, h5py.Group], name: str | None) -> h5py.Group:
    """Return the scan of this name, or else the only one with acquisitions."""
    if name is not None:
        return scans[require_choice("dataset", name.removesuffix("/data"), scans)]
    with_data = [name for name, group in scans.items() if "data" in group]
    if len(with_data) > 1:
        raise InputError(f"it holds several scans: {', '.join(with_data)}; choose one with --dataset")
    return scans[(with_data or list(scans))[0]]


def _encoding(file: RawFile, numbers: NDArray) -> Any:
    """Return the encoding space of the first of these acquisitions."""
    index = counter(file, "encoding")[numbers[0]]
    if index >= len(file.encodings):
        raise InputError(f"its lines are of the encoding {index}, which its header lacks; convert it again")
    return file.encodings[index]


def _trajectory(encoding: Any) -> str:
    """Return the name of a trajectory. The library leaves one that it does not know as text."""
    return str(getattr(encoding.trajectory, "value", encoding.trajectory)).lower()


def _require_supported(encoding: Any) -> None:
    """Refuse an encoding that is not that of one slice or slab on a Cartesian grid."""
    trajectory = _trajectory(encoding)
    # Siemens's converter calls an echo-planar scan Cartesian, and names it only in the description.
    described = getattr(encoding.trajectoryDescription, "identifier", "")
    if trajectory == "epi" or described == "ConventionalEPI":
        raise InputError(
            "it is an echo-planar scan, whose readouts need regridding and a phase correction; "
            "apply those elsewhere, and save the result as kspace (T, coils, H, W)"
        )
    if trajectory != "cartesian":
        raise InputError(
            f"its k-space is not Cartesian: its trajectory is {trajectory!r}; {OTHER_TRAJECTORY}"
        )
    multiband = getattr(encoding.parallelImaging, "multiband", None)
    if multiband and multiband.multiband_factor > 1:
        raise InputError(
            f"each of its lines holds {multiband.multiband_factor} slices at once; "
            "reconstruct it from Python, as an OperatorScan"
        )


def _calibration_lines(
    file: RawFile, imaging: NDArray, frames: FrameTable, choice: Choice
) -> tuple[NDArray, NDArray]:
    """Return the numbers of the calibration lines that are embedded in the series, and of the separate ones.

    Embedded lines are measured by the imaging sequence, to fill the gaps at the centre, so they are data of
    their frame. A separate scan may have another contrast, and serves only for the coil maps.
    """

    def among(names: Iterable[str], numbers: NDArray) -> NDArray:
        """Mark the acquisitions that have, in each of these counters, a value of the given ones."""
        return np.all([np.isin(counter(file, name), counter(file, name)[numbers]) for name in names], 0)

    encoding = _encoding(file, imaging)
    candidates = file.is_calibration & among(["slice", "active_channels"], imaging)
    in_space = candidates & among(["encoding"], imaging)
    none = np.zeros(0, int)
    if in_space.any() and _is_embedded(encoding, file.field("kspace_encode_step_1")[in_space]):
        same_image = among({*OF_THE_CONTRAST, *choice.values} - {PLANE}, imaging)
        embedded = np.flatnonzero(in_space & same_image & (frames.frame_of >= 0))
        if len(embedded):
            return embedded, none
    for_both = file.is_imaging & file.flagged("ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING")
    separate = np.flatnonzero(candidates)
    if not len(separate):
        return none, none
    if not _has_same_field(_encoding(file, separate), encoding):
        log.info("the calibration scan is not used: it is not Cartesian with the image's field of view")
        return none, none
    of_first_image = among(["encoding", "slice", *OF_THE_CONTRAST], separate[:1])
    return none, np.flatnonzero((candidates | for_both) & of_first_image)


def _is_embedded(encoding: Any, steps: NDArray) -> bool:
    """Tell whether calibration lines at these steps belong to the imaging sequence.

    If the header does not say, they do if they leave gaps for the imaging lines.
    """
    mode = getattr(getattr(encoding.parallelImaging, "calibrationMode", None), "value", "other")
    if mode == "other":
        return bool((np.diff(np.unique(steps)) > 1).any())
    return mode in ("embedded", "interleaved")


def _has_same_field(calibration: Any, image: Any) -> bool:
    """Tell whether a calibration scan's encoding has the steps in k-space of the image's."""
    own = calibration.encodedSpace.fieldOfView_mm
    wanted = image.encodedSpace.fieldOfView_mm
    axes = "xyz" if image.encodedSpace.matrixSize.z > 1 else "xy"
    same = (math.isclose(getattr(own, a), getattr(wanted, a), rel_tol=SAME_LENGTH_SHARE) for a in axes)
    return _trajectory(calibration) == "cartesian" and all(same)


def _calibration_scan(file: RawFile, numbers: NDArray, grid: Grid) -> tuple[Tensor, Tensor]:
    """Return the k-space and the mask of a separate calibration scan, as one frame on the image's grid.

    Writers number its lines in several ways, so its middle is taken as the centre. An error in that gives
    all coils the same phase ramp, which leaves their maps as they are.
    """
    lines = Lines.of(file, numbers, _encoding(file, numbers))
    step_1, step_2 = (steps - (steps.min() + steps.max() + 1) // 2 for steps in (lines.step_1, lines.step_2))
    centred = lines._replace(step_1=step_1, step_2=step_2)
    on_grid = grid.holds(centred)
    return grid.fill(file, Lines(*(values[on_grid] for values in centred)), np.zeros(on_grid.sum(), int))


def _warn_of_both_directions(lines: Lines, frames: FrameTable) -> None:
    """Warn if one frame has lines that were read forwards and lines that were read backwards."""
    frame_of = frames.frame_of[lines.numbers]
    if np.isin(frame_of[lines.backwards], frame_of[~lines.backwards]).any():
        log.warning(
            "%d of the %d lines were read backwards; they are turned round, but not corrected in phase, so "
            "a delay of the gradients gives ghosts; correct that beforehand",
            lines.backwards.sum(),
            len(lines.numbers),
        )


def _field_mm(encoding: Any, grid: Grid) -> NDArray | None:
    """Return the height and the width of the image, or None if the header leaves them out."""
    field = encoding.encodedSpace.fieldOfView_mm
    width = field.x * grid.kept / grid.samples if grid.plane is None else field.z
    return np.array([field.y, width]) if min(field.y, width) > 0 else None


def _lengths(sides_mm: NDArray) -> str:
    return f"{sides_mm[0]:.4g} × {sides_mm[1]:.4g} mm"


def _facts(encoding: Any, grid: Grid, frames: FrameTable) -> dict[str, str]:
    """Return what the frames and the axes are, for people to read."""
    across = "readout" if grid.plane is None else "second phase encoding"
    facts = {"axes": f"phase encoding × {across}"}
    if (field_mm := _field_mm(encoding, grid)) is not None:
        facts["field of view"] = _lengths(field_mm)
        facts["pixel"] = _lengths(field_mm / grid.shape)
    if frames.counters:
        facts["frames by"] = ", then ".join(frames.counters)
    return facts


def _notes(file: RawFile, encoding: Any, grid: Grid, whitened: bool) -> dict[str, str]:
    """Return what reading has done, by subject."""
    notes = {}
    if file.left_out:
        kinds = ", ".join(f"{count} {kind}" for kind, count in file.left_out.items())
        notes["acquisitions"] = f"left out the acquisitions that are not of the image: {kinds}"
    if grid.kept < grid.samples:
        notes["oversampling"] = (
            f"removed the readout's oversampling, from {grid.samples} to {grid.kept} samples"
        )
    if (field_mm := _field_mm(encoding, grid)) is not None:
        pixel_mm = field_mm / grid.shape
        if not math.isclose(*pixel_mm, rel_tol=SAME_LENGTH_SHARE):
            notes["pixel"] = (
                f"the pixels are {_lengths(pixel_mm)}, so the image looks stretched until it is resampled"
            )
    if whitened:
        notes["noise"] = "whitened the coils' noise by the noise scan"
    return notes
