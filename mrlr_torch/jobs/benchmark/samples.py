"""The scans of a benchmark, each of which is made or read where its row runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mrlr_torch import datasets
from mrlr_torch.datasets.naming import Name
from mrlr_torch.errors import InputError
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.jobs.benchmark.labels import labelled, name_of_function
from mrlr_torch.jobs.sources import in_frames, is_data_set, loaded, locate
from mrlr_torch.methods import Method
from mrlr_torch.pipeline.in_memory import load_scan
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.scan import BaseScan


@dataclass(frozen=True, eq=False)
class Sample:
    """One scan with one seed.

    Attributes:
        label: The scan's name in the table.
        source: A data set's `Name`, a file, a scan, or a function from the seed to a scan.
        seed: The seed, or None for a scan that takes none.
        settings: How to read the scan, and how to make its frames.
    """

    label: str
    source: Any
    seed: int | None
    settings: Settings

    def scan(self) -> BaseScan:
        """Return the scan in its frames."""
        source = self.source
        settings = self.settings
        if isinstance(source, Name) and _needs_a_file(settings):
            source = Path(source.as_input())
        if isinstance(source, Path):
            return load_scan(*locate(source, settings))
        if isinstance(source, Name):
            source = loaded(source)
        elif callable(source):
            source = source(self.seed)
        if not isinstance(source, BaseScan):
            raise InputError(f"the function for {self.label} must return a scan, not {type(source).__name__}")
        return in_frames(source, settings.framing)


def samples_of(scans: Any, seeds: Sequence[int], settings: Settings) -> list[Sample]:
    """Return a sample for each scan, and for each seed if it takes one."""
    settings = replace(settings, method=Method())
    samples = []
    for label, given in labelled("scan", scans, _label).items():
        source = _source(given)
        if not isinstance(source, Name | Path) and _needs_a_file(settings):
            raise InputError(
                f"{label} is in memory, so only a given window, stride or phases can apply to it"
            )
        if isinstance(source, Name) and source.is_generated:
            own = seeds if source.seed is None else [source.seed]
            samples += [Sample(label, replace(source, seed=seed), seed, settings) for seed in own]
        elif callable(source):
            samples += [Sample(label, source, seed, settings) for seed in seeds]
        else:
            samples.append(Sample(label, source, None, settings))
    return samples


def _needs_a_file(settings: Settings) -> bool:
    """Tell whether the settings ask for something that is done while a file is read."""
    usual = ReadOptions(corrections=settings.reading.corrections)
    given = any(value is not getattr(usual, name) for name, value in vars(settings.reading).items())
    return given or settings.framing.window == "auto"


def _source(given: Any) -> Any:
    """Return a `Sample`'s source for a scan as the user has given it."""
    if isinstance(given, BaseScan) or callable(given):
        return given
    if not isinstance(given, str | PathLike):
        kinds = "a data set's name, a file, a scan or a function of a seed"
        raise InputError(f"each scan must be {kinds}, not {type(given).__name__}")
    path = Path(given)
    if not is_data_set(given) and path.exists():
        # A benchmark's own output folder may well bear the name of its data set.
        if not (path.is_dir() and str(given) in datasets.names()):
            return path.absolute()
    elif not is_data_set(given) and (path.suffix or len(path.parts) > 1):
        raise InputError(f"{given}: there is no such file")
    return Name.read(given)


def _label(given: Any) -> str:
    source = _source(given)
    if isinstance(source, BaseScan):
        return source.metadata.get("data set", "scan").partition(":")[0]
    if callable(source):
        return name_of_function(source)
    return source.stem if isinstance(source, Path) else str(source)
