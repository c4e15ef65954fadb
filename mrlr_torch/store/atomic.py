"""Write a file or a folder whole or not at all, by one run at a time, and never over an input."""

import glob
import logging
import os
import secrets
import shutil
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mrlr_torch.errors import InputError

log = logging.getLogger(__name__)

ZARR_SUFFIX = ".zarr"
"""The suffix of a Zarr store, the one kind of output that is a folder."""


def check_output(path: str | Path, overwrite: bool = False) -> None:
    """Refuse a path that `atomic_write` would fail on, before the work that fills it."""
    path = Path(path)
    try:
        _require_free(path, overwrite)
        _create_beside(path.resolve()).unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from error


def require_closed(path: Path) -> None:
    """Refuse to replace a file that another program has open. Only Windows forbids that."""
    if sys.platform == "win32" and path.exists():
        try:
            path.rename(path)  # this needs the same access as replacing it, and changes nothing
        except PermissionError:
            raise InputError(
                f"{path}: another program has it open, so it cannot be replaced; close it there"
            ) from None


@contextmanager
def atomic_write(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty file beside `path`, which takes its place once the block has succeeded."""
    path = Path(path)
    _require_free(path, overwrite)
    target = path.resolve()  # write through a symbolic link
    draft = _create_beside(target)
    try:
        yield draft
        _sync(draft, os.O_RDWR)
        if overwrite or not _link(draft, target):
            _require_free(path, overwrite)
            draft.replace(target)
        with suppress(OSError):  # not every system can sync a folder
            _sync(target.parent, os.O_RDONLY)
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(draft)):
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty folder beside `path`, which takes its place once the block has succeeded.

    A folder that is replaced stays until the new one is whole.
    """
    _require_free(path, overwrite)
    target = path.resolve()
    draft = _draft_name(target)
    draft.mkdir()
    try:
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            _sync(file, os.O_RDWR)
        _require_free(path, overwrite)
        if target.exists():
            target.rename(_draft_name(target))
        draft.rename(target)
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    discard_drafts(target)


def discard(path: Path) -> None:
    """Delete a file or a folder in one step, and the drafts of it that killed processes have left."""
    if path.is_dir() and not path.is_symlink():
        path.rename(_draft_name(path))
    path.unlink(missing_ok=True)
    discard_drafts(path)


def discard_drafts(path: Path) -> None:
    """Delete the unfinished copies of an output. One that cannot be deleted does no harm, and stays."""
    target = path.resolve()
    for draft in target.parent.glob(f"{glob.escape(_draft_prefix(target))}*"):
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Lock an output's name within the block, or refuse if another run holds it.

    The lock ends with its process, even if that is killed.
    """
    target = path.resolve()
    lock = target.with_name(f"{_draft_prefix(target)[:-1]}-lock")
    try:
        descriptor = _acquire(lock)
    except BlockingIOError:
        raise InputError(
            f"{path}: another run is using it; wait for that one, or choose another name"
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from error
    try:
        yield
    finally:
        _release(lock, descriptor)


def _acquire(lock: Path) -> int:
    """Lock the file `lock`, and return its descriptor.

    The last holder removes the file, which libraries leave behind. So a new holder checks that the file that
    it has locked still has that name.
    """
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError as error:
            log.warning(
                "%s has no locks (%s), so give no other run the same output", lock.parent, error.strerror
            )
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    """Lock an open file until it is closed. Raise `BlockingIOError` if it is locked already."""
    if sys.platform == "win32":
        import msvcrt

        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(lock: Path, descriptor: int) -> None:
    """Remove a lock's file and close it, in an order that never removes the file of its next holder."""
    if sys.platform == "win32":  # it deletes no file that is open, here or in the next holder
        os.close(descriptor)
    with suppress(OSError):
        lock.unlink()
    if sys.platform != "win32":
        os.close(descriptor)


def require_apart(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse outputs that would replace an input under any of its names, or a folder that holds one."""
    taken = {_inode(output): output for output in outputs if output.exists()}
    for source in filter(Path.exists, inputs if taken else ()):
        if output := taken.get(_inode(source)):
            raise InputError(
                f"{output}: this is the input, or a part of it; choose another name for the output"
            )
        for folder in {*source.absolute().parents, *source.resolve().parents}:
            if output := taken.get(_inode(folder)):
                raise InputError(
                    f"{output}: the input {source.name} lies in it; choose another name for the output"
                )


def _inode(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _draft_prefix(path: Path) -> str:
    """Return the hidden name with which all drafts of a path begin. A draft is an unfinished output."""
    return f".{path.stem[:40]}.{zlib.crc32(os.fsencode(path.name)):08x}."


def _require_free(path: Path, overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir() and path.suffix.lower() != ZARR_SUFFIX:
        raise InputError(f"{path}: this is a folder; give the name of a file")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: this is not a regular file; choose another name")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: the file exists; choose another name, or replace it with --overwrite")


def _create_beside(path: Path) -> Path:
    """Create a hidden file with the same suffix. Unlike `tempfile`'s, it has the usual permissions."""
    draft = _draft_name(path)
    draft.touch(exist_ok=False)
    return draft


def _draft_name(path: Path) -> Path:
    return path.with_name(f"{_draft_prefix(path)}{secrets.token_hex(4)}.part{path.suffix}")


def _link(draft: Path, target: Path) -> bool:
    """Give the draft its name by a hard link, and return whether that worked.

    Unlike a rename, a link fails if the name has been taken meanwhile.
    """
    try:
        os.link(draft, target)
    except OSError:  # taken, or a file system without hard links
        return False
    return True


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
