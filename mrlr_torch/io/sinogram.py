"""Reading the chosen rows, block by block, as binned line integrals with their weights."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections import counts, physics
from mrlr_torch.corrections.choice import allowed
from mrlr_torch.errors import InputError
from mrlr_torch.io.flats import read_flats
from mrlr_torch.io.memory import available_memory, require_memory
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.recording import Recording
from mrlr_torch.io.shifts import rows_to_read, shift_views
from mrlr_torch.io.stack import Stack

log = logging.getLogger(__name__)

_BYTES_A_RAY = 32  # values and weights in float32, their copies in frames, and the checks on them


@dataclass(frozen=True)
class Crop:
    """The part of the detector that is read: whole bins of `binning` pixels. In 2D, one row."""

    rows: slice
    columns: int
    binning: int
    volume: bool

    @property
    def factors(self) -> tuple[int, int]:
        return self.binning if self.volume else 1, self.binning

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and bins after binning."""
        return (self.rows.stop - self.rows.start) // self.factors[0], self.columns // self.binning


def choose_crop(
    detector: tuple[int, int],
    rows: int | slice | None,
    binning: int,
    volume: bool,
    plane: float | None = None,
) -> Crop:
    """The crop for the options `rows` and `binning`.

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


class Reader:
    """Turns the stored values into line integrals and weights, each `(views, rows, bins)`.

    Attributes:
        notes: What it does to them, by name.
        needs_air: There are no flats, so `finish` has to be told the line integral in air.
    """

    def __init__(
        self, recording: Recording, frames: list[Stack], crop: Crop, values: str, options: ReadOptions
    ) -> None:
        self.recording, self.frames, self.crop, self.values = recording, frames, crop, values
        self.blur, self.factors = _paganin_blur(recording, options, values), options.polynomial()
        self.rows = rows_to_read(
            crop.rows, recording.shifts, physics.REACH * self.blur, frames[0].length("rows")
        )
        self.notes: dict[str, str] = {}
        self.dark = self.flats = None
        if values == "counts" and recording.darks is not None:
            self.dark = frames[0].same_detector("darks", recording.darks).mean(self.rows)
        if values == "counts" and recording.flats is not None:
            stack = frames[0].same_detector("flats", recording.flats)
            correct = "flats" in allowed(options.corrections)
            self.flats = read_flats(stack, recording.flat_places, self.dark, self.rows, frames, correct)
            self.notes |= {"flats": self.flats.note} if self.flats.note else {}
        self.needs_air = values == "counts" and self.flats is None
        if self.blur:
            self.notes["paganin"] = (
                f"removed phase fringes with Paganin's filter, which blurs by {self.blur:.3g} pixels"
            )
        if self.factors:
            factors = ", ".join(f"{c:g}" for c in self.factors)
            self.notes["hardening"] = f"undid beam hardening with the factors {factors}"

    def whole(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Those of all the views."""
        views = sum(frame.length("views") for frame in self.frames)
        sinogram, weights = (np.empty((views, *self.crop.shape), np.float32) for _ in range(2))
        for numbers, data, weight in self.blocks():
            sinogram[numbers], weights[numbers] = data, weight
        self.comment(int(np.count_nonzero(weights)), weights.size)
        counts.fill_masked(sinogram, weights > 0)
        return self.finish(sinogram, counts.air_level(sinogram) if self.needs_air else 0), weights

    def blocks(self) -> Iterator[tuple[slice, NDArray, NDArray]]:
        """Each run of views with its values and weights. Masked values are still to be filled in."""
        done, weights = 0, self.recording.ray_weights
        for frame in self.frames:
            given = None if weights is None else frame.same_shape("ray weights", weights)
            for block in frame.blocks(self.rows):
                data = frame.read(block, self.rows)
                weight = np.ones_like(data) if given is None else given.read(block, self.rows)
                numbers, done = slice(done, done + len(data)), done + len(data)
                yield numbers, *self._convert(data, weight, numbers)

    def comment(self, measured: int, rays: int) -> None:
        """Warn of what reading all the views has shown."""
        if not measured:
            raise InputError("every ray is masked out; are the flats, darks, weights and --values right?")
        if measured < rays:
            log.warning(
                "%d of %d rays are masked out: dead pixels, no counts or weight 0", rays - measured, rays
            )
        if self.needs_air:
            log.warning("there are no flats, so the brightest columns are taken as the open beam")

    def finish(self, sinogram: NDArray, air: float) -> NDArray:
        """The last steps, on values that are filled in. It may change them in place."""
        sinogram -= air
        return physics.linearise(sinogram, self.factors) if self.factors else sinogram

    def _convert(self, data: NDArray, weight: NDArray, numbers: slice) -> tuple[NDArray, NDArray]:
        if not (np.isfinite(weight) & (weight >= 0)).all():
            raise InputError(f"ray weights must be finite and not negative, but one is {weight.min():g}")
        if self.values == "line-integrals":
            _require_finite(data, weight, numbers.start)
        else:
            flat = self.flats.at(numbers.start, len(data)) if self.flats else None
            data, alive = counts.normalise(data, flat, self.dark)
            weight = weight * alive
        if self.recording.shifts is not None:
            data, weight = shift_views(data, weight, self.recording.shifts[numbers])
        if self.blur:
            data = np.where(weight > 0, data, 0)
            counts.fill_masked(data, weight > 0)
            data = physics.paganin(data, self.blur)
        wanted = slice(self.crop.rows.start - self.rows.start, self.crop.rows.stop - self.rows.start)
        data, weight = counts.bin_pixels(data[:, wanted], weight[:, wanted], self.crop.factors)
        if self.values != "line-integrals":
            data, positive = counts.minus_log(data)
            weight *= positive
        return data.astype(np.float32, copy=False), weight.astype(np.float32, copy=False)


