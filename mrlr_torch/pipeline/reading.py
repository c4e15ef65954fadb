"""Read a file's views as line integrals and weights, in one pass that also digests and checks them.

The views are then kept in memory or on the disk, or else read from the file again whenever they are needed.
"""

import hashlib
import logging
from bisect import bisect_right
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections import counts, dead_pixels, physics
from mrlr_torch.corrections.beam_patterns import find_patterns
from mrlr_torch.corrections.calibration import Calibration
from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.flats import estimate_flats, mean_image
from mrlr_torch.corrections.outliers import MissingViews
from mrlr_torch.corrections.shifts import SIGN_ROWS, rows_to_read, with_signs
from mrlr_torch.errors import InputError, reading
from mrlr_torch.geometry import ParallelBeam
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read import sanity
from mrlr_torch.io.read.digests import digests_of_layout
from mrlr_torch.io.read.layout import Layout, Part
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.stack import joined
from mrlr_torch.limits import require_within
from mrlr_torch.numerics.blocks import Lazy, as_slice, blocks, consecutive, evenly, per_block, runs
from mrlr_torch.pipeline.plausibility import require_plausible_geometry
from mrlr_torch.scan.views import Views
from mrlr_torch.store.disk import DiskArray
from mrlr_torch.store.identity import digest

log = logging.getLogger(__name__)

CALIBRATION_VIEWS = 100
"""About this many views, spread over the scan, give the open beam's level and the listed shifts' signs."""

CHECKED_VIEWS = 100
"""About this many views are checked to be line integrals, if the file does not say what its values are."""

CHECKED_ROWS = 8
"""The check for line integrals reads at most this many rows of each view."""

MIN_REPORTED_SHIFT_PIXELS = 1
"""Listed sample shifts that are left unapplied get a warning if they span more than this."""

CACHED_PARTS = 4
"""The darks and flats of this many parts of a series are held in memory at once."""

MAX_FLAT_NOTES = 4
"""The result's note on the flats mentions at most this many parts of a series."""


@dataclass(eq=False)
class LineIntegrals:
    """A scan's line integrals and weights, in memory or on the disk, as a `Fetch` for `Views`.

    The `array` is `(views, rows, 2, bins)`, with the values before the weights.
    """

    array: NDArray | DiskArray

    def __call__(self, numbers: NDArray, rows: range) -> tuple[NDArray, NDArray]:
        both = self.array[numbers, as_slice(rows)]  # type: ignore[index]
        return both[:, :, 0], both[:, :, 1]

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray)


