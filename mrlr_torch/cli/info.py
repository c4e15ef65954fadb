"""`mrlr info`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.io.memory import format_bytes
from mrlr_torch.jobs.prepare import read_frames
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.preflight import memory_needed


def info(source: Path, config: Path | None, flags: Mapping[str, Any]) -> None:
    with console.checking():
        settings = resolve(config, flags)
        scan = read_frames(source, settings)
    method = with_defaults(settings.method, scan)
    memory = f"about {format_bytes(memory_needed(scan, method))} for {method.name}"
    console.print_table([("file", source), *scan.facts(), ("memory", memory)])
