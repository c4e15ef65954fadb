"""Scans to train a network on: the generated scenes, each scanned by a random protocol."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from torch.utils.data import Dataset

from mrlr_torch.datasets.generated import EXPERIMENTS, FINENESS, GOLDEN_DEG, per_pixel
from mrlr_torch.datasets.naming import SMALLEST_SIZE
from mrlr_torch.datasets.scene import Grid
from mrlr_torch.errors import InputError, require_choice, require_count, require_number
from mrlr_torch.phantom import scan_movie
from mrlr_torch.phantom.simulation import SWEEP_DEG, usual_geometry
from mrlr_torch.scan import Scan

GOLDEN_SHARE = 0.5
"""The share of the scans that step by the golden angle. The others turn steadily, within `SWEEP_DEG`."""


@dataclass(frozen=True)
class RandomScans(Dataset):
    """Scans of the generated data sets' samples with random protocols and photon noise, for a `DataLoader`.

    Scan n depends only on n and the `seed`, and is simulated anew when it is asked for. The kinds take turns.
    Each scan has its own sample and angles, a parallel or a divergent beam, and one of the values listed for
    each of the other fields. Its `reference` is the sample in the middle of each frame.

    Attributes:
        count: The number of scans.
        kinds: The names of the generated data sets whose samples are scanned.
        sizes: The choices of the pixels along each side of the image.
        frames: The choices of the number of frames.
        views: The choices of the number of views in a frame.
        photons: The choices of the dose, as the mean count of a ray in the open beam.
        durations: The choices of the share of the data set's process that takes place during the scan.
        seed: The seed of the whole set.

    >>> scans = RandomScans(100, ["gears", "foam-grow"], sizes=[16], frames=[3])
    >>> scans[7].reference.shape
    torch.Size([3, 16, 16])
    """

    count: int
    kinds: Sequence[str]
    _: KW_ONLY
    sizes: Sequence[int] = (48, 64, 96)
    frames: Sequence[int] = (6, 8, 12)
    views: Sequence[int] = (3, 6, 8, 12, 20)
    photons: Sequence[float] = (3e3, 1e4, 3e4, 1e5)
    durations: Sequence[float] = (0.1, 0.3, 0.6, 1.0)
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("the number of scans", self.count)
        require_count("the seed", self.seed, least=0)
        for name in "kinds", "sizes", "frames", "views", "photons", "durations":
            if np.ndim(values := getattr(self, name)) != 1 or not len(values):
                raise InputError(f"{name} must be a list of values to choose from, not {values!r}")
        for kind in self.kinds:
            require_choice("generated data set", kind, list(EXPERIMENTS))
        for size in self.sizes:
            require_count("each size", size, least=SMALLEST_SIZE)
        for count in (*self.frames, *self.views):
            require_count("each number of frames or views", count)
        for duration in self.durations:
            if require_number("each duration", duration, least=0) > 1:
                raise InputError(f"a duration is a share of the whole process, so at most 1, not {duration}")

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Scan:
        number = range(self.count)[number]
        random = np.random.default_rng([self.seed, number])
        choices = self.sizes, self.frames, self.views, self.photons, self.durations
        size, frames, window, photons, duration = (random.choice(np.array(each)).item() for each in choices)
        experiment = EXPERIMENTS[self.kinds[number % len(self.kinds)]]
        scene = experiment.scene(Grid(FINENESS * size, experiment.ndim), random)

        is_parallel = random.random() < 0.5
        step_deg = GOLDEN_DEG if random.random() < GOLDEN_SHARE else random.uniform(*SWEEP_DEG) / window
        degrees = random.uniform(0, 360) + step_deg * np.arange(frames * window)
        begin = random.uniform(0, 1 - duration)
        series = scan_movie(
            lambda time: per_pixel(scene, begin + duration * time),
            usual_geometry(is_parallel, (size,) * experiment.ndim, degrees),
            photons=photons,
            seed=int(random.integers(1 << 31)),
        )
        return replace(series.windows(window), movie=None)  # the scene would only weigh on a loader's queue
