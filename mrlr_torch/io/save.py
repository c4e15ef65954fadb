"""Save a reconstruction's files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mrlr_torch.io.write import check_format, write_result
from mrlr_torch.io.write.scan_sample import sample_of
from mrlr_torch.methods.outcome import Outcome, require_outcome
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.store.atomic import check_output


def save(
    path: str | Path,
    scan: ScanInfo,
    outcome: Outcome,
    *,
    settings: Mapping[str, Any] | None = None,
    origin: Sequence[float] = (),
    overwrite: bool = False,
) -> None:
    """Write what `run` made of a scan, as `mrlr reconstruct` does. A file appears whole or not at all.

    Args:
        path: The file to write, whose name ends in .npy, .tif, .zarr or .h5. An .h5 file also holds the
            settings, the history and any further arrays, such as the motion. With the other formats, each
            further array goes to `NAME.motion.npy` or the like.
        scan: The scan that was reconstructed, for its pixel size and its frames' times.
        outcome: What `run` returned.
        settings: More to record beside the method's settings, such as the input's name.
        origin: The place of the first pixel along each axis, in the scan's unit, for OME-Zarr.
        overwrite: Replace files that exist.
    """
    require_outcome(scan, outcome)
    extras = arrays_of(scan, outcome)
    output, *beside = files_of(Path(path), extras)
    check_format(output)
    for file in (output, *beside):
        check_output(file, overwrite)
    # Without its seconds, the same run writes the same file.
    repeatable = {name: values for name, values in outcome.history.items() if name != "seconds"}
    write_result(
        output,
        outcome.image,
        pixel_size=scan.pixel_size,
        unit=scan.unit,
        settings=outcome.record(settings),
        history=repeatable,
        extras=extras,
        notes=outcome.notes,
        verdicts=list(map(asdict, outcome.verdicts)),
        scan_sample=sample_of(scan),
        origin=origin,
        overwrite=overwrite,
    )
    for file in beside:
        write_result(file, extras[file.suffixes[-2][1:]], overwrite=overwrite)


def arrays_of(scan: ScanInfo, outcome: Outcome) -> dict[str, Any]:
    """Return a result's arrays other than its frames, by name."""
    times = scan.frame_times()
    return outcome.fields() | ({} if times is None else {"time": times})


def files_of(output: Path, extras: Iterable[str]) -> list[Path]:
    """Return the output, and a file for each of these further arrays that it cannot hold."""
    suffix = output.suffix.lower()
    if suffix in (".h5", ".hdf5"):
        return [output]
    beside = [name for name in extras if name != "time" or suffix == ".npy"]  # TIFF and Zarr hold the times
    return [output, *(output.with_suffix(f".{name}.npy") for name in beside)]
