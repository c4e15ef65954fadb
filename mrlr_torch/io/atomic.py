"""Writing a file whole or not at all."""

import glob
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mrlr_torch.errors import InputError


def check_output(path: str | Path, overwrite: bool = False) -> None:
    """Refuse a path that `atomic_write` would fail on, before the work that fills it."""
    path = Path(path)
    try:
        _require_free(path, overwrite)
        _create_beside(path.resolve()).unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from error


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


def discard(path: Path) -> None:
    """Delete a file, and the drafts of it that killed processes have left."""
    path.unlink(missing_ok=True)
    target = path.resolve()
    for draft in target.parent.glob(f"{glob.escape(_draft_prefix(target))}*"):
        draft.unlink(missing_ok=True)


def _draft_prefix(path: Path) -> str:
    return f".{path.stem[:40]}.{zlib.crc32(os.fsencode(path.name)):08x}."


def _require_free(path: Path, overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; give the name of a file")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: this is not a regular file; choose another name")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: the file exists; choose another name, or replace it with --overwrite")


def _create_beside(path: Path) -> Path:
    """A new hidden file with the same suffix. Unlike `tempfile`'s, it has the usual permissions."""
    draft = path.with_name(f"{_draft_prefix(path)}{secrets.token_hex(4)}.part{path.suffix}")
    draft.touch(exist_ok=False)
    return draft


def _link(draft: Path, target: Path) -> bool:
    """Give the draft its name. Unlike a rename, this fails if the name has been taken meanwhile."""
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
