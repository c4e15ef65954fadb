"""Keep what the finished stages of a run gave, in memory or in its folder."""

import logging
import math
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mrlr_torch.errors import InputError, collecting_warnings
from mrlr_torch.numerics.blocks import Index
from mrlr_torch.store.atomic import atomic_folder, discard
from mrlr_torch.store.disk import DiskArray
from mrlr_torch.store.records import Record, read_record, write_record

log = logging.getLogger(__name__)

DECISIONS = "decisions.npz"
"""The name of the file that has a store's decisions. A folder with this file is a store."""


class Store:
    """The records of a run's finished stages, held in memory until `save` writes them into the `folder`.

    There are two kinds of record. Decisions are what later work depends on: the run's identity, its estimates
    and its plan. They share one file, so that none can be lost alone. Work that can simply be done again has
    a file for each record. A record of either kind may list the checksums of `parts` of large arrays, and is
    valid only while those match.

    Attributes:
        folder: The checkpoint's folder, or None for a store that is never saved.
        begun_as: The identity of the earlier run that this one goes on from. It is empty if there is none.
        eager: Whether each record is saved at once, as a run in pieces needs.
        token: A file that exists for as long as no other run has taken the folder over.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.eager = False
        self.token = Path()
        self.decisions = dict[str, Record]()
        self._work = dict[str, Record]()
        self._changed = False
        if folder and folder.exists():
            with refusing_to_resume():
                if not (folder / DECISIONS).is_file():
                    raise InputError(
                        f"{folder.name}: it has no {DECISIONS}, so it is damaged or no checkpoint"
                    )
                self.decisions = read_record(folder / DECISIONS)
        self.begun_as = self.decisions.get("identity", {})
        self.name = folder and folder.name

    @staticmethod
    def is_empty(folder: Path) -> bool:
        """Return whether a folder is the store of a run that ended before it had read its scan."""
        with suppress(InputError):
            return not Store(folder).begun_as
        return False

    @property
    def is_saved(self) -> bool:
        return bool(self.folder and (self.folder / DECISIONS).exists())

    def once(self, name: str, compute: Callable[[], Record]) -> Record:
        """Return the decision of this name, and call `compute` for it only if it is not stored yet.

        The warnings that were logged while a stored decision was computed are logged again.
        """
        if (record := self.decisions.get(name)) is not None and self._is_sound(name, record):
            for warning in record.get("warnings", ()):
                log.warning("%s", warning)
            return record
        with collecting_warnings() as warnings:
            record = compute()
        self.decide(name, record | {"warnings": warnings})
        return record

    def decide(self, name: str, record: Record, save: bool = True) -> None:
        """Keep a decision. An eager store writes it at once, unless `save` is false."""
        self.decisions[name] = record
        self._changed = True
        if self.eager and save:
            self.save()

    def put(self, name: str, record: Record) -> None:
        """Keep a record of work."""
        self._work[name] = record
        if self.eager:
            self.save()

    def has(self, name: str) -> bool:
        return name in self._work or bool(self.folder and self._path(name, "npz").exists())

    def get(self, name: str, place: Callable[[Any], Any] = np.asarray) -> Record | None:
        """Return a record of work, or None if that work is still to be done.

        `place` is applied to each array that is read from the disk.
        """
        if name in self._work or not self.has(name):
            return self._work.get(name)
        try:
            record = read_record(self._path(name, "npz"), place)
        except InputError as error:
            log.warning("%s; that work is done again", error)
            return None
        return record if self._is_sound(name, record) else None

    def save(self, work: bool = True, **passing: Record) -> None:
        """Write the decisions and, with `work`, the records of work that are held in memory.

        The `passing` records are written but not held. They are snapshots that are about to go out of date.
        """
        assert self.folder
        if not self.folder.exists():
            with atomic_folder(self.folder) as draft:
                write_record(draft / DECISIONS, self.decisions)
        elif self._changed:
            write_record(self.folder / DECISIONS, self.decisions)
        self._changed = False
        held = self._work if work else {}
        for name, record in (held | passing).items():
            write_record(self._path(name, "npz"), record)
            self._work.pop(name, None)

    def array(self, name: str, shape: tuple[int, ...] | None = None) -> DiskArray:
        """Return a large array in the folder. With a `shape`, a missing or damaged file is made or mended."""
        path = self._path(name, "npy")
        if shape is None:
            return DiskArray.open(path)
        self.go_to_disk()
        with suppress(Exception):  # a damaged header raises nearly every kind
            if (array := DiskArray.open(path)).shape == shape:
                os.truncate(path, array.offset + math.prod(shape) * array.dtype.itemsize)
                return array
        return DiskArray.create(path, shape)

    def go_to_disk(self) -> None:
        """From now on, save each record at once. The tasks of earlier runs may no longer write."""
        if not self.eager:
            self.eager = True
            self.token = self._path(secrets.token_hex(8), "token")
            self.save()
            for older in self.token.parent.glob("*.token"):
                older.unlink()
            self.token.touch()

    def discard(self) -> None:
        if self.folder:
            discard(self.folder)

    def _path(self, name: str, suffix: str) -> Path:
        assert self.folder
        return self.folder.absolute() / f"{name}.{suffix}"

    def _is_sound(self, name: str, record: Record) -> bool:
        """Return whether all `parts` that a record lists still match their checksums, and warn if not."""
        for array, (ends, checksum) in record.get("parts", {}).items():
            with suppress(Exception):
                if self.array(array).checksum(tuple(slice(*pair) for pair in ends)) == checksum:
                    continue
            log.warning('%s.npy is not as the work "%s" left it, so that is done again', array, name)
            return False
        return True


def vouch_for(array: DiskArray, index: Index = (), checksum: int | None = None) -> Record:
    """Return the entry for a record's `parts` that has the place and the checksum of a part of an array.

    The part has to be written already. Without its `checksum`, it is read back.
    """
    ends = [[each.start, each.stop] for each in index]
    return {array.path.stem: [ends, array.checksum(index) if checksum is None else checksum]}


@contextmanager
def refusing_to_resume() -> Iterator[None]:
    """Add the remedy to an error that names a checkpoint."""
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot resume from {error}; delete it to start afresh") from error
