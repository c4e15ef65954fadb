"""Save a run's store every so often, and when a signal ends the run."""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

import torch
from torch import Tensor

from mrlr_torch.errors import InputError, Stopped
from mrlr_torch.methods.journal import Journal
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store

log = logging.getLogger(__name__)

PROGRESS = "progress"
"""The name of the record that has the journal of a scan that is solved in memory."""

WORK_PER_SAVE = 9
"""A run works at least this many times as long as a save takes, so saving costs at most a tenth of its time.
"""

SLOW_DISK = 2e8
"""The bytes a second that are assumed for writing the first checkpoint. Later ones are timed."""

SAME_SIGNAL_SECONDS = 0.2
"""A second Ctrl-C within this time counts as the first, since wrappers send the signal twice."""


class Checkpoints:
    """The saving of a run's store, at intervals and when a signal ends the run.

    Args:
        store: A store that has a folder.
        seconds: The least time from one save to the next.
    """

    def __init__(self, store: Store, seconds: float) -> None:
        self.store = store
        self.seconds = seconds
        self._saved = monotonic()
        self._cost = 0.0
        self._signal = 0
        self._signalled = 0.0
        self._solving = False

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """Let SIGTERM and Ctrl-C save the store and raise `Stopped`. A solve first reaches its next check."""
        with handling_signals(self._on_signal):
            try:
                yield
            except Stopped as stop:
                if not self._solving and "identity" in self.store.decisions:
                    self.save()
                mend = f"; the same command with --resume goes on from {self.store.folder}"
                raise Stopped(stop.signal, f"{stop}{mend if self.store.is_saved else ''}") from None

    def journal(self, device: torch.device) -> Journal:
        """Return a journal that goes on from the stored progress, and has its own saved until `close`."""
        self._solving = True
        saved = self.store.get(PROGRESS, lambda values: torch.from_numpy(values).to(device))
        return Journal(saved, self._offer, in_place=True)

    def close(self, journal: Journal) -> None:
        """Put the journal's finished stages into the store, and stop if a signal has come meanwhile."""
        self.store.put(PROGRESS, journal.finished())
        self._solving = False
        if self._signal:
            raise stopped_by(self._signal)

    def save(self, work: bool = True, **passing: Record) -> None:
        """Call `Store.save`. A failure is only a warning, since the run can go on without its checkpoint."""
        began = monotonic()
        try:
            self.store.save(work, **passing)
        except (OSError, InputError) as error:
            older = "the older one stays" if self.store.has(PROGRESS) else "there is none to resume from"
            log.warning("the checkpoint could not be written, and %s: %s", older, error)
        self._saved = monotonic()
        self._cost = monotonic() - began

    def _offer(self, snapshot: dict[str, Tensor]) -> None:
        """Save a snapshot of the journal if a save is due. After a signal, save it and stop."""
        cost = self._cost or sum(values.nbytes for values in snapshot.values()) / SLOW_DISK
        if self._signal or monotonic() - self._saved >= max(self.seconds, WORK_PER_SAVE * cost):
            self.save(True, **{PROGRESS: snapshot})
        if self._signal:
            raise stopped_by(self._signal)

    def _on_signal(self, number: int, frame: object) -> None:
        if not self._signal:
            self._signal = number
            self._signalled = monotonic()
            if not self._solving:
                raise stopped_by(number)
            os.write(2, b"\nmrlr: saving a checkpoint; Ctrl-C again stops without it\n")  # print may be busy
        elif number == signal.SIGINT and monotonic() - self._signalled > SAME_SIGNAL_SECONDS:
            raise stopped_by(self._signal)


def stopped_by(number: int, mend: str = "") -> Stopped:
    """Return the exception for the signal with this number, with `mend` at the end of its message."""
    return Stopped(number, f"stopped by {signal.Signals(number).name}{mend}")


@contextmanager
def stopping_on_signals(mend: str = "") -> Iterator[None]:
    """Let SIGTERM and Ctrl-C raise `Stopped` within the block, so that clean-up code runs."""

    def stop(number: int, frame: object) -> None:
        raise stopped_by(number, mend)

    with handling_signals(stop):
        yield


@contextmanager
def handling_signals(handler: Callable[[int, object], None]) -> Iterator[None]:
    """Give SIGINT and SIGTERM to `handler` within the block. Outside the main thread, do nothing."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    former = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, before in former.items():
            signal.signal(number, before)
