"""A `Run` is one reconstruction on its way through the stages."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from mrlr_torch.corrections.base import Correction
from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.truncation import Extent
from mrlr_torch.methods import Method
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.pipeline.checkpoints import Checkpoints
from mrlr_torch.pipeline.fields import StillFields
from mrlr_torch.pipeline.pieces import Pieces
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.reading import Lines, Reader
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.tasks import Runner, in_turn
from mrlr_torch.scan import BaseScan
from mrlr_torch.solvers.loop import Callback
from mrlr_torch.store.identity import Identity
from mrlr_torch.store.stages import Store


@dataclass(eq=False)
class Run:
    """The fields up to `callback` are given. Each stage fills in some of the others.

    Attributes:
        source: A file, or a scan in memory. That is solved whole, on its own device.
        files: The file stays open, and the limit on the memory holds, until this is closed.
        checkpoints: They save the store, if it has a folder.
        journal: It keeps the progress of a solve in memory, in place of the checkpoints.
        workers: Given the number of pieces and the device, this starts what solves them.
        sharers: How many processes will share this machine's memory.
        callback: It follows the last solve of a scan that is solved whole.
        reader, lines, survey: An X-ray scan's file, where its views are kept, and what reading has shown.
        loaded: The scan in its frames, before the run's corrections. A result is saved and scored with it.
        corrected: The scan in its frames, after the run's corrections.
        method: It has its defaults filled in.
        rival: Another method, which is taken if it predicts held-out data better.
        free: The bytes that the device had before anything was read.
        extent: The extent of the matter outside the image, if there is any.
        stills: The still scans before and after, aligned to the series.
        pieces: What the first round solves.
        fields: Each gives one of the outcome's fields, for a method that follows the motion.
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

    identity: Identity = field(init=False)
    reader: Reader | None = field(init=False, default=None)
    lines: Lines | None = field(init=False, default=None)
    survey: dict[str, Any] = field(init=False)
    loaded: Any = field(init=False)
    corrected: Any = field(init=False)
    method: Method = field(init=False)
    rival: str | None = field(init=False, default=None)
    device: torch.device = field(init=False)
    free: float = field(init=False)
    extent: Extent | None = field(init=False, default=None)
    plan: Plan = field(init=False)
    stills: StillFields | None = field(init=False, default=None)
    pieces: Pieces = field(init=False)
    fields: dict[str, Callable[[], Any]] = field(init=False, default_factory=dict)
    outcome: Outcome = field(init=False)

    @property
    def needs_margin(self) -> bool:
        """It is true if matter outside the image is to be solved for.

        A direct method pads its views instead.
        """
        return CATALOGUE[self.method.name].iterative and "truncation" in allowed(self.method.corrections)

    def through(self, *stages: Callable[["Run"], None]) -> "Run":
        """Take these stages in turn."""
        with torch.no_grad():
            for stage in stages:
                stage(self)
        return self

    def note(self, name: str, note: str | None) -> None:
        """Add anything that there is to say under this name to the notes of the result."""
        if note:
            self.corrected = replace(self.corrected, notes=(*self.corrected.notes, (name, note)))

    def estimated(self, name: str, kind: type[Correction], estimate: Callable[[], Any]) -> Correction | None:
        """Return the stored estimate of a flaw, or else a new one. Stored views may be free of it already."""
        record = self.store.once(name, lambda: {"flaw": (flaw := estimate()) and vars(flaw)})
        if "mended" in record:
            return Correction(record["mended"])
        flaw = record["flaw"]
        only_doubt = flaw and flaw.keys() == {"note", "doubt"} and not flaw["note"]
        return flaw and (Correction if only_doubt else kind)(**flaw)
