"""Read a file's views once as line integrals, and keep them in memory, on the disk or nowhere."""

import hashlib
import logging
from bisect import bisect_right
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections import counts, physics
from mrlr_torch.corrections.calibration import Calibration
from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.flats import estimate_flats, mean_image
from mrlr_torch.corrections.outliers import MissingViews
from mrlr_torch.corrections.shifts import SIGN_ROWS, rows_to_read, with_signs
from mrlr_torch.errors import InputError, reading
from mrlr_torch.geometry import ParallelBeam
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read import sanity
from mrlr_torch.io.read.layout import Layout, Part
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.stack import joined
from mrlr_torch.numerics.blocks import Lazy, as_slice, blocks, consecutive, per_block, runs
from mrlr_torch.scan.views import Views
from mrlr_torch.store.disk import DiskArray
from mrlr_torch.store.identity import digest

log = logging.getLogger(__name__)

SAMPLED_VIEWS = 100
"""About this many views show the level of the air, and whether the values are what they are taken for."""

SAMPLED_ROWS = 8
"""What the values are is judged on at most this many rows of each sampled view."""

PARTS_HELD = 4
"""The flats of this many parts of a series are held at once, and what was done to as many is told."""


@dataclass(eq=False)
class Lines:
    """This `Fetch` reads `(views, rows, 2, bins)`, the values and weights, from memory or from the disk."""

    array: NDArray | DiskArray

    def __call__(self, numbers: NDArray, rows: range) -> tuple[NDArray, NDArray]:
        both = self.array[numbers, as_slice(rows)]  # type: ignore[index]
        return both[:, :, 0], both[:, :, 1]

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray)


