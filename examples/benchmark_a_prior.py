"""Compare a new prior with three built-in methods on three scans, with error bars.

python examples/benchmark_a_prior.py

It needs the extra `bench` for its curves, and takes some minutes. If it is stopped, it goes on from the rows
that it has finished. With `tune=False` every method chooses its weights from the views alone.
"""

import mrlr_torch as mrlr
from mrlr_torch.operators import TimeDifference, Wavelet
from mrlr_torch.priors import L1Norm, Penalty

SCANS = ["grains-shear", "pores-fill", "contrast-diffuse"]

sparse_change = Penalty(L1Norm(), Wavelet("haar", 2) @ TimeDifference(), 1.0)
METHODS = {"sparse change": mrlr.TV(1.0) + sparse_change, "TV": "tv", "MRLR": "mrlr", "L+S": "lps"}

if __name__ == "__main__":
    print(mrlr.benchmark(SCANS, METHODS, seeds=3, tune=True, folder="bench"))
