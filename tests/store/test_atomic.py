"""What only Windows needs of locks and outputs, with stand-ins for its calls."""

import errno
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from mrlr_torch import InputError
from mrlr_torch.store import atomic

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    def locking(descriptor, mode, length):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))


def test_a_lock_holds_against_another_run_but_not_after_a_power_cut(tmp_path):
    with atomic.locked(tmp_path / "x"):
        [lock] = tmp_path.iterdir()
        with pytest.raises(InputError, match="another run is using it"), atomic.locked(tmp_path / "x"):
            pass
    lock.touch()
    with atomic.locked(tmp_path / "x"):
        pass
    assert not list(tmp_path.iterdir())


def test_a_result_that_a_viewer_has_open_is_refused(tmp_path, monkeypatch):
    def deny(*_):
        raise PermissionError

    (result := tmp_path / "x.h5").touch()
    atomic.require_closed(result)
    monkeypatch.setattr(Path, "rename", deny)
    with pytest.raises(InputError, match="another program has it open"):
        atomic.require_closed(result)