class Reader:
    """It has a scan's stored arrays, and their calibration, which is estimated when first needed."""

    def __init__(self, layout: Layout, phases: bool) -> None:
        self.phase = layout.phase if phases else None  # otherwise it is not used
        self.layout = layout
        recording = layout.recording
        stacks = layout.stacks
        self.blur = _paganin_blur(recording, layout.options, layout.values)
        height = stacks[0].length("rows")
        self.unsigned = recording.unsigned and recording.shifts is not None
        reach = physics.REACH * self.blur + SIGN_ROWS * self.unsigned
        self.rows = rows_to_read(layout.crop.rows, recording.shifts, reach, height)
        self.data = joined(stacks, self.rows)
        self.starts = [part.views.start for part in layout.parts]
        self.weights = [self._weights(part) for part in layout.parts]
        self.darks, self.flats = (
            [self._images(name, part) for part in layout.parts] for name in ("darks", "flats")
        )
        self.lacks_flats = layout.values == "counts" and self.flats[0] is None
        self._beam = lru_cache(PARTS_HELD)(self._estimate_beam)
        self._flat_notes: dict[int, str] = {}

    def _weights(self, part: Part) -> Lazy | None:
        if (weights := part.recording.ray_weights) is None:
            return None
        return joined([each.same_shape("ray weights", weights) for each in part.stacks], self.rows)

    def _images(self, name: str, part: Part) -> Lazy | None:
        if (images := getattr(part.recording, name)) is None or self.layout.values != "counts":
            return None
        return joined([part.stacks[0].same_detector(name, images)], self.rows)

    def _estimate_beam(self, number: int) -> dict[str, Any]:
        """Return the `dark` and the `flats` of a part's `Calibration`."""
        part = self.layout.parts[number]
        darks = self.darks[number]
        flats = self.flats[number]
        dark = mean_image(darks) if darks else None
        if not flats:
            return {"dark": dark, "flats": None}
        careful = "flats" in allowed(self.layout.options.corrections)
        views = joined(part.stacks, self.rows)
        found = estimate_flats(flats, part.recording.flat_places, dark, views, careful)
        if found.note:
            self._flat_notes[number] = found.note + f" in {part.recording.name}" * (len(self.starts) > 1)
        return {"dark": dark, "flats": replace(found, places=found.places + part.views.start)}

    @cached_property
    def calibration(self) -> Calibration:
        """It lacks the darks and the flats, which are each part's own."""
        layout = self.layout
        crop = self.layout.crop
        kept = as_slice(self.layout.kept)
        calibration = Calibration(
            intensities=layout.values != "line-integrals",
            dark=None,
            flats=None,
            shifts=layout.recording.shifts,
            blur=self.blur,
            kept=slice(crop.rows.start - self.rows.start, crop.rows.stop - self.rows.start),
            binning=crop.factors,
        )
        some = np.arange(0, len(layout.kept), 1 + len(layout.kept) // SAMPLED_VIEWS)
        if self.unsigned and calibration.shifts is not None:
            raw = replace(calibration, shifts=None, kept=slice(None), binning=(1, 1))
            rows, bins = self.data.shape[1:]
            beam = ParallelBeam(
                angles_rad=layout.angles_rad[kept], bins=bins, rows=rows, image_shape=(1, 1, 1)
            )
            signs = with_signs(
                replace(self.views(raw), geometry=beam).take(some), calibration.shifts[kept][some]
            )
            for way in np.array(["vertical", "horizontal"])[
                (signs == 0) & (np.ptp(calibration.shifts, 0) > 1)
            ]:
                log.warning("the views do not show the %s drift that is listed, so it is not applied", way)
            calibration = replace(calibration, shifts=signs * calibration.shifts)
        if self.lacks_flats:
            values = self.views(calibration).gather(some)[0]
            calibration = replace(
                calibration, air=counts.air_level(values[values.any((1, 2)) | ~values.any()])
            )
        return replace(calibration, hardening=layout.options.polynomial())

    def _stored(self, numbers: NDArray) -> Iterator[tuple[range, NDArray, NDArray]]:
        """Yield runs of stored views, each within one part, with their values and weights."""
        step = per_block(self.data.shape[1] * self.data.shape[2])
        stored = numbers + self.layout.kept.start
        owners = np.searchsorted(self.starts, stored, "right") - 1
        for own in np.split(stored, 1 + np.flatnonzero(np.diff(owners))):
            for run in (run for together in consecutive(own) for run in runs(together, step)):
                data = self.data[as_slice(run),]
                part = bisect_right(self.starts, run.start) - 1
                weights = self.weights[part]
                first = run.start - self.starts[part]
                yield run, data, np.ones_like(data) if weights is None else weights[first : first + len(run),]

    def _lines(self, calibration: Calibration, run: range, data: NDArray, weights: NDArray) -> NDArray:
        """Return the values and weights as `(views, rows, 2, bins)`, which is how they are kept."""
        calibration = replace(calibration, **self._beam(bisect_right(self.starts, run.start) - 1))
        return np.stack([self.layout.oriented(each) for each in calibration(data, weights, run.start)], 2)

    def views(self, calibration: Calibration | None = None, lines: Lines | None = None) -> Views:
        """Return the views that `scan` has put into `lines`. Without those, each read goes to the file."""

        def from_file(numbers: NDArray, rows: range) -> tuple[NDArray, NDArray]:
            with reading(self.layout.path):
                each = (self._lines(calibration or self.calibration, *run) for run in self._stored(numbers))
                both = np.concatenate([part[:, as_slice(rows)].copy() for part in each])
            return both[:, :, 0], both[:, :, 1]

        count = len(self.layout.kept)
        fetch = lines or from_file
        return Views(fetch, self.layout.geometry, np.arange(count), np.ones(count, bool), self.layout.phase)

    def scan(self, lines: Lines | None = None, calibrate: bool = True) -> dict[str, Any]:
        """Pass over the file once, and put its views into any `lines`. Return what the pass has shown.

        That is the `file` part of a run's identity and, if it calibrates, the `notes` and the `tallies`.
        """
        digests = [hashlib.sha256() for _ in range(3)]
        tallies = np.zeros((len(self.layout.kept), 3))
        with reading(self.layout.path), ThreadPoolExecutor(1) as beside:
            for images in filter(None, (*self.darks, *self.flats)):
                for index in blocks(images.shape):
                    digests[0].update(images[index].data)
            for run, data, weights in self._stored(np.arange(len(tallies))):
                digesting = beside.submit(digests[1].update, data.data)  # calibrating leaves them as they are
                digests[2].update(weights.data if any(self.weights) else b"")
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
            found = {"file": {"data": stored, "geometry": self._geometry_digest()}}
            return found | self._comments(self.views(lines=lines), tallies) if calibrate else found

    def _geometry_digest(self) -> str:
        """Digest all that is stated of the views. Single precision hides how a processor rounds it."""
        layout = self.layout
        recording = self.layout.recording
        beam = {
            key: np.asarray(value, "f4")
            for key, value in asdict(layout.geometry).items()
            if value is not None
        }
        if "poses" in beam:  # those that are 0 but for rounding would differ
            beam = {key: (value / layout.geometry.detector_pixel).round(3) + 0 for key, value in beam.items()}
        if layout.options.axis is not None:  # it is among the settings
            beam.pop("axis_offset_bins", None)
        flips = bool(recording.mirrored), bool(recording.upside_down)
        stated = layout.views, layout.crop, layout.values, *flips
        arrays = [recording.shifts, recording.flat_places, self.phase]
        if layout.frames:
            arrays += [layout.frames.numbers, layout.frames.counts]
        if layout.timing and (layout.options.times is not None or layout.timing.signal is not None):
            arrays += [
                each if each is None else each.astype("f4")
                for each in (layout.timing.seconds, layout.timing.signal)
            ]
        return digest(*beam.values(), recording.axis == "auto", *stated, *arrays).hexdigest()

    def _comments(self, views: Views, tallies: NDArray) -> dict[str, Any]:
        """Refuse views that are not what they are taken for, and say what has been done to the others."""
        layout = self.layout
        factors = self.calibration.hardening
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
            rows = middle[:: 1 + len(views.rows) // SAMPLED_ROWS]
            some = views.each(lambda block: block.values[:, rows], seen[:: 1 + len(seen) // SAMPLED_VIEWS])
            sanity.require_line_integrals(some.reshape(-1, views.bins))
        if layout.may_be_transposed:
            sanity.require_views_first(views.read(seen, middle[:1]).values[:, 0])
        if layout.may_be_sideways:
            sanity.warn_of_sideways(layout.stacks[0], layout.values != "line-integrals")
        notes = {
            "flats": "; ".join(list(self._flat_notes.values())[:PARTS_HELD]),
            "shifts": self.unsigned
            and np.any(self.calibration.shifts)
            and "undid the drift that the scanner lists",
            "paganin": self.blur
            and f"removed phase fringes with Paganin's filter, which blurs by {self.blur:.3g} pixels",
            "hardening": factors
            and f"undid beam hardening with the factors {', '.join(f'{c:g}' for c in factors)}",
        }
        return {"tallies": tallies, "notes": {name: note for name, note in notes.items() if note}}


def with_gaps_filled(views: Views, tallies: NDArray) -> Views:
    """Return the views with values for those that have no ray left."""
    views = replace(views, seen=tallies[:, 2] < len(views.rows) * views.bins)
    return views if views.seen.all() else MissingViews.in_time(views).applied_to(views)


def _paganin_blur(recording: Recording, options: ReadOptions, values: str) -> float:
    """Return the filter's length in stored pixels, or 0 if it is not asked for."""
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
