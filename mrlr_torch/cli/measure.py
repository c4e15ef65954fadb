"""`mrlr measure` gives the mean of regions against time, with error bars."""

from pathlib import Path

from mrlr_torch.cli import console
from mrlr_torch.jobs import measure as job


def measure(
    result: Path,
    regions: list[str],
    output: Path,
    overwrite: bool,
    materials: str | None,
    follow: bool,
    scan: list[Path] | None,
) -> None:
    """Run `mrlr measure` with its parsed arguments."""
    with console.checking():
        job.measure(
            result,
            regions,
            scan=scan,
            materials=materials,
            follow=follow,
            output=output,
            overwrite=overwrite,
            progress=console.shows_bars(),
        )
