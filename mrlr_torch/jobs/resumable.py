"""A run that keeps a checkpoint, and saves it when a signal ends the run."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

from torch import Tensor

from mrlr_torch.errors import InputError, Stopped
from mrlr_torch.jobs.checkpoint import read_checkpoint, write_checkpoint
from mrlr_torch.jobs.fingerprint import Fingerprint, as_it_was, differences, fingerprint
from mrlr_torch.jobs.migration import upgrade
from mrlr_torch.jobs.workers import handling_signals
from mrlr_torch.methods import Method
from mrlr_torch.methods.execute import execute
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.scan import BaseScan

log = logging.getLogger(__name__)


@contextmanager
def refusing_to_resume() -> Iterator[None]:
    """Add the remedy to an error that names a checkpoint."""
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot resume from {error}; delete it to start afresh") from error


def accept_resuming(path: Path, stored: Fingerprint, ours: Fingerprint) -> None:
    """Refuse the checkpoint of another run, and announce that of this one."""
    with refusing_to_resume():
        if changed := differences(stored, ours):
            raise InputError(f"{path.name}: it was made with {changed}")
    log.info("resuming from %s", path)


class Resumable:
    """Goes on from the checkpoint at `path`, if there is one. Removing it is left to the caller."""

    def __init__(self, scan: BaseScan, method: Method, path: Path, seconds: float) -> None:
        self.scan, self.method, self.path, self.seconds = scan, method, path, seconds
        self.fingerprint = fingerprint(scan, method)
        self._journal = Journal(self._resume() if path.exists() else {}, self._offer, in_place=True)
        self._signal, self._signalled, self._written = 0, 0.0, monotonic()

    def run(self, progress: bool = False) -> Outcome:
        with handling_signals(self._on_signal):
            return execute(self.scan, self.method, self._journal, progress)

    def _resume(self) -> dict[str, Tensor]:
        """The saved snapshot. The run takes on the defaults that it began with."""
        with refusing_to_resume():
            stored, snapshot = read_checkpoint(self.path)
            stored = upgrade(stored, self.scan)
        accept_resuming(self.path, stored, self.fingerprint)
        self.method, self.fingerprint = as_it_was(self.method, stored), stored
        return {key: value.to(self.scan.data.device) for key, value in snapshot.items()}

    def _offer(self, snapshot: dict[str, Tensor]) -> None:
        if self._signal or monotonic() - self._written >= self.seconds:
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
