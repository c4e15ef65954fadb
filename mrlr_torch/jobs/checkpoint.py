"""The progress of a run on disk, with the fingerprint of that run."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import atomic_write
from mrlr_torch.io.errors import reading
from mrlr_torch.jobs.fingerprint import Fingerprint

FORMAT_VERSION = 2
"""1 differs in its fingerprint alone, which `migration.upgrade` converts."""


def write_checkpoint(path: Path, snapshot: Mapping[str, Tensor], made_for: Fingerprint) -> None:
    """Replace the checkpoint atomically, so that the older one stays if this fails."""
    arrays: dict[str, Any] = {f"state/{key}": value.numpy(force=True) for key, value in snapshot.items()}
    header = {"format_version": FORMAT_VERSION, "fingerprint": made_for, "arrays": list(snapshot)}
    with atomic_write(path, overwrite=True) as draft, draft.open("wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


def read_fingerprint(path: Path) -> Fingerprint:
    """That of a checkpoint, as it was stored."""
    with _open(path) as (header, _):
        return header["fingerprint"]


def read_checkpoint(path: Path) -> tuple[Fingerprint, dict[str, Tensor]]:
    """The fingerprint as it was stored, and the snapshot on the CPU. A damaged file is refused."""
    with _open(path) as (header, archive):
        return header["fingerprint"], {
            key: torch.from_numpy(archive[f"state/{key}"]) for key in header["arrays"]
        }


@contextmanager
def _open(path: Path) -> Iterator[tuple[dict[str, Any], Mapping[str, Any]]]:
    with reading(path), path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        if "header" not in archive:
            raise InputError("this is not a checkpoint written by mrlr")
        header = json.loads(archive["header"].item())
        if (version := header["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"its format version is {version}, newer than {FORMAT_VERSION}; upgrade mrlr-torch"
            )
        yield header, archive
