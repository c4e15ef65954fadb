"""The paper's figures for frames 1, 12, 22 and 32 of its simulated scan, beside ours from configs/.

It fetches the paper's own file, unless --data has another scan of that phantom.
"""

from common import ROOT, arguments, error, figures, heading, outside_scan, public_scans, row

import mrlr_torch as mrlr

FRAMES = [0, 11, 21, 31]
PUBLISHED = {  # relative error, SSIM, HaarPSI
    "mrlr": ([0.453, 0.348, 0.378, 0.427], [0.526, 0.616, 0.538, 0.550], [0.266, 0.298, 0.285, 0.268]),
    "llr": ([0.467, 0.412, 0.432, 0.447], [0.630, 0.674, 0.647, 0.648], [0.205, 0.256, 0.235, 0.223]),
    "ftvnnr": ([0.481, 0.383, 0.408, 0.461], [0.535, 0.566, 0.555, 0.518], [0.223, 0.265, 0.262, 0.241]),
    "lps": ([0.615, 0.534, 0.543, 0.575], [0.273, 0.313, 0.261, 0.333], [0.207, 0.243, 0.237, 0.218]),
}

if __name__ == "__main__":
    args = arguments(__doc__, PUBLISHED)
    source = outside_scan(args, "paper/simulated.npz") if args.data else "dataset:paper"
    if not args.data and not public_scans("paper"):
        raise SystemExit(1)
    heading("method", "error", "SSIM", "HaarPSI", "whole error", "iterations")
    for name in args.parts:
        config = ROOT / "configs" / f"simulated_{name}.toml"
        scan, method = mrlr.load_with_config(source, config)
        outcome = mrlr.run(scan.to(args.device), method)
        pair = outcome.image, scan.reference
        scores = (
            mrlr.metrics.relative_error(*pair),
            mrlr.metrics.ssim(*pair, 1.0),
            mrlr.metrics.haarpsi(*pair),
        )
        row(f"{name}, paper", *map(figures, PUBLISHED[name]), "", "")
        row(
            f"{name}, ours",
            *(figures(s[FRAMES]) for s in scores),
            f"{error(*pair):.4f}",
            outcome.history["iteration"][-1],
        )
