"""Place the readouts of an ISMRMRD scan on a centred Cartesian grid.

A frequency here is a sample's distance from the centre of k-space, in steps of the encoded grid.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.ismrmrd.file import RawFile, undiscarded
from mrlr_torch.io.read.ismrmrd.selection import PLANE
from mrlr_torch.memory import require_memory

STEP_TOLERANCE = 0.01
"""A stored trajectory is Cartesian if its steps along the readouts agree within this share of one."""

OTHER_TRAJECTORY = "reconstruct it from Python, as an OperatorScan with a non-uniform FFT"
"""The mend for k-space that is not Cartesian."""


class Lines(NamedTuple):
    """Acquisitions with their places in k-space.

    Attributes:
        numbers: Their numbers in the file, rising.
        backwards: Whether each was read from high frequencies to low ones.
        first: The lowest frequency of each along the readout, without the discarded samples.
        last: The highest.
        step_1: The frequency of each along the first phase-encoding direction.
        step_2: The frequency along the second, which a 3D scan has.
    """

    numbers: NDArray
    backwards: NDArray
    first: NDArray
    last: NDArray
    step_1: NDArray
    step_2: NDArray

    @staticmethod
    def of(file: RawFile, numbers: NDArray, encoding: Any) -> "Lines":
        """Return the places that the acquisitions' headers and the encoding's limits state."""
        matrix = encoding.encodedSpace.matrixSize
        limits = encoding.encodingLimits
        backwards = file.flagged("ACQ_IS_REVERSE")
        first, last = _readout_ranges(file, backwards, matrix.x)
        step_1 = file.field("kspace_encode_step_1")[numbers]
        step_2 = file.field("kspace_encode_step_2")[numbers]
        return Lines(
            numbers=numbers,
            backwards=backwards[numbers],
            first=first[numbers],
            last=last[numbers],
            step_1=step_1 - _central_step(step_1, limits.kspace_encoding_step_1, matrix.y),
            step_2=step_2 - _central_step(step_2, limits.kspace_encoding_step_2, matrix.z),
        )


def _central_step(steps: NDArray, limit: Any, size: int) -> int:
    """Return the phase-encoding step at the centre of k-space. A 0 that cannot be true was left unset."""
    if size == 1 and not np.ptp(steps):
        return int(steps[0])
    if limit is None or (limit.center == 0 and steps.max() > size // 2):
        return max(size, int(steps.max()) + 1) // 2
    return limit.center


def _readout_ranges(file: RawFile, backwards: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """Return the lowest and the highest frequency of each acquisition in the file.

    The format counts `center_sample` as the samples are stored. Some writers count it on a reversed line
    after turning that round, which shows in that the line then covers just what a forward line does.
    """
    samples = file.field("number_of_samples")
    centre = file.field("center_sample")
    left_unset = (centre == 0) & (samples > size // 2 + 1)
    centre = np.where(left_unset, samples // 2, centre)
    extent = centre + 1j * samples  # one number for the pair, so that pairs can be looked up
    as_if_turned = np.isin(extent, extent[file.is_imaging & ~backwards]) | left_unset
    lowest = np.where(backwards & ~as_if_turned, centre + 1 - samples, -centre)
    before = file.field("discard_pre")
    after = file.field("discard_post")
    first = lowest + np.where(backwards, after, before)
    last = lowest + samples - 1 - np.where(backwards, before, after)
    return first, last


@dataclass(frozen=True)
class Grid:
    """The grid of an image's k-space.

    A 2D scan has a row for each phase-encoding step, and the readout along the rows. Of a 3D scan one plane
    across the readout is kept, which has the second phase-encoding direction along its rows.

    Attributes:
        samples: The length of a whole readout, with its oversampling.
        kept: The pixels along the readout that remain without the oversampling.
        steps: The size along each of the two phase-encoding directions.
        plane: The pixel along the readout that is kept of a 3D scan, and None for a 2D scan.
    """

    samples: int
    kept: int
    steps: tuple[int, int]
    plane: int | None

    @staticmethod
    def of(lines: Lines, encoding: Any, plane: int | None) -> "Grid":
        """Return the encoded grid, widened if the lines reach beyond it."""
        matrix = encoding.encodedSpace.matrixSize
        samples = _holding(matrix.x, np.concatenate([lines.first, lines.last]))
        encoded_mm = encoding.encodedSpace.fieldOfView_mm.x
        wanted_mm = encoding.reconSpace.fieldOfView_mm.x
        has_lengths = encoded_mm > 0 and wanted_mm > 0
        kept_share = wanted_mm / encoded_mm if has_lengths else encoding.reconSpace.matrixSize.x / matrix.x
        kept = min(samples, round(samples * kept_share)) or samples
        steps = _holding(matrix.y, lines.step_1), _holding(matrix.z, lines.step_2)
        is_3d = bool(np.ptp(lines.step_2))
        if is_3d and (plane is None or plane >= kept):
            raise InputError(
                f"it is a 3D scan of {kept} × {steps[0]} × {steps[1]}, and MRI is reconstructed in 2D; "
                f"choose a plane across the readout with --dataset {PLANE}=N, from 0 to {kept - 1}"
            )
        if not is_3d and plane is not None:
            raise InputError(f"it is a 2D scan, to which {PLANE}={plane} does not apply")
        return Grid(samples, kept, steps, plane)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns of the image."""
        return (self.steps[0], self.kept) if self.plane is None else self.steps

    def holds(self, lines: Lines) -> NDArray:
        """Return, for each of the lines, whether its phase-encoding steps lie on the grid."""
        return _fit(lines.step_1, self.steps[0]) & _fit(lines.step_2, self.steps[1])

    def fill(self, file: RawFile, lines: Lines, frame_of: NDArray) -> tuple[Tensor, Tensor]:
        """Return k-space `(T, coils, H, W)` and its mask. A sample that is measured again is averaged.

        `frame_of` has the frame of each of the lines.
        """
        coils = np.unique(file.field("active_channels")[lines.numbers])
        if len(coils) > 1:
            raise InputError(
                f"its lines have {coils[0]} to {coils[-1]} coils; choose one series with --dataset"
            )
        frames = int(frame_of.max()) + 1
        height, width = self.shape
        shape = frames, int(coils[0]), height, width
        require_memory(8.0 * frames * (coils[0] + 1) * height * width, "choose fewer frames with --dataset")
        sums = np.zeros(shape, np.complex64)
        counts = np.zeros((frames, height, width), np.float32)
        rows = _places(lines.step_1, height)
        columns = _places(lines.step_2, width)
        trajectory = _TrajectoryCheck()
        for n, acquisition in enumerate(file.acquisitions(lines.numbers)):
            trajectory.require_cartesian(acquisition.traj[undiscarded(acquisition)])
            values = acquisition.data[:, undiscarded(acquisition)]
            values = values[:, ::-1] if lines.backwards[n] else values
            readout, measured = self._whole_readout(values, lines.first[n])
            if self.plane is None:
                readout, measured = self._without_oversampling(readout, measured)
                sums[frame_of[n], :, rows[n]] += readout * measured
                counts[frame_of[n], rows[n]] += measured
            else:
                sums[frame_of[n], :, rows[n], columns[n]] += self._profile(readout)[:, self.plane]
                counts[frame_of[n], rows[n], columns[n]] += measured.any()
        sums /= np.maximum(counts, 1)[:, None]
        return torch.from_numpy(sums), torch.from_numpy(counts > 0)

    def _whole_readout(self, values: NDArray, first: int) -> tuple[NDArray, NDArray]:
        """Return a readout `(coils, samples)` with 0 where it is not measured, and a mask of where it is.

        Zeros in all coils at either end, or all along, are a writer's padding and no measurement.
        """
        frequencies = first + np.arange(values.shape[1])
        has_signal = np.count_nonzero(values, axis=0) > 0
        is_unpadded = np.logical_or.accumulate(has_signal) & np.logical_or.accumulate(has_signal[::-1])[::-1]
        on_grid = _fit(frequencies, self.samples) & is_unpadded
        places = _places(frequencies[on_grid], self.samples)
        readout = np.zeros((len(values), self.samples), np.complex64)
        readout[:, places] = values[:, on_grid]
        measured = np.zeros(self.samples, bool)
        measured[places] = True
        return readout, measured

    def _profile(self, readout: NDArray) -> NDArray:
        """Return the inverse Fourier transform of a readout, within the field of view that is kept."""
        profile = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(readout, 1), norm="ortho"), 1)
        start = self.samples // 2 - self.kept // 2
        return profile[:, start : start + self.kept]

    def _without_oversampling(self, readout: NDArray, measured: NDArray) -> tuple[NDArray, NDArray]:
        """Return the readout of the field of view that is kept, and a mask of its measured samples."""
        if self.kept == self.samples:
            return readout, measured
        thinned = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(self._profile(readout), 1), norm="ortho"), 1)
        frequencies = (np.arange(self.kept) - self.kept // 2) * self.samples / self.kept
        return thinned, measured[_places(np.rint(frequencies).astype(int), self.samples)]


def _fit(frequencies: NDArray, size: int) -> NDArray:
    """Return whether each frequency lies on a centred grid, or at most one step beyond its end."""
    return abs(frequencies) <= (size + 1) // 2 if size > 1 else frequencies == 0


def _holding(size: int, frequencies: NDArray) -> int:
    """Return the size of a centred grid that holds the frequencies: `size`, unless that is too small."""
    if _fit(frequencies, size).all():
        return size
    return 2 * int(max(-frequencies.min(), frequencies.max() + 1))


def _places(frequencies: NDArray, size: int) -> NDArray:
    """Return the indices on a centred grid. One step beyond its end is its start, as in any DFT."""
    return (frequencies + size // 2) % size


class _TrajectoryCheck:
    """The check that any trajectories which the acquisitions store are parallel lines with even steps."""

    def __init__(self) -> None:
        self._step: NDArray | None = None

    def require_cartesian(self, trajectory: NDArray) -> None:
        """Refuse a readout's trajectory, `(samples, dimensions)`, whose steps are not those of the first."""
        steps = abs(np.diff(trajectory[:, :2], axis=0))  # a third column may be a weight
        if not steps.any():
            return
        if self._step is None:
            self._step = steps[0]
        if abs(steps - self._step).max() > STEP_TOLERANCE * self._step.max():
            raise InputError(
                "its k-space is not Cartesian: the stored trajectories are not parallel lines with even "
                f"steps; {OTHER_TRAJECTORY}"
            )
