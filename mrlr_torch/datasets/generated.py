"""The data sets that are simulated on the spot: which scene each has, and how it is scanned."""

import math
import zlib
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.datasets import deforming, granular, growing
from mrlr_torch.datasets.dataset import DataSet
from mrlr_torch.datasets.scene import Grid, Scene
from mrlr_torch.errors import TooLarge
from mrlr_torch.memory import available_memory, format_bytes
from mrlr_torch.phantom import scan_movie
from mrlr_torch.phantom.simulation import usual_geometry
from mrlr_torch.scan import Scan
from mrlr_torch.scan.timing import Timing

FINENESS = 2
"""A scene is drawn and projected with this many times the pixels along each side of the scan's image."""

FINE_COPIES = 40
"""About the most images of its fine grid that drawing a scene holds at once."""

GOLDEN_DEG = 111.246
"""The golden angle for parallel beams. With this step, any run of views spreads evenly over the directions.
"""

REFERENCE_VIEWS = 3
"""A reference scan has this many views in a turn for each pixel across, which samples it fully."""

BREATHS = 12
"""A periodic scan has about this many cycles."""


@dataclass(frozen=True)
class Experiment:
    """A scene and the protocol that scans it.

    Attributes:
        about: One line for the manual.
        scene: The function that makes a random scene on a grid.
        beam: "parallel" or "fan" for an image, and "parallel-3d" or "cone" for a volume.
        size: The default number of pixels along each side.
        frames: The number of frames.
        window: The number of views in a frame.
        stride: The views from one frame to the next. Without a stride the frames do not overlap.
        step_deg: The angle from one view to the next.
        photons: The mean count of a ray in the open beam.
        periodic: Whether the scene is one cycle. The frames are then its phases, with `window` views each.
        reference_scans: The times at which the sample is also scanned at rest: 0 is before, and 1 after.
        signal: The load that is logged with each view, as a function of time.
    """

    about: str
    scene: Callable[[Grid, Generator], Scene]
    beam: str
    size: int
    frames: int
    window: int
    _: KW_ONLY
    stride: int | None = None
    step_deg: float = GOLDEN_DEG
    photons: float = 1e4
    periodic: bool = False
    reference_scans: tuple[int, ...] = ()
    signal: Callable[[float], float] | None = None

    @property
    def ndim(self) -> int:
        """The number of axes of a frame."""
        return 3 if self.beam in ("parallel-3d", "cone") else 2

    @property
    def views(self) -> int:
        """The number of views in the whole scan."""
        return self.window + (self.frames - 1) * (self.stride or self.window)


def _grains(flow: Callable[[Tensor, float], Tensor], radius: float) -> Callable[[Grid, Generator], Scene]:
    return partial(granular.grains, flow=flow, radius=radius)


_ONLY_CONTRAST = partial(deforming.phantom, translation=0, deformation=0, rotation=0, contrast=1)
_LARGE_STATIC_GRAINS = partial(granular.grains, radius=0.13)

