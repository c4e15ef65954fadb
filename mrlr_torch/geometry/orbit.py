"""Fit the circle that comes nearest to any poses. Points of the plane are complex numbers, x + iy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry.poses import BIN, CENTRE, ROW, SOURCE, dot, headings, shadows

PLAY = 0.5
"""Rays that are displaced by fewer bins than this show the same."""

UPRIGHT = 0.1
"""A beam or a detector that leans by more than this sine is meant to."""

SOME_TURN = 1e-3
"""Directions whose variance is smaller than this show no axis, so the image's centre stands for it."""


def in_plane(vectors: NDArray) -> NDArray:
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
    """An orbit is a turn about a line along z. Its numbers are the usual ones of all views.

    Attributes:
        centre: Where that axis is.
        source: Where the source is at angle 0, counted from there. A parallel beam has None.
        height: The source's height.
        column: The axis faces this column.
        pitch: The width of a bin's rays at the axis.
        focus: The source is this many bins from the detector.
        mirrored: Whether the bins count against the sense of the angles.
        leaning: Whether the beam or the detector is far from upright, as in laminography.
        on_circle: Whether each view's rays are those of that source, wherever an upright detector meets them.
        steady: Whether, besides, the axis faces one column, and each row keeps its height.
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
        """Fit it to poses whose detector has so many rows and bins."""
        poses = poses.reshape(-1, 4, 3)
        rows, bins = detector
        turns = facing(poses, parallel)
        heading = headings(poses, parallel)
        steps, ends = (in_plane(each) / turns for each in (poses[:, BIN], heading))
        width = float(np.median(np.linalg.norm(poses[:, BIN], axis=1)))
        if parallel:
            centre = _axis_of_rays(poses, turns)
            source = None
            focus = None
            pitch = width
            off_circle = np.abs(heading[:, 2]).max() / np.linalg.norm(heading, axis=1).min() * bins / 2
            pitch = float(np.median(np.abs(steps.real))) if off_circle < PLAY else width
        else:
            sources = in_plane(poses[:, SOURCE])
            spread = turns - turns.mean()
            arm = np.vdot(spread, sources) / np.vdot(spread, spread) if turns.var() > SOME_TURN else None
            centre = 0j if arm is None else sources.mean() - arm * turns.mean()
            source = complex(np.median((arms := (sources - centre) / turns).real), np.median(arms.imag))
            focus = max(float(np.median(np.abs(ends.imag))) / width, 1.0)
            pitch = abs(source.imag) / focus or width
            off_circle = max(np.abs(arms - source).max(), np.ptp(poses[:, SOURCE, 2])) / pitch
        pitch = pitch or width
        height = float(np.median(poses[:, CENTRE if parallel else SOURCE, 2]))

        middle = 0.0 if parallel else height
        heights = middle + np.array([-0.5, 0.5]) * (rows - 1) * pitch
        axis = np.stack(np.broadcast_arrays(centre.real, centre.imag, heights), -1)
        with np.errstate(all="ignore"):
            columns, lines = np.nan_to_num(shadows(poses[:, None], axis, parallel, curved))
        column = float(np.median(columns))
        wander = max(np.abs(columns - column).max(), np.abs(lines - np.median(lines, 0)).max())
        lean = (np.abs(in_plane(poses[:, ROW])) / np.linalg.norm(poses[:, ROW], axis=1)).max()
        lean = max(lean, parallel * (np.abs(heading[:, 2]) / np.linalg.norm(heading, axis=1)).max())
        on_circle = bool(off_circle < PLAY and lean < UPRIGHT and (source is None or source.imag < 0))
        return Orbit(
            complex(centre),
            source,
            height,
            column + (bins - 1) / 2,
            pitch,
            focus,
            curved,
            mirrored=bool(np.median(steps.real) < 0),
            leaning=bool(lean >= UPRIGHT),
            on_circle=on_circle,
            steady=on_circle and bool(wander < PLAY),
        )

    @property
    def radius(self) -> float:
        """The source is this far from the axis."""
        return np.inf if self.source is None else abs(self.source)

    def distances(self, columns: NDArray) -> NDArray:
        """Return how far the rays of these columns pass from the axis, with the sign of their side."""
        if self.source is None or self.focus is None:
            return (columns - self.column) * self.pitch
        aside = np.arctan2(self.source.real, -self.source.imag) * (1 if self.mirrored else -1)
        slants = (columns - self.column) / self.focus
        return self.radius * np.sin(slants if self.curved else np.arctan(slants + np.tan(aside)) - aside)


def _axis_of_rays(poses: NDArray, turns: NDArray) -> complex:
    """Return the point from which the middle rays of parallel views all keep the same distance."""
    waves = np.stack([turns.real, turns.imag], 1)
    waves = waves - waves.mean(0)
    across = (in_plane(poses[:, CENTRE]) / turns).real
    if np.linalg.eigvalsh(waves.T @ waves / len(waves))[0] < SOME_TURN**2:
        return 0j
    return complex(*np.linalg.lstsq(waves, across - across.mean(), rcond=None)[0])
