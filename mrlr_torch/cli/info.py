"""`mrlr info`."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.io.memory import format_bytes, limited
from mrlr_torch.jobs.job import Job
from mrlr_torch.jobs.large.outline import Outline
from mrlr_torch.jobs.opening import read_or_outline
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.preflight import memory_needed


def info(source: Path, config: Path | None, flags: Mapping[str, Any]) -> None:
    with console.checking(), ExitStack() as files:
        settings = resolve(config, flags)
        files.enter_context(limited(settings.setup.memory_limit()))
        scan = read_or_outline(source, settings, files)
    bare, other = (
        format_bytes(Job(source, settings, Path(name)).disk_needed(scan)) for name in ("x.npy", "x.h5")
    )
    if isinstance(scan, Outline):
        plan = scan.plan_facts()
    else:
        method = with_defaults(settings.method, scan)
        plan = [
            ("pieces", 1),
            ("memory", f"about {format_bytes(memory_needed(scan, method))} for {method.name}"),
        ]
    disk = bare if bare == other else f"{bare} for .npy, {other} for other formats"
    console.print_table([("file", source), *scan.facts(), *plan, ("disk", disk)])
