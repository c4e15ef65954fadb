"""These stages decide where a scan is solved, and in which pieces."""

import math
from dataclasses import replace
from pathlib import Path

import torch

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.truncation import with_margin
from mrlr_torch.errors import InputError, TooLarge
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.limits import require_within
from mrlr_torch.memory import allowance, available_memory, format_bytes, limited, require_memory
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.defaults import in_own_units, rival, with_defaults
from mrlr_torch.methods.preflight import check
from mrlr_torch.pipeline.capacity import (
    HEADROOM,
    free_bytes,
    memory_needed,
    require_room,
    thresholding_bytes,
    what_would_fit,
)
from mrlr_torch.pipeline.checkpoints import PROGRESS
from mrlr_torch.pipeline.cutter import BYTES, Cutter
from mrlr_torch.pipeline.devices import choose_device
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.predictions import stored_values
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan.views import MOST_GATHERED

HOST_COPIES = 8
"""The views of a scan that is solved whole are held this many times on their way to the device."""

ROW_COPIES = 12
"""The corrections hold one row of all the views up to this many times."""


def admit(run: Run) -> None:
    """Refuse, from the shapes alone, what cannot run. The plan that this leaves allows for no margin yet."""
    scan = run.loaded
    given = run.settings.method
    filled = with_defaults(given, scan)
    run.method = in_own_units(filled, scan)
    run.rival = rival(given, scan)
    came_to = filled.by_key() | ({"method": "auto"} if run.rival else {})
    defaults = [*run.identity["defaults"], *(key for key, _ in filled.own if getattr(given, key) is None)]
    run.identity["defaults"] = run.store.begun_as.get("defaults") or {
        key: came_to.get(key) for key in defaults
    }
    if isinstance(run.source, Path):
        run.device = choose_device(scan, given.backend, run.settings.resources.device)
        run.free = free_bytes(run.device)
    else:
        run.device = scan.data.device
        run.free = math.inf
    if run.reader:
        _require_sizes(run)
    if stored := run.store.decisions.get("plan"):
        run.plan = Plan.from_record(stored)
        if run.plan.memory > run.free:
            sizes = f"{format_bytes(run.plan.memory)} at a time, but {format_bytes(run.free)} is free"
            raise InputError(f"{run.store.folder}: its plan takes {sizes}; allow more memory, or delete it")
    else:
        run.plan = _plan(run, scan.sequence_shape[1:])
    if isinstance(run.source, Path):
        scan.require_support(given.backend, run.device)
    check(scan, given)


def plan(run: Run) -> None:
    """Settle the pieces, now that the frames and the margin are known."""
    shape = run.loaded.sequence_shape[1:]
    if run.extent and run.needs_margin:
        shape = with_margin(run.loaded.geometry, run.extent).image_shape
    run.plan = Plan.from_record(run.store.once("plan", lambda: _plan(run, shape).record()))


def _plan(run: Run, shape: tuple[int, ...]) -> Plan:
    """Return one piece if that fits. A journal goes on in memory alone, and only a file can be cut."""
    scan = run.loaded
    method = run.method
    device = run.device
    needed = memory_needed(scan, method, device, sequence := (scan.sequence_shape[0], *shape))
    on_host = HOST_COPIES * BYTES * math.prod(scan.data_shape) if run.reader and device.type != "cpu" else 0
    if needed <= run.free and on_host <= available_memory():
        return Plan.of_one_piece(sequence, needed)
    if run.reader and not run.store.has(PROGRESS):
        cutter = Cutter(method, device, piece_budget(run))
        if found := cutter.plan(replace(scan.geometry, image_shape=shape)):
            return found
    require_room(scan, method, device, run.free, math.prod(sequence) / math.prod(scan.sequence_shape))
    raise TooLarge(f"its views do not fit in the {format_bytes(available_memory())} that the host has free")


def _require_sizes(run: Run) -> None:
    scan = run.loaded
    g = run.loaded.views.geometry
    require_within("pixels along a side", max(g.bins, g.rows or 1))
    require_within("rays", math.prod(g.sinogram_shape))
    try:
        require_within("pixels along a side", max(g.image_shape))
        require_within("voxels", math.prod(scan.sequence_shape))
    except InputError as error:
        raise TooLarge(f"{error} {what_would_fit(scan, run.method, run.device, run.free)}") from None
    require_within("bins across the image", max(g.image_shape) * g.bins_a_pixel)
    require_within("pixels across a bin", 1 / g.bins_a_pixel)
    if (row := g.views * g.bins) > MOST_GATHERED and allowed(run.method.corrections):
        require_memory(
            ROW_COPIES * BYTES * row, "its corrections need that, so give --binning or --corrections none"
        )


def piece_budget(run: Run) -> float:
    """Return the bytes for one piece. A given limit holds for each process, so any number has one plan."""
    with limited(None):
        machine = HEADROOM * free_bytes(torch.device("cpu")) / run.sharers
    if run.device.type == "cpu":
        return min(allowance(), machine)
    workspace = thresholding_bytes(run.loaded, run.method, run.device, run.loaded.sequence_shape)
    sharers = math.ceil(run.sharers / torch.cuda.device_count())
    return min(allowance(), machine, HEADROOM * run.free / sharers - workspace)


def disk_needed(run: Run, suffix: str) -> int:
    """Return the bytes of the result and of the store. An .npy result can be the store's own array."""
    scan = run.loaded
    plan = run.plan
    image = math.prod(scan.sequence_shape) * scan.dtype.itemsize
    ndim = len(scan.sequence_shape) - 1
    needed = image * (1 + (2 * ndim + ndim**2) * CATALOGUE[run.method.name].follows_motion)
    if plan.in_memory:
        return needed
    g = replace(scan.views.geometry, image_shape=plan.shape)
    images = scan.sequence_shape[0] * sum(
        math.prod(coarsened(g, each.factor).image_shape) for each in plan.rounds
    )
    shared = suffix.lower() == ".npy" and plan.shape == scan.sequence_shape[1:]
    predicted = stored_values(replace(scan.geometry, image_shape=plan.shape), plan.rounds[-1].pieces)
    return needed - image * shared + BYTES * (2 * math.prod(g.sinogram_shape) + images + predicted)
