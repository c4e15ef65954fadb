"""Reconstruct the measured gel scan by the default method, on the GPU path and on the CPU, and compare them.

The score is the relative error on the 66 views of each frame that were left out. Without a card it takes the
stand-in, on which the run lasts up to an hour. It exits with 1 if the scores differ by more than 2%.
"""

import sys
import tempfile
from importlib import import_module, metadata
from pathlib import Path

if metadata.version("torch").endswith("+cpu"):
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    import_module("benchmarks.standin.device")  # before torch

import torch
import triton
from common import arguments, error, heading, public_scans, row

import mrlr_torch as mrlr
from mrlr_torch.io.write import read_result
from mrlr_torch.kernels.selfcheck import without_fallbacks
from mrlr_torch.pipeline.devices import name_of

AGREEMENT = 0.02

if __name__ == "__main__":
    args = arguments(__doc__)
    if not public_scans("gel"):
        sys.exit(1)
    unused = mrlr.datasets.load("gel").unused_views
    print(f"torch {torch.__version__}, Triton {triton.__version__}")
    heading("device", "score", "weights", "iterations", "from the CPU's image")
    scores, images = [], []
    for device in torch.device("cpu"), torch.device("cuda", 0):
        with tempfile.TemporaryDirectory() as folder, without_fallbacks():
            facts = mrlr.run_file(
                "dataset:gel", Path(folder, "gel.h5"), {"device": str(device)}, progress=True
            )
            result = read_result(Path(folder, "gel.h5"))
        images.append(torch.from_numpy(result.image))
        scores.append(error(unused.operator()(images[-1]), unused.sinogram))
        weights = ", ".join(f"{result.settings[key]:.3g}" for key in ("weight", "tv_weight", "time_weight"))
        row(
            name_of(device),
            f"{scores[-1]:.6f}",
            weights,
            facts["iterations"],
            f"{error(images[-1], images[0]):.1e}",
        )
    sys.exit(abs(scores[1] / scores[0] - 1) > AGREEMENT)
