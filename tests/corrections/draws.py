"""Random scans of things that people scan, with exact line integrals and pictures, and random flaws.

Lengths are in detector pixels at the axis. A part is an ellipsoid (x, y, z, a, b, c, turn, density), and
time runs from 0 to 1.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import mrlr_torch as mrlr
from mrlr_torch.errors import collecting_warnings

LONG = 1e4


def rod(x, y, radius, density):
    return (x, y, 0, radius, radius, LONG, 0, density)


def grains(rng, count, reach, sizes, densities, height, speed=0.0, centre=(0, 0)):
    """Balls within a cylinder, each on a straight path. In a 2D scan they are discs."""

    def places():
        distance, angle = reach * np.sqrt(rng.random(count)), 7 * rng.random(count)
        z = height * rng.uniform(-0.5, 0.5, count)
        return np.stack([centre[0] + distance * np.cos(angle), centre[1] + distance * np.sin(angle), z], 1)

    start, end = places(), places()
    radii, values = rng.uniform(*sizes, count), rng.choice(densities, count)
    rest = np.column_stack([radii, radii, radii, 0 * radii, values])
    return lambda t: list(np.column_stack([start + speed * t * (end - start), rest]))


def layers(rng, r, height):
    """A wound cell or a tree, on the axis or nearly so."""
    x, y = rng.choice([0, 0.3, 1.0]) * rng.standard_normal(2)
    pitch, share = rng.uniform(2.5, 7), rng.uniform(0.2, 0.5)
    walls = [(edge - d * share * pitch, 5 - 10 * d) for edge in np.arange(r - 1, 4, -pitch) for d in (0, 1)]
    inner = grains(rng, rng.integers(3), 0.6 * r, (2, 3), [2], height, 0.2)
    return lambda t: [rod(x, y, r, 1), *(rod(x, y, *wall) for wall in walls if wall[0] > 0), *inner(t)]


def tube(rng, r, height):
    x, y = rng.choice([0, 0.2, 1.0]) * rng.standard_normal(2)
    wall, density = rng.uniform(0.7, 3), rng.uniform(3, 12)
    inner = grains(rng, 6, 0.6 * r, (0.08 * r, 0.2 * r), [-0.5, 1, 2], height, rng.uniform(0, 0.4))
    return lambda t: [rod(x, y, r, density), rod(x, y, r - wall, 1 - density), *inner(t)]


def wires(rng, r, height):
    """Thin and dense, with one on the axis at times, and perhaps a foil."""
    places = 0.55 * r * rng.uniform(-1, 1, (rng.integers(1, 5), 2))
    places[0] *= rng.integers(2)
    parts = [rod(*place, rng.uniform(0.4, 1), rng.uniform(5, 25)) for place in places]
    parts += [(0.2 * r, 0, 0, 0.5 * r, 0.5, LONG, 7 * rng.random(), 4)] * rng.integers(2)
    inner = grains(rng, 3, 0.6 * r, (0.1 * r, 0.2 * r), [-0.5, 1], height, 0.3)
    return lambda t: [rod(0, 0, r, 1), *parts, *inner(t)]


def particles(rng, r, height):
    inner = grains(rng, rng.integers(2, 12), 0.8 * r, (0.6, 1.3), [-1, 8, 20], height, rng.uniform(0, 1))
    return lambda t: [rod(0, 0, r, 1), *inner(t)]


def texture(rng, r, height):
    centre = 0.05 * r * rng.standard_normal(2)
    inner = grains(rng, 50, 0.8 * r, (0.04 * r, 0.1 * r), [1, 2], height, rng.uniform(0, 0.1), centre)
    return lambda t: [rod(*centre, 0.93 * r, 1), *inner(t)]


def wide(rng, r, height):
    r, flat, turn = r * rng.uniform(1.4, 2.2), rng.uniform(0.8, 1), 7 * rng.random()
    inner = grains(rng, 20, 0.7 * r, (0.04 * r, 0.1 * r), [-0.4, 1, 2], height, rng.uniform(0, 0.2))
    return lambda t: [(0, 0, 0, r, flat * r, LONG, turn, 1), *inner(t)]


def flooding(rng, r, height):
    """A cell, which may be wider than the detector, fills with liquid around a sample."""
    cell, liquid, sample = r * rng.choice([1, 1.5, 2.5]), rng.uniform(0.05, 0.3), rng.uniform(0.5, 0.8) * r
    inner = grains(rng, 4, 0.6 * sample, (0.1 * r, 0.15 * r), [-0.5, 1], height)
    return lambda t: [rod(0, 0, cell, liquid * t), rod(0, 0, sample, 1), *inner(t)]


def fast(rng, r, height):
    """Beads circle and bob many times during the scan, by pixels from one view to the next."""
    count = rng.integers(1, 4)
    reach, rate = r * rng.uniform(0.3, 0.7, count), 2 * np.pi * rng.uniform(1, 5, count)
    size, density = rng.uniform(0.8, 2, count), rng.uniform(4, 12, count)

    def beads(t):
        x, y, z = reach * np.cos(rate * t), reach * np.sin(rate * t), 0.4 * height * np.sin(1.3 * rate * t)
        return np.column_stack([x, y, z, size, size, size, 0 * size, density])

    return lambda t: [rod(0, 0, r, 1), *beads(t)]


OBJECTS = (layers, tube, wires, particles, texture, wide, flooding, fast)
FLAWS = ("stripes", "bands", "zingers", "lost-views", "drift", "bad-pixels", "axis")
"""A scan gets these at random. It can be given "jitter", "wobble", "shuttle", "speed" and "fly" too."""


@dataclass(frozen=True)
class Draw:
    """A random scan of a random object, with the flaws that it is given.

    `shift` is the distance of the centre of rotation from the detector's centre, in bins. `stated` says
    whether the file states it, and `raw` whether the file has counts and not line integrals.
    """

    seed: int
    kind: str
    parts: Callable
    order: str
    degrees: np.ndarray
    frames: int
    bins: int
    rows: int
    source: float | None
    shift: float
    stated: bool
    photons: float
    raw: bool
    flaws: tuple[str, ...] = ()

    @staticmethod
    def of(seed):
        rng = np.random.default_rng(seed)
        rows = int(rng.choice([1, 16], p=[0.8, 0.2]))
        bins = int(rng.choice([48, 64, 80]) if rows == 1 else 32)
        offset = rng.random() < 0.12
        order = rng.choice(["golden", "turns", "random", "one turn", "half turn"][: 5 - offset])
        source = None if order == "half turn" or rng.random() < 0.5 else bins * rng.uniform(2.5, 5)
        frames = 1 if order.endswith("turn") else int(rng.choice([1, 4, 6]))
        window = int(rng.integers(100, 180) if frames == 1 else rng.integers(16, 31) * (1 + offset))
        n = np.arange(frames * window)
        degrees = {
            "golden": 111.246 * n % 360,
            "turns": 360 * n / min(window, 40) * (1 + 0.38 / window),
            "random": 360 * rng.random(len(n)),
            "one turn": 360 * n / len(n),
            "half turn": 180 * n / len(n),
        }[order]
        shift = offset * bins * rng.uniform(0.2, 0.35) * rng.choice([-1, 1])
        kind = OBJECTS[seed % len(OBJECTS)]
        parts = kind(rng, (bins / 2 + abs(shift)) * rng.uniform(0.7, 0.9), rows - 1)
        scan = order, degrees, frames, bins, rows, source, shift, offset
        return Draw(seed, kind.__name__, parts, *scan, 10 ** rng.uniform(3, 5), rng.random() < 0.5)

    def flawed(self, *flaws):
        """The same scan with these flaws, or with one to three at random."""
        rng = np.random.default_rng([self.seed, 1])
        flaws = flaws or rng.choice(FLAWS[: 7 - self.stated], rng.choice([1, 1, 2, 3]), replace=False)
        shift = rng.uniform(1, 0.06 * self.bins) * rng.choice([-1, 1]) if "axis" in flaws else self.shift
        return replace(self, flaws=tuple(map(str, flaws)), shift=shift)

    def __str__(self):
        divergent = "fan" if self.rows == 1 else "cone"
        beam = "parallel" if self.source is None else divergent
        offset = "offset " if self.stated else ""
        raw = ", raw" if self.raw else ""
        sizes = f"{self.frames} × {len(self.degrees) // self.frames} views of {self.rows} × {self.bins}"
        scan = f"{offset}{beam}, {self.order}, {sizes}, {self.photons:.0f} counts"
        return f"{self.seed}: {self.kind}, {scan}{raw}; {', '.join(self.flaws) or 'flawless'}"

    @cached_property
    def scale(self):
        """The factor on all densities that makes the greatest line integral of a central view 1.5."""
        return 1.5 / self._view(0.5, 0, self.bins, np.zeros(1)).max()

    def _view(self, time, angle, bins, heights, shift=0.0):
        u, v = _fine(bins, 3) - shift, heights[:, None]
        far = self.source or 1e7
        x, y, z, a, b, c, turn, density = np.array(self.parts(time), float).T[:, :, None, None]
        sine, cosine = np.sin(angle - turn), np.cos(angle - turn)
        x, y = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
        point = (u * cosine - x) / a, (u * sine - y) / b, (v - z) / c
        ray = (u / far * cosine - sine) / a, (u / far * sine + cosine) / b, v / far / c
        square = ray[0] ** 2 + ray[1] ** 2 + ray[2] ** 2
        along = sum(p * d for p, d in zip(point, ray, strict=True))
        inside = 1 - sum(p**2 for p in point) + along**2 / square
        chords = 2 * np.sqrt(inside.clip(0) / square * (1 + (u**2 + v**2) / far**2))
        return (density * chords).sum(0).reshape(len(heights), bins, 3).mean(2)

    @cached_property
    def lines(self):
        """The exact line integrals, `(views, rows, bins)`."""
        heights = _fine(self.rows, 2 if self.rows > 1 else 1)
        times = (np.arange(len(self.degrees)) + 0.5) / len(self.degrees)
        rng = np.random.default_rng([self.seed, 4])
        jitter = ("jitter" in self.flaws) * rng.uniform(0.4, 1.5) * rng.standard_normal((len(times), 2))
        turn = np.deg2rad(self.degrees)
        jitter[:, 0] += ("wobble" in self.flaws) * 0.025 * self.bins * np.sin((2 + self.seed % 3) * turn + 1)
        jitter[:, 0] += ("shuttle" in self.flaws) * 0.01 * self.bins * (np.arange(len(turn)) % 9 - 4)
        waves = np.stack([np.cos(turn), np.sin(turn)], 1)
        # A sine across the axis, and a constant along it, would only move the image.
        sine = waves @ np.linalg.lstsq(waves, jitter, rcond=None)[0]
        jitter -= sine * [1, 0] + jitter.mean(0) * [0, 1]
        speed = 1 + ("speed" in self.flaws) * rng.uniform(0.002, 0.01) * rng.choice([-1, 1])
        angles = np.deg2rad(self.degrees[0] + speed * (self.degrees - self.degrees[0]))
        sub_angles = (angles[1] - angles[0]) * _fine(1, 6 if "fly" in self.flaws else 1)

        def exposed(time, angle, across, up):
            rays = self.bins, heights - up * (self.rows > 1), self.shift + across
            return np.mean([self._view(time, angle + sub_angle, *rays) for sub_angle in sub_angles], 0)

        views = list(map(exposed, times, angles, *jitter.T))
        return self.scale * np.reshape(views, (len(times), self.rows, -1, self.bins)).mean(2)

    def counts(self):
        """The detector's counts, with the flaws. Only flaws of the geometry change the noise."""
        noise = np.random.default_rng([self.seed, 2])
        rng = np.random.default_rng([self.seed, 3])
        counts = noise.poisson(self.photons * np.exp(-self.lines)).astype(float)
        views, pixels = len(counts), counts.shape[1:]
        if "stripes" in self.flaws:
            counts *= 1 + rng.uniform(0.005, 0.025) * rng.standard_normal(pixels)
        if "bands" in self.flaws:
            for first in rng.integers(2, self.bins - 4, rng.integers(1, 4)):
                counts[..., first : first + rng.integers(1, 4)] *= 1 + rng.uniform(0.03, 0.1) * rng.choice(
                    [-1, 1]
                )
        if "drift" in self.flaws:
            fade = 1 - rng.uniform(-0.1, 0.25) * np.linspace(0, 1, views) ** rng.uniform(0.5, 2)
            counts *= (fade + rng.choice([0, 0.02]) * rng.standard_normal(views))[:, None, None]
        if "bad-pixels" in self.flaws:
            for row, column in rng.integers(0, pixels, (rng.integers(1, 3), 2)):
                counts[:, row, column] = self.photons * rng.uniform(0.1, 1, rng.choice([1, views]))
        if "zingers" in self.flaws:
            hit = rng.random(counts.shape) < 10 ** rng.uniform(-3.3, -2.5)
            counts[hit] += self.photons * rng.uniform(0.3, 3, hit.sum())
        if "lost-views" in self.flaws:
            lost = rng.choice(views, rng.integers(1, 4), replace=False)
            counts[lost] = rng.poisson(3, (len(lost), *pixels))
        return counts.clip(min=1)

    def write(self, path):
        """Save the scan, and return the number of views in each of its frames."""
        counts = self.counts() if self.rows > 1 else self.counts()[:, 0]
        arrays = {"flats": np.full((1, *counts.shape[1:]), self.photons)} if self.raw else {}
        values = counts if self.raw else -np.log(counts / self.photons)
        arrays["projections" if self.rows > 1 else "sinogram"] = values.astype("f4")
        if self.source:
            arrays |= {"source_origin": self.source, "origin_detector": 0.0, "detector_pixel": 1.0}
        if self.stated:
            arrays["axis"] = (self.bins - 1) / 2 + self.shift
        shape = (self.rows, self.size, self.size)[self.rows == 1 :]
        np.savez(path, angles_deg=self.degrees, image_size=shape, **arrays)
        return len(self.degrees) // self.frames

    @property
    def size(self):
        return self.bins + 2 * round(abs(self.shift)) * self.stated

    def truth(self):
        """The true frames, each of which is the mean of the object over the frame's time."""
        x, z = _fine(self.size, 3), _fine(self.rows, 2 if self.rows > 1 else 1)[:, None, None]
        instants = 16 if self.kind == "fast" else 3
        total = np.zeros((self.frames, len(z), len(x), len(x)))
        for step in range(self.frames * instants):
            for px, py, pz, a, b, c, turn, density in self.parts((step + 0.5) / self.frames / instants):
                near_x, near_y = (_around(x, place, max(a, b)) for place in (px, -py))
                dx, dy = x[near_x] - px, -x[near_y, None] - py
                u, v = dx * np.cos(turn) + dy * np.sin(turn), dy * np.cos(turn) - dx * np.sin(turn)
                inside = (u / a) ** 2 + (v / b) ** 2 < 1 - ((z - pz) / c) ** 2
                total[step // instants, :, near_y, near_x] += density * inside
        fine = total.reshape(self.frames, self.rows, -1, self.size, 3, self.size, 3)
        return self.scale / instants * fine.mean((2, 4, 6))

    def error(self, image):
        """The relative error of an image sequence, within the circle that the detector sees."""
        truth = self.truth()
        places = _fine(self.size, 1)
        inside = np.hypot(places, places[:, None]) < self.size / 2 - 1
        misfit = (np.asarray(image).reshape(truth.shape) - truth)[..., inside]
        return float(np.linalg.norm(misfit) / np.linalg.norm(truth[..., inside]))


def _fine(count, parts):
    """The places of so many points in each of `count` pixels, about 0."""
    return (np.arange(count * parts) + 0.5) / parts - count / 2


def _around(places, centre, radius):
    return slice(*np.searchsorted(places, [centre - radius, centre + radius]))


class Attempt(NamedTuple):
    """The error of a run, the notes of its corrections, and its warnings."""

    error: float
    notes: dict[str, str]
    warnings: list[str]


def attempt(draw, corrections="auto", **options):
    """Reconstruct a draw with the default method and automatic weights. The options are those of `load`."""
    with TemporaryDirectory() as folder, collecting_warnings() as warnings:
        path = Path(folder, "scan.npz")
        window = draw.write(path)
        scan = mrlr.load(path, corrections=corrections, **options).windows(window)
        outcome = mrlr.run(scan, mrlr.Method(corrections=corrections))
    return Attempt(draw.error(outcome.image), outcome.notes, warnings)


def yardstick(flawed):
    """The error of the same rays without flaws.

    A misplaced axis is kept, and stated, since rays about another axis sample thin details differently.
    """
    axis = {"axis": (flawed.bins - 1) / 2 + flawed.shift} if "axis" in flawed.flaws else {}
    return attempt(replace(flawed, flaws=()), **axis).error


WARNINGS = {
    "stripes": "may be stripes",
    "bands": "may be stripes",
    "zingers": "may be zingers",
    "drift": "whether the beam drifts",
    "axis": "[Tt]he rotation axis (is uncertain|may (not )?face)",
    "bad-pixels": "masked out: dead pixels",
}
"""What the warning of each flaw says. Lost views have none, so they have to be mended."""


def warns_of_a_flaw(draw, warnings):
    """The warning that no image fits the data does not count: flawless scans of fast motion get it too."""
    patterns = [WARNINGS[flaw] for flaw in draw.flaws if flaw in WARNINGS]
    return any(re.search(pattern, warning) for pattern in patterns for warning in warnings)
