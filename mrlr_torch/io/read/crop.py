"""Choose the part of the detector that is read."""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from mrlr_torch.errors import InputError
from mrlr_torch.memory import available_memory, require_memory

log = logging.getLogger(__name__)

_BYTES_A_RAY = 32
"""The memory that reading takes: values and weights in float32, their copies in frames, and the checks."""

_SUGGESTED_SHARE = 0.9
"""The share of the free memory that the rows or the binning suggested in a refusal would take."""


@dataclass(frozen=True)
class Crop:
    """The part of the detector that is read, in whole bins of `binning` pixels.

    Attributes:
        rows: The stored rows. A 2D scan has one.
        columns: The number of stored columns, from the first.
        binning: The number of pixels that are averaged into one, along each side.
        volume: Whether the rows make a volume.
        wanted: The rows that were asked for, if more are read because a helix passes through them.
    """

    rows: slice
    columns: int
    binning: int
    volume: bool
    wanted: slice | None = field(default=None, repr=False)

    def widened(self, travel: float, height: int) -> "Crop":
        """Return the crop with the further rows that a sample passes through in a helical scan.

        Its projection moves by `travel` rows, on a detector of `height` rows.
        """
        if not self.volume or travel < 1 or self.rows.stop - self.rows.start > height - self.binning:
            return self
        binned_rows = math.ceil(travel / 2 / self.binning)
        before = self.binning * min(binned_rows, self.rows.start // self.binning)
        after = self.binning * min(binned_rows, (height - self.rows.stop) // self.binning)
        return replace(self, rows=slice(self.rows.start - before, self.rows.stop + after), wanted=self.rows)

    @property
    def factors(self) -> tuple[int, int]:
        """The binning of the rows and of the columns."""
        return (self.binning if self.volume else 1), self.binning

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and bins after binning."""
        return (self.rows.stop - self.rows.start) // self.factors[0], self.columns // self.binning


def choose_crop(
    detector: tuple[int, int],
    rows: int | slice | None,
    binning: int,
    volume: bool,
    plane: float | None = None,
) -> Crop:
    """Return the crop for the options `rows` and `binning`.

    The default is all the rows of a `volume`, else the one in the source's `plane`, else the middle one.
    """
    height, width = detector
    if rows is None:
        row = height // 2 if plane is None else min(max(int(plane + 0.5), 0), height - 1)
        rows = slice(0, height) if volume and height > 1 else row
        if height > 1 and not volume:
            which = "the middle one" if row == height // 2 else "the nearest to the source's plane"
            log.info("reading row %d, %s of %d; --rows A:B reads a volume", row, which, height)
    start, stop = (rows, rows + 1) if isinstance(rows, int) else (rows.start, rows.stop or height)
    if not start < stop <= height:
        raise InputError(
            f"row {max(start, stop - 1)} is not on the detector, whose rows are 0 to {height - 1}"
        )
    if isinstance(rows, slice):
        stop -= (stop - start) % binning
    if start == stop or binning > width:
        raise InputError(f"binning {binning} is more than the chosen rows or the {width} bins allow")
    return Crop(slice(start, stop), width - width % binning, binning, isinstance(rows, slice))


def require_room_to_read(views: int, crop: Crop) -> None:
    """Refuse to read a scan that cannot fit in memory, and suggest rows or a binning that would."""
    rows, bins = crop.shape
    needed = _BYTES_A_RAY * views * rows * bins
    share = _SUGGESTED_SHARE * max(available_memory(), 1) / needed
    coarser = 1 / share ** (0.5 if crop.volume else 1)
    mend = f"--binning {int(np.ceil(crop.binning * coarser))} would fit"
    if fitting := int(rows * share) * crop.binning:
        start = (crop.rows.start + crop.rows.stop - fitting) // 2
        mend = f"--rows {start}:{start + fitting} or {mend}"
    require_memory(needed, mend)
