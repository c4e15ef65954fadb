"""Tell what a file holds, and how it would be solved."""

from pathlib import Path

from mrlr_torch.memory import format_bytes
from mrlr_torch.pipeline import stages
from mrlr_torch.pipeline.planning import disk_needed
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.state import Run


def describe(source: Path, settings: Settings) -> list[tuple[str, object]]:
    """Return the facts that `mrlr info` prints. Nothing is written."""
    run = Run(source, settings)
    with run.files:
        admitted = stages.begin(run)
        loaded = stages.load(run, admitted)
        plan = stages.plan_only(run, admitted, loaded)
    method = admitted.method
    bare = format_bytes(disk_needed(loaded.scan, method, plan, ".npy"))
    other = format_bytes(disk_needed(loaded.scan, method, plan, ".h5"))
    disk = bare if bare == other else f"{bare} for .npy, {other} for other formats"
    return [("file", source), *loaded.scan.facts(), *plan.facts(method.name), ("disk", disk)]
