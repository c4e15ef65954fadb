"""Choose one series from the acquisitions of an ISMRMRD scan by their counters, and sort it into frames."""

import logging
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, listing, require_choice
from mrlr_torch.io.read.ismrmrd.file import RawFile

log = logging.getLogger(__name__)

ALL = "all"
"""The value of a counter that makes a frame of each of its values."""

OF_THE_PLACE = ("encoding", "slice")
"""The counters whose values have other grids or coil maps, so that one has to be chosen."""

OF_THE_CONTRAST = ("contrast", "set")
"""The counters whose values give other images of one place. One is chosen, or they become frames."""

OF_TIME = ("repetition", "phase")
"""The counters whose values are frames, unless one is chosen."""

USER_COUNTERS = tuple(f"user{n}" for n in range(8))
"""The counters that a sequence may use as it likes."""

COUNTERS = (*OF_THE_PLACE, "average", *OF_TIME, *OF_THE_CONTRAST, "segment", *USER_COUNTERS)
"""All counters that `dataset` may name. Among frames, a later one runs faster."""

PLANE = "readout"
"""The word of `dataset` that chooses one plane of a 3D scan, by its place along the readout."""

SAME_DIRECTION = 0.05
"""The lines of one image may differ by this much in a direction cosine, since a scanner may track motion."""


class Choice(NamedTuple):
    """What the option `dataset` says, such as `scan2,slice=3,contrast=all`.

    Attributes:
        group: The HDF5 group of the scan, if one is named.
        values: The chosen value of each counter, and of `PLANE`.
        framed: The counters that are set to `ALL`.
    """

    group: str | None
    values: Mapping[str, int]
    framed: tuple[str, ...]

    @staticmethod
    def parse(dataset: str | None) -> "Choice":
        """Read the option.

        >>> Choice.parse("scan2, slice=3, contrast=all")
        Choice(group='scan2', values={'slice': 3}, framed=('contrast',))
        """
        group = None
        values: dict[str, int] = {}
        framed: list[str] = []
        for word in filter(str.strip, re.split("[,;]", dataset or "")):
            name, equals, value = map(str.strip, word.partition("="))
            if not equals and group is None:
                group = name.strip("/")
                continue
            require_choice("counter", name, (*COUNTERS, PLANE))
            if name in (*values, *framed):
                raise InputError(f"dataset names {name} twice; give it one value")
            may_be_all = name not in (*OF_THE_PLACE, PLANE)
            if value.isdecimal():
                values[name] = int(value)
            elif value == ALL and may_be_all:
                framed.append(name)
            else:
                allowed = f"a number from 0 or {ALL}" if may_be_all else "a number from 0"
                raise InputError(f"{name} must be {allowed}, not {value!r}")
        return Choice(group, values, tuple(framed))


def counter(file: RawFile, name: str) -> NDArray:
    """Return each acquisition's value of one of `COUNTERS`."""
    if name in USER_COUNTERS:
        return file.field("user")[:, USER_COUNTERS.index(name)]
    return file.field("encoding_space_ref" if name == "encoding" else name)


def chosen_lines(file: RawFile, choice: Choice) -> NDArray:
    """Return the numbers of the imaging acquisitions that are chosen. A choice left open is refused."""
    numbers = np.flatnonzero(file.is_imaging)
    if not len(numbers):
        raise InputError("it has no lines of an image, only noise or calibration; give the scan's own file")
    for name in COUNTERS:
        if name in choice.values:
            values = counter(file, name)[numbers]
            if choice.values[name] not in values:
                raise InputError(f"it has no {name} {choice.values[name]}; choose from {_listed(values)}")
            numbers = numbers[values == choice.values[name]]
    mixed = {
        name: values
        for name in (*OF_THE_PLACE, *OF_THE_CONTRAST)
        if name not in choice.framed and np.ptp(values := counter(file, name)[numbers])
    }
    if mixed:
        found = " and ".join(f"the {name}s {_listed(values)}" for name, values in mixed.items())
        example = ",".join(f"{name}={values.min()}" for name, values in mixed.items())
        framable = [name for name in OF_THE_CONTRAST if name in mixed]
        other_way = f", or make frames of them with {framable[0]}={ALL}" if framable else ""
        raise InputError(f"it holds {found}; choose with --dataset {example}{other_way}")
    return numbers


class FrameTable(NamedTuple):
    """The frames of a series.

    Attributes:
        frame_of: The frame of each acquisition in the file, or -1 if its counters are those of no frame.
        counters: The counters that change from frame to frame, the slowest first.
    """

    frame_of: NDArray
    counters: tuple[str, ...]


def frame_table(file: RawFile, numbers: NDArray, choice: Choice) -> FrameTable:
    """Return a frame for each combination of the counters of time that the chosen lines have."""
    names = [name for name in COUNTERS if name in (*OF_TIME, *choice.framed)]
    names = [name for name in names if np.ptp(counter(file, name)[numbers])]
    for name in OF_TIME:
        values = counter(file, name)[numbers]
        if len(missing := np.setdiff1d(np.arange(values.min(), values.max()), values)):
            log.warning("no line has the %s %s, so the frames skip that time", name, _listed(missing))
    combination = _combinations(file, names)
    used = np.unique(combination[numbers])
    frame_of = np.where(np.isin(combination, used), np.searchsorted(used, combination), -1)
    return FrameTable(frame_of, tuple(names))


def warn_of_mixing(file: RawFile, numbers: NDArray, frames: FrameTable, thickness_mm: float) -> None:
    """Warn if lines that the counters put into one image do not seem to belong to one."""
    line = [*frames.counters, "average", "kspace_encode_step_1", "kspace_encode_step_2"]

    def distinct(*further: str) -> int:
        return len(np.unique(_combinations(file, [*line, *further])[numbers]))

    if repeated := len(numbers) - distinct():
        telling = (name for name in ("segment", *USER_COUNTERS) if distinct(name) > distinct())
        name = next(telling, None)
        log.warning(
            "%d of the %d lines repeat one of the same frame and average, and are averaged with it; %s",
            repeated,
            len(numbers),
            f"--dataset {name}={ALL} parts them" if name else "if they are frames, count them in repetition",
        )
    heads = file.heads[numbers]
    directions = np.hstack([heads["read_dir"], heads["phase_dir"]])
    travel_mm = np.linalg.norm(np.ptp(heads["position"], axis=0))
    if np.ptp(directions, axis=0).max() > SAME_DIRECTION or travel_mm > thickness_mm > 0:
        log.warning(
            "the lines are not all of one plane: their positions span %.3g mm and their direction cosines "
            "%.2g; if they are of several slices, choose one with --dataset",
            travel_mm,
            np.ptp(directions, axis=0).max(),
        )


def _combinations(file: RawFile, names: list[str]) -> NDArray:
    """Return, for each acquisition, the rank of its values of these counters among those in the file."""
    rank = np.zeros(len(file.heads), np.int64)
    for name in names:
        values = counter(file, name)
        rank = np.unique(rank * (values.max() + 1) + values, return_inverse=True)[1]
    return rank


def _listed(values: NDArray) -> str:
    return listing(np.unique(values).tolist())
