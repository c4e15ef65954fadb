"""Convert the checkpoints of 0.1.0 and 0.2.0 to records of today's store.

A whole run left one .npz file, of format 1 or 2. A run in pieces left a folder of format 1, whose arrays stay
where they are. Its small files are passed over once the folder has today's decisions.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mrlr_torch.compat.fingerprints import Fingerprint
from mrlr_torch.corrections.beam_intensity import Drift
from mrlr_torch.corrections.outliers import LostViews
from mrlr_torch.corrections.roll import BANDS, Tilt
from mrlr_torch.errors import InputError, reading
from mrlr_torch.geometry.binning import block_means
from mrlr_torch.numerics.blocks import as_slice
from mrlr_torch.scan.views import Views
from mrlr_torch.store.disk import DiskArray
from mrlr_torch.store.records import Record, require_format
from mrlr_torch.store.stages import DECISIONS, vouch_for

_PLAN = "plan.json"
_IN_BANDS = ("bad-pixels", "zingers", "stripes")


def read_older(path: Path) -> tuple[Fingerprint, Record] | None:
    """Return the fingerprint of an older checkpoint, and a file's journal or a folder's plan."""
    with reading(path):
        if path.is_file():
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if "header" not in archive:
                    raise InputError("this is not a checkpoint written by mrlr")
                header = json.loads(archive["header"].item())
                require_format(header["format_version"], 2)
                return header["fingerprint"], {key: archive[f"state/{key}"] for key in header["arrays"]}
        if (path / _PLAN).exists() and not (path / DECISIONS).exists():
            plan = json.loads((path / _PLAN).read_bytes())
            require_format(plan["format_version"], 1)
            return plan["fingerprint"], plan
    return None


def older_receipt(path: Path) -> Any:
    """Return a batch's or a task's receipt, or None if it is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def binned_views(views: Views, factor: int) -> Views:
    """Return the binned copy in which a run in pieces looked for its phase."""
    values = views.each(lambda block: block_means(torch.from_numpy(block.values), factor).numpy())
    g = replace(views.geometry, bins=values.shape[2], rows=views.geometry.rows and values.shape[1])
    return replace(Views.of(values, np.broadcast_to(True, values.shape), g), times=views.times)


def folder_records(
    folder: Path, rounds: list[Any], views: Views, corrections: set[str]
) -> tuple[Record, Record]:
    """Return the decisions and the work that a folder's receipts stand for. `views` are the file's.

    Its own views count only if all their rows were corrected. Before that, no piece was begun.
    """

    def receipt(name: str) -> Any:
        return older_receipt(folder / f"{name}.json")

    def vouched(name: str, *index: slice) -> Record:
        return vouch_for(DiskArray.open(folder / f"{name}.npy"), index)

    if not (model := receipt("model")) and (folder / "raw.npy").exists():
        return {}, {}
    bands = [receipt(path.stem) or {} for path in sorted(folder.glob("rows *.json"))]
    decisions = {name: {"flaw": None} for name in _IN_BANDS} | _survey(views, corrections)
    decisions |= {name: {"mended": note} for band in bands[::-1] for name, note in band.items()}
    decisions["views"] = {"parts": vouched("views")}
    work = {}
    if model:
        parts = {key: part for name in model["arrays"] for key, part in vouched(name).items()}
        decisions["model"] = model | {"parts": parts}
    for factor, pieces, *_ in rounds:
        binned, images = (f"binned {factor}, ", f"images binned {factor}") if factor > 1 else ("", "images")
        decisions |= {name: found for name in [f"{binned}weights"] if (found := receipt(name))}
        for number, piece in enumerate(pieces, 1):
            if found := receipt(name := f"{binned}piece {number} of {len(pieces)}"):
                kept = [as_slice(span.kept) for span in piece][: len(views.geometry.image_shape) - 1]
                work[name] = found | {"parts": vouched(images, *kept)}
    return decisions, work


def _survey(views: Views, corrections: set[str]) -> dict[str, Any]:
    """The folder's views are free of lost ones and of drift. Its tilt was found before other flaws went."""
    decisions: dict[str, Any] = {}
    for name, kind in ("lost-views", LostViews), ("drift", Drift):
        flaw = kind.estimate(views) if name in corrections else None
        decisions[name] = {"mended": flaw.note} if flaw else {"flaw": None}
        views = flaw.applied_to(views) if flaw else views
    tall = len(views.rows) // (2 * BANDS)
    top = len(views.rows) % (2 * BANDS) // 2
    tilt = None
    if tall and "tilt" in corrections:
        rows = range(top, top + 2 * BANDS * tall)
        means = views.each(lambda b: b.values.reshape(-1, 2 * BANDS, tall, views.bins).mean(2), rows=rows)
        strips = Views.of(means, np.broadcast_to(True, means.shape), replace(views.geometry, rows=2 * BANDS))
        tilt = Tilt.estimate(replace(strips, seen=views.seen))
    return decisions | {"tilt": {"flaw": tilt and vars(Tilt.of(tilt.slope / tall, len(views.rows)))}}
