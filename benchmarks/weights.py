"""Automatic weights against those that are tuned with the truth."""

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
    tables = (
        mrlr.benchmark(SCANS, args.parts, {"device": str(args.device)}, seeds=args.seeds, tune=tune)
        for tune in (False, True)
    )
    automatic, tuned = (
        {(line["scan"], line["method"]): line["error"] for line in table.summary()} for table in tables
    )
    heading("scan", *args.parts)
    for scan in SCANS:
        errors = ((automatic[scan, method], tuned[scan, method]) for method in args.parts)
        row(scan, *(f"{own:.3f} (+{own / best - 1:.0%})" for own, best in errors))
