"""Compare the estimated coil maps with those of BART's `ecalib`. This needs `bart` and --data."""

import argparse
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import error, heading, outside_scan, row, run_parts
from torch import Tensor

import mrlr_torch as mrlr
from mrlr_torch.io.read.containers.bart import open_pair
from mrlr_torch.scan.espirit import espirit

BODY_SHARE = 0.1
"""The body is where the reference image is above this share of its maximum."""


def read_pair(path: Path) -> Tensor:
    """Return the first set of a BART array as `(T, coils, H, W)`."""
    with open_pair(path) as tree:
        return torch.from_numpy(np.array(tree["kspace"]))


def plain_mean(scan: mrlr.MRIScan) -> Tensor:
    """Return `(coils, H, W)`: the mean of each sample over the frames that have it."""
    mask = scan.mask[:, None]
    return (scan.kspace * mask).sum(0) / mask.sum(0).clamp(min=1)


def ecalib(scan: mrlr.MRIScan) -> Tensor:
    """Return the maps of `bart ecalib -m1`, from the plain mean over time."""
    mean = plain_mean(scan)
    coils, height, width = mean.shape
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "k.hdr").write_text(f"# Dimensions\n{height} {width} 1 {coils}\n")
        mean.mT.contiguous().numpy().tofile(folder / "k.cfl")
        subprocess.run(["bart", "ecalib", "-m1", "k", "maps"], cwd=folder, check=True, capture_output=True)
        return read_pair(folder / "maps")[0]


def magnitude(scan: mrlr.MRIScan, maps: Tensor, args: argparse.Namespace) -> Tensor:
    """Return the magnitude of the default method's image with these maps."""
    return mrlr.run(replace(scan, coil_maps=maps, reference=None).to(args.device)).image.abs().cpu()


def brain(args: argparse.Namespace) -> None:
    """Measured and static. The reference is the image of BART's workshop, whose scale is fitted."""
    if not (path := outside_scan(args, "mri/brain_ksp.cfl")):
        return
    scan = mrlr.load(path)
    reference = read_pair(path.with_name("brain_img"))[0].abs()
    theirs = ecalib(scan)
    overlap = (theirs.conj() * scan.coil_maps).sum(0)[reference[0] > BODY_SHARE * reference.max()].abs()
    print(f"\nthe maps' inner product in the body: mean {overlap.mean():.5f}, least {overlap.min():.5f}")
    heading("maps of the brain", "error of the magnitude")
    for name, maps in ("ours", scan.coil_maps), ("`ecalib`", theirs):
        image = magnitude(scan, maps, args)
        scale = (image * reference).sum() / image.square().sum()
        row(name, f"{error(scale * image, reference):.3f}")


def contrast(args: argparse.Namespace) -> None:
    """Simulated coils, whose true maps are known, about measured images whose contrast changes."""
    if not (path := outside_scan(args, "mri/dce_8coil.npz")):
        return
    scan = mrlr.load(path)
    candidates = {
        "true": scan.coil_maps,
        "ours": espirit(scan.kspace, scan.mask).maps,
        "ours, from the plain mean": espirit(plain_mean(scan)[None], scan.mask.any(0, keepdim=True)).maps,
        "`ecalib`, from the plain mean": ecalib(scan),
    }
    heading("maps of the contrast-enhanced series", "error of the magnitude")
    for name, maps in candidates.items():
        row(name, f"{error(magnitude(scan, maps, args), scan.reference.abs()):.3f}")


if __name__ == "__main__":
    if not shutil.which("bart"):
        raise SystemExit("bart is not installed")
    run_parts(__doc__, brain, contrast)
