"""Read the angles that a file or a user gives, and find each view's in radians."""

import logging
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading
from mrlr_torch.geometry import look_like_degrees, look_like_radians
from mrlr_torch.io.read.containers import find_opener, hdf5, locate, name_of_array, open_array
from mrlr_torch.io.read.text import ANGLE, Quantity, angle_unit, parse_angles, read_text
from mrlr_torch.io.read.tree import require_real, whole
from mrlr_torch.units import unit_of_angles

log = logging.getLogger(__name__)

_END = r"\s*([-+]?\d*\.?\d+)\s*"
_NAME_WITH_UNIT = re.compile(r"(?:angles?|theta)[-_ ]?(?:in[-_ ])?(deg|rad)(?:rees|ians)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Sweep:
    """Angles in even steps from `start` that end before `stop`, however many views there are."""

    start: float
    stop: float


def is_sweep(source: Any) -> re.Match[str] | None:
    """Return a match with the two ends, if the option `angles` is a range such as `0:180`."""
    return re.fullmatch(f"{_END}:{_END}", str(source)) if isinstance(source, str | Path) else None


def read_angles(source: Any, counts: set[int]) -> tuple[NDArray | Sweep, str | None]:
    """Return the angles that the option gives, and any stated unit. `counts` has the lengths that fit."""
    if ends := is_sweep(source):
        if float(ends[1]) == float(ends[2]):
            raise InputError(f"the angles {source} stop where they start")
        return Sweep(float(ends[1]), float(ends[2])), None
    angles, unit = read_list(source, ANGLE, counts)
    return angles, unit or _unit_in_name(source)


def _unit_in_name(source: Any) -> str | None:
    """Return "deg" or "rad", if the name of the array or of its file ends as `angles_rad` does."""
    if not isinstance(source, str | Path):
        return None
    path, _ = locate(source)
    names = [name_of_array(source, ANGLE.key), path.stem] if find_opener(path) else [path.stem]
    return next((found[1].lower() for found in map(_NAME_WITH_UNIT.search, names) if found), None)


def read_list(source: Any, quantity: Quantity, counts: set[int]) -> tuple[NDArray, str | None]:
    """Return the numbers in a text file, an array file or an array, and any unit of angle that it names."""
    if isinstance(source, str | Path):
        path, name = locate(source)
        with reading(path):
            if find_opener(path) is None:
                rows, unit = parse_angles(read_text(path), counts, quantity.called(name))
                is_table = len(set(map(len, rows))) == 1
                values = np.array(rows) if is_table else np.concatenate(rows)
                return values, unit
    with ExitStack() as files:
        array = open_array(source, quantity.key, files)
        if quantity is not ANGLE:
            return np.array(whole(array)), None
        values, unit = hdf5.angles(array)
        if not angle_unit(hdf5.units(array)):
            unit_of_angles(hdf5.units(array))  # refuses a motor's steps
        return np.array(values), unit


def angle_of_each_view(angles: NDArray | Sweep, views: Sequence[int], bins: int) -> NDArray[np.float64]:
    """Return one angle for each view, from a sweep, a list for all views, or one list for every frame.

    `views` has the number of views in each frame. `bins` serves only to recognise a transposed sinogram.
    """
    if isinstance(angles, Sweep):
        sweeps = {n: np.linspace(angles.start, angles.stop, n, endpoint=False) for n in set(views)}
        return np.concatenate([sweeps[n] for n in views])
    require_real("the angles", angles)
    angles = angles.astype(np.float64).squeeze()
    if not np.isfinite(angles).all():
        raise InputError(f"{np.count_nonzero(~np.isfinite(angles))} of the angles are NaN or infinite")
    if are_placeholders(angles):
        raise InputError(
            f"all {angles.size} angles are {angles.flat[0]:g}, so the rotation was not recorded; "
            "give --angles FILE or --angles START:STOP"
        )
    table = (len(views), views[0])
    if angles.size == sum(views) and (angles.ndim < 2 or len(views) == 1 or angles.shape == table):
        return angles.ravel()
    if angles.ndim < 2 and set(views) == {angles.size}:
        return np.tile(angles, len(views))
    have = f"{angles.size} angles" if angles.ndim < 2 else f"angles of shape {angles.shape}"
    want = f"{sum(views)} views"
    if len(views) > 1:
        want = f"{len(views)} frames with {want} in all,"
    if angles.shape == table[::-1]:
        mend = "are the angles transposed? They must be (frames, views)"
    elif angles.size in (bins, bins * len(views)):
        mend = "is it transposed? If so, name its axes with --order, such as bins,views"
    else:
        mend = "give one angle for each view, or name the axes with --order"
    raise InputError(f"{have} but the sinogram has {want} of {bins} bins; {mend}")


def are_placeholders(angles: NDArray) -> bool:
    """Tell whether several angles are all the same, as in an array that was made but never filled."""
    return angles.size > 1 and bool((angles == angles.flat[0]).all())


def to_radians(angles: NDArray, stated: str | None, given: str | None) -> NDArray[np.float64]:
    """Convert from the unit that the user has `given`, else the one the file has `stated`, else degrees."""
    unit = given or stated or "deg"
    doubt = None
    if unit == "rad" and look_like_degrees(angles):
        doubt = "are taken as radians but look like degrees"
    if unit == "deg" and look_like_radians(angles, stated=bool(given or stated)):
        doubt = "are taken as degrees but look like radians"
    if doubt is not None:
        doubt = f"the angles, {angles.min():g} to {angles.max():g}, {doubt}"
        if given is None:
            raise InputError(f"{doubt}; say which they are with --angle-unit deg or rad")
        if unit == "deg":  # the geometry itself warns of the other case
            log.warning(doubt)
    return angles if unit == "rad" else np.deg2rad(angles)
