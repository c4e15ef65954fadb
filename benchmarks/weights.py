"""Automatic weights against those that are tuned with the truth."""

from statistics import fmean

from common import arguments, heading, row

import mrlr_torch as mrlr

SCANS = [
    "grains-still",
    "grains-static",
    "grains-slip",
    "grains-appear",
    "discs-cross",
    "contrast-diffuse",
    "rock-dissolve",
    "grains-static-3d",
]

if __name__ == "__main__":
    args = arguments(__doc__, ["mrlr-tv", "tv", "mrlr"])
    automatic, tuned = (
        mrlr.benchmark(SCANS, args.parts, {"device": str(args.device)}, seeds=args.seeds, tune=tune)
        for tune in (False, True)
    )
    heading("scan", *args.parts)
    for scan in SCANS:
        cells = []
        for method in args.parts:
            own, best = (
                fmean(each["error"] for each in table if (each["scan"], each["method"]) == (scan, method))
                for table in (automatic, tuned)
            )
            cells.append(f"{own:.3f} (+{own / best - 1:.0%})")
        row(scan, *cells)
