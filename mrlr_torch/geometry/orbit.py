"""Fit the circle that comes nearest to any poses. Points of the plane are complex numbers, x + iy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry.poses import BIN, CENTRE, ROW, SOURCE, dot, headings, projected_points

TOLERANCE_BINS = 0.5
"""Rays that are displaced by fewer bins than this count as the same rays."""

MAX_UPRIGHT_SINE = 0.1
"""A beam or a detector whose lean has a greater sine than this leans by design, not by misalignment."""

MIN_DIRECTION_VARIANCE = 1e-3
"""Sources show no axis if their directions have less variance than this. The image's centre then serves."""

MIN_PARALLEL_SPREAD = 1e-3
"""Parallel views show no axis if their directions' standard deviation is below this in any direction."""


def in_plane(vectors: NDArray) -> NDArray:
    """Return the x and y of `(..., 3)` vectors as complex numbers."""
    return vectors[..., 0] + 1j * vectors[..., 1]


def facing(poses: NDArray, parallel: bool) -> NDArray:
    """Return exp(i · angle) of each view. A parallel beam may as well run backwards, so its bins decide."""
    heading = headings(poses, parallel)
    if parallel:
        across = -1j * in_plane(heading)
        across = np.where((across.conj() * in_plane(poses[..., BIN, :])).real < 0, -across, across)
    else:
        normal = np.cross(poses[..., BIN, :], poses[..., ROW, :])
        across = -1j * in_plane(normal * np.sign(dot(normal, heading)))
    level = np.abs(across) > 1e-9 * np.abs(across).max()  # else it looks along z
    return np.exp(1j * np.angle(np.where(level, across, in_plane(poses[..., BIN, :]))))


@dataclass(frozen=True)
class Orbit:
    """A circular orbit about an axis along z. Each of its numbers is the typical one of all views.

    Attributes:
        centre: Where the axis is, counted from the image's centre.
        source: Where the source is at angle 0, counted from the axis. A parallel beam has None.
        height: The source's height or, in a parallel beam, that of the detector's centre.
        column: The centre of rotation: the column of the detector that the axis faces.
        pitch: The width of a bin's rays at the axis.
        focus: The distance from the source to the detector, in bins. A parallel beam has None.
        curved: Whether the detector is an arc about the source.
        mirrored: Whether the bins count against the sense of the angles.
        leaning: Whether the beam or the detector is far from upright, as in laminography.
        on_circle: Whether the source keeps to this circle and the detector is upright, wherever it lies.
        steady: Whether, besides, the centre of rotation stays in one column, and each row keeps its height.
    """

    centre: complex
    source: complex | None
    height: float
    column: float
    pitch: float
    focus: float | None
    curved: bool = False
    mirrored: bool = False
    leaning: bool = False
    on_circle: bool = True
    steady: bool = True

    @staticmethod
    def of(poses: NDArray, parallel: bool, curved: bool, detector: tuple[int, int]) -> "Orbit":
        """Return the orbit nearest to `(..., 4, 3)` poses, whose `detector` has `(rows, bins)` pixels."""
        poses = poses.reshape(-1, 4, 3)
        rows, bins = detector
        turns = facing(poses, parallel)
        heading = headings(poses, parallel)
        steps = in_plane(poses[:, BIN]) / turns  # turned back to angle 0
        width = float(np.median(np.linalg.norm(poses[:, BIN], axis=1)))
        if parallel:
            centre = _axis_of_rays(poses, turns)
            source = None
            focus = None
            off_circle = np.abs(heading[:, 2]).max() / np.linalg.norm(heading, axis=1).min() * bins / 2
            pitch = float(np.median(np.abs(steps.real))) if off_circle < TOLERANCE_BINS else width
        else:
            sources = in_plane(poses[:, SOURCE])
            spread = turns - turns.mean()
            centre = 0j
            if turns.var() > MIN_DIRECTION_VARIANCE:
                arm = np.vdot(spread, sources) / np.vdot(spread, spread)
                centre = sources.mean() - arm * turns.mean()
            arms = (sources - centre) / turns
            source = complex(np.median(arms.real), np.median(arms.imag))
            to_detector = (in_plane(heading) / turns).imag
            focus = max(float(np.median(np.abs(to_detector))) / width, 1.0)
            pitch = abs(source.imag) / focus or width
            off_circle = max(np.abs(arms - source).max(), np.ptp(poses[:, SOURCE, 2])) / pitch
        pitch = pitch or width
        height = float(np.median(poses[:, CENTRE if parallel else SOURCE, 2]))

        middle = 0.0 if parallel else height
        heights = middle + np.array([-0.5, 0.5]) * (rows - 1) * pitch
        axis = np.stack(np.broadcast_arrays(centre.real, centre.imag, heights), -1)
        with np.errstate(all="ignore"):
            columns, lines = np.nan_to_num(projected_points(poses[:, None], axis, parallel, curved))
        column = float(np.median(columns))
        wander = max(np.abs(columns - column).max(), np.abs(lines - np.median(lines, 0)).max())
        lean = (np.abs(in_plane(poses[:, ROW])) / np.linalg.norm(poses[:, ROW], axis=1)).max()
        if parallel:
            lean = max(lean, (np.abs(heading[:, 2]) / np.linalg.norm(heading, axis=1)).max())
        source_in_front = source is None or source.imag < 0
        on_circle = bool(off_circle < TOLERANCE_BINS and lean < MAX_UPRIGHT_SINE and source_in_front)
        return Orbit(
            complex(centre),
            source,
            height,
            column + (bins - 1) / 2,
            pitch,
            focus,
            curved,
            mirrored=bool(np.median(steps.real) < 0),
            leaning=bool(lean >= MAX_UPRIGHT_SINE),
            on_circle=on_circle,
            steady=on_circle and bool(wander < TOLERANCE_BINS),
        )

    @property
    def radius(self) -> float:
        """The distance from the source to the axis, which is infinite in a parallel beam."""
        return np.inf if self.source is None else abs(self.source)

    def distances(self, columns: NDArray) -> NDArray:
        """Return how far the rays of these columns pass from the axis, with the sign of their side."""
        if self.source is None or self.focus is None:
            return (columns - self.column) * self.pitch
        aside = np.arctan2(self.source.real, -self.source.imag) * (1 if self.mirrored else -1)
        slants = (columns - self.column) / self.focus
        fan_angles = slants if self.curved else np.arctan(slants + np.tan(aside)) - aside
        return self.radius * np.sin(fan_angles)


def _axis_of_rays(poses: NDArray, turns: NDArray) -> complex:
    """Return the point from which the middle rays of parallel views all keep the same distance."""
    waves = np.stack([turns.real, turns.imag], 1)
    waves = waves - waves.mean(0)
    across = (in_plane(poses[:, CENTRE]) / turns).real
    if np.linalg.eigvalsh(waves.T @ waves / len(waves))[0] < MIN_PARALLEL_SPREAD**2:
        return 0j
    return complex(*np.linalg.lstsq(waves, across - across.mean(), rcond=None)[0])
