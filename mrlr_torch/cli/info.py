"""`mrlr info`."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mrlr_torch.cli import console
from mrlr_torch.cli.prepare import read_frames
from mrlr_torch.cli.scores import fitting_reference
from mrlr_torch.cli.settings import resolve
from mrlr_torch.io.memory import format_bytes
from mrlr_torch.pipeline import memory_needed
from mrlr_torch.recipes import with_defaults
from mrlr_torch.scan import MRIScan, Scan


def info(source: Path, config: Path | None, flags: Mapping[str, Any]) -> None:
    with console.checking():
        settings = resolve(config, flags)
        scan = read_frames(source, settings)
    method = with_defaults(settings.method, scan)
    memory = f"about {format_bytes(memory_needed(scan, method))} for {method.name}"
    console.print_table([("file", source), *describe(scan), ("memory", memory)])


def describe(scan: Scan | MRIScan) -> list[tuple[str, object]]:
    """Named facts about a scan, for people to read."""
    frames, *space = scan.sequence_shape
    facts = {"frames": frames, "image": " × ".join(map(str, space))}
    facts |= _mri(scan) if isinstance(scan, MRIScan) else _xray(scan)
    if scan.reference is not None:
        fits = "" if fitting_reference(scan) is not None else ", which does not fit these frames"
        facts["reference"] = " × ".join(map(str, scan.reference.shape)) + fits
    return [*scan.metadata.items(), *facts.items()]


def _mri(scan: MRIScan) -> dict[str, object]:
    return {"coils": len(scan.coil_maps), "sampled": f"{scan.mask.float().mean():.1%} of k-space"}


def _xray(scan: Scan) -> dict[str, object]:
    geometry, degrees = scan.geometry, np.rad2deg(scan.geometry.angles_rad)
    numbers = {key: value for key, value in asdict(geometry).items() if isinstance(value, int | float)}
    facts: dict[str, object] = {
        "beam": type(geometry).__name__.removesuffix("Beam").lower(),
        "views a frame": geometry.views,
        "angles": f"{degrees.min():.6g}° to {degrees.max():.6g}°",
        **{key.replace("_", " "): f"{value:.6g}" for key, value in numbers.items() if value},
        "unit of length": scan.unit,
        "line integrals": f"{scan.sinogram.min():.4g} to {scan.sinogram.max():.4g}",
    }
    if scan.ray_weights is not None:
        facts["masked rays"] = f"{(scan.ray_weights == 0).sum()} of {scan.ray_weights.numel()}"
    return facts
