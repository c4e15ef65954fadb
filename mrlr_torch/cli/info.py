"""`mrlr info` tells what a file holds, and how it would be solved."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.jobs.describe import describe
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.jobs.sources import locate


def info(source: list[Path], config: Path | None, flags: Mapping[str, Any]) -> None:
    """Run `mrlr info` with its parsed arguments."""
    with console.checking():
        facts = describe(*locate(source, resolve(config, flags)))
    console.print_table(facts)
