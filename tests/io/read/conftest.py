"""Whenever a test here opens a scan, each file that is read must have been noted as an input.

So a new reader is held to that by its own tests. Python reports the files that it opens; those that a
library opens in C, as HDF5 does, are not seen.
"""

import os
import sys
from pathlib import Path

import pytest

from mrlr_torch.io.read.containers.hdf5 import with_linked
from mrlr_torch.io.read.inputs import noting_inputs
from mrlr_torch.pipeline import loading

_watchers: list[list[str]] = []


def _report(event, arguments):
    if _watchers and event == "open" and not isinstance(arguments[0], int):
        _watchers[-1].append(os.fsdecode(arguments[0]))


sys.addaudithook(_report)


@pytest.fixture(autouse=True)
def every_file_that_is_read_is_noted(monkeypatch, tmp_path):
    open_scan = loading.open_scan

    def watched(*arguments):
        _watchers.append(opened := [])
        try:
            with noting_inputs() as noted:
                found = open_scan(*arguments)
        finally:
            _watchers.pop()
        files = {Path(name).resolve() for name in opened}
        read = {path for path in files if path.is_file() and path.is_relative_to(tmp_path.resolve())}
        unnoted = read - {path.resolve() for path in with_linked(noted)}
        if unnoted:
            pytest.fail(f"read without note_inputs: {sorted(path.name for path in unnoted)}")
        return found

    monkeypatch.setattr(loading, "open_scan", watched)