class Reader:
    """The reader of a scan's file, which turns the stored values into line integrals and weights.

    The calibration is estimated when it is first needed.

    Args:
        layout: What is known of the scan before its measurements are read.
        phases: Whether the run uses the views' phases, which are then part of its identity.

    Attributes:
        blur: The length of Paganin's filter in stored pixels, or 0 without the filter.
        unsigned: Whether the file lists sample shifts whose signs have to be found from the views.
        rows: The stored rows that are read: those asked for, and those that the filter and the shifts reach.
        starts: The number of each part's first view.
    """

    def __init__(self, layout: Layout, phases: bool) -> None:
        require_plausible_geometry(layout.geometry)
        self.phase = layout.phase if phases else None
        self.layout = layout
        recording = layout.recording
        stacks = layout.stacks
        self.blur = _paganin_blur(recording, layout.options, layout.values)
        height = stacks[0].length("rows")
        self.unsigned = recording.unsigned and recording.shifts is not None
        reach = physics.REACH * self.blur + (SIGN_ROWS if self.unsigned else 0)
        self.rows = rows_to_read(layout.crop.rows, recording.shifts, reach, height)
        self.data = joined(stacks, self.rows)
        self.starts = [part.views.start for part in layout.parts]
        self.weights = [self._weights(part) for part in layout.parts]
        self.darks = [self._images("darks", part) for part in layout.parts]
        self.flats = [self._images("flats", part) for part in layout.parts]
        self.lacks_flats = layout.values == "counts" and self.flats[0] is None
        self._beam = lru_cache(CACHED_PARTS)(self._estimate_beam)
        self._flat_notes: dict[int, str] = {}

    def _weights(self, part: Part) -> Lazy | None:
        if (weights := part.recording.ray_weights) is None:
            return None
        return joined([each.same_shape("ray weights", weights) for each in part.stacks], self.rows)

    def _images(self, name: str, part: Part) -> Lazy | None:
        """Return a part's "darks" or "flats", or None if it has none or its values are not counts."""
        if (images := getattr(part.recording, name)) is None or self.layout.values != "counts":
            return None
        return joined([part.stacks[0].same_detector(name, images)], self.rows)

    def _estimate_beam(self, number: int) -> dict[str, Any]:
        """Return the `dark`, the `flats` and the `patterns` of a part's `Calibration`."""
        part = self.layout.parts[number]
        darks = self.darks[number]
        flats = self.flats[number]
        dark = mean_image(darks) if darks else None
        if not flats:
            return {"dark": dark, "flats": None}
        careful = "flats" in allowed(self.layout.options.corrections)
        views = joined(part.stacks, self.rows)
        found = estimate_flats(flats, part.recording.flat_places, dark, views, careful)
        patterns = find_patterns(flats, found, dark, views) if careful else None
        if notes := [each.note for each in (found, patterns) if each and each.note]:
            where = f" in {part.recording.name}" if len(self.starts) > 1 else ""
            self._flat_notes[number] = "; ".join(notes) + where
        return {
            "dark": dark,
            "flats": replace(found, places=found.places + part.views.start),
            "patterns": patterns and replace(patterns, first=part.views.start),
        }

    def _dead_pixels(self) -> NDArray | None:
        """Return a mask of the stored pixels whose value only marks them as dead, if there are any."""
        if "bad-pixels" not in allowed(self.layout.options.corrections):
            return None
        numbers = np.array(evenly(len(self.layout.kept), dead_pixels.SAMPLED_VIEWS))
        dead = dead_pixels.marked_pixels(np.concatenate([data for _, data, _ in self._stored(numbers)]))
        return dead if dead.any() else None

    @cached_property
    def calibration(self) -> Calibration:
        """The calibration that all parts share. It lacks the darks and the flats, which are each part's."""
        layout = self.layout
        crop = self.layout.crop
        calibration = Calibration(
            intensities=layout.values != "line-integrals",
            dead=self._dead_pixels(),
            dark=None,
            flats=None,
            shifts=layout.recording.shifts,
            blur=self.blur,
            kept=slice(crop.rows.start - self.rows.start, crop.rows.stop - self.rows.start),
            binning=crop.factors,
        )
        sampled = np.arange(0, len(layout.kept), 1 + len(layout.kept) // CALIBRATION_VIEWS)
        if self.unsigned:
            calibration = replace(calibration, shifts=self._signed_shifts(calibration, sampled))
        if self.lacks_flats:
            values = self.views(calibration).gather(sampled)[0]
            usable = values.any((1, 2)) | ~values.any()  # blank views are left out, unless all are blank
            calibration = replace(calibration, air=counts.air_level(values[usable]))
        return replace(calibration, hardening=layout.options.polynomial())

    def _signed_shifts(self, calibration: Calibration, sampled: NDArray) -> NDArray:
        """Return the listed sample shifts with the signs that the `sampled` views show.

        A direction in which the views do not show the shifts gets 0.
        """
        shifts = calibration.shifts
        assert shifts is not None
        kept = as_slice(self.layout.kept)
        unshifted = replace(calibration, shifts=None, kept=slice(None), binning=(1, 1))
        rows, bins = self.data.shape[1:]
        angles = self.layout.angles_rad[kept]
        beam = ParallelBeam(angles_rad=angles, bins=bins, rows=rows, image_shape=(1, 1, 1))
        views = replace(self.views(unshifted), geometry=beam).take(sampled)
        signs = with_signs(views, shifts[kept][sampled])
        for direction, sign, span in zip(("vertical", "horizontal"), signs, np.ptp(shifts, 0), strict=True):
            if sign == 0 and span > MIN_REPORTED_SHIFT_PIXELS:
                log.warning(
                    "the views do not show the %s sample shift that is listed, so it is not undone", direction
                )
        return signs * shifts

    def _stored(self, numbers: NDArray) -> Iterator[tuple[range, NDArray, NDArray]]:
        """Yield runs of stored views, each within one part, with their values and weights."""
        step = per_block(self.data.shape[1] * self.data.shape[2])
        stored = numbers + self.layout.kept.start
        owners = np.searchsorted(self.starts, stored, "right") - 1
        for own in np.split(stored, 1 + np.flatnonzero(np.diff(owners))):
            for together in consecutive(own):
                for run in runs(together, step):
                    yield run, *self._stored_run(run)

    def _stored_run(self, run: range) -> tuple[NDArray, NDArray]:
        """Return the stored values and weights of consecutive views of one part."""
        data = self.data[as_slice(run),]
        part = bisect_right(self.starts, run.start) - 1
        weights = self.weights[part]
        if weights is None:
            return data, np.ones_like(data)
        first = run.start - self.starts[part]
        return data, weights[first : first + len(run),]

    def _lines(self, calibration: Calibration, run: range, data: NDArray, weights: NDArray) -> NDArray:
        """Return the line integrals and weights of a run of stored views, as `(views, rows, 2, bins)`."""
        calibration = replace(calibration, **self._beam(bisect_right(self.starts, run.start) - 1))
        return np.stack([self.layout.oriented(each) for each in calibration(data, weights, run.start)], 2)

    def views(self, calibration: Calibration | None = None, lines: LineIntegrals | None = None) -> Views:
        """Return the views that `scan` has put into `lines`, or else views that read the file each time.

        Those that read the file are calibrated by `calibration`, by default the reader's own.
        """

        def from_file(numbers: NDArray, rows: range) -> tuple[NDArray, NDArray]:
            with reading(self.layout.path):
                each = (self._lines(calibration or self.calibration, *run) for run in self._stored(numbers))
                both = np.concatenate([part[:, as_slice(rows)].copy() for part in each])
            return both[:, :, 0], both[:, :, 1]

        count = len(self.layout.kept)
        fetch = lines or from_file
        return Views(fetch, self.layout.geometry, np.arange(count), np.ones(count, bool), self.layout.phase)

    def scan(self, lines: LineIntegrals | None = None, calibrate: bool = True) -> dict[str, Any]:
        """Pass over the file once, and put its line integrals and weights into `lines`, if given.

        Returns:
            Under `file`, that part of a run's identity. With `calibrate`, also the `notes` on what was
                corrected, and the `tallies`: each view's least value, greatest value and number of masked
                rays, as `(views, 3)`.
        """
        digests = of_images, of_data, of_weights = [hashlib.sha256() for _ in range(3)]
        tallies = np.zeros((len(self.layout.kept), 3))
        with reading(self.layout.path), ThreadPoolExecutor(1) as beside:
            for images in filter(None, (*self.darks, *self.flats)):
                for index in blocks(images.shape):
                    of_images.update(images[index].data)
            for run, data, weights in self._stored(np.arange(len(tallies))):
                digesting = beside.submit(of_data.update, data.data)  # calibrating does not change `data`
                of_weights.update(weights.data if any(self.weights) else b"")
                if calibrate:
                    both = self._lines(self.calibration, run, data, weights)
                    values = both[:, :, 0]
                    masked = (both[:, :, 1] == 0).sum((1, 2))
                    own = slice(run.start - self.layout.kept.start, run.stop - self.layout.kept.start)
                    tallies[own] = np.stack([values.min((1, 2)), values.max((1, 2)), masked], 1)
                    if lines is not None:
                        lines.array[own,] = both
                digesting.result()
            stored = hashlib.sha256(b"".join(each.digest() for each in digests)).hexdigest()
            stated = {"geometry": self._geometry_digest(), **digests_of_layout(self.layout)}
            found = {"file": {"data": stored, **stated}}
            return found | self._check_and_describe(self.views(lines=lines), tallies) if calibrate else found

    def _geometry_digest(self) -> str:
        """Return a digest of all that is stated of the views, besides their values.

        The geometry is taken in single precision, which hides how each processor rounds it.
        """
        layout = self.layout
        recording = self.layout.recording
        fields = layout.geometry.contents()
        exposure = fields.pop("exposure", None)
        beam = {key: np.asarray(value, "f4") for key, value in fields.items() if value is not None}
        if "poses" in beam:  # entries that are 0 but for rounding would differ even in single precision
            beam = {key: (value / layout.geometry.detector_pixel).round(3) + 0 for key, value in beam.items()}
        if layout.options.axis is not None:  # it is among the settings
            beam.pop("axis_offset_bins", None)
        flips = bool(recording.mirrored), bool(recording.upside_down)
        stated = layout.views, layout.crop, layout.values, *flips
        arrays = [recording.shifts, recording.flat_places, self.phase]
        if exposure:
            arrays.append(np.array([exposure.turn_rad], np.float32))
        if layout.frames:
            arrays += [layout.frames.numbers, layout.frames.counts]
        if layout.timing and (layout.options.times is not None or layout.timing.signal is not None):
            for values in (layout.timing.seconds, layout.timing.signal):
                arrays.append(None if values is None else values.astype("f4"))
        return digest(*beam.values(), recording.axis == "auto", *stated, *arrays).hexdigest()

    def _check_and_describe(self, views: Views, tallies: NDArray) -> dict[str, Any]:
        """Refuse views that are not what they are taken for. Return the `tallies` and `notes` of `scan`."""
        layout = self.layout
        masked = tallies[:, 2].sum()
        rays = len(views) * len(views.rows) * views.bins
        if masked == rays:
            raise InputError("every ray is masked out; are the flats, darks, weights and --values right?")
        if masked:
            log.warning("%d of %d rays are masked out: dead pixels, no counts or weight 0", masked, rays)
        if self.lacks_flats:
            log.warning("there are no flats, so the brightest columns are taken as the open beam")
        seen = np.flatnonzero(tallies[:, 2] < rays / len(views))
        middle = views.rows[len(views.rows) // 2 :]
        if layout.recording.values is None and layout.values == "line-integrals":
            rows = middle[:: 1 + len(views.rows) // CHECKED_ROWS]
            some = views.each(lambda block: block.values[:, rows], seen[:: 1 + len(seen) // CHECKED_VIEWS])
            sanity.require_line_integrals(some.reshape(-1, views.bins))
        if layout.may_be_transposed:
            sanity.require_views_first(views.read(seen, middle[:1]).values[:, 0])
        if layout.may_be_sideways:
            sanity.warn_of_sideways(layout.stacks[0], layout.values != "line-integrals")
        return {"tallies": tallies, "notes": self._notes()}

    def _notes(self) -> dict[str, str]:
        """Return a sentence on each correction that the calibration has made, by the correction's name."""
        notes = {}
        if self._flat_notes:
            notes["flats"] = "; ".join(list(self._flat_notes.values())[:MAX_FLAT_NOTES])
        if self.unsigned and np.any(self.calibration.shifts):
            notes["shifts"] = "undid the drift that the scanner lists"
        if self.blur:
            notes["paganin"] = (
                f"removed phase fringes with Paganin's filter, which blurs by {self.blur:.3g} pixels"
            )
        if factors := self.calibration.hardening:
            listed = ", ".join(f"{factor:g}" for factor in factors)
            notes["hardening"] = f"undid beam hardening with the factors {listed}"
        return notes


def with_gaps_filled(views: Views, tallies: NDArray) -> Views:
    """Return the views, with values filled in from their neighbours in time where every ray is masked."""
    views = replace(views, seen=tallies[:, 2] < len(views.rows) * views.bins)
    return views if views.seen.all() else MissingViews.in_time(views).applied_to(views)


def _paganin_blur(recording: Recording, options: ReadOptions, values: str) -> float:
    """Return the length of Paganin's filter in stored pixels, or 0 if the filter is not asked for."""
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
    blur = length * magnification / recording.detector_pixel
    require_within("pixels of blur in Paganin's filter", blur, "is --energy in keV, and --propagation in mm?")
    return blur
