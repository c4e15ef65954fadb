"""The work on a large scan, in parts that any worker can do, and do again if it is killed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mrlr_torch.corrections.correct import ON_VIEWS
from mrlr_torch.corrections.outliers import replace_views
from mrlr_torch.corrections.views import Views
from mrlr_torch.jobs.large.outline import stand_in
from mrlr_torch.jobs.large.workspace import Workspace
from mrlr_torch.jobs.prepare import choose_device
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.model import Setting
from mrlr_torch.methods.weight_search import with_weights
from mrlr_torch.pieces.plan import Piece
from mrlr_torch.pieces.slabs import as_slice
from mrlr_torch.pieces.solve import Whole

IN_BANDS = ("bad-pixels", "zingers", "stripes")
"""The corrections that concern single pixels of the detector."""


@dataclass(frozen=True)
class Task:
    """`cost` is its share of the progress bar."""

    name: str
    workspace: Workspace
    cost: float

    @torch.no_grad()
    def __call__(self) -> None:
        self.workspace.finish(self.name, self.work())

    def work(self) -> dict[str, Any]:
        """Do it, and return its receipt."""
        raise NotImplementedError


@dataclass(frozen=True)
class Band(Task):
    """Correct some rows of all the views. `views` has all about those but their values."""

    rows: range
    views: Views
    lost: np.ndarray
    allowed: set[str]

    def work(self) -> dict[str, Any]:
        lines = self.workspace.array("raw")[:, as_slice(self.rows)]
        views = replace(self.views, values=lines[:, :, 0].copy(), valid=lines[:, :, 1] > 0)
        views.valid[self.lost] = False
        if len(self.lost) and views.seen.any():
            replace_views(views, self.lost)
        notes = {
            name: ON_VIEWS[name](views) for name in IN_BANDS if name in self.allowed and views.seen.any()
        }
        lines[:, :, 0], lines[:, :, 1] = views.values, lines[:, :, 1] * views.valid
        (corrected := self.workspace.array("views"))[:, as_slice(self.rows)] = lines
        corrected.sync()
        return {name: note for name, note in notes.items() if note}


@dataclass(frozen=True)
class _OnDevice(Task):
    whole: Whole
    device_name: str | None

    @property
    def device(self) -> torch.device:
        """Each worker has its own."""
        return choose_device(stand_in(self.whole.geometry), self.whole.method.backend, self.device_name)


@dataclass(frozen=True)
class Weights(_OnDevice):
    """Settle what all pieces of a round share: the projector's norm, and the weights."""

    pilot: Piece | None

    def work(self) -> dict[str, Any]:
        whole, device = self.whole, self.device
        if not (keys := CATALOGUE[whole.method.name].weights):
            return {"norm": 1.0, "weights": {}}
        norm = whole.norm(device)
        if self.pilot:
            method = whole.choose_weights(self.pilot, norm, device)
        else:
            method = with_weights(Setting(stand_in(whole.geometry)), whole.method, Journal(), False).method
        return {"norm": norm, "weights": {key: getattr(method, key) for key in keys}}


@dataclass(frozen=True)
class Solve(_OnDevice):
    """Solve a piece, and write what it keeps into the array `target`."""

    piece: Piece
    norm: float
    target: str

    def work(self) -> dict[str, Any]:
        solved = self.whole.solve(self.piece, self.norm, self.device)
        place = tuple(as_slice(span.kept) for span in self.piece)[: solved.image.ndim - 2]
        (images := self.workspace.array(self.target))[place] = solved.image.numpy()
        images.sync()
        return {"converged": solved.converged, "history": solved.history}


@dataclass(frozen=True)
class Predict(_OnDevice):
    """Compare some frames and rows of the data with what the result predicts."""

    frames: range
    rows: range
    thickest: int

    def work(self) -> dict[str, Any]:
        residual = self.whole.residual(self.frames, self.rows, self.thickest, self.device)
        return {"misfit": residual.misfit.tolist(), "size": residual.size.tolist()}
