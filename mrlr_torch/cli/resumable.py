"""A run that keeps a checkpoint, and saves it when a signal ends the run."""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

from torch import Tensor

from mrlr_torch import pipeline
from mrlr_torch.cli.console import Stopped
from mrlr_torch.cli.prepare import device_of
from mrlr_torch.cli.settings import Settings
from mrlr_torch.errors import InputError
from mrlr_torch.io.checkpoint import fingerprint, read_checkpoint, write_checkpoint
from mrlr_torch.journal import Journal
from mrlr_torch.scan import MRIScan, Scan

log = logging.getLogger(__name__)


class Resumable:
    """Goes on from the checkpoint at `path`, if there is one. Removing it is left to the caller."""

    def __init__(self, scan: Scan | MRIScan, settings: Settings, path: Path) -> None:
        self.scan, self.settings, self.path = scan, settings, path
        self.fingerprint = fingerprint(scan, settings.method)
        self._journal = Journal(self._saved(), self._offer)
        self._signal, self._signalled, self._written = 0, 0.0, monotonic()

    def run(self, progress: bool = False) -> pipeline.Outcome:
        with self._deferring_signals():
            return pipeline.run(self.scan, self.settings.method, progress=progress, journal=self._journal)

    def _saved(self) -> dict[str, Tensor]:
        if not self.path.exists():
            return {}
        try:
            snapshot = read_checkpoint(self.path, self.fingerprint)
        except InputError as error:
            raise InputError(f"cannot resume from {error}; delete it to start afresh") from error
        log.info("resuming from %s", self.path)
        return {key: value.to(device_of(self.scan)) for key, value in snapshot.items()}

    def _offer(self, snapshot: dict[str, Tensor]) -> None:
        if self._signal or monotonic() - self._written >= self.settings.setup.checkpoint_every:
            try:
                write_checkpoint(self.path, snapshot, self.fingerprint)
            except (OSError, InputError) as error:
                older = "the older one stays" if self.path.exists() else "there is none to resume from"
                log.warning("the checkpoint could not be written, and %s: %s", older, error)
            self._written = monotonic()
        if self._signal:
            raise self._stopped()

    def _stopped(self) -> Stopped:
        mend = f"; the same command with --resume goes on from {self.path}" if self.path.exists() else ""
        return Stopped(self._signal, f"stopped by {signal.Signals(self._signal).name}{mend}")

    def _on_signal(self, number: int, frame: object) -> None:
        if not self._signal:
            self._signal, self._signalled = number, monotonic()
            os.write(2, b"\nmrlr: saving a checkpoint; Ctrl-C again stops without it\n")  # print may be busy
        elif number == signal.SIGINT and monotonic() - self._signalled > 0.2:  # wrappers send it twice
            raise self._stopped()

    @contextmanager
    def _deferring_signals(self) -> Iterator[None]:
        numbers = (
            (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        )
        former = {number: signal.signal(number, self._on_signal) for number in numbers}
        try:
            yield
        finally:
            for number, handler in former.items():
                signal.signal(number, handler)
