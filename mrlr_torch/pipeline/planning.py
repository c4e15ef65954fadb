"""The stages that decide where a scan is solved, and in which pieces."""

import math
from dataclasses import replace
from typing import Any, cast

import torch

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.truncation import Extent, with_margin
from mrlr_torch.errors import InputError, TooLarge
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.limits import require_within
from mrlr_torch.memory import allowance, available_memory, format_bytes, limited, require_memory
from mrlr_torch.methods import Method
from mrlr_torch.methods.defaults import in_own_units, rival, with_defaults
from mrlr_torch.methods.recipe import recipe_of
from mrlr_torch.pipeline.capacity import (
    HEADROOM,
    free_bytes,
    memory_needed,
    require_room,
    thresholding_bytes,
    what_would_fit,
)
from mrlr_torch.pipeline.checkpoints import PROGRESS
from mrlr_torch.pipeline.cutter import VALUE_BYTES, Cutter
from mrlr_torch.pipeline.devices import choose_device
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.predictions import stored_values
from mrlr_torch.pipeline.state import Admitted, Run, Source
from mrlr_torch.scan import BaseScan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.views import MOST_GATHERED
from mrlr_torch.store.records import Record

HOST_COPIES = 8
"""The views of a scan that is solved whole are held this many times on their way to the device."""

ROW_COPIES = 12
"""The corrections hold one row of all the views up to this many times."""


def admit(run: Run, source: Source) -> Admitted:
    """Fill in the method's defaults, choose the device, and refuse from the shapes alone what cannot run."""
    scan = source.scan
    given = source.settings.method
    filled = with_defaults(given, scan)
    method = in_own_units(filled, scan)
    other = rival(given, scan)
    defaults = run.store.begun_as.get("defaults") or _defaults_taken(source, filled, other)
    source = replace(source, identity=source.identity | {"defaults": defaults})

    if run.from_file:
        device = choose_device(scan, given.backend, run.settings.resources.device)
        free = free_bytes(device)
    else:
        device = cast(BaseScan, scan).data.device
        free = math.inf
    if isinstance(scan, FramedViews):
        _require_sizes(scan, method, device, free)
    if stored := run.store.decisions.get("plan"):
        plan = Plan.from_record(stored)
        if plan.memory > free:
            sizes = f"{format_bytes(plan.memory)} at a time, but {format_bytes(free)} is free"
            raise InputError(f"{run.store.folder}: its plan takes {sizes}; allow more memory, or delete it")
    else:
        plan = _plan(run, scan, scan.sequence_shape[1:], method, device, free)
    if run.from_file:
        scan.require_support(given.backend, device)
    recipe_of(filled).check(scan)
    return Admitted(source, method, other, device, free, plan)


def _defaults_taken(source: Source, filled: Method, other: str | None) -> dict[str, Any]:
    """Return what each setting that was left alone has come to. With a rival the method is still open."""
    came_to = filled.by_key() | ({"method": "auto"} if other else {})
    own = [key for key, _ in filled.own if getattr(source.settings.method, key) is None]
    return {key: came_to.get(key) for key in (*source.identity["defaults"], *own)}


def settle_plan(run: Run, admitted: Admitted, scan: ScanInfo, extent: Extent | None) -> Plan:
    """Return the pieces, now that the scan's frames and the `extent` of its sample are known."""
    shape = scan.sequence_shape[1:]
    if extent and admitted.needs_margin:
        shape = with_margin(cast(FramedViews, scan).geometry, extent).image_shape

    def plan() -> Record:
        return _plan(run, scan, shape, admitted.method, admitted.device, admitted.free).record()

    return Plan.from_record(run.store.once("plan", plan))


def _plan(
    run: Run, scan: ScanInfo, shape: tuple[int, ...], method: Method, device: torch.device, free: float
) -> Plan:
    """Return one piece if frames of this shape fit in the `free` bytes, or else the pieces that do.

    Only an X-ray file can be cut, and only if no solve of the whole is under way.
    """
    sequence = (scan.sequence_shape[0], *shape)
    needed = memory_needed(scan, method, device, sequence)
    passes_through_host = isinstance(scan, FramedViews) and device.type != "cpu"
    on_host = HOST_COPIES * VALUE_BYTES * math.prod(scan.data_shape) if passes_through_host else 0
    if needed <= free and on_host <= available_memory():
        return Plan.of_one_piece(sequence, needed)
    if isinstance(scan, FramedViews) and not run.store.has(PROGRESS):
        cutter = Cutter(method, device, piece_budget(scan, method, device, free, run.sharers))
        if found := cutter.plan(replace(scan.geometry, image_shape=shape)):
            return found
    require_room(scan, method, device, free, math.prod(sequence) / math.prod(scan.sequence_shape))
    raise TooLarge(f"its views do not fit in the {format_bytes(available_memory())} that the host has free")


def _require_sizes(scan: FramedViews, method: Method, device: torch.device, free: float) -> None:
    """Refuse sizes that can only be mistakes, and a detector row that is too long for the corrections."""
    g = scan.views.geometry
    require_within("pixels along a side", max(g.bins, g.rows or 1))
    require_within("rays", math.prod(g.sinogram_shape))
    try:
        require_within("pixels along a side", max(g.image_shape))
        require_within("voxels", math.prod(scan.sequence_shape))
    except InputError as error:
        raise TooLarge(f"{error} {what_would_fit(scan, method, device, free)}") from None
    require_within("bins across the image", max(g.image_shape) * g.bins_a_pixel)
    require_within("pixels across a bin", 1 / g.bins_a_pixel)
    rays_a_row = g.views * g.bins
    if rays_a_row > MOST_GATHERED and allowed(method.corrections):
        mend = "its corrections need that, so give --binning or --corrections none"
        require_memory(ROW_COPIES * VALUE_BYTES * rays_a_row, mend)


def piece_budget(scan: ScanInfo, method: Method, device: torch.device, free: float, sharers: int) -> float:
    """Return the bytes for one piece. A given limit holds for each process, so any number has one plan.

    Args:
        scan, method, device: What is solved, how and where.
        free: The bytes that the device has free.
        sharers: How many processes share this machine's memory and its cards.
    """
    with limited(None):
        machine = HEADROOM * free_bytes(torch.device("cpu")) / sharers
    if device.type == "cpu":
        return min(allowance(), machine)
    workspace = thresholding_bytes(scan, method, device, scan.sequence_shape)
    sharers_a_card = math.ceil(sharers / torch.cuda.device_count())
    return min(allowance(), machine, HEADROOM * free / sharers_a_card - workspace)


def disk_needed(scan: ScanInfo, method: Method, plan: Plan, suffix: str) -> int:
    """Return the bytes of a result with this suffix and of the store."""
    image = math.prod(scan.sequence_shape) * scan.dtype.itemsize
    further = sum(math.prod(array.stacked_shape(scan.sequence_shape)) for array in recipe_of(method).arrays)
    result = image + further * scan.dtype.itemsize
    if plan.in_memory or not isinstance(scan, FramedViews):
        return result
    if suffix.lower() == ".npy" and plan.shape == scan.sequence_shape[1:]:
        result -= image  # the result is the store's own array
    g = replace(scan.views.geometry, image_shape=plan.shape)
    views = 2 * math.prod(g.sinogram_shape)  # with their weights
    pixels = sum(math.prod(coarsened(g, each.factor).image_shape) for each in plan.rounds)
    predicted = stored_values(replace(scan.geometry, image_shape=plan.shape), plan.rounds[-1].pieces)
    return result + VALUE_BYTES * (views + scan.sequence_shape[0] * pixels + predicted)
