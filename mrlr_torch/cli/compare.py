"""`mrlr compare` runs several methods on one scan."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.jobs.compare import Comparison


def compare(
    source: list[Path],
    output: Path,
    overwrite: bool,
    methods: Sequence[str],
    config: Path | None,
    flags: Mapping[str, Any],
) -> None:
    """Run `mrlr compare` with its parsed arguments."""
    with console.checking():
        comparison = Comparison.of(source, methods, config, flags, [output], overwrite)
    console.print_scores(comparison.run(console.shows_bars()))
