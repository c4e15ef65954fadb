"""What a run is given, and what its stages hand on. Each record is complete when it is made."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.truncation import Extent
from mrlr_torch.methods import Method
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.recipe import recipe_of
from mrlr_torch.methods.validation import PairedTest
from mrlr_torch.pipeline.checkpoints import Checkpoints
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.reading import LineIntegrals, Reader
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.tasks import Runner, in_turn
from mrlr_torch.scan import BaseScan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.solvers.loop import Callback
from mrlr_torch.store.identity import Identity
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store

AnyScan = TypeVar("AnyScan", bound=ScanInfo)


@dataclass(frozen=True, eq=False)
class Run:
    """What the caller gives one reconstruction.

    Attributes:
        source: A file, or a scan in memory, which is solved whole and on its own device.
        settings: The settings as they were given.
        store: Keeps what each finished stage gave.
        files: The file stays open, and the limit on the memory holds, until this is closed.
        checkpoints: Saves the store, if that has a folder.
        journal: Keeps the progress of a solve in memory, in place of the checkpoints.
        workers: Given the number of pieces and the device, it starts what solves them.
        sharers: How many processes will share this machine's memory.
        progress: Show progress bars.
        callback: Follows the last solve of a scan that is solved whole.
    """

    source: Path | BaseScan
    settings: Settings
    store: Store = field(default_factory=Store)
    files: ExitStack = field(default_factory=ExitStack)
    checkpoints: Checkpoints | None = None
    journal: Journal | None = None
    workers: Callable[[int, str | None], AbstractContextManager[Runner]] = lambda *_: nullcontext(in_turn)
    sharers: int = 1
    progress: bool = False
    callback: Callback | None = None

    @property
    def from_file(self) -> bool:
        """Whether the source is a file."""
        return isinstance(self.source, Path)


@dataclass(frozen=True, eq=False)
class Source:
    """A source that has been opened, before any measurement is read.

    Attributes:
        scan: The scan. One from an X-ray file has only about the right frames so far.
        settings: The run's settings, with the defaults that it began with if it goes on from a checkpoint.
        identity: What tells this run from others, as far as that is known.
        reader: The reader of an X-ray file. Any other scan is in memory already.
    """

    scan: ScanInfo
    settings: Settings
    identity: Identity
    reader: Reader | None = None


@dataclass(frozen=True, eq=False)
class Admitted:
    """A source that can be reconstructed, as far as its shapes tell.

    Attributes:
        source: The source, whose identity now has what the defaults came to.
        method: The method, with its defaults filled in.
        rival: Another method, which is taken if it predicts held-out data better.
        device: Where it is solved.
        free: The bytes that the device had before anything was read.
        plan: A first plan, which allows for no margin yet.
    """

    source: Source
    method: Method
    rival: str | None
    device: torch.device
    free: float
    plan: Plan

    @property
    def needs_margin(self) -> bool:
        """Whether a sample outside the image is to be solved for. A direct method pads its views instead."""
        return recipe_of(self.method).iterative and "truncation" in allowed(self.method.corrections)


@dataclass(frozen=True, eq=False)
class ReadFile:
    """An X-ray file after the pass over it.

    Attributes:
        reader: Its reader.
        lines: Where its line integrals are kept, or None if they are read from the file each time.
        survey: What the pass has shown.
    """

    reader: Reader
    lines: LineIntegrals | None
    survey: Record


@dataclass(frozen=True, eq=False)
class Loaded:
    """A scan whose measurements have been read, before the run's corrections. A result is scored with it.

    Attributes:
        scan: The scan. From an X-ray file it is a `FramedViews`.
        identity: What tells this run from others.
        file: The X-ray file, if it came from one.
        verdicts: The paired tests that chose its frames.
    """

    scan: ScanInfo
    identity: Identity
    file: ReadFile | None = None
    verdicts: tuple[PairedTest, ...] = ()


@dataclass(frozen=True, eq=False)
class Corrected:
    """A scan that is ready to be solved.

    Attributes:
        loaded: The scan before the run's corrections.
        scan: The scan after them, with their notes.
        extent: How far the sample reaches outside the image, if it does.
        plan: The pieces, with any margin.
    """

    loaded: Loaded
    scan: ScanInfo
    extent: Extent | None
    plan: Plan


def with_note(scan: AnyScan, name: str, note: str | None) -> AnyScan:
    """Return the scan with a note for the result under this name, if there is anything to say."""
    if not note:
        return scan
    noted: Any = scan  # every kind that gets notes is a dataclass
    return replace(noted, notes=(*scan.notes, (name, note)))
