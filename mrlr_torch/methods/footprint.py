"""Tell from shapes alone how much memory a solve takes."""

from importlib.util import find_spec
from typing import Any

import torch

from mrlr_torch.methods.problem_setup import sample_terms
from mrlr_torch.methods.settings import Method
from mrlr_torch.operators import Gradient

DATA_COPIES = 16
"""A solve holds the data this many times: with their weights, their dual and the preconditioner's spectra."""

DIRECT_DATA_COPIES = 10
"""A direct method has no dual and no spectra. It holds most copies while its residual is computed."""

TABLE_COPIES = 6
"""A projector's table has about this many numbers for each bin of each view, and for each image row."""

TEMPORARIES = 3
"""A proximal step holds its dual variable this many times, unless a kernel makes it in one pass."""

WORKING_COPIES = 3
"""Besides the state, a solve holds the unknowns as the start, the move under way and the next iterate."""

STAGGERING_COPIES = 2
"""A staggered iteration also holds the penalties' pull, and the image at which their duals are updated."""


def data_values(iterative: bool, views: Any, rows: Any, bins: int, side: int) -> Any:
    """Return how many numbers a method holds for X-ray data.

    Args:
        iterative: Whether the method iterates.
        views: The number of views, or an array with that of each piece.
        rows: The number of detector rows, or an array with that of each piece.
        bins: The number of bins in a row.
        side: The number of pixels across the image.
    """
    copies = DATA_COPIES if iterative else DIRECT_DATA_COPIES
    return views * (copies * rows * float(bins) + TABLE_COPIES * (bins + side))


def solver_copies(method: Method, ndim: int, device: torch.device) -> float:
    """Return how many times the solver holds the sequence. Each term's dual is as large as its output."""
    pixel = torch.zeros((1,) * (ndim + 1))
    terms = sample_terms(method, ndim)
    duals = [term.operator(pixel).numel() for term in terms]
    unknowns = max((len(term.mix) for term in terms), default=1)

    in_place = method.solver != "pdfp"
    holds_best_trial = method.weight == "auto" and bool(terms)
    states = (1 if in_place else 2) + (1 if holds_best_trial else 0)

    on_cpu = device.type == "cpu"
    fused = in_place and not method.references and (on_cpu or find_spec("triton") is not None)
    temporaries = 0
    for term, dual in zip(terms, duals, strict=True):
        copies = TEMPORARIES
        if fused and isinstance(term.operator, Gradient):
            copies = 0 if on_cpu else 1  # the GPU's kernel for total variation writes one new dual
        temporaries = max(temporaries, copies * dual)
    step = max(WORKING_COPIES * unknowns, 2 * unknowns + temporaries)
    is_staggered = holds_best_trial or (bool(terms) and method.solver_taken == "staggered")
    staggering = STAGGERING_COPIES * unknowns if is_staggered else 0
    return states * (unknowns + sum(duals)) + step + staggering
