"""Tell what a file holds, and how it would be solved."""

from pathlib import Path
from time import perf_counter

from mrlr_torch.jobs.duration import estimated_seconds
from mrlr_torch.measuring.directions import repeat_directions
from mrlr_torch.memory import format_bytes
from mrlr_torch.methods.catalogue import NETWORK
from mrlr_torch.pipeline import stages
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.planning import disk_needed
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.state import Admitted, Run
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.scan.framed import FramedViews

TIME_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
"""A time is given in the first of these units of which it has at least two."""


def describe(source: Path, settings: Settings) -> list[tuple[str, object]]:
    """Return the facts that `mrlr info` prints. Nothing is written."""
    run = Run(source, settings)
    start = perf_counter()
    with run.files:
        admitted = stages.begin(run)
        loaded = stages.load(run, admitted)
        plan = stages.plan_only(run, admitted, loaded)
        reading_seconds = perf_counter() - start
        time = _time(admitted, loaded.scan, plan, reading_seconds)
    method = admitted.method
    bare = format_bytes(disk_needed(loaded.scan, method, plan, ".npy"))
    other = format_bytes(disk_needed(loaded.scan, method, plan, ".h5"))
    disk = bare if bare == other else f"{bare} for .npy, {other} for other formats"
    of_scan = [("file", source), *loaded.scan.facts(), *_repeating_angles(loaded.scan)]
    return [*of_scan, *plan.facts(method.name), ("disk", disk), ("time", time)]


def _time(admitted: Admitted, scan: ScanInfo, plan: Plan, reading_seconds: float) -> str:
    """Return the estimated time of the run in words."""
    method = admitted.method
    if method.name == NETWORK:
        return "not estimated for a network"
    seconds = reading_seconds + estimated_seconds(admitted, scan, plan)
    unit, length = next((each for each in TIME_UNITS if seconds >= 2 * each[1]), TIME_UNITS[-1])
    text = f"about {float(f'{seconds / length:.2g}'):g} {unit} on {admitted.device}"
    if not plan.in_memory:
        text += " in one process"
    left_out = ["the network"] if method.model else []
    left_out += ["the reference scans"] if method.references else []
    return f"{text}, besides {' and '.join(left_out)}" if left_out else text


def _repeating_angles(scan: ScanInfo) -> list[tuple[str, object]]:
    """Return a fact if frames of few views all have the same directions."""
    if not isinstance(scan, FramedViews) or scan.sequence_shape[0] < 2:
        return []
    g = scan.geometry
    if not g.orbit.steady or not repeat_directions(g, scan.measured_views().numpy()):
        return []
    advice = (
        "so no frame fills in the directions that another lacks, and fine detail is lost; "
        "a step that does not divide 180°, such as 111.246°, avoids that"
    )
    return [("angles repeat", f"from frame to frame, {advice}")]