# fmt: off
EXPERIMENTS = {
    "grains-shear": Experiment(
        "a pack is squeezed and sheared", _grains(granular.shear, 0.06), "parallel", 64, 12, 8),
    "grains-slip": Experiment(
        "two halves of a pack slip", _grains(granular.slip, 0.06), "fan", 64, 12, 8),
    "grains-turn": Experiment(
        "a pack turns by 40°", _grains(granular.turn, 0.08), "parallel", 48, 64, 1, photons=1e5),
    "grains-drift": Experiment(
        "large grains drift, each its own way", _grains(granular.drift, 0.14), "parallel", 64, 12, 8,
        photons=2e3),
    "grains-sway": Experiment(
        "a pack sways eight times, with no period", _grains(granular.sway, 0.08), "fan", 64, 72, 8),
    "grains-appear": Experiment(
        "grains appear at once", growing.appearing_grains, "parallel", 64, 12, 8),
    "grains-still": Experiment(
        "nothing moves", granular.grains, "parallel", 64, 8, 6),
    "grains-static": Experiment(
        "one noisy frame of many views", granular.grains, "parallel", 64, 1, 64, photons=500),
    "grains-twist-3d": Experiment(
        "a pack twists", _grains(granular.twist, 0.13), "parallel-3d", 32, 10, 4),
    "grains-static-3d": Experiment(
        "one frame of few views", _LARGE_STATIC_GRAINS, "parallel-3d", 32, 1, 16),
    "turning-sample": Experiment(
        "a regular pack turns by 20° during eight turns of the stage", granular.turning_sample,
        "parallel", 64, 16, 23, step_deg=8.1, photons=1e5),
    "inclusions-slip-3d": Experiment(
        "balls in a host turn by 40° and slip", granular.inclusions, "parallel-3d", 40, 16, 4),
    "discs-cross": Experiment(
        "two discs pass one another", granular.crossing, "parallel", 48, 20, 2),
    "gears": Experiment(
        "two toothed wheels turn", granular.gears, "fan", 64, 12, 10),
    "foam-grow": Experiment(
        "bubbles grow and merge", growing.foam, "parallel", 64, 12, 12, step_deg=15.5),
    "foam-grow-3d": Experiment(
        "the same in a volume", partial(growing.foam, radius=0.17), "cone", 32, 8, 8),
    "foam-crush": Experiment(
        "a foam collapses in a band", deforming.crushed_foam, "fan", 64, 12, 10),
    "pores-fill": Experiment(
        "brine fills a sandstone in jumps", growing.flow, "parallel", 64, 20, 8, reference_scans=(0, 1)),
    "pores-drain": Experiment(
        "half of the pores empty again", partial(growing.flow, drains=True), "fan", 64, 20, 8,
        reference_scans=(0, 1)),
    "pores-fill-3d": Experiment(
        "brine fills a volume", partial(growing.flow, pore=0.5), "cone", 32, 10, 6, reference_scans=(0, 1)),
    "rock-dissolve": Experiment(
        "pores widen slowly", growing.dissolving, "parallel", 64, 12, 10),
    "dendrites": Experiment(
        "faint crystals grow in a melt", growing.dendrites, "parallel", 64, 12, 16, photons=2e4),
    "load-ramp": Experiment(
        "a rock is squeezed by 6%", deforming.rock, "parallel", 64, 10, 12, reference_scans=(0,)),
    "load-cycles": Experiment(
        "the same seven times, with the load logged", partial(deforming.rock, load=deforming.cycles),
        "parallel", 64, 32, 6, reference_scans=(0,), signal=deforming.cycles),
    "load-crack": Experiment(
        "the rock cracks", deforming.cracking_rock, "fan", 64, 10, 12, reference_scans=(0,)),
    "shell-bend": Experiment(
        "a textured shell bends", deforming.shell, "parallel", 48, 80, 1, photons=1e5),
    "column-sway-3d": Experiment(
        "a column of bands and beads sways", deforming.column, "cone", 32, 8, 8),
    "breathing": Experiment(
        "lungs slide along the ribs, in one turn", deforming.chest, "fan", 64, 8, 25, step_deg=1.8,
        periodic=True),
    "breathing-3d": Experiment(
        "the same in a volume", deforming.chest, "cone", 32, 6, 20, step_deg=3.0, periodic=True),
    "contrast-diffuse": Experiment(
        "an agent diffuses in a gel", deforming.gel, "fan", 64, 12, 6),
    "contrast-body": Experiment(
        "one body grows brighter", _ONLY_CONTRAST, "fan", 64, 12, 8, step_deg=47.0),
    "electrode-swell": Experiment(
        "a layer swells by 15% and fades by 40%", deforming.electrode, "parallel", 64, 12, 12),
    "electrode-swell-3d": Experiment(
        "the same in a volume", deforming.electrode, "cone", 32, 10, 8),
    "phantom-one-turn": Experiment(
        "a `Phantom` in one slow turn, as in the paper", deforming.phantom, "parallel", 64, 32, 19,
        stride=11, step_deg=1.0, photons=3e3),
    "phantom-eight-turns": Experiment(
        "a `Phantom` in eight turns", deforming.phantom, "parallel", 64, 16, 23, stride=22, step_deg=8.0,
        photons=3e3),
    "phantom-3d": Experiment(
        "a `Phantom` as a volume", deforming.phantom, "cone", 32, 8, 8, step_deg=47.0),
}
# fmt: on


def generate(name: str, seed: int, size: int | None) -> DataSet:
    """Return a generated data set. The seed chooses its sample and its noise, and the size its pixels."""
    experiment = EXPERIMENTS[name]
    shape = (size or experiment.size,) * experiment.ndim
    fine_voxels = (FINENESS * shape[0]) ** experiment.ndim
    frames_and_views = (experiment.frames + experiment.views / shape[0]) * math.prod(shape)
    needed = np.dtype(np.float32).itemsize * (FINE_COPIES * fine_voxels + 2 * frames_and_views)
    if needed > (free := available_memory()):
        sizes = f"about {format_bytes(needed)} of memory, but {format_bytes(free)} is free"
        raise TooLarge(f"generating {name} at this size takes {sizes}; give a smaller size")
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    scene = experiment.scene(Grid(FINENESS * shape[0], experiment.ndim), random)

    def scanned(degrees: NDArray, times: NDArray, periodic: bool = False) -> Scan:
        return scan_movie(
            partial(per_pixel, scene),
            usual_geometry(experiment.beam.startswith("parallel"), shape, degrees),
            photons=experiment.photons,
            times=times,
            periodic=periodic,
            seed=int(random.integers(1 << 31)),
        )

    times = (np.arange(experiment.views) + 0.5) / experiment.views
    if experiment.periodic:
        times = _uneven_cycles(times, random)
    series = scanned(experiment.step_deg * np.arange(experiment.views), times, experiment.periodic)
    if experiment.signal:
        series = replace(series, timing=Timing(signal=np.array([experiment.signal(time) for time in times])))
    series = (
        series.phases(experiment.frames)
        if experiment.periodic
        else series.windows(experiment.window, experiment.stride)
    )

    known: dict[str, Any] = vars(series) | {"metadata": {"data set": f"{name}: {experiment.about}"}}
    full_turn = np.linspace(0, 360, REFERENCE_VIEWS * shape[0] + 1, endpoint=False)
    for time in experiment.reference_scans:
        at_rest = scanned(full_turn, np.full(len(full_turn), time))
        known["after" if time else "before"] = replace(at_rest, reference=None, movie=None)
    return DataSet(**known, scene=scene)


def per_pixel(scene: Scene, time: float) -> Tensor:
    """Return the scene in attenuation per pixel of the scan, so that line integrals are alike at any size."""
    return scene.image(time) * scene.grid.pixel * FINENESS


def _uneven_cycles(times: NDArray, random: Generator) -> NDArray:
    """Return how many cycles have passed at these times, where their lengths vary by up to a fifth."""
    ends = np.cumsum(random.uniform(0.8, 1.2, BREATHS + 1))
    return np.interp(times, (ends - ends[0]) / np.ptp(ends), np.arange(BREATHS + 1))