def _paganin_blur(recording: Recording, options: ReadOptions, values: str) -> float:
    """The filter's length in stored pixels; 0 if it is not asked for."""
    if options.paganin is None:
        return 0.0
    if values == "line-integrals":
        raise InputError("Paganin's filter acts on counts or transmission, but these are line integrals")
    distance = options.propagation or recording.origin_detector
    if not (options.energy and distance and recording.detector_pixel):
        needs = {
            "--energy": options.energy,
            "--propagation": distance,
            "--detector-pixel": recording.detector_pixel,
        }
        raise InputError(f"Paganin's filter needs {' and '.join(flag for flag in needs if not needs[flag])}")
    magnification = 1 + distance / (recording.source_origin or np.inf)  # Fresnel's scaling theorem
    length = physics.paganin_length(options.paganin, options.energy, distance / magnification)
    return length * magnification / recording.detector_pixel


def _require_finite(data: NDArray, weight: NDArray, first_view: int) -> None:
    if len(bad := np.argwhere(~np.isfinite(data) & (weight > 0))):
        view, _, column = bad[0]
        raise InputError(
            f"the sinogram has NaN or infinite values, the first in view {first_view + view} "
            f"at bin {column}; mend them, or mask them out with --ray-weights"
        )


def require_room_to_read(views: int, crop: Crop) -> None:
    """Refuse to read whole what cannot fit."""
    rows, bins = crop.shape
    needed = _BYTES_A_RAY * views * rows * bins
    share = 0.9 * max(available_memory(), 1) / needed
    coarser = 1 / share ** (0.5 if crop.volume else 1)
    mend = f"--binning {int(np.ceil(crop.binning * coarser))} would fit"
    if fitting := int(rows * share) * crop.binning:
        start = (crop.rows.start + crop.rows.stop - fitting) // 2
        mend = f"--rows {start}:{start + fitting} or {mend}"
    require_memory(needed, mend)
