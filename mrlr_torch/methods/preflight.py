"""Tell from shapes alone whether a run is possible, and how much memory it takes."""

import math
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import torch

from mrlr_torch.errors import InputError
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.subject import build_prior
from mrlr_torch.operators import Gradient
from mrlr_torch.operators.base import Diagonal, factors
from mrlr_torch.priors import NuclearNorm
from mrlr_torch.priors.base import Term
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.solvers.problem import terms_of

DATA_COPIES = 16
"""A solve holds the data this many times: with their weights, their dual and the preconditioner's spectra."""

DIRECT_COPIES = 10
"""A direct method has no dual and no spectra. The most is held while its residual is computed."""

TABLE_COPIES = 6
"""A projector's table has about this many numbers for each bin of each view, and for each image row."""

TEMPORARIES = 3
"""A proximal step holds its dual variable this many times, unless a kernel makes it in one pass."""

WORKING_COPIES = 3
"""Besides the state, a solve holds the unknowns as the start, the move under way and the next iterate."""

FIT_FRAMES = 100
"""A step of the motion fit holds this many frames: four instants with their places, weights and gradients."""

EVENT_COPIES = 2
"""The frames of the events are held as a centre, beside those that they are compared with."""


def sample_terms(method: Method, ndim: int) -> list[Term]:
    """Return the terms of a method's prior, with 1 for each weight that is still to be chosen."""
    weights = CATALOGUE[method.name].weights
    if not weights:
        return []
    open_weights = {key: 1.0 for key in weights if getattr(method, key) in (None, "auto")}
    return build_prior(replace(method, **open_weights)).over(ndim).terms()  # type: ignore[arg-type]


def check(scan: ScanInfo, method: Method) -> None:
    """Raise now what a run would raise later, without allocating anything of the image's size."""
    method = with_defaults(method, scan)
    shape = scan.sequence_shape
    entry = CATALOGUE[method.name]
    if scan.modality not in entry.modalities:
        kinds = " and ".join(entry.modalities)
        raise InputError(f"the method {method.name} is for {kinds} scans, and this one is {scan.modality}")
    if method.nonnegative and scan.dtype.is_complex:
        raise InputError(f"an {scan.modality} image is complex, so it cannot be non-negative")
    if method.stills and scan.modality != "X-ray":
        raise InputError(f"still scans serve X-ray scans, and this one is {scan.modality}")
    if entry.times_events and scan.periodic:
        raise InputError(
            "the method events needs frames that follow one another, so give --window and not --phases"
        )
    if entry.fields and shape[0] == 1:
        raise InputError(
            f"the method {method.name} needs several frames, and the scan is one; cut it into windows"
        )
    for norm, _, weight, _ in sample_terms(method, len(shape) - 1):
        if isinstance(norm, NuclearNorm):
            list(norm.tilings(shape, weight))


def data_values(method: Method, views: Any, rows: Any, bins: int, side: int) -> Any:
    """Return how many numbers a solve holds for these X-ray views of an image with this side."""
    copies = DATA_COPIES if CATALOGUE[method.name].iterative else DIRECT_COPIES
    return views * (copies * rows * float(bins) + TABLE_COPIES * (bins + side))


def peak_copies(method: Method, shape: tuple[int, ...], device: torch.device) -> float:
    """Return `image_copies`, or the copies of the motion fit if it holds more."""
    fit = FIT_FRAMES / shape[0] if CATALOGUE[method.name].follows_motion else 0
    return max(image_copies(method, len(shape) - 1, device), fit)


def image_copies(method: Method, ndim: int, device: torch.device) -> float:
    """Return how many times a solve holds the sequence. Each term's dual is as large as its output."""
    image = torch.zeros((1,) * (ndim + 1))
    terms = sample_terms(method, ndim)
    duals = [term.operator(image).numel() for term in terms]
    unknowns = max((len(term.mix) for term in terms), default=1)
    in_place = method.solver == "pdhg"
    on_cpu = device.type == "cpu"
    fused = in_place and not method.stills and (on_cpu or find_spec("triton") is not None)
    passing = [  # the GPU's kernel for total variation writes one new dual
        dual * (not on_cpu) if fused and isinstance(term.operator, Gradient) else TEMPORARIES * dual
        for term, dual in zip(terms, duals, strict=True)
    ]
    best_trial = method.weight == "auto" and bool(terms)
    states = 1 + (not in_place) + best_trial
    step = max(WORKING_COPIES * unknowns, 2 * unknowns + max(passing, default=0))
    # The grid, and frames on their way through it.
    alignment = (ndim + 4) * CATALOGUE[method.name].follows_motion
    alignment += EVENT_COPIES * CATALOGUE[method.name].times_events
    return max(states * (unknowns + sum(duals)) + step + alignment, _network_copies(method, ndim))


def _network_copies(method: Method, ndim: int) -> float:
    """A network holds its start and two states, and makes no step in place."""
    if method.model is None:
        return 0
    image = torch.zeros((1,) * (ndim + 1))
    duals = [
        math.prod(part(image).numel() for part in factors(term.operator) if not isinstance(part, Diagonal))
        for term in terms_of(method.model.network.prior, image)
    ]
    return (
        1 + WORKING_COPIES + 2 * (1 + sum(duals)) + max(TEMPORARIES * max([0, *duals]), method.model.copies)
    )
