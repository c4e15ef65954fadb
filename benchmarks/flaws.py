"""Our moving phantom with each flaw of a real scan: the error without and with its correction.

It also draws flaws.png, the picture of docs/flaws.md, into the current folder.
"""

import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
from common import arguments, error, heading, row
from numpy.typing import NDArray

import mrlr_torch as mrlr
from mrlr_torch.reports.figure import Column, write_grid

SIZE, FRAMES, WINDOW, PHOTONS = 96, 8, 30, 2e4
STEP_DEG = 360 / WINDOW * 1.01  # a turn a frame, never at the same angles


def cases(clean: NDArray) -> dict[str, dict[str, Any]]:
    """Arrays of a scan's file by flaw. `clean` has the line integrals."""
    rng, (views, bins) = np.random.default_rng(0), clean.shape
    beam = PHOTONS * np.exp(-clean)

    def counts(expected: NDArray, **more: Any) -> dict[str, Any]:
        measured = np.random.default_rng(1).poisson(expected)
        return {"sinogram": measured, "flats": np.full(measured.shape[1], PHOTONS), **more}

    narrow = bins // 4
    return {
        "none": counts(beam),
        "stripes": counts(beam * (1 + 0.02 * rng.standard_normal(bins))),
        "zingers": counts(np.where(rng.random(beam.shape) < 1e-3, 3 * PHOTONS, beam)),
        "lost-views": counts(beam * np.where(np.isin(np.arange(views), [125, 126, 190]), 2e-3, 1)[:, None]),
        "drift": counts(beam * (np.linspace(1, 0.8, views) + 0.02 * rng.standard_normal(views))[:, None]),
        "truncation": counts(beam[:, narrow:-narrow], image_size=bins - 2 * narrow),
        "axis": {"sinogram": -np.log(counts(beam)["sinogram"] / PHOTONS)[:, 8:], "image_size": SIZE},
    }


def solve(path: Path, corrections: str, device: torch.device, **options: Any) -> tuple[torch.Tensor, float]:
    start = perf_counter()
    scan = mrlr.load(path, corrections=corrections, **options).windows(WINDOW).to(device)
    return mrlr.run(scan, mrlr.Method(corrections=corrections)).image.cpu(), perf_counter() - start


def middle(images: torch.Tensor, size: int) -> torch.Tensor:
    """The circle that a detector of `size` bins sees."""
    margin, places = (images.shape[-1] - size) // 2, torch.arange(size) - (size - 1) / 2
    return torch.nn.functional.pad(images, [-margin] * 4) * (places.hypot(places[:, None]) < size / 2)


if __name__ == "__main__":
    args = arguments(__doc__)
    views = FRAMES * WINDOW
    scan = mrlr.phantom.simulate(size=SIZE, views=views, step_deg=STEP_DEG, window=WINDOW, noise=0)
    scale = 1.5 / float(scan.sinogram.max())
    clean, truth = scale * scan.sinogram.flatten(0, 1).numpy(), scale * scan.reference
    heading("flaw", "error, uncorrected", "corrected", "time, corrected over uncorrected")
    pictures: dict[str, list[Column]] = {"uncorrected": [], "corrected": []}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.npz")
        for name, arrays in cases(clean).items():
            np.savez(path, angles_deg=STEP_DEG * np.arange(views), **arrays)
            if name == "none":
                solve(path, "auto", args.device)  # compiles the kernels
            results = [solve(path, corrections, args.device) for corrections in ("none", "auto")]
            size = results[0][0].shape[-1] if name == "truncation" else SIZE
            errors = [error(middle(image, size), middle(truth, size)) for image, _ in results]
            row(name, *(f"{e:.3f}" for e in errors), f"{results[1][1] / results[0][1]:.1f}")
            if name == "truncation":
                large, _ = solve(path, "none", args.device, size=SIZE)
                row(
                    "the same on a grid that holds the sample",
                    f"{error(middle(large, size), middle(truth, size)):.3f}",
                    "",
                    "",
                )
            for columns, (image, _) in zip(pictures.values(), results, strict=True):
                shown = torch.nn.functional.pad(image, [(SIZE - image.shape[-1]) // 2] * 4)
                columns.append(Column(name, "", shown.numpy()))
    write_grid(
        Path("flaws.png"),
        {key: columns[1:] for key, columns in pictures.items()},
        FRAMES // 2,
        0.7 * truth.numpy(),
    )
