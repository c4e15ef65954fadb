"""What can be known of a run from shapes alone: whether it is possible, and the memory that it takes."""

import math
from dataclasses import dataclass, replace

import torch

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.truncation import growth
from mrlr_torch.errors import InputError
from mrlr_torch.methods.catalogue import CATALOGUE, build_prior
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.settings import Method
from mrlr_torch.priors import NuclearNorm
from mrlr_torch.priors.base import Term
from mrlr_torch.scan import BaseScan

DATA_COPIES = 16
"""The data, their weights and dual, and the spectra of the preconditioner's filter."""

TEMPORARIES = 4
"""Copies of its dual variable that a proximal step holds at once."""

OUTPUTS = 2
"""Copies of the image outside the solver: the result, and what scores or writes it."""


def sample_terms(method: Method, ndim: int) -> list[Term]:
    """The terms of a method's prior, with 1 for each weight that is still to be chosen."""
    weights = CATALOGUE[method.name].weights
    if not weights:
        return []
    open_weights = {key: 1.0 for key in weights if getattr(method, key) in (None, "auto")}
    return build_prior(replace(method, **open_weights)).over(ndim).terms()  # type: ignore[arg-type]


def check(scan: BaseScan, method: Method) -> None:
    """Raise now what a run would raise later, without allocating anything of the image's size."""
    method, shape = with_defaults(method, scan), scan.sequence_shape
    entry = CATALOGUE[method.name]
    if scan.modality not in entry.modalities:
        kinds = " and ".join(entry.modalities)
        raise InputError(f"the method {method.name} is for {kinds} scans, and this one is {scan.modality}")
    if method.nonnegative and scan.data.is_complex():
        raise InputError(f"an {scan.modality} image is complex, so it cannot be non-negative")
    if entry.follows_motion and shape[0] == 1:
        raise InputError(
            f"the method {method.name} needs several frames, and the scan is one; cut it into windows"
        )
    for norm, _, weight, _ in sample_terms(method, len(shape) - 1):
        if isinstance(norm, NuclearNorm):
            list(norm.tilings(shape, weight))


@dataclass(frozen=True)
class Footprint:
    """Bytes for each pixel of the sequence, and for the data of each frame."""

    pixel: float
    frame: float

    def __call__(self, shape: tuple[int, ...]) -> int:
        return round(self.pixel * math.prod(shape) + self.frame * shape[0])


def footprint(scan: BaseScan, method: Method) -> Footprint:
    """About the most that a run holds at once. Each term's dual is as large as its operator's output."""
    method, ndim = with_defaults(method, scan), len(scan.sequence_shape) - 1
    image = torch.zeros((1,) * (ndim + 1))
    terms = sample_terms(method, ndim)
    duals = [term.operator(image).numel() / image.numel() for term in terms]
    unknowns = max((len(term.mix) for term in terms), default=1)
    state = 2 * unknowns + sum(duals)  # the iterate, the estimate and the duals
    states = 3 if method.weight == "auto" else 2  # the old and the new one, and where a trial began
    displacement = (2 * ndim + 1) * CATALOGUE[method.name].follows_motion  # field, grid and model's frames
    copies = states * state + TEMPORARIES * max([unknowns, *duals]) + displacement + OUTPUTS
    if terms and "truncation" in allowed(method.corrections):
        copies *= growth(scan)
    return Footprint(copies * scan.data.element_size(), DATA_COPIES * scan.data[0].nbytes)


def memory_needed(scan: BaseScan, method: Method) -> int:
    """`footprint`, in bytes."""
    return footprint(scan, method)(scan.sequence_shape)
